"""The table of a survey's round spots: one record for each spot in each frame."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dpfw.core.jit import bare_kernel
from dpfw.core.threads import parallel_map

Value = TypeVar("Value")

POINT = np.dtype(
    [
        ("frame", np.int64),
        ("sign", np.float64),
        # The fit. Vectors run x, y, z, also for movies with fewer axes. Masses are magnitudes.
        ("position", np.float64, 3),
        ("width", np.float64, 3),
        ("mass", np.float64),
        # What is expected of it. A pull is the inverse of a variance.
        ("anchor", np.float64, 3),
        ("pull", np.float64, 3),
        ("usual_width", np.float64, 3),
        ("width_pull", np.float64),  # on the width's logarithm; 0 fixes the width
        ("weight", np.float64),  # the inverse of a pixel's variance
        # What its own frame says.
        ("precision", np.float64, 3),
        ("seen_mass", np.float64),
        ("mass_precision", np.float64),
    ],
    align=True,
)

PIXEL_VARIANCE = 1 / 12
_RUN = 6000  # points that a thread takes at a time


def sampled_widths(sigma: float, sigma_z: float) -> np.ndarray:
    """Return (3,) widths of the sampled Gaussian that is nearest to one integrated over pixels."""
    return np.sqrt(np.array([sigma, sigma, sigma_z]) ** 2 + PIXEL_VARIANCE)


def sigma_of(width: float) -> float:
    """Undo `sampled_widths` for one axis."""
    return float(np.sqrt(max(width**2 - PIXEL_VARIANCE, PIXEL_VARIANCE)))


def spot_norm(widths: np.ndarray, extent: np.ndarray) -> float:
    """Return the L2 norm of a spot of unit mass: a mass times this is the matched filter's output."""
    return float(np.prod(2 * np.sqrt(np.pi) * widths[extent > 1]) ** -0.5)


def new_points(frames: np.ndarray, positions: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return massless points of fixed width at positions (point, axis)."""
    points = np.zeros(len(frames), POINT)
    points["frame"], points["sign"] = frames, 1
    points["position"][:, : positions.shape[1]] = positions
    points["anchor"] = points["position"]
    points["width"] = points["usual_width"] = widths
    points["weight"] = 1
    return points


def joined(*parts: np.ndarray) -> np.ndarray:
    """Concatenate tables as bytes, which is many times faster than field by field."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(POINT)


def in_runs(function: Callable[[slice], Value], groups: np.ndarray) -> list[Value]:
    """Call `function` on runs of rows, on the thread pool. No run splits a value of sorted `groups`."""
    count = 2 * (len(groups) // (2 * _RUN)) or 1
    cuts = np.setdiff1d(np.searchsorted(groups, groups[len(groups) * np.arange(1, count) // count]), 0)
    return parallel_map(function, map(slice, [0, *cuts], [*cuts, len(groups)]))


def gathered(points: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return `points[rows]`, faster."""
    result = np.empty(len(rows), POINT)
    source, target = (table.view(np.int64).reshape(-1, POINT.itemsize // 8) for table in (points, result))

    def copy(run: slice) -> None:
        np.take(source, rows[run], axis=0, out=target[run], mode="clip")

    in_runs(copy, np.arange(len(rows)))
    return result


def chosen(points: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return `points[mask]`, faster."""
    return gathered(points, np.flatnonzero(mask))


def raster_order(points: np.ndarray) -> np.ndarray:
    """Return the order by frame and then x, which the search for neighbours needs."""
    x = points["position"][:, 0].copy()
    return np.argsort(points["frame"] * (np.ptp(x) + 1 if len(x) else 1) + x, kind="stable")


def close_pairs(
    frames: np.ndarray, positions: np.ndarray, lag: int, radius: float, among: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices (i, j) of all points within the radius, where j is `lag` frames after i.

    `among` limits i to these indices.
    """
    if not len(frames):
        return frames[:0], frames[:0]
    pitch = np.ptp(positions[:, 0]) + 2 * radius + 1
    keys = frames * pitch + positions[:, 0]
    order = np.argsort(keys, kind="stable")
    among = order if among is None else among
    low, high = np.searchsorted(keys[order], keys[among] + lag * pitch + np.array([[-radius], [radius]]))
    axes = np.ascontiguousarray(positions[order].T, np.float64)
    centres = np.ascontiguousarray(positions[among], np.float64)

    def pairs_of(run: slice) -> np.ndarray:
        pairs = np.empty(((high[run] - low[run]).sum(), 2), np.int64)
        first, second = pairs[: _sweep(axes, centres[run], low[run], high[run], float(radius) ** 2, pairs)].T
        return np.array([among[run][first], order[second]])

    first, second = np.hstack(in_runs(pairs_of, np.arange(len(among))))
    return first, second


@bare_kernel
def _sweep(
    axes: np.ndarray, centres: np.ndarray, low: np.ndarray, high: np.ndarray, limit: float, pairs: np.ndarray
) -> int:
    """Pair each centre with the points (axis, point) in its range that are near. Return the pairs' number."""
    count = 0
    for centre in range(len(centres)):
        for point in range(low[centre], high[centre]):
            square = 0.0
            for axis in range(len(axes)):
                apart = axes[axis, point] - centres[centre, axis]
                square += apart * apart
            pairs[count, 0], pairs[count, 1] = centre, point
            count += square < limit
    return count
