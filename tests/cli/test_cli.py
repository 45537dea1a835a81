import json
import os
import pty
import shlex
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import h5py
import pytest
from commands import DPFW, PATIENCE, ROOT, TINY, here, started, tiny_problem

import dpfw


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tiny_problem(tmp_path))
    return tmp_path


def modules_after(*arguments):
    """Return the top-level modules that a command imports."""
    code = "import sys, dpfw.cli; assert not dpfw.cli.status_of(sys.argv[1:]); print(*sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code, *arguments], text=True)
    return {name.partition(".")[0] for name in output.splitlines()[-1].split()}


def test_help_imports_nothing_heavy():
    assert not modules_after("--help") & {"numpy", "numba", "h5py", "pydantic", "tqdm"}


def test_a_small_run_imports_only_what_it_uses():
    unused = {"dask", "distributed", "pandas", "matplotlib", "tifffile", "tqdm"}
    assert not modules_after("reconstruct", "tiny.yaml") & unused


@pytest.mark.slow
def test_a_pipeline_gives_the_energy_that_files_do():
    command = shlex.join(DPFW)
    pipeline = (
        f"{command} simulate tiny.yaml -o - | {command} reconstruct tiny.yaml --data - -o - "
        f"| {command} evaluate - --json"
    )
    assert here("reconstruct", "tiny.yaml") == 0
    Path("tiny.h5").unlink()
    piped = subprocess.run(["bash", "-o", "pipefail", "-c", pipeline], capture_output=True, check=True)
    report = json.loads(piped.stdout)
    assert report["energy"] == pytest.approx(dpfw.load("tiny.result.h5").energy, rel=1e-9)
    assert report.keys() >= {"lower_bound", "relative_gap", "curves"}
    assert b"iteration" in piped.stderr and b"\r" not in piped.stderr


def test_default_outputs_and_overrides(folder, monkeypatch):
    (folder / "là bas").mkdir()
    monkeypatch.chdir(folder / "là bas")
    assert here("reconstruct", "../tiny.yaml", "--set", "penalty.alpha=0.25") == 0
    assert dpfw.load("tiny.result.h5").config.penalty.alpha == 0.25
    (folder / "named.yaml").write_text(TINY + "output: chosen.h5\n")
    assert here("reconstruct", "../named.yaml") == 0
    assert dpfw.load(folder / "chosen.h5").stop_reason == "converged"


def test_overrides_stand_in_for_a_config_beside_bare_data():
    settings = ["operator.window=0.1", "penalty.kind=bb", "penalty.alpha=0.5", "penalty.beta=0.5"]
    assert here("reconstruct", "tiny.h5", *(f"--set={setting}" for setting in settings)) == 0
    assert here("reconstruct", "tiny.yaml", "-o", "full.h5") == 0
    assert dpfw.load("tiny.result.h5").energy == dpfw.load("full.h5").energy


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("reconstruct absent.yaml", "absent.yaml"),
        ("reconstruct tiny.yaml --data absent.h5", "absent.h5"),
        ("reconstruct tiny.yaml --set penalty.alpah=1", "alpha"),
        ("reconstruct tiny.yaml --set windows.frames=8", "movies"),
        ("reconstruct tiny.yaml -o nowhere/result.h5", "nowhere"),
        ("reconstruct tiny.yaml -o tiny.h5", "input"),
        ("reconstruct tiny.yaml -o tiny.yaml", "input"),
        ("reconstruct tiny.yaml -o tracks.csv", "dpfw export"),
        ("simulate tiny.yaml -o movie.TIF", "HDF5"),
        ("reconstruct tiny.yaml -o - --resume", "--resume"),
        ("reconstruct tiny.yaml --start tiny.h5", "not a dpfw result"),
        ("reconstruct tiny.yaml --threads 0", "--threads"),
        ("reconstruct tiny.yaml --jobs 2 --scheduler ADDRESS", "only one"),
        ("reconstruct tiny.h5 --data tiny.h5", "not a config"),
        ("simulate tiny.yaml --set simulate=null", "`simulate` section"),
        ("evaluate tiny.h5", "not a dpfw result"),
        ("evaluate - --truth -", "only one"),
        ("export tiny.h5", "--output"),
        ("sweep tiny.yaml -o out", "`sweep` section"),
        ("reconstrct", "No such command"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(arguments, cause, folder, caplog):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    caplog.clear()
    assert here(*arguments.split()) == 2
    [message] = [record.getMessage() for record in caplog.records if record.levelname == "ERROR"]
    assert cause in message and "\n" not in message
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_an_unexpected_failure_is_one_line_and_exit_1(monkeypatch, caplog):
    monkeypatch.delenv("DPFW_DEBUG", raising=False)
    monkeypatch.setattr("dpfw.pipeline.job.run", lambda *arguments, **options: 1 / 0)
    assert here("reconstruct", "tiny.yaml") == 1
    assert "ZeroDivisionError" in caplog.text and "Traceback" not in caplog.text


def test_the_thread_limit_reaches_the_solver(monkeypatch):
    from threadpoolctl import threadpool_info

    from dpfw.core import threads
    from dpfw.pipeline import job

    seen, solve = [], job.solve

    def spy(*arguments, **options):
        seen.extend([threads.thread_count(), max(pool["num_threads"] for pool in threadpool_info())])
        return solve(*arguments, **options)

    monkeypatch.setattr(job, "solve", spy)
    assert here("reconstruct", "tiny.yaml", "--threads", 7) == 0
    assert seen == [7, 1]


def test_simulate_does_not_replace_measured_data_unasked():
    assert here("simulate", "tiny.yaml") == 0
    with h5py.File("tiny.h5", "r+") as file:
        del file["truth"]
    assert here("simulate", "tiny.yaml") == 2
    assert here("simulate", "tiny.yaml", "-o", "tiny.h5") == 0


def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*DPFW, "simulate", "tiny.yaml", "-o", "-"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (1, b"")


def test_a_terminal_gets_no_binary(monkeypatch, caplog):
    screen, terminal = pty.openpty()
    with os.fdopen(screen, "rb"), os.fdopen(terminal, "w") as stdout, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stdout)
        assert here("simulate", "tiny.yaml", "-o", "-") == 2
    assert "terminal" in caplog.text


def test_a_terminal_gets_a_bar_with_energy_and_curves():
    import termios

    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    shown = b""
    with started([*DPFW, "reconstruct", "tiny.yaml"], stderr=terminal) as process:
        os.close(terminal)
        with suppress(OSError):  # how Linux says that the other end has closed
            while chunk := os.read(screen, 4096):
                shown += chunk
        assert process.wait(PATIENCE) == 0
    os.close(screen)
    bars = [line for line in shown.split(b"\r") if line.startswith(b"iteration") and b"|" in line]
    result = dpfw.load("tiny.result.h5")
    assert f"energy {result.energy:.10g}, {len(result.curves)} curves" in bars[-1].decode()


def test_examples_are_the_configs_and_edits_are_kept(folder):
    assert here("examples") == here("examples") == 0
    assert {path.name for path in (folder / "examples").iterdir()} == {
        path.name for path in (ROOT / "configs").glob("*.yaml")
    }
    Path("examples/movie.yaml").write_text("# mine")
    assert here("examples") == 2
    assert Path("examples/movie.yaml").read_text() == "# mine"
