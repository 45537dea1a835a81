"""What each move and each part of a movie's model is worth: the score β with it switched off."""

import argparse
import logging
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from unittest.mock import patch

import numpy as np
from experiments import KINDS
from tracking import SCENES

import dpfw
from dpfw.core.dataset import Dataset
from dpfw.evaluation.isbi import isbi_measures

MOVIES: dict[str, Callable[[int], Dataset]] = {name: SCENES[name].movie for name in ("dim", "dense")} | {
    name: lambda seed, kind=KINDS[name]: kind.movie(7, seed)
    for name in ("ringed spots", "blurred molecules", "beating tissue", "comets with tails")
}


def without_move(name: str) -> AbstractContextManager:
    return patch(f"dpfw.tracking.movie.{name}", lambda frames, spots, prior: spots)


def with_constant(name: str, value: float = 0.0) -> AbstractContextManager:
    return patch(f"dpfw.core.tuning.{name}", value)


SWITCHES: dict[str, Callable[[], AbstractContextManager]] = {
    "nothing": nullcontext,
    **{
        name: lambda name=name: without_move(name)
        for name in ("moves.merge", "moves.split_ovals", "moves.split_surprises", "parts.united")
    },
    "skew": lambda: patch("dpfw.spots.frames.Frames.learn_skew"),
    "profile": lambda: patch("dpfw.estimation.pixels.measure_profile", lambda drawn, *_: drawn),
    **{
        name: lambda name=name: with_constant(name)
        for name in ("FAINT_CREDIT", "OVERLAP_COST", "OVERLAP_END_COST", "LUMP", "OUTLIER_LOOKS", "PATIENCE")
    },
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="movies of each kind")
    parser.add_argument("--off", action="append", choices=SWITCHES, help="by default each in turn")
    options = parser.parse_args()
    logging.getLogger("dpfw").setLevel(logging.ERROR)
    movies = [[make(seed) for seed in range(options.seeds)] for make in MOVIES.values()]
    print(f"| switched off | {' | '.join(MOVIES)} |\n{'|---' * (len(MOVIES) + 1)}|")
    for name in options.off or SWITCHES:
        with SWITCHES[name]():
            scores = [
                np.mean(
                    [
                        isbi_measures(data.truth, dpfw.reconstruct(data.measurements).tracks)["beta"]
                        for data in kind
                    ]
                )
                for kind in movies
            ]
        print(f"| {name} | {' | '.join(f'{each:.3f}' for each in scores)} |", flush=True)


if __name__ == "__main__":
    main()
