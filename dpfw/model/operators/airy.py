"""The Airy spot: the image of a point through a circular aperture."""

from functools import cache
from typing import Any

import numpy as np

from dpfw.model.operators.gaussian import GAUSSIAN_RADIUS, gaussian_profile
from dpfw.model.operators.spot import Spot

WAVENUMBER = 2 * np.pi * 0.21
"""v = WAVENUMBER r / σ, since the nearest Gaussian of the same peak has σ = 0.21 λ / NA."""

_RADIUS = 13.323691936314223 / WAVENUMBER  # the fourth dark ring, in units of σ
_SAMPLES = 401
_ACCURACY = 1e-4  # of the peak; the first ring left out reaches 8e-4


def _pattern(radius: np.ndarray) -> np.ndarray:
    """Return (2 J₁(v) / v)² up to the last dark ring, where it ends with no kink."""
    from scipy.special import j1

    v = WAVENUMBER * np.maximum(radius, 1e-9)
    return np.where(radius < _RADIUS, (2 * j1(v) / v) ** 2, 0)


@cache
def _factors(planar: bool) -> tuple[Any, np.ndarray]:
    """Return a spline of profiles f and their (term,) weights w: the pattern is Σ w f(x) [f(y)]."""
    from scipy.interpolate import CubicSpline

    nodes = np.linspace(-_RADIUS, _RADIUS, _SAMPLES)
    if not planar:
        line = CubicSpline(nodes, _pattern(np.abs(nodes))[None], axis=1, bc_type="clamped")
        return line, np.array([WAVENUMBER * 3 * np.pi / 32])
    rest = _pattern(np.hypot(nodes[:, None], nodes))
    values, vectors = np.linalg.eigh(rest)
    kept = []
    for term in np.argsort(-np.abs(values)):
        kept.append(term)
        rest -= values[term] * np.outer(vectors[:, term], vectors[:, term])
        if np.abs(rest).max() < _ACCURACY:
            break
    peaks = vectors[np.abs(vectors[:, kept]).argmax(axis=0), kept]
    profiles = CubicSpline(nodes, (vectors[:, kept] / peaks).T, axis=1, bc_type="clamped")
    return profiles, values[kept] * peaks**2 * WAVENUMBER**2 / (4 * np.pi)


class AirySpot(Spot):
    """The Airy pattern (2 J₁(v) / v)², integrated over each pixel.

    The whole pattern has unit mass. It is drawn out to its fourth dark ring, at 10 σ, which holds
    95 % of that. In 1-D it is the line through the pattern's centre, scaled to unit mass, as in a
    kymograph. Along z it is a Gaussian.

    Args:
        shape: one frame's, ([z,] [y,] x).
        sigma: that of the nearest Gaussian, 0.21 λ / NA, in pixels; one number, or one per axis in
            the order x, y, z.
    """

    def _radius(self, axis: int) -> float:
        return _RADIUS if axis < 2 else GAUSSIAN_RADIUS

    def _profile(self, axis: int, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        profiles, weights = _factors(len(self.shape) > 1)
        if axis == 2:
            integral, density = gaussian_profile(offsets)
        else:
            inside = np.clip(offsets, -_RADIUS, _RADIUS)
            integral, density = profiles.antiderivative()(inside), profiles(inside) * (inside == offsets)
        factor = weights[:, None] if axis == 0 else np.ones((len(weights), 1))
        return factor * integral, factor * density
