"""Kernels for how far a spot is lopsided, as a molecule is that wanders during the exposure.

A spot may be multiplied by 1 + Re(a ζ³ + b ζ |ζ|²), where ζ = (x + iy) / width: a trefoil and a coma. The
coefficients are new in every frame, and are integrated out. Their standard deviations are `skew` and three
times that, as for a skew along one axis, and in some spots they are several times larger.
"""

import math

import numpy as np

from dpfw.core.jit import bare_kernel, strict_kernel
from dpfw.core.lanes import SPOT_LANES, fma, load_spot, minus, spot_zeros, times, total
from dpfw.spots.patch import AT_X, AT_Y, MODEL, WEIGHT
from dpfw.spots.table import LIGHT, SIZE, X, Y

_RARE, _LARGER = 0.2, 9.0  # the share of the spots whose coefficients have so many times the variance


@strict_kernel
def measure_skew(
    patch: np.ndarray, pixels: int, row: int, values: np.ndarray, dim: int, out: np.ndarray
) -> None:
    """Set `out` to the χ² that a free trefoil would gain and its information, and then those of a coma.

    The patch holds the residual, and the spot's derivatives from `row` on.
    """
    pitch, scale = patch.shape[1], math.exp(-values[SIZE])
    tx = ty = cx = cy = dx = dy = second = fourth = sixth = spot_zeros(patch)
    for k in range(0, pixels, SPOT_LANES):
        x = times(minus(load_spot(patch, AT_X * pitch + k), values[X]), scale)
        y = times(minus(load_spot(patch, AT_Y * pitch + k), values[Y]), scale)
        spot = times(load_spot(patch, (row + LIGHT) * pitch + k), values[LIGHT])
        weighted, yy = times(spot, load_spot(patch, WEIGHT * pitch + k)), times(y, y)
        square, left = fma(x, x, yy), times(weighted, load_spot(patch, MODEL * pitch + k))
        x_left, y_left = times(x, left), times(y, left)
        tx, ty = fma(x_left, fma(yy, -4, square), tx), fma(y_left, fma(yy, -4, times(square, 3)), ty)
        cx, cy, dx, dy = fma(x_left, square, cx), fma(y_left, square, cy), fma(x, left, dx), fma(y, left, dy)
        moment = times(times(weighted, spot), square)
        second, fourth, sixth = (
            fma(moment, 1, second),
            fma(moment, square, fourth),
            fma(times(moment, square), square, sixth),
        )
    # What a shift of the spot would do as well is no part of a coma.
    shift, axes = total(fourth) / (total(second) + 1e-30), min(dim, 2)
    out[1], out[3] = total(sixth) / 2 * (axes - 1), max(total(sixth) - shift * total(fourth), 0.0) / axes
    out[0] = (total(tx) ** 2 + total(ty) ** 2) / (out[1] + 1e-6) * (axes - 1)
    out[2] = ((total(cx) - shift * total(dx)) ** 2 + (total(cy) - shift * total(dy)) ** 2) / (out[3] + 1e-6)


@strict_kernel
def skew_gain(measured: np.ndarray, skew: float, dim: int) -> float:
    """Return what the freedom to be lopsided adds to a spot's log-likelihood."""
    usual = rare = 0.0
    for term in range(2):
        ratio = (1 + 8 * term) * skew * skew * measured[2 * term + 1]
        usual += (measured[2 * term] * ratio / (1 + ratio) - min(dim, 2) * math.log1p(ratio)) / 2
        ratio *= _LARGER
        rare += (measured[2 * term] * ratio / (1 + ratio) - min(dim, 2) * math.log1p(ratio)) / 2
    most = max(usual, rare)
    return most + math.log((1 - _RARE) * math.exp(usual - most) + _RARE * math.exp(rare - most))


@bare_kernel
def total_skew_gain(measured: np.ndarray, skew: float, dim: int) -> float:
    """Return the sum of `skew_gain` over (spot, 4)."""
    whole = 0.0
    for row in range(len(measured)):
        whole += skew_gain(measured[row], skew, dim)
    return whole
