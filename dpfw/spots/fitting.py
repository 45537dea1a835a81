"""Fit, draw and erase a table of points on a residual movie (frame, z, y, x)."""

from collections.abc import Callable

import numpy as np

from dpfw.spots.fit_kernels import MOST_NEIGHBOURS, draw_points, fit_points
from dpfw.spots.points import chosen, gathered, in_runs, raster_order


def _scratch(residual: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.empty((3, 2, max(residual.shape[1:])), np.float32), np.empty((3, 2), np.int64), np.empty((3, 6))


def fit(residual: np.ndarray, points: np.ndarray, expect: Callable[[np.ndarray], None]) -> np.ndarray:
    """Return the points in raster order, fitted. `expect` sets the pulls and weights of a run."""
    points = gathered(points, raster_order(points))

    def fit_run(run: slice) -> None:
        expect(points[run])
        group, weights = np.empty(MOST_NEIGHBOURS + 1, np.int64), np.empty(MOST_NEIGHBOURS)
        fit_points(residual, points[run], group, weights, *_scratch(residual))

    in_runs(fit_run, points["frame"])
    return points


def keep(residual: np.ndarray, points: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the points in the mask, giving the others' light back to the residual."""
    draw_points(residual, chosen(points, ~mask), 1.0, *_scratch(residual))
    return chosen(points, mask)
