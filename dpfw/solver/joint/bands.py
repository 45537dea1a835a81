"""Symmetric band matrices, one per curve, stored as band[i, k, curve] = H[i + k, i].

Vectors are (unknown, curve). Curves come last, so that the recurrences run on all of them at once.
"""

import numpy as np

from dpfw.jit import bare_kernel


def damped_factors(band: np.ndarray, metric: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """Factor each H + damping · diag(metric), raising (curve,) dampings in place until it is positive."""
    factors, left = band, np.arange(len(damping))
    for attempt in range(30):
        trial, failed = band.take(left, axis=2) if attempt else band.copy(), np.zeros(len(left), bool)
        trial[:, 0] += damping[left] * metric.take(left, axis=1)
        _factor(trial, failed)
        if attempt:
            factors[..., left] = trial
        else:
            factors = trial
        if not len(left := left[failed]):
            break
        damping[left] = np.maximum(5 * damping[left], 0.02)
    return factors


@bare_kernel
def _factor(band: np.ndarray, failed: np.ndarray) -> None:
    """Replace each H by its LDLᵀ factors, with 1 / D on the diagonal. Flag those that are not positive."""
    size, width, curves = band.shape
    for i in range(size):
        for c in range(np.uint64(curves)):
            failed[c] |= band[i, 0, c] <= 0
            band[i, 0, c] = 0.0 if failed[c] else 1 / band[i, 0, c]
        for k in range(1, min(width, size - i)):
            for m in range(k, width):
                for c in range(np.uint64(curves)):
                    band[i + k, m - k, c] -= band[i, k, c] * band[i, 0, c] * band[i, m, c]
            for c in range(np.uint64(curves)):
                band[i, k, c] *= band[i, 0, c]


@bare_kernel
def solve(factors: np.ndarray, vector: np.ndarray) -> None:
    """Multiply by H⁻¹, in place."""
    size, width, curves = factors.shape
    for i in range(size):
        for k in range(1, min(width, size - i)):
            for c in range(np.uint64(curves)):
                vector[i + k, c] -= factors[i, k, c] * vector[i, c]
        for c in range(np.uint64(curves)):
            vector[i, c] *= factors[i, 0, c]
    for i in range(size - 1, -1, -1):
        for k in range(1, min(width, size - i)):
            for c in range(np.uint64(curves)):
                vector[i, c] -= factors[i, k, c] * vector[i + k, c]


@bare_kernel
def add_product(band: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """Add H · vector."""
    size, width, curves = band.shape
    for i in range(size):
        for c in range(np.uint64(curves)):
            out[i, c] += band[i, 0, c] * vector[i, c]
        for k in range(1, min(width, size - i)):
            for c in range(np.uint64(curves)):
                out[i, c] += band[i, k, c] * vector[i + k, c]
            for c in range(np.uint64(curves)):
                out[i + k, c] += band[i, k, c] * vector[i, c]
