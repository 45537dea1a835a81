"""Minimise a convex quadratic over w ≥ 0, by Lawson and Hanson's active sets.

Unlike scipy's `nnls`, this starts from the last weights, whose active set is nearly right, and
takes the Gram matrix that the solver has anyway.
"""

import numpy as np

from dpfw.core.jit import bare_kernel, inner_kernel

_RIDGE = 1e-11  # duplicate curves make the Gram matrix singular


def nonnegative_step(
    hessian: np.ndarray, gradient: np.ndarray, start: np.ndarray, energy: float, ridge: float = _RIDGE
) -> np.ndarray:
    """Return the w ≥ 0 that minimises the energy's quadratic model about `start`."""
    weights, count = start.copy(), len(start)
    # A curve that the operator barely sees has a price and no curvature. With this much it still
    # dies, but does not swamp the others' digits.
    diagonal = np.maximum(hessian.diagonal() * (1 + ridge), np.maximum(gradient, 0) ** 2 / (1e4 * energy))
    model = hessian.copy()
    model.flat[:: count + 1] = diagonal + 1e-300
    factor, spare = np.empty((count, count)), np.empty((3, count))
    _descend(model, gradient.copy(), weights, 1e-26 * energy, np.empty(count, np.int64), factor, *spare)
    return weights


@inner_kernel
def _remove(
    gone: int,
    size: int,
    free: np.ndarray,
    factor: np.ndarray,
    pivots: np.ndarray,
    cosines: np.ndarray,
    sines: np.ndarray,
) -> None:
    """Take one row and column out of Cholesky's factor, by Givens' rotations. `size` are left."""
    for row in range(gone, size):
        free[row], spill = free[row + 1], factor[row + 1, gone]
        for k in range(np.uint64(gone)):
            factor[row, k] = factor[row + 1, k]
        for k in range(gone, row):
            entry = factor[row + 1, k + 1]
            factor[row, k], spill = (
                cosines[k] * entry + sines[k] * spill,
                cosines[k] * spill - sines[k] * entry,
            )
        pivots[row] = np.sqrt(pivots[row + 1] ** 2 + spill**2)
        cosines[row], sines[row] = pivots[row + 1] / pivots[row], spill / pivots[row]


@bare_kernel
def _descend(
    hessian: np.ndarray,
    gradient: np.ndarray,
    weights: np.ndarray,
    least_gain: float,
    free: np.ndarray,
    factor: np.ndarray,
    pivots: np.ndarray,
    move: np.ndarray,
    sines: np.ndarray,
) -> None:
    """Update the weights and their gradient. The other arrays are room for the free set's factors."""
    count, size, factored = len(weights), 0, 0
    for i in range(count):
        if weights[i] > 0:
            free[size] = i
            size += 1
    for _ in range(10 * count + 10):
        for row in range(size):
            for column in range(row + 1 if row >= factored else 0):
                entry = hessian[free[row], free[column]]
                for k in range(np.uint64(column)):
                    entry -= factor[row, k] * factor[column, k]
                if column < row:
                    factor[row, column] = entry / pivots[column]
                else:
                    pivots[row] = np.sqrt(max(entry, _RIDGE / 2 * hessian[free[row], free[row]]))
            entry = -gradient[free[row]]
            for k in range(np.uint64(row)):
                entry -= factor[row, k] * move[k]
            move[row] = entry / pivots[row]
        share, blocked = 1.0, size
        for row in range(size - 1, -1, -1):
            move[row] /= pivots[row]
            for k in range(np.uint64(row)):
                move[k] -= factor[row, k] * move[row]
            if weights[free[row]] + share * move[row] <= 0 and move[row] < 0:
                share, blocked = -weights[free[row]] / move[row], row
        for row in range(size):
            i, change = free[row], share * move[row]
            weights[i] = 0.0 if row == blocked else max(weights[i] + change, 1e-300)
            for k in range(np.uint64(count)):
                gradient[k] += change * hessian[i, k]
        factored = size
        if blocked < size:
            factored = size = size - 1
            _remove(blocked, size, free, factor, pivots, move, sines)
            if share == 0:  # only rounding turns back a curve that has just come in
                return
            continue
        best, gain = -1, least_gain
        for i in range(count):
            if weights[i] == 0 and gradient[i] < 0 and gradient[i] ** 2 > gain * hessian[i, i]:
                best, gain = i, gradient[i] ** 2 / hessian[i, i]
        if best < 0:
            return
        free[size] = best
        size += 1
