"""The widths of sampled spots, and the pairs of points that lie close."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dpfw.core.jit import bare_kernel
from dpfw.core.threads import parallel_map

Value = TypeVar("Value")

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


def nearest_pixels(positions: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Return indices into a frame of shape (z, y, x), for positions (point, axis)."""
    padded = np.pad(positions, ((0, 0), (0, 3 - positions.shape[1])))[:, ::-1]
    return tuple(np.rint(padded).clip(0, np.array(shape) - 1).astype(np.int64).T)


def in_runs(function: Callable[[slice], Value], groups: np.ndarray) -> list[Value]:
    """Call `function` on runs of rows, on the thread pool. No run splits a value of sorted `groups`."""
    count = 2 * (len(groups) // (2 * _RUN)) or 1
    cuts = np.setdiff1d(np.searchsorted(groups, groups[len(groups) * np.arange(1, count) // count]), 0)
    return parallel_map(function, map(slice, [0, *cuts], [*cuts, len(groups)]))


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
