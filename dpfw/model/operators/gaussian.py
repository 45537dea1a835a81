"""The Gaussian spot."""

import math

import numpy as np

from dpfw.model.operators.spot import Spot

GAUSSIAN_RADIUS = 6.5  # in units of σ; beyond it the density is under 1e-9 of its peak


def gaussian_profile(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the standard normal distribution function and density, each (1, offset)."""
    # The table is small, and importing scipy.special would take longer than filling it.
    integral = np.array([math.erf(offset) / 2 for offset in (offsets / math.sqrt(2)).tolist()])
    return integral[None] + 0.5, np.exp(-(offsets[None] ** 2) / 2) / math.sqrt(2 * math.pi)


class GaussianSpot(Spot):
    """A Gaussian of unit mass, integrated over each pixel.

    Args:
        shape: one frame's, ([z,] [y,] x).
        sigma: the standard deviation in pixels; one number, or one per axis in the order x, y, z.
    """

    def _radius(self, axis: int) -> float:
        return GAUSSIAN_RADIUS

    def _profile(self, axis: int, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return gaussian_profile(offsets)
