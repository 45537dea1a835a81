"""What is believed of a source before the data is seen. docs/tracks.md states the model.

Each coordinate of a source has a value and a rate. Over a time Δ the value takes a random step of
variance `step` Δ and drifts at its rate, while the rate takes a random step of variance `turn` Δ.
Time is in units of the usual interval between frames.
"""

import math

import numpy as np

from dpfw.core.jit import inner_kernel

STEP, TURN, RATE = range(3)
"""The variances of one coordinate: of its random step, of the change in its rate, and of its first rate."""

FALSE_TRACKS = 1e-3
"""The number of sources that is expected beforehand. It bounds the chance that noise alone gives a track."""

DARK_FRAME = 2.0
"""−log of the odds that a living source is dark in a frame. Without it, dead ones would wander on unseen."""

_DARK = 0.1  # of a source's usual z-score


@inner_kernel
def innovation(step: float, turn: float, span: float) -> tuple[float, float, float]:
    """Return what a time `span` adds to a value's variance, its covariance with the rate, and the rate's."""
    return span * (step + turn * span * span / 3), turn * span * span / 2, turn * span


def birth_cost(first: int, stop: int, frames: int) -> float:
    """Return −log of the prior odds of a source that lives in the frames first:stop.

    At even odds it is there from the start, and otherwise any frame is as likely. So for its end.
    """
    return math.log(4 / FALSE_TRACKS) + ((first > 0) + (stop < frames)) * math.log(frames)


def darkness(scores: np.ndarray) -> np.ndarray:
    """Return (time,) from 0 to 1: how dark a source with these z-scores is, beside its usual self."""
    return np.exp(-np.square(scores / (_DARK * np.sqrt(np.mean(scores**2)) + 1e-300)))
