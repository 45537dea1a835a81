"""The linear algebra of Newton steps.

Each curve has a symmetric band matrix, stored as band[i, k, curve] = H[i + k, i]. Vectors are
(unknown, curve). Curves come last, so that the recurrences run on all of them at once.
"""

import numpy as np

from dpfw.core.jit import Count, bare_kernel, fixed, inner_kernel
from dpfw.solver.joint.coupling import couple_rows, couple_waves

_MOST_PRODUCTS = 20
_LITTLE_GAIN = 0.15  # conjugate gradients end on a gain of this share of their mean so far


def damped_factors(band: np.ndarray, metric: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """Factor each H + damping · diag(metric), raising (curve,) dampings in place until it is positive."""
    factors, failed = np.empty_like(band), np.empty(len(damping), bool)
    _factor(band, metric, damping, factors, failed, fixed(band.shape[1]))
    left = failed.nonzero()[0]
    for _ in range(30):
        if not len(left):
            break
        damping[left] = np.maximum(5 * damping[left], 0.02)
        trial, failed = np.empty((*band.shape[:2], len(left))), np.empty(len(left), bool)
        _factor(
            band.take(left, axis=2),
            metric.take(left, axis=1),
            damping[left],
            trial,
            failed,
            fixed(band.shape[1]),
        )
        factors[..., left], left = trial, left[failed]
    return factors


@bare_kernel
def _factor(
    band: np.ndarray,
    metric: np.ndarray,
    damping: np.ndarray,
    out: np.ndarray,
    failed: np.ndarray,
    diagonals: Count,
) -> None:
    """Set LDLᵀ factors, with 1 / D on the diagonal, and flag the matrices that are not positive."""
    size, width, curves = len(band), len(diagonals), band.shape[2]
    for c in range(curves):
        failed[c] = False
    for i in range(size):
        for k in range(width):
            for c in range(np.uint64(curves)):
                out[i, k, c] = band[i, k, c]
    for i in range(size):
        for c in range(np.uint64(curves)):
            pivot = out[i, 0, c] + damping[c] * metric[i, c]
            failed[c] |= pivot <= 0
            out[i, 0, c] = 0.0 if failed[c] else 1 / pivot
        for k in range(1, width):
            for c in range(np.uint64(curves if i + k < size else 0)):
                ratio = out[i, k, c] * out[i, 0, c]
                for m in range(k, width):
                    out[i + k, m - k, c] -= ratio * out[i, m, c]
                out[i, k, c] = ratio


@inner_kernel
def _solve(factors: np.ndarray, vector: np.ndarray) -> None:
    size, width, curves = len(factors), factors.shape[1], np.uint64(factors.shape[2])
    for i in range(size):
        for k in range(1, min(width, size - i)):
            for c in range(curves):
                vector[i + k, c] -= factors[i, k, c] * vector[i, c]
        for c in range(curves):
            vector[i, c] *= factors[i, 0, c]
    for i in range(size - 1, -1, -1):
        for k in range(1, min(width, size - i)):
            for c in range(curves):
                vector[i, c] -= factors[i, k, c] * vector[i + k, c]


@bare_kernel
def solve(factors: np.ndarray, vector: np.ndarray) -> None:
    """Multiply by H⁻¹, in place."""
    _solve(factors, vector)


@inner_kernel
def multiply(
    band: np.ndarray,
    drag: np.ndarray,
    rows: np.ndarray,
    waves: np.ndarray | None,
    slopes: np.ndarray,
    scale: np.ndarray,
    echo: np.ndarray,
    sources: np.ndarray,
    vector: np.ndarray,
    out: np.ndarray,
    diagonals: Count,
) -> None:
    """Set out = (H + diag(drag) + J Jᵀ) vector, with J as `coupling` takes it."""
    size, width, curves = len(band), len(diagonals), band.shape[2]
    if waves is None:
        couple_rows(rows, scale, echo, vector, out, width // 2)
    else:
        couple_waves(rows, waves, slopes, scale, echo, sources, vector, out, width // 2)
    for i in range(size):
        for c in range(np.uint64(curves)):
            out[i, c] += (band[i, 0, c] + drag[i, c]) * vector[i, c]
        for k in range(1, min(width, size - i)):
            for c in range(np.uint64(curves)):
                out[i, c] += band[i, k, c] * vector[i + k, c]
                out[i + k, c] += band[i, k, c] * vector[i, c]


@inner_kernel
def _precondition(
    factors: np.ndarray, inverse: np.ndarray, roots: np.ndarray, sums: np.ndarray, vector: np.ndarray
) -> None:
    """Replace a vector by the sum of two solves: for each curve alone, and for all weights together."""
    frames, curves = roots.shape
    p = len(vector) // frames
    for c in range(curves):
        sums[c] = 0.0
        for frame in range(frames):
            sums[c] += roots[frame, c] * vector[frame * p, c]
    _solve(factors, vector)
    for c in range(curves):
        weight = 0.0
        for other in range(np.uint64(curves)):
            weight += inverse[c, other] * sums[other]
        for frame in range(frames):
            vector[frame * p, c] += weight * roots[frame, c]


@bare_kernel
def conjugate_gradients(
    band: np.ndarray,
    drag: np.ndarray,
    rows: np.ndarray,
    waves: np.ndarray | None,
    slopes: np.ndarray,
    scale: np.ndarray,
    echo: np.ndarray,
    sources: np.ndarray,
    factors: np.ndarray,
    inverse: np.ndarray,
    roots: np.ndarray,
    sums: np.ndarray,
    vectors: np.ndarray,
    diagonals: Count,
) -> bool:
    """Solve roughly with the matrix of `multiply`. Return False if it at once shows itself indefinite.

    `vectors` is (4, unknown, curve): the right-hand side, and zeros. The solution goes to `vectors[1]`.
    `inverse` is that of the Hessian in the directions that scale each curve's `roots`.
    """
    flat = vectors.reshape(4, -1)
    residual, move, direction, spare = flat[0], flat[1], flat[2], flat[3]
    size, agreement, gained = np.uint64(len(move)), 1.0, 0.0
    for count in range(1, _MOST_PRODUCTS + 1):
        for i in range(size):
            spare[i] = residual[i]
        _precondition(factors, inverse, roots, sums, vectors[3])
        previous, agreement, bend = agreement, 0.0, 0.0
        for i in range(size):
            agreement += residual[i] * spare[i]
        if agreement <= 0:
            break
        for i in range(size):
            direction[i] = spare[i] + agreement / previous * direction[i]
        multiply(band, drag, rows, waves, slopes, scale, echo, sources, vectors[2], vectors[3], diagonals)
        for i in range(size):
            bend += direction[i] * spare[i]
        if bend <= 0:
            return count > 2
        length = agreement / bend
        for i in range(size):
            move[i] += length * direction[i]
            residual[i] -= length * spare[i]
        gained += length * agreement
        if length * agreement < _LITTLE_GAIN * gained / count:
            break
    return True
