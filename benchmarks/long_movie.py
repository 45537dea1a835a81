"""How time, memory and the tracking score change when a movie is solved in windows.

Each solve is a whole `dpfw reconstruct` process with no settings but those of the windows. Longer movies
have longer tracks, which are harder to follow whole, so scores compare only on one movie. For that the
long movie has a narrow twin, as crowded, that fits in one piece.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

DPFW = [sys.executable, "-m", "dpfw"]


@dataclass(frozen=True)
class Measure:
    seconds: float
    cpu_seconds: float
    gigabytes: float
    score: float


def simulate(folder: Path, frames: int, side: int, spots: int) -> Path:
    """Write a movie of diffusing spots at a signal-to-noise ratio of about 4."""
    walks = {"count": spots, "step": 1, "lifetime": 40, "shortest": 8, "mass": 310, "edges": "leave"}
    scene = {"frames": frames, "movie": {"size": [side, side]}, "walks": walks, "noise": {"kind": "poisson"}}
    config, movie = folder / "movie.yaml", folder / f"{frames}x{side}.h5"
    config.write_text(json.dumps({"simulate": scene}))
    subprocess.run([*DPFW, "simulate", config, "-o", movie], check=True)
    return movie


def measure(movie: Path, *settings: str) -> Measure:
    """Reconstruct and score. This process stays small, since a child's peak memory starts at its parent's."""
    result = movie.with_suffix(".result.h5")
    began = time.perf_counter()
    with subprocess.Popen([*DPFW, "reconstruct", movie, "-o", result, *settings]) as process:
        _, status, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    if status:
        raise SystemExit(f"dpfw reconstruct failed on {movie.name}")
    report = json.loads(subprocess.check_output([*DPFW, "evaluate", result, "--json"]))
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Measure(seconds, usage.ru_utime + usage.ru_stime, peak / 1e9, report["truth"]["beta"])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--short", type=int, default=100, help="frames of the movie that is solved whole")
    parser.add_argument("--long", type=int, default=1000, help="frames of the long movie")
    parser.add_argument("--side", type=int, default=512, help="pixels along x and y")
    parser.add_argument("--spots", type=int, default=500, help="spots in a frame")
    parser.add_argument("--window", type=int, default=128, help="windows.frames for the long movies")
    options = parser.parse_args(arguments)
    short, long, side, spots = options.short, options.long, options.side, options.spots
    windows = f"--set=windows.frames={options.window}"
    halves = [f"--set=windows.frames={short * 2 // 3}", f"--set=windows.tile={side * 2 // 3}"]
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        measure(simulate(folder, 24, 48, 4))  # compiles
        usual, narrow = simulate(folder, short, side, spots), simulate(folder, long, side // 4, spots // 16)
        rows = {
            f"{short} × {side}², whole": measure(usual),
            "the same, cut in two along time, x and y": measure(usual, *halves),
            f"{long:,} × {side}², in windows": measure(simulate(folder, long, side, spots), windows),
            f"{long:,} × {side // 4}², whole": measure(narrow),
            "the same, in windows": measure(narrow, windows),
        }
    print("| frames × pixels | seconds | CPU seconds | peak GB | score β |\n|---|---|---|---|---|")
    for name, row in rows.items():
        print(
            f"| {name} | {row.seconds:.1f} | {row.cpu_seconds:.1f} | {row.gigabytes:.2f} | {row.score:.3f} |"
        )
    whole, halved, windowed, narrow_whole, narrow_windowed = rows.values()
    print(
        f"\n{long / short:g} times the frames take {windowed.seconds / whole.seconds:.1f} times the time, "
        f"{windowed.cpu_seconds / whole.cpu_seconds:.1f} times the CPU time "
        f"and {windowed.gigabytes / whole.gigabytes:.2f} times the memory.\n"
        f"Cutting changes the score by {halved.score - whole.score:+.3f} on the short movie "
        f"and by {narrow_windowed.score - narrow_whole.score:+.3f} on the narrow one."
    )


if __name__ == "__main__":
    main()
