"""Kernels that draw spots on frames (z, y, x), and that read the residual around them."""

import math
from typing import Any

import numpy as np

from dpfw.core.jit import bare_kernel, strict_kernel
from dpfw.core.lanes import (
    SPOT_LANES,
    fma,
    greater,
    lesser,
    load_some,
    minus,
    plus,
    ramp,
    root_of,
    spot_zeros,
    store_some,
    times,
)
from dpfw.tracking.movie.spots import DEPTH, LIGHT, OVAL, SIZE, SLANT, X, Y, Z

_DRAWN = 4.0  # widths to which a spot is drawn
RING = 0.5  # the width of one ring of a radial profile, in the spot's widths
Precisions = tuple[float, float, float, float]  # xx, xy, yy and zz


@strict_kernel
def form(values: np.ndarray, dim: int) -> tuple[float, float, float, float, float, float, float]:
    """Return a spot's precisions xx, xy, yy and zz, its height at unit norm, cosh 2e and sinh 2e / e."""
    twice = 2 * math.sqrt(values[OVAL] ** 2 + values[SLANT] ** 2) + 1e-4
    grown = math.exp(twice)
    cosh, sinh = (grown + 1 / grown) / 2, (grown - 1 / grown) / twice
    across, along = math.exp(-2 * values[SIZE]), math.exp(-2 * values[DEPTH])
    product = (
        across / math.pi * (across / math.pi if dim > 1 else 1.0) * (along / math.pi if dim > 2 else 1.0)
    )
    xx, yy = across * (cosh - sinh * values[OVAL]), across * (cosh + sinh * values[OVAL])
    return xx, -across * sinh * values[SLANT], yy, along, math.sqrt(math.sqrt(product)), cosh, sinh


@strict_kernel
def _span(centre: float, reach: float, size: int) -> tuple[int, int]:
    return min(max(math.ceil(centre - reach), 0), size - 1), max(min(math.floor(centre + reach) + 1, size), 1)


@strict_kernel
def outline(
    frame: np.ndarray, values: np.ndarray, dim: int, reach: float
) -> tuple[Precisions, float, tuple[int, int, int, int, int, int]]:
    """Return a spot's precisions, its height, and the ranges of x, y and z within `reach` widths of it."""
    xx, xy, yy, zz, height, _, _ = form(values, dim)
    scale = reach / math.sqrt(xx * yy - xy * xy)
    left, right = _span(values[X], scale * math.sqrt(yy), frame.shape[2])
    top, bottom = _span(values[Y], scale * math.sqrt(xx), frame.shape[1])
    front, back = _span(values[Z], reach / math.sqrt(zz), frame.shape[0])
    return (xx, xy, yy, zz), height * values[LIGHT], (left, right, top, bottom, front, back)


@strict_kernel
def room_in_row(precisions: Precisions, dy: float, dz: float, reach: float) -> float:
    """Return reach² less the least squared distance, in widths, of a row from a spot's centre."""
    xx, xy, yy, zz = precisions
    return reach * reach - (yy - xy * xy / xx) * dy * dy - zz * dz * dz


@strict_kernel
def bell(square: Any) -> Any:
    """Return exp(−square / 2) in every lane, as a short series raised to the 32nd power."""
    y = times(lesser(square, 64), -1 / 64)
    root = fma(fma(fma(fma(fma(fma(y, 1 / 720, 1 / 120), y, 1 / 24), y, 1 / 6), y, 0.5), y, 1), y, 1)
    for _ in range(5):
        root = times(root, root)
    return root


@strict_kernel
def _add(frame: np.ndarray, start: int, count: int, values: Any, factor: float) -> None:
    store_some(frame, start, count, fma(values, factor, load_some(frame, start, count)))


@strict_kernel
def draw(frame: np.ndarray, values: np.ndarray, dim: int, factor: float) -> None:
    """Add a spot, times a factor."""
    (xx, xy, yy, zz), height, (left, right, top, bottom, front, back) = outline(frame, values, dim, _DRAWN)
    height *= factor
    for z in range(front, back):
        for y in range(top, bottom):
            dy, dz, row = y - values[Y], z - values[Z], (z * frame.shape[1] + y) * frame.shape[2]
            if room_in_row((xx, xy, yy, zz), dy, dz, _DRAWN) < 0:
                continue
            rest = yy * dy * dy + zz * dz * dz
            for x in range(left, right, SPOT_LANES):
                dx = plus(ramp(), x - values[X])
                _add(frame, row + x, right - x, bell(fma(dx, fma(dx, xx, 2 * xy * dy), rest)), height)


@bare_kernel
def draw_all(
    movie: np.ndarray, frames: np.ndarray, values: np.ndarray, dim: int, factors: np.ndarray
) -> None:
    for spot in range(len(frames)):
        draw(movie[frames[spot]], values[spot], dim, factors[spot])


@bare_kernel
def take_background(
    residual: np.ndarray,
    variance: np.ndarray,
    levels: np.ndarray,
    law: tuple[np.float32, ...],
    lowest: float,
    bins: float,
    texture: np.ndarray,
) -> None:
    """Subtract flat `levels`, and add their variance: a law (floor, slope, intercept) times any texture."""
    for pixel in range(len(levels)):
        residual[pixel] -= levels[pixel]
    for pixel in range(0 if len(texture) else len(levels)):
        variance[pixel] += max(law[0], law[1] * levels[pixel] + law[2])
    for pixel in range(len(levels) if len(texture) else 0):
        factor = texture[int(min(max((levels[pixel] - lowest) * bins + 0.5, 0), len(texture) - 1))]
        variance[pixel] += factor * max(law[0], law[1] * levels[pixel] + law[2])


@bare_kernel
def draw_profile(
    residual: np.ndarray,
    variance: np.ndarray,
    frames: np.ndarray,
    values: np.ndarray,
    signs: np.ndarray,
    dim: int,
    bends: np.ndarray,
) -> None:
    """Take a radial profile out of the residual around each spot, and add another to the variance.

    Both are in units of the spot's height, and linear between rings: at a radius of r rings they are
    Σ bends[:, k] max(k + 1 − r, 0).
    """
    count = bends.shape[1]
    for spot in range(len(frames)):
        own, light, noise = values[spot], residual[frames[spot]], variance[frames[spot]]
        (xx, xy, yy, zz), height, (left, right, top, bottom, front, back) = outline(
            light, own, dim, RING * count
        )
        height *= signs[spot]
        for z in range(front, back):
            for y in range(top, bottom):
                dy, dz = y - own[Y], z - own[Z]
                room = room_in_row((xx, xy, yy, zz), dy, dz, RING * count)
                nearest = int(math.sqrt(max((RING * count) ** 2 - room, 0.0)) / RING)
                for x in range(left, right if room > 0 else left, SPOT_LANES):
                    dx, halo, glare = plus(ramp(), x - own[X]), spot_zeros(light), spot_zeros(light)
                    square = fma(dx, fma(dx, xx, 2 * xy * dy), yy * dy * dy + zz * dz * dz)
                    radius = times(root_of(greater(square, 0)), 1 / RING)
                    for k in range(nearest, count):
                        inside = greater(minus(k + 1, radius), 0)
                        halo, glare = fma(inside, bends[0, k], halo), fma(inside, bends[1, k], glare)
                    at = (z * light.shape[1] + y) * light.shape[2] + x
                    _add(light, at, right - x, halo, -height)
                    _add(noise, at, right - x, glare, height * height)


@bare_kernel
def sum_rings(
    residual: np.ndarray,
    variance: np.ndarray,
    frames: np.ndarray,
    values: np.ndarray,
    signs: np.ndarray,
    dim: int,
    slope: float,
    sums: np.ndarray,
) -> None:
    """Add to (spot, ring, 4) the weighted residual and its weight, and so for its excess square.

    All are in units of the spot's height.
    """
    count = sums.shape[1] - 1
    for spot in range(len(frames)):
        own, frame = values[spot], frames[spot]
        (xx, xy, yy, zz), height, (left, right, top, bottom, front, back) = outline(
            residual[frame], own, dim, RING * count
        )
        height *= signs[spot]
        for z in range(front, back):
            for y in range(top, bottom):
                for x in range(left, right):
                    dx, dy = x - own[X], y - own[Y]
                    square = xx * dx * dx + 2 * xy * dx * dy + yy * dy * dy + zz * (z - own[Z]) ** 2
                    if square >= (RING * count) ** 2:
                        continue
                    ring, left_over = int(math.sqrt(square) / RING + 0.5), residual[frame, z, y, x]
                    bright = max(slope * height, 0) * (math.exp(-square / 2) if square < 16 else 0)
                    weight = 1 / (variance[frame, z, y, x] + bright)
                    sums[spot, ring, 0] += height * left_over * weight
                    sums[spot, ring, 1] += height**2 * weight
                    sums[spot, ring, 2] += (left_over**2 * weight - 1) * height**2 * weight
                    sums[spot, ring, 3] += (height**2 * weight) ** 2
