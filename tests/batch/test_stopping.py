import signal
import subprocess
import threading
from pathlib import Path

import numpy as np
import pytest
from commands import DPFW, ENDLESS, PATIENCE, here, started, tiny_problem, wait_until

import dpfw
from dpfw.batch.checkpoints import Checkpoints
from dpfw.core.stopping import StopRequest
from dpfw.pipeline.assembly import assemble

pytestmark = pytest.mark.slow

RESULT = Path("tiny.result.h5")


@pytest.fixture(autouse=True)
def _in_a_tiny_problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tiny_problem(tmp_path))


def valid_result(path=RESULT):
    """Load a result, and check that its energy is that of its curves."""
    result = dpfw.load(path)
    assert assemble(result.data, result.config).problem.energy(result.curves) == pytest.approx(result.energy)
    assert result.history.energy[-1] == result.energy
    assert (np.diff(result.history.energy) <= 0).all() and (np.diff(result.history.seconds) >= 0).all()
    return result


@pytest.mark.parametrize(
    ("number", "reason"), [(signal.SIGINT, "interrupted"), (signal.SIGTERM, "terminated")]
)
def test_a_signal_leaves_a_valid_result(number, reason):
    with started([*DPFW, "reconstruct", "tiny.yaml", *ENDLESS], stderr=subprocess.PIPE, text=True) as process:
        next(line for line in process.stderr if line.startswith("iteration"))
        process.send_signal(number)
        assert process.wait(PATIENCE) == 130
        assert "Traceback" not in process.stderr.read()
    assert valid_result().stop_reason == reason


def test_a_killed_run_resumes_from_its_checkpoint_with_other_solver_settings():
    with started([*DPFW, "reconstruct", "tiny.yaml", *ENDLESS], stderr=subprocess.DEVNULL) as process:
        wait_until(lambda: RESULT.exists() and len(dpfw.load(RESULT).curves), process)
        process.send_signal(signal.SIGKILL)
    checkpoint = valid_result()
    assert checkpoint.stop_reason == "running"
    assert here("reconstruct", "tiny.yaml", "--resume") == 0
    resumed = valid_result()
    assert resumed.stop_reason == "converged"
    np.testing.assert_array_equal(
        resumed.history.energy[: len(checkpoint.history.energy)], checkpoint.history.energy
    )
    assert here("reconstruct", "tiny.yaml", "-o", "straight.h5") == 0
    assert resumed.energy == pytest.approx(dpfw.load("straight.h5").energy, rel=1e-4)


def test_a_time_limit_is_a_normal_end():
    assert here("reconstruct", "tiny.yaml", *ENDLESS, "--set", "solver.time_limit=0.2") == 0
    assert valid_result().stop_reason == "time_limit"


def test_resuming_refuses_other_data_or_another_energy(caplog):
    assert here("reconstruct", "tiny.yaml", "--resume") == 0  # nothing to resume yet
    before = RESULT.read_bytes()
    assert here("reconstruct", "tiny.yaml", "--resume", "--set", "penalty.alpha=0.1") == 2
    assert here("simulate", "tiny.yaml", "--set", "simulate.seed=5") == 0
    assert here("reconstruct", "tiny.yaml", "--resume") == 2
    assert "data has changed" in caplog.text
    assert RESULT.read_bytes() == before


def test_a_result_is_a_starting_point_for_other_penalty_values():
    other = ["reconstruct", "tiny.yaml", "--set", "penalty.alpha=0.4"]
    assert here("reconstruct", "tiny.yaml") == here(*other, "-o", "cold.h5") == 0
    assert here(*other, "--start", RESULT, "-o", "warm.h5") == 0
    cold, warm = valid_result("cold.h5"), valid_result("warm.h5")
    assert warm.history.energy[0] < 1.1 * warm.energy < cold.history.energy[0]
    assert warm.energy == pytest.approx(cold.energy, rel=1e-4)


def test_a_solver_that_is_deaf_to_a_stop_request_is_left_behind():
    assert here("reconstruct", "tiny.yaml") == 0
    checkpoints, stop, release = Checkpoints(None), StopRequest(), threading.Event()

    def stuck():
        checkpoints.offer(lambda: dpfw.load(RESULT))
        stop.reason = "interrupted"
        release.wait(PATIENCE)

    result = checkpoints.supervise(stuck, stop, grace=0.05)
    release.set()
    assert (result.stop_reason, result.energy) == ("interrupted", dpfw.load(RESULT).energy)
