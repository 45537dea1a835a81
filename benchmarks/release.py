"""Run the command line as a process: this checkout's, or that of the first release, installed from git."""

import os
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
COMMIT = "5431100"
HOME = ROOT / "out" / f"release-{COMMIT}"


def seconds_of(arguments: list[str], released: bool) -> float:
    """Run `dpfw` with these arguments, and return how long the process took."""
    if released and not HOME.exists():
        source = f"git+{ROOT.resolve().as_uri()}@{COMMIT}"
        subprocess.run(
            [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", HOME, source], check=True
        )
    environment = os.environ | {"PYTHONPATH": str(HOME if released else ROOT)}
    began = time.perf_counter()
    subprocess.run(
        [sys.executable, "-P", "-m", "dpfw", *arguments], env=environment, check=True, capture_output=True
    )
    return time.perf_counter() - began
