"""Kernels for the Gauss-Newton step of the spots on a patch, and for their posterior variances."""

import math
from typing import Any

import numpy as np

from dpfw.core.jit import strict_kernel
from dpfw.core.lanes import (
    SPOT_LANES,
    TILE,
    aligned,
    fma,
    load_spot,
    load_tile,
    spot_zeros,
    store,
    times,
    totals,
    widened,
)
from dpfw.spots.patch import (
    GROUP,
    JACOBIAN,
    MODEL,
    WEIGHT,
)

# The rows of the Newton system after the unknowns' own: the priors' precisions and their gradient's negative,
# the Hessian's diagonal, the pivots' inverses, and the step.
PULL, FORCE, CURVATURE, _INVERSE, STEP = range(8 * GROUP, 8 * GROUP + 5)
_COLUMNS = 8 * GROUP + TILE


def new_system() -> np.ndarray:
    return aligned((STEP + 1, 2 * _COLUMNS)).view(np.float64)


@strict_kernel
def _dots(patch: np.ndarray, pixels: int, own: int, row: int) -> tuple[Any, Any]:
    """Return the weighted products of two rows with four rows, as four lanes for each of the two."""
    pitch = patch.shape[1]
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = spot_zeros(patch)
    for k in range(0, pixels, SPOT_LANES):
        weight, at = load_spot(patch, WEIGHT * pitch + k), row * pitch + k
        a = times(load_spot(patch, own * pitch + k), weight)
        b = times(load_spot(patch, (own + 1) * pitch + k), weight)
        r0, r1 = load_spot(patch, at), load_spot(patch, at + pitch)
        r2, r3 = load_spot(patch, at + 2 * pitch), load_spot(patch, at + 3 * pitch)
        a0, a1, a2, a3 = fma(a, r0, a0), fma(a, r1, a1), fma(a, r2, a2), fma(a, r3, a3)
        b0, b1, b2, b3 = fma(b, r0, b0), fma(b, r1, b1), fma(b, r2, b2), fma(b, r3, b3)
    return widened(totals(a0, a1, a2, a3)), widened(totals(b0, b1, b2, b3))


@strict_kernel
def _subtract_row(system: np.ndarray, source: int, factor: float, target: int, count: int) -> None:
    for k in range(0, count, TILE):
        at = target * _COLUMNS + k
        store(system, at, fma(load_tile(system, source * _COLUMNS + k), -factor, load_tile(system, at)))


@strict_kernel
def newton_step(patch: np.ndarray, pixels: int, system: np.ndarray, size: int) -> tuple[float, float]:
    """Factor the Hessian and solve for a step. Return the fall that it promises, and ½ log det.

    Row i of `system` gets the gradient's negative, and then the Hessian up to its diagonal. Unknowns are
    eliminated from the last to the first.
    """
    for i in range(0, size, 2):
        for j in range(0, i + 3, 4):  # with the residual, which lies just before the Jacobian
            upper, lower = _dots(patch, pixels, JACOBIAN + i, MODEL + j)
            store(system, i * _COLUMNS + j, upper)
            store(system, (i + 1) * _COLUMNS + j, lower)
    for i in range(size):
        system[i, 0] += system[FORCE, i]
        system[i, i + 1] = system[i, i + 1] * (1 + 1e-5) + system[PULL, i]  # a trifle more, against rounding
        system[CURVATURE, i] = system[i, i + 1]
    promise, logs, product = 0.0, 0.0, 1.0
    for i in range(size - 1, -1, -1):
        inverse = system[_INVERSE, i] = 1 / max(system[i, i + 1], system[PULL, i])
        for j in range(i - 1, -1, -1):
            _subtract_row(system, i, system[i, j + 1] * inverse, j, j + 2)
        promise, product = promise + system[i, 0] * system[i, 0] * inverse / 2, product * inverse
        if i % 8 == 0:
            logs, product = logs - math.log(product) / 2, 1.0
    for i in range(size):
        force = system[i, 0]
        for m in range(np.uint64(i)):
            force -= system[i, m + np.uint64(1)] * system[STEP, m]
        system[STEP, i] = force * system[_INVERSE, i]
    return promise, logs


@strict_kernel
def variance_of(system: np.ndarray, index: int) -> float:
    """Return one value's posterior variance, from the Hessian's factor."""
    variance = system[_INVERSE, index]
    for m in range(index):
        system[FORCE, m] = -system[index, m + 1] * variance
    for i in range(index - 1, -1, -1):
        share = system[FORCE, i] * system[_INVERSE, i]
        variance += share * system[FORCE, i]
        for m in range(i):
            system[FORCE, m] -= share * system[i, m + 1]
    return variance
