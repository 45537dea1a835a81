"""Positive definite band matrices: solving, and the part of the inverse that lies in the band.

LAPACK has no routine for the latter, and on bands this narrow its factoring spends most of its time on calls.
A matrix of half-width w is stored as band[i, k] = H[i + k, i], and each row ends in TILE zeros so
that it can be read in whole vectors.
"""

import numpy as np

from dpfw.core.jit import bare_kernel
from dpfw.core.lanes import TILE, fma, load_tile, store, times


def empty_band(size: int, width: int) -> np.ndarray:
    return np.zeros((size, width + 1 + TILE))


@bare_kernel
def factor_and_solve(band: np.ndarray, vector: np.ndarray) -> float:
    """Turn H into its Cholesky factor and `vector` into H⁻¹ vector. Return ½ log det H, 1e300 if singular."""
    size, pitch = band.shape
    width, logs = pitch - 1 - TILE, 0.0
    for i in range(size):
        for k in range(0, width + 1, TILE):
            column = load_tile(band, i * pitch + k)
            for m in range(min(width - k, i), 0, -1):
                earlier = np.uint64(i - m)
                column = fma(load_tile(band, (i - m) * pitch + m + k), -band[earlier, np.uint64(m)], column)
            store(band, i * pitch + k, column)
        if not band[i, 0] > 0:
            return 1e300
        scale = 1 / np.sqrt(band[i, 0])
        logs -= np.log(scale)
        for k in range(0, width + 1, TILE):
            store(band, i * pitch + k, times(load_tile(band, i * pitch + k), scale))
        total = vector[i]
        for m in range(np.uint64(1), np.uint64(min(width, i) + 1)):
            total -= band[np.uint64(i) - m, m] * vector[np.uint64(i) - m]
        vector[i] = total * scale
    for i in range(size - 1, -1, -1):
        total = vector[i]
        for m in range(np.uint64(1), np.uint64(min(width, size - 1 - i) + 1)):
            total -= band[i, m] * vector[np.uint64(i) + m]
        vector[i] = total / band[i, 0]
    return logs


def inverse_in_band(factor: np.ndarray) -> np.ndarray:
    """Return Z with Z[i, w + k] = H⁻¹[i, i + k] for |k| ≤ w, where w = (Z.shape[1] − TILE) // 2."""
    inverse = np.zeros((len(factor), 2 * (factor.shape[1] - TILE) - 1 + TILE))
    _invert(factor, inverse)
    return inverse


@bare_kernel
def _invert(factor: np.ndarray, inverse: np.ndarray) -> None:
    """Takahashi's recursion, from the last row up."""
    size, width, pitch = len(factor), factor.shape[1] - 1 - TILE, inverse.shape[1]
    for i in range(size - 1, -1, -1):
        reach, scale, diagonal = min(width, size - 1 - i), 1 / factor[i, 0], 0.0
        for k in range(1, reach + 1, TILE):
            row = load_tile(inverse, i * pitch + width + k)
            for m in range(reach, 0, -1):
                row = fma(load_tile(inverse, (i + m) * pitch + width + k - m), factor[i, np.uint64(m)], row)
            store(inverse, i * pitch + width + k, times(row, -scale))
        for k in range(np.uint64(1), np.uint64(reach + 1)):
            inverse[np.uint64(i) + k, np.uint64(width) - k] = inverse[i, np.uint64(width) + k]
            diagonal += inverse[i, np.uint64(width) + k] * factor[i, k]
        inverse[i, width] = scale * (scale - diagonal)
