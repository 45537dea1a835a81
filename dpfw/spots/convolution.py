"""The kernel that convolves frames with short, separable taps, while each plane is in the cache."""

from typing import Any

import numpy as np

from dpfw.core.jit import bare_kernel, strict_kernel
from dpfw.core.lanes import LANES, fma, load, spread, store, times


@strict_kernel
def _weigh(
    source: np.ndarray, start: Any, stride: Any, taps: np.ndarray, gain: Any, target: np.ndarray
) -> None:
    """Set the target to gain × Σ taps[k] source[start + k · stride:], for flat arrays.

    Constants come as numpy's numbers, since numba would compile a copy for each literal.
    """
    for first in range(0, len(target), 2 * LANES):  # one sum alone would wait for itself
        left, right = min(first, len(target) - LANES), min(first + LANES, len(target) - LANES)
        one = other = spread(0)
        for k in range(np.uint64(len(taps))):
            at = start + np.int64(k) * stride
            one, other = (
                fma(load(source, at + left), taps[k], one),
                fma(load(source, at + right), taps[k], other),
            )
        store(target, left, times(one, gain))
        store(target, right, times(other, gain))


@strict_kernel
def _weigh_rows(
    source: np.ndarray, row: int, taps: np.ndarray, gains: np.ndarray, target: np.ndarray
) -> None:
    """Set the target to one row of the convolution across the flat source's rows."""
    half = len(taps) // 2
    low, high = max(row - half, 0), min(row + half + 1, len(gains))
    _weigh(
        source, low * len(target), len(target), taps[low - row + half : high - row + half], gains[row], target
    )


@bare_kernel
def convolve(
    stack: np.ndarray,
    taps: tuple[np.ndarray, ...],
    gains: tuple[np.ndarray, ...],
    plane: np.ndarray,
    line: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set out (frame, z, y, x) from flat frames, at least LANES wide, with nothing beyond their edges.

    `taps` and the `gains` of each pixel run z, y, x. `plane` is room for one plane, and `line` is zeros
    for a row and its taps.
    """
    frames, depth, height, width = out.shape
    margin = len(taps[2]) // 2
    for frame in range(frames):
        for z in range(depth):
            if depth > 1:
                _weigh_rows(stack[frame], z, taps[0], gains[0], plane)
            for y in range(height):
                _weigh_rows(
                    plane if depth > 1 else stack[frame], y, taps[1], gains[1], line[margin : margin + width]
                )
                row = out[frame, z, y]
                _weigh(line, np.int64(0), np.int64(1), taps[2], np.float32(1), row)
                for x in range(np.uint64(width)):
                    row[x] *= gains[2][x]
