"""Scans at a scanner's sizes, with weights given: how much sooner than the release an energy is reached.

The best energy is the lowest that either run finds. The release gets ten times what this checkout needed.
"""

import argparse
import tempfile
from pathlib import Path

import h5py
import numpy as np
from release import seconds_of
from scans import Scan

from dpfw.core.dataset import Dataset
from dpfw.io.data_file import save

WEIGHTS = ("penalty.alpha=0.05", "penalty.beta=0.55", "penalty.delta=0.23")
SCANS = {
    "radial, 256²": Scan(cells=256, samples=1024, speed=2.6),
    "50 sources, 128²": Scan(50, "random", 128, 1000, speed=1.3),
    "64³": Scan(pattern="random", samples=384, dim=3),
}


def history(data: Path, limit: float, released: bool, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the seconds and energies of a run on one thread, after a short one that compiles."""
    for last in ("solver.max_iterations=2", f"solver.time_limit={limit}"):
        keys = [*WEIGHTS, last, *["data.frames=[0, 3]"] * last.endswith("=2")]
        output = folder / "result.h5"
        seconds_of(
            ["reconstruct", str(data), "-o", str(output), "--threads=1", *(f"--set={key}" for key in keys)],
            released,
        )
    with h5py.File(output) as file:
        return file["history/seconds"][()], file["history/energy"][()]


def row(name: str, data: Path, limit: float, folder: Path) -> str:
    seconds, energies = history(data, limit, False, folder)
    allowed = 10 * seconds[np.argmax(energies <= 1.001 * energies[-1])]
    their_seconds, theirs = history(data, allowed, True, folder)
    best = min(energies[-1], theirs[-1])
    ours, release = (
        f"{clock[np.argmax(close)]:.0f}"
        if (close := values <= 1.001 * best).any()
        else f"over {clock[-1]:.0f}"
        for clock, values in ((seconds, energies), (their_seconds, theirs))
    )
    shared = max(energies[-1], theirs[-1])
    ratio = their_seconds[np.argmax(theirs <= shared)] / seconds[np.argmax(energies <= shared)]
    return f"| {name} | {best:.5f} | {ours} | {release} | {theirs[-1] / best - 1:.2%} | {ratio:.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="data files, in place of the simulated ones")
    parser.add_argument("--seconds", type=float, default=45, help="that this checkout runs for")
    options = parser.parse_args()
    print(
        "| data | best energy | s to 0.1 % | the release | it ends above | times sooner to its last energy |"
    )
    print("|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for path in options.files:
            print(row(path.stem, path, options.seconds, Path(folder)), flush=True)
        for name, scan in ({} if options.files else SCANS).items():
            samples, arguments, truth, _ = scan.case(0)
            path, scale = Path(folder, "data.h5"), np.abs(truth.masses).mean()
            save(Dataset(np.linspace(0, 1, len(samples)), samples / scale, arguments["frequencies"]), path)
            print(row(name, path, options.seconds, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
