"""Whole processes on one thread: movies beside the first release, and brighter movies beside dimmer ones."""

import argparse
import tempfile
from pathlib import Path

import tifffile
from experiments import KINDS
from release import seconds_of

BESIDE_THE_RELEASE = ("eddies", "a channel", "runs in 3-D")


def seconds(movie: Path, folder: Path, released: bool = False) -> float:
    return seconds_of(["reconstruct", str(movie), "-o", str(folder / "result.h5"), "--threads=1"], released)


def written(name: str, snr: float, folder: Path) -> Path:
    movie, path = KINDS[name].movie(snr, 0, side=256, frames=50).measurements, folder / "movie.tif"
    tifffile.imwrite(path, movie, imagej=True, metadata={"axes": "TYX" if movie.ndim == 3 else "TZYX"})
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "files", nargs="*", type=Path, help="movies to time beside the release, and no others"
    )
    files = parser.parse_args().files
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for released in (False, True):  # compiles
            seconds(written("a jolt", 4, folder), folder, released)
        print("| movie | seconds | the release | times faster |\n|---|---|---|---|")
        for name in files or BESIDE_THE_RELEASE:
            path = name if files else written(name, 4, folder)
            ours, theirs = seconds(path, folder), seconds(path, folder, released=True)
            print(f"| {name} | {ours:.1f} | {theirs:.1f} | {theirs / ours:.1f} |", flush=True)
        if files:
            return
        print("\n| movie | seconds at SNR 4 | at SNR 7 | times as long |\n|---|---|---|---|")
        for name in list(KINDS)[:12]:
            dim, bright = (seconds(written(name, snr, folder), folder) for snr in (4, 7))
            print(f"| {name} | {dim:.1f} | {bright:.1f} | {bright / dim:.2f} |", flush=True)


if __name__ == "__main__":
    main()
