"""The course of a run."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True, eq=False)
class History:
    """One entry per iteration; the first is the starting point.

    Attributes:
        energy: (iteration,) never rising.
        seconds: (iteration,) since the solve began, less any spent compiling or loading kernels.
        curves: (iteration,) number of curves.
    """

    energy: np.ndarray = field(default_factory=lambda: np.zeros(0))
    seconds: np.ndarray = field(default_factory=lambda: np.zeros(0))
    curves: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))

    def extended(self, energy: float, seconds: float, curves: int) -> "History":
        return History(
            np.append(self.energy, energy), np.append(self.seconds, seconds), np.append(self.curves, curves)
        )
