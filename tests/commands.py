"""Ways for tests to run the `dpfw` command."""

import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

from dpfw.cli import status_of

ROOT = Path(__file__).parents[1]
DPFW = [sys.executable, "-m", "dpfw"]
PATIENCE = 300  # seconds; a first run compiles, perhaps on a busy machine

TINY = """\
data: tiny.h5
simulate: {phantom: crossing, noise: {kind: gaussian, level: 0.2}}
operator: {kind: fourier, window: 0.1}
penalty: {kind: bb, alpha: 0.5, beta: 0.5}
"""
ENDLESS = ["--set", "solver.method=random", "--set", "solver.max_iterations=1000000"]


def here(*arguments):
    """Run a command in this process, and return its exit status."""
    return status_of([str(argument) for argument in arguments])


def tiny_problem(folder, extra=""):
    """Write tiny.yaml and its data."""
    (folder / "tiny.yaml").write_text(TINY + extra)
    assert here("simulate", folder / "tiny.yaml") == 0
    return folder


@contextmanager
def started(command, **options):
    """Yield a running process, and leave none behind."""
    with subprocess.Popen([str(part) for part in command], **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, process):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert process.poll() is None, "the process ended too soon"
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.02)
