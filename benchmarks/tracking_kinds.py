"""Scores on the movies of experiments.py: dpfw with no settings, beside trackpy tuned on the truth."""

import argparse
import logging
from collections import Counter

import numpy as np
import trackpy_baseline
from experiments import KINDS, Kind

import dpfw
from dpfw.evaluation.isbi import isbi_measures
from dpfw.tracking.checks import verdicts


def row(kind: Kind, snr: float, seeds: int) -> str:
    movies = [kind.movie(snr, seed) for seed in range(seeds)]
    found = [dpfw.reconstruct(data.measurements).tracks for data in movies]
    truth = movies[0].truth
    steps = np.linalg.norm(np.diff(truth.positions, axis=0), axis=1)[np.diff(truth.curve_of_point) == 0]
    width = float(np.median(np.sqrt(found[0].details["width_major"] * found[0].details["width_minor"])))
    step = max(np.quantile(steps, 0.99) / 3, 0.5)
    settings = trackpy_baseline.tuned(movies[0].measurements, truth, width, step)
    theirs = [trackpy_baseline.track(data.measurements, settings) for data in movies]
    scores = [
        np.mean([isbi_measures(data.truth, each)["beta"] for data, each in zip(movies, tracks, strict=True)])
        for tracks in (theirs, found)
    ]
    failed = Counter(check.figure for each in found for check, passed in verdicts(each.figures) if not passed)
    warnings = ", ".join(f"`{name}` × {count}" for name, count in failed.items())
    return f"{scores[0]:.2f} | {scores[1]:.2f} | {warnings}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="movies of each kind")
    parser.add_argument("--snr", type=float, default=4)
    parser.add_argument("--kind", action="append", choices=KINDS, help="by default all")
    options = parser.parse_args()
    logging.getLogger("dpfw").setLevel(logging.ERROR)
    print("| kind | β, trackpy | β, dpfw | dpfw's warnings |\n|---|---|---|---|")
    for name in options.kind or KINDS:
        print(f"| {name} | {row(KINDS[name], options.snr, options.seeds)} |", flush=True)


if __name__ == "__main__":
    main()
