"""A whole process on a large movie: beside trackpy and the first release, and on two threads beside one.

trackpy is timed for locating and linking alone, in this process: its imports, its compiling and
reading the movie are left out. It is tuned on the truth of a small movie of the same density.
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
import trackpy_baseline
from release import seconds_of
from tracking import Scene

import dpfw
from dpfw.evaluation.isbi import isbi_measures

LARGE = Scene(snr=4, spots=500, side=512, frames=100)
SMALL = replace(LARGE, spots=31, side=128, frames=40)


def seconds_of_dpfw(movie: Path, result: Path, threads: int, released: bool = False) -> float:
    return seconds_of(["reconstruct", str(movie), "-o", str(result), f"--threads={threads}"], released)


def seconds_in_process(movie: np.ndarray, threads: int) -> float:
    """Time the same job without starting Python, importing, reading and writing, which take one thread."""
    began = time.perf_counter()
    dpfw.reconstruct(movie, threads=threads)
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="runs of each, of which the fastest counts")
    repeats = parser.parse_args().repeats
    small, data = SMALL.movie(1), LARGE.movie(0)
    settings = trackpy_baseline.tuned(small.measurements, small.truth, LARGE.sigma, LARGE.step)
    with tempfile.TemporaryDirectory() as scratch:
        movie, results = Path(scratch, "movie.tif"), [Path(scratch, f"{threads}.h5") for threads in (1, 2)]
        old = Path(scratch, "release.h5")
        tifffile.imwrite(movie, data.measurements.astype(np.uint16), imagej=True, metadata={"axes": "TYX"})
        for released in (False, True):  # compiles
            seconds_of(["reconstruct", str(movie), "-o", str(old), "--set=data.frames=[0, 4]"], released)
        dpfw.reconstruct(small.measurements)  # imports, and loads the kernels
        times = []
        for _ in range(repeats):
            began = time.perf_counter()
            spots = trackpy_baseline.locate(
                data.measurements, settings.diameter, settings.noise_size, settings.minmass
            )
            linked = trackpy_baseline.link(spots, settings.search_range, settings.memory)
            times.append([time.perf_counter() - began])
            times[-1] += [seconds_of_dpfw(movie, path, threads) for threads, path in enumerate(results, 1)]
            times[-1] += [
                seconds_in_process(data.measurements.astype(np.uint16), threads) for threads in (1, 2)
            ]
            times[-1].append(seconds_of_dpfw(movie, old, 1, released=True))
        one, two, first = (dpfw.load(path).tracks for path in (*results, old))
    seconds = np.min(times, axis=0)
    rows = {
        "trackpy, locate and link": trackpy_baseline.tracks_of(linked, LARGE.frames, settings.shortest),
        "dpfw, whole process, one thread": one,
        "dpfw, whole process, two threads": two,
        "the first release, whole process, one thread": first,
    }
    print(f"| {LARGE.frames} × {LARGE.side}² pixels, {LARGE.spots} spots | seconds | × trackpy | score β |")
    print("|---|---|---|---|")
    for (name, tracks), taken in zip(rows.items(), seconds[[0, 1, 2, 5]], strict=True):
        score = isbi_measures(data.truth, tracks)["beta"]
        print(f"| {name} | {taken:.2f} | {taken / seconds[0]:.2f} | {score:.3f} |")
    fields = ("first", "offsets", "positions", "masses")
    same = all(np.array_equal(getattr(one, field), getattr(two, field)) for field in fields)
    whole, call = seconds[[1, 3]] / seconds[[2, 4]]
    print(f"\nTwo threads are {whole:.2f} times as fast as one for the whole process.")
    print(
        f"For `dpfw.reconstruct` alone they are {call:.2f} times: {seconds[4]:.2f} s for {seconds[3]:.2f} s."
    )
    if not same:
        raise SystemExit("But their tracks differ.")
    print("Their tracks are the same, bit for bit.")


if __name__ == "__main__":
    main()
