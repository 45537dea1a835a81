"""Fit, draw and erase a table of points on a residual movie (frame, z, y, x)."""

import numpy as np

from dpfw.movie.fit_kernels import MOST_NEIGHBOURS, draw_points, fit_points
from dpfw.movie.points import GONE, POINT, REST, chosen, raster_order
from dpfw.threads import parallel_map

_RUN = 4000  # points per call of the kernel, rounded to whole frames


def _scratch(residual: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.empty((3, 2, max(residual.shape[1:]))), np.empty((3, 2), np.int64), np.empty((3, 6))


def fit(residual: np.ndarray, points: np.ndarray, caution: float = 0.0) -> np.ndarray:
    """Carry out each point's task, and return those that stay, in raster order."""
    points = np.take(points, raster_order(points))
    cuts = np.unique(np.searchsorted(points["frame"], points["frame"][_RUN::_RUN]))

    def fit_run(run: np.ndarray) -> None:
        group, saved = np.empty(MOST_NEIGHBOURS + 1, np.int64), np.empty(2 * MOST_NEIGHBOURS, POINT)
        fit_points(residual, run, caution, group, saved, *_scratch(residual))

    parallel_map(fit_run, np.split(points, cuts))
    points = chosen(points, points["task"] != GONE)
    points["task"] = REST
    return points


def subtract(residual: np.ndarray, points: np.ndarray) -> None:
    """Take the points' spots out of the residual."""
    draw_points(residual, points, -1.0, *_scratch(residual))


def keep(residual: np.ndarray, points: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the points in the mask, giving the others' light back to the residual."""
    draw_points(residual, chosen(points, ~mask), 1.0, *_scratch(residual))
    return chosen(points, mask)
