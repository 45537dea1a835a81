"""Kernels for the pixels on which a few spots are fitted, copied end to end into the rows of a *patch*."""

import math

import numpy as np

from dpfw.core.jit import strict_kernel
from dpfw.core.lanes import (
    SPOT_LANES,
    aligned,
    fma,
    load_some,
    load_spot,
    minus,
    over,
    plus,
    prefetch,
    ramp,
    spot_zeros,
    store,
    times,
    total,
)
from dpfw.spots.drawing import form, log_likelihood_ratio, outline, room_in_row, shape_at
from dpfw.spots.table import DEPTH, LIGHT, OVAL, SIZE, SLANT, X, Y, Z

GROUP = 4  # the most spots that are fitted together
_FITTED = 3.6  # widths around a spot within which pixels count
_PAD = 2 * SPOT_LANES  # room after the last pixel
# The rows of a patch. The Jacobian's follow.
AT_X, AT_Y, AT_Z, _TARGET, _PRECISION, WEIGHT, MODEL, JACOBIAN = range(8)


def new_patch(pixels: int) -> np.ndarray:
    """Return room for up to so many pixels. The Jacobian has spare rows, since they are read in fours."""
    return aligned((JACOBIAN + 8 * GROUP + 3, (pixels // _PAD + 1) * _PAD + 16))


@strict_kernel
def fetch(residual: np.ndarray, variance: np.ndarray, values: np.ndarray) -> None:
    """Start to bring a spot's pixels into the cache. Waiting for them would take longer than its fit."""
    _, height, width = residual.shape
    reach, depth = int(_FITTED * math.exp(values[SIZE])) + 1, int(_FITTED * math.exp(values[DEPTH])) + 1
    for z in range(max(int(values[Z]) - depth + 1, 0), min(int(values[Z]) + depth + 1, len(residual))):
        for y in range(int(values[Y]) - reach + 1, int(values[Y]) + reach + 1):
            at = (z * height + y) * width + int(values[X]) - reach
            for x in range(at, at + 2 * reach + SPOT_LANES, SPOT_LANES):
                prefetch(residual, x)
                prefetch(variance, x)


@strict_kernel
def gather(
    residual: np.ndarray,
    variance: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    count: int,
    dim: int,
    patch: np.ndarray,
    forms: np.ndarray,
) -> int:
    """Copy the pixels near these spots to the patch, and return their padded number. `forms` is scratch."""
    reach = _FITTED
    for _ in range(60):
        left, top, front, right, bottom, back = 1 << 30, 1 << 30, 1 << 30, 0, 0, 0
        for member in range(count):
            (xx, xy, yy, zz), _, own = outline(residual, values[rows[member]], dim, reach)
            forms[member, 0], forms[member, 1], forms[member, 2], forms[member, 3] = xx, xy, yy, zz
            left, top, front = min(left, own[0]), min(top, own[2]), min(front, own[4])
            right, bottom, back = max(right, own[1]), max(bottom, own[3]), max(back, own[5])
        if (right - left) * (bottom - top) * (back - front) <= patch.shape[1] - _PAD - 16:
            break
        reach, count = 0.8 * reach, count if reach > 1 else 1
    at, pitch = 0, patch.shape[1]
    for z in range(front, back):
        for y in range(top, bottom):
            low, high = float(right), left - 1.0
            for member in range(count):
                row, xx, xy = rows[member], forms[member, 0], forms[member, 1]
                dy, dz = y - values[row, Y], z - values[row, Z]
                room = room_in_row((xx, xy, forms[member, 2], forms[member, 3]), dy, dz, reach)
                if room > 0:
                    middle, half = values[row, X] - xy / xx * dy, math.sqrt(room / xx)
                    low, high = min(low, middle - half), max(high, middle + half)
            first = max(math.ceil(low), left)
            width = max(min(math.floor(high) + 1, right) - first, 0)
            start = (z * residual.shape[1] + y) * residual.shape[2] + first
            # What a row writes beyond its end, the next one overwrites.
            for x in range(0, width, SPOT_LANES):
                store(patch, AT_X * pitch + at + x, plus(ramp(), first + x))
                store(patch, AT_Y * pitch + at + x, fma(ramp(), 0, y))
                store(patch, AT_Z * pitch + at + x, fma(ramp(), 0, z))
                store(patch, _TARGET * pitch + at + x, load_some(residual, start + x, width - x))
                store(patch, _PRECISION * pitch + at + x, load_some(variance, start + x, width - x))
            at += width
    pixels = (at + SPOT_LANES - 1) // SPOT_LANES * SPOT_LANES
    for k in range(at, pixels):
        patch[_TARGET, k], patch[_PRECISION, k] = 0, 1e20
    for k in range(0, pixels, SPOT_LANES):
        store(patch, _PRECISION * pitch + k, over(1, load_spot(patch, _PRECISION * pitch + k)))
    return pixels


@strict_kernel
def add_spot(
    patch: np.ndarray, pixels: int, row: int, values: np.ndarray, sign: float, dim: int, core: np.ndarray
) -> None:
    """Add a spot to the model, and put its derivatives in the rows from `row` on."""
    xx, xy, yy, zz, height, cosh, sinh = form(values, dim)
    x, y, z, light, oval, slant = values[X], values[Y], values[Z], values[LIGHT], values[OVAL], values[SLANT]
    across, square, pitch = math.exp(-2 * values[SIZE]), oval * oval + slant * slant, patch.shape[1]
    bend = across * ((2 * cosh - sinh) / square if square > 1e-3 else 8 / 3) / 2
    for k in range(0, pixels, SPOT_LANES):
        dx, dy = minus(load_spot(patch, AT_X * pitch + k), x), minus(load_spot(patch, AT_Y * pitch + k), y)
        dz, at = minus(load_spot(patch, AT_Z * pitch + k), z), row * pitch + k
        by_x, by_y, by_z = fma(dx, xx, times(dy, xy)), fma(dx, xy, times(dy, yy)), times(dz, zz)
        flat = fma(dx, by_x, times(dy, by_y))
        unit, slope = shape_at(fma(dz, by_z, flat), core)
        unit, slope = times(unit, sign * height), times(slope, sign * height * light)
        spot = times(unit, light)
        store(patch, MODEL * pitch + k, plus(load_spot(patch, MODEL * pitch + k), spot))
        store(patch, at + X * pitch, times(slope, by_x))
        store(patch, at + LIGHT * pitch, unit)
        store(patch, at + SIZE * pitch, fma(slope, flat, times(spot, -min(dim, 2) / 2)))
        if dim > 1:
            straight, crossed = minus(times(dx, dx), times(dy, dy)), times(plus(dx, dx), dy)
            shared = times(fma(dx, dx, times(dy, dy)), -across * sinh)
            shared = fma(straight, bend * oval, fma(crossed, bend * slant, shared))
            store(patch, at + Y * pitch, times(slope, by_y))
            store(
                patch, at + OVAL * pitch, times(slope, fma(straight, across * sinh / 2, times(shared, oval)))
            )
            store(
                patch, at + SLANT * pitch, times(slope, fma(crossed, across * sinh / 2, times(shared, slant)))
            )
        if dim > 2:
            store(patch, at + Z * pitch, times(slope, by_z))
            store(patch, at + DEPTH * pitch, fma(slope, times(dz, by_z), times(spot, -0.5)))


@strict_kernel
def take_residual(patch: np.ndarray, pixels: int, slope: float) -> float:
    """Turn the model into the residual, weigh the pixels for it, and return its log-likelihood ratio."""
    pitch, gain = patch.shape[1], spot_zeros(patch)
    for k in range(0, pixels, SPOT_LANES):
        model, target = load_spot(patch, MODEL * pitch + k), load_spot(patch, _TARGET * pitch + k)
        ratio, weight = log_likelihood_ratio(target, model, load_spot(patch, _PRECISION * pitch + k), slope)
        gain = plus(gain, ratio)
        store(patch, WEIGHT * pitch + k, weight)
        store(patch, MODEL * pitch + k, minus(target, model))
    return total(gain)
