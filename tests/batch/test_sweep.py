import csv
import os
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from commands import DPFW, ENDLESS, PATIENCE, here, started, tiny_problem, wait_until
from threadpoolctl import threadpool_info

import dpfw
from dpfw.batch.combinations import combinations
from dpfw.batch.engine import Engine
from dpfw.config.parsing import config_from_mapping
from dpfw.core.stopping import StopRequest
from dpfw.core.threads import thread_count
from dpfw.io.summary import read_summary, write_summary

pytestmark = pytest.mark.slow

GRID = "sweep:\n  penalty.alpha: [0.3, 0.5]\n  solver.seed: [0, 1]\n"


@pytest.fixture(autouse=True)
def _in_a_tiny_problem(tmp_path, monkeypatch):
    folder = tmp_path / "runs [1]"
    folder.mkdir()
    monkeypatch.chdir(tiny_problem(folder, GRID))


def table(folder="out"):
    with Path(folder, "summary.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def redone_by(*options):
    """Run the sweep, and return the names of the results that it wrote."""

    def versions():
        return {(path.name, path.stat().st_mtime_ns) for path in Path("out").glob("*.h5")}

    before = versions()
    assert here("sweep", "tiny.yaml", "-o", "out", *options) == 0
    return sorted(name for name, _ in versions() - before)


def assert_same_results(folder, other):
    assert [row["status"] for row in table(folder)] == ["done"] * len(table(other))
    for row in table(other):
        first, second = (dpfw.load(Path(each, row["result"])) for each in (folder, other))
        assert first.energy == second.energy
        np.testing.assert_array_equal(first.positions, second.positions)


def test_every_combination_gets_a_result_and_a_row():
    assert len(redone_by()) == 4
    rows = table()
    values = [(float(row["penalty.alpha"]), int(row["solver.seed"])) for row in rows]
    assert values == [(0.3, 0), (0.3, 1), (0.5, 0), (0.5, 1)]
    for row, expected in zip(rows, values, strict=True):
        result = dpfw.load(Path("out", row["result"]))
        assert (result.config.penalty.alpha, result.config.solver.seed) == expected
        assert (float(row["energy"]), int(row["curves"])) == (result.energy, len(result.curves))
    assert here("plot", "out/summary.csv", "-o", "sweep.png") == 0


def test_only_what_is_missing_or_changed_is_done_again():
    names, rows = redone_by(), table()
    os.utime("tiny.h5")
    assert redone_by() == [] and table() == rows
    Path("out", names[0]).unlink()
    Path("out", names[1]).write_bytes(b"damaged")
    assert redone_by() == names[:2]
    assert redone_by("--set", "sweep={solver.seed: [0, 1, 2]}") == [
        "alpha-0.3_seed-2.result.h5",
        "alpha-0.5_seed-2.result.h5",
    ]
    assert redone_by("--set", "penalty.beta=0.4") == names
    assert redone_by() == names
    assert here("simulate", "tiny.yaml", "--set", "simulate.seed=3") == 0
    assert redone_by() == names


def test_failures_are_reported_and_do_not_stop_the_rest():
    Path("data").mkdir()
    Path("data/=broken.h5").write_bytes(b"nothing")
    shutil.copy("tiny.h5", "data/good.h5")
    tiny_problem(Path(), "sweep:\n  data: data/*.h5\n  penalty.alpha: [-1, 0.5]\n")
    assert here("sweep", "tiny.yaml", "-o", "out") == 1
    rows = table()
    assert [row["status"] for row in rows] == ["failed", "failed", "failed", "done"]
    assert [row["data.path"] for row in rows[1:3]] == ["'=broken.h5", "good.h5"]
    assert "broken.h5" in rows[1]["error"] and "alpha" in rows[2]["error"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_summary_reads_the_same_after_a_spreadsheet_saved_it(encoding):
    write_summary(
        Path("ours.csv"), [["result", "data.path", "status", "energy"], ["é", "=a,b", "done", 1.5e-07]]
    )
    saved = "Sweep;;;\r\n\r\nResult;Data.Path;Status;Energy;\r\né;'=a,b;Done;1,5e-07;\r\n;;;\r\n"
    Path("saved.csv").write_bytes(saved.encode(encoding))
    expected = {"result": ["é"], "data.path": ["=a,b"], "status": ["done"], "energy": ["1.5e-07"]}
    assert read_summary(Path("ours.csv")) == read_summary(Path("saved.csv")) == expected


@pytest.mark.parametrize(
    ("sweep", "cause"),
    [
        ({"solver.seed": list(range(101)), "penalty.alpha": list(range(1, 101))}, "10,100"),
        ({"solver.seed": []}, "values"),
        ({"data": "*.absent"}, "matches"),
        ({"penalty.alpha": [-1, -2]}, "alpha"),
        ({"simulate.seed": [1, 2]}, "simulate"),
    ],
)
def test_a_sweep_that_cannot_work_is_refused_at_once(sweep, cause):
    with pytest.raises(dpfw.InputError, match=cause):
        combinations(config_from_mapping({"data": "tiny.h5", "sweep": sweep}))


def test_names_differ_even_where_values_look_alike():
    files = ["a b.h5", "a-b.h5", "A-B.h5", "a-b.tif", "a/b.h5", "x" * 200 + "1.h5", "x" * 200 + "2.h5"]
    names = {run.name.lower() for run in combinations(config_from_mapping({"sweep": {"data": files}}))}
    assert len(names) == len(files)
    assert all("/" not in name and len(name) < 160 for name in names)


def test_a_local_cluster_gives_the_serial_results():
    assert here("sweep", "tiny.yaml", "-o", "serial") == 0
    done = subprocess.run([*DPFW, "sweep", "tiny.yaml", "-o", "out", "--jobs", "2"], capture_output=True)
    assert done.returncode == 0 and done.stdout == b"" and b"Traceback" not in done.stderr
    assert_same_results("out", "serial")


def test_an_interrupted_sweep_keeps_its_table_and_resumes():
    with started([*DPFW, "sweep", "tiny.yaml", "-o", "out", *ENDLESS], stderr=subprocess.DEVNULL) as process:
        wait_until(lambda: any(Path("out").glob("alpha*.h5")), process)
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 130
    assert [row["status"] for row in table()] == ["missing"] * 4
    first = Path("out", table()[0]["result"])
    begun = dpfw.load(first).history.seconds
    assert len(redone_by("--resume")) == 4
    np.testing.assert_array_equal(dpfw.load(first).history.seconds[: len(begun)], begun)


def test_killing_a_worker_in_mid_run_changes_no_result():
    from distributed import Client

    slow = ["--set", "solver.method=random", "--set", "solver.max_iterations=4"]
    assert here("sweep", "tiny.yaml", "-o", "serial", *slow) == 0
    loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:

        def launch(part, *options):
            command = [sys.executable, "-m", f"distributed.cli.dask_{part}", *loopback, *options]
            command += ["--scheduler-file", "scheduler.json"]
            scratch = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(Path.cwd())}
            return stack.enter_context(started(command, env=scratch, stderr=subprocess.DEVNULL))

        wait_until(Path("scheduler.json").exists, launch("scheduler", "--port", "0"))
        workers = {name: launch("worker", "--no-nanny", "--nthreads", "1", "--name", name) for name in "ab"}
        client = stack.enter_context(Client(scheduler_file="scheduler.json", timeout=PATIENCE))
        client.wait_for_workers(2, PATIENCE)
        command = [*DPFW, "sweep", "tiny.yaml", "-o", "out", *slow, "--scheduler", client.scheduler.address]
        sweep = stack.enter_context(started(command))

        def busy():
            running = client.run(lambda dask_worker: dask_worker.state.executing_count and dask_worker.name)
            return "a" in running.values()

        wait_until(busy, sweep)
        workers["a"].send_signal(signal.SIGKILL)
        assert sweep.wait(PATIENCE) == 0
        assert len(client.nthreads()) == 1

        probes = [lambda stop: {thread_count(), *(pool["num_threads"] for pool in threadpool_info())}]
        [(_, threads)] = Engine(scheduler=client.scheduler.address).run(probes, StopRequest())
        assert threads.value == {1}, "a worker's task must keep to one thread"
    assert_same_results("out", "serial")
