"""The linear algebra of Newton steps.

Each curve has a symmetric band matrix, stored as band[i, k, curve] = H[i + k, i]. Vectors are
(unknown, curve). Curves come last, so that the recurrences run on all of them at once.
"""

import numpy as np

from dpfw.core.jit import Count, bare_kernel, fixed, inner_kernel
from dpfw.core.lanes import LANES, fma, load, spread, store, total

_MOST_PRODUCTS = 40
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


@bare_kernel
def add_overlaps(jets: np.ndarray, scale: np.ndarray, band: np.ndarray) -> None:
    """Add each point's own part of J Jᵀ, where J is float32 jets (time, curve · p, ...) times `scale`."""
    frames, rows, samples = jets.shape
    curves = band.shape[2]
    p = rows // curves
    for frame in range(frames):
        for i in range(curves):
            at = (frame * rows + i * p) * samples
            for a in range(p):
                for b in range(a, p):
                    sums = spread(0)
                    for k in range(at, at + samples, LANES):
                        sums = fma(load(jets, k + a * samples), load(jets, k + b * samples), sums)
                    band[frame * p + a, b - a, i] += (
                        total(sums) * scale[frame * p + a, i] * scale[frame * p + b, i]
                    )


@inner_kernel
def multiply(
    band: np.ndarray,
    drag: np.ndarray,
    jets: np.ndarray,
    scale: np.ndarray,
    echo: np.ndarray,
    vector: np.ndarray,
    out: np.ndarray,
    diagonals: Count,
) -> None:
    """Set out = (H + diag(drag) + J Jᵀ) vector. `echo` is room for one row of `jets`."""
    size, width, curves = len(band), len(diagonals), band.shape[2]
    (frames, rows, samples), p = jets.shape, width // 2
    for frame in range(frames):
        for k in range(0, samples, LANES):
            store(echo, k, spread(0))
        for i in range(curves):
            for k in range(0, samples, LANES):
                sums = load(echo, k)
                for a in range(p):
                    source = scale[frame * p + a, i] * vector[frame * p + a, i]
                    sums = fma(source, load(jets, (frame * rows + i * p + a) * samples + k), sums)
                store(echo, k, sums)
        for i in range(curves):
            for a in range(p):
                sums, at = spread(0), (frame * rows + i * p + a) * samples
                for k in range(0, samples, LANES):
                    sums = fma(load(jets, at + k), load(echo, k), sums)
                out[frame * p + a, i] = scale[frame * p + a, i] * total(sums)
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
    jets: np.ndarray,
    scale: np.ndarray,
    factors: np.ndarray,
    inverse: np.ndarray,
    roots: np.ndarray,
    echo: np.ndarray,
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
        multiply(band, drag, jets, scale, echo, vectors[2], vectors[3], diagonals)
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
