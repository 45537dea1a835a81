"""What the search for sources asks of the data, whatever its noise."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dpfw.model.problem import Problem


@dataclass(frozen=True)
class Path:
    """Positions (time, axis) from the frame `first` on, for a source of this sign.

    Attributes:
        toll: the log-odds that each frame must gain to pay for the freedom with which the path was chosen.
    """

    first: int
    positions: np.ndarray
    sign: float
    toll: float = 0.5


def log_odds(scores: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return the log-likelihood ratio of z-scores for a source that should give `expected`, against none."""
    return expected * (scores - expected / 2)


class Likelihood(ABC):
    """The data, given the sources found so far.

    Attributes:
        values: (time, sample) all that those sources change.
        live: (time,) a mask of the frames that have data, and `count` the number of samples in them.
        variance: of the noise. It falls as sources are taken out.
        additive: whether the scores of several frames can be summed into one z-score.
    """

    problem: Problem
    values: np.ndarray
    live: np.ndarray
    count: int
    variance: float
    additive: bool

    @cached_property
    def box(self) -> tuple[np.ndarray, np.ndarray]:
        return self.problem.operator._box

    @cached_property
    def intervals(self) -> np.ndarray:
        """(time − 1,) in units of the usual one."""
        return self.problem.intervals / np.median(self.problem.intervals)

    def inside(self, positions: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(positions, self.box[0]), self.box[1])

    @property
    @abstractmethod
    def resolution(self) -> np.ndarray:
        """(axis,) about the half-width of a source's peak in the back-projection."""

    @property
    @abstractmethod
    def sensitivity(self) -> np.ndarray:
        """The information that a unit source gives, on a coarse grid (time, [z,] [y,] x)."""

    @abstractmethod
    def dual(self) -> np.ndarray:
        """Return samples whose η is the z-score of a further source, at the most sensitive place and time."""

    @abstractmethod
    def z_scores(self, path: Path, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return (time,) the z-score of a further source along a path, and what a unit mass would give."""

    @abstractmethod
    def odds_at(self, frame: int, places: np.ndarray, mass: float) -> np.ndarray:
        """Return the log-odds for a further source of about this mass, at each of places (point, axis)."""
