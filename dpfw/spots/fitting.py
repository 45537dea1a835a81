"""Fit, draw and erase a table of points on a residual movie (frame, z, y, x)."""

from collections.abc import Callable

import numpy as np

from dpfw.spots.fit_kernels import MOST_NEIGHBOURS, draw_points, fit_points
from dpfw.spots.points import GONE, POINT, chosen, gathered, in_runs, raster_order


def _scratch(residual: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return np.empty((3, 2, max(residual.shape[1:]))), np.empty((3, 2), np.int64), np.empty((3, 6))


def fit(
    residual: np.ndarray, points: np.ndarray, brief: Callable[[np.ndarray], None], caution: float = 0.0
) -> np.ndarray:
    """Return the points in raster order, each task done. `brief` sets the tasks and weights of a run."""
    points = gathered(points, raster_order(points))

    def fit_run(run: slice) -> None:
        brief(points[run])
        group, saved = np.empty(MOST_NEIGHBOURS + 1, np.int64), np.empty(2 * MOST_NEIGHBOURS, POINT)
        fit_points(residual, points[run], caution, group, saved, *_scratch(residual))

    in_runs(fit_run, points["frame"])
    return points


def subtract(residual: np.ndarray, points: np.ndarray) -> None:
    """Take the spots of points, sorted by frame, out of the residual."""
    in_runs(lambda run: draw_points(residual, points[run], -1.0, *_scratch(residual)), points["frame"])


def keep(residual: np.ndarray, points: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the points in the mask that are not gone, giving the others' light back to the residual."""
    present = points["task"] != GONE
    draw_points(residual, chosen(points, present & ~mask), 1.0, *_scratch(residual))
    return chosen(points, present & mask)
