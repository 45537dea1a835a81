"""Whole processes on the crossing phantom, beside importing the numerical libraries alone."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

CONFIGS = Path(__file__).parents[1] / "configs"
MOVIE = CONFIGS.parent / "data" / "movie.tif"
DPFW = [sys.executable, "-m", "dpfw"]
IMPORTS = [sys.executable, "-c", "import numpy, scipy.linalg, numba, h5py"]
REPEATS = 7


def seconds(command: list[str], folder: str) -> float:
    began = time.perf_counter()
    environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/cache"}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def main() -> None:
    config = str(CONFIGS / "crossing-bb.yaml")
    run = [*DPFW, "reconstruct", config, "--data", "data.h5"]
    with tempfile.TemporaryDirectory() as folder:
        seconds([*DPFW, "simulate", config, "-o", "data.h5"], tempfile.mkdtemp(dir=folder))
        next(Path(folder).glob("*/data.h5")).rename(Path(folder, "data.h5"))
        rows = {"the first run, which compiles": seconds(run, folder)}
        rows["the first run on a movie"] = seconds(
            [*DPFW, "reconstruct", str(MOVIE)], tempfile.mkdtemp(dir=folder)
        )
        demo = ["make", "-C", str(CONFIGS.parent), "demo"]
        rows["`make demo` after installing"] = seconds(demo, tempfile.mkdtemp(dir=folder))
        commands = {"a later run": run, "`dpfw --help`": [*DPFW, "--help"], "the imports alone": IMPORTS}
        # In turns, so that a slow spell of the machine falls on all alike.
        rounds = [[seconds(command, folder) for command in commands.values()] for _ in range(REPEATS)]
        rows |= dict(zip(commands, map(min, zip(*rounds, strict=True)), strict=True))
    print("| process | seconds | times the imports |\n|---|---|---|")
    for name, value in rows.items():
        print(f"| {name} | {value:.2f} | {value / rows['the imports alone']:.2f} |")


if __name__ == "__main__":
    main()
