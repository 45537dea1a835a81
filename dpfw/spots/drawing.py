"""Kernels that draw spots on frames (z, y, x), and that read the residual around them."""

import math
from typing import Any

import numpy as np

from dpfw.core.jit import bare_kernel, strict_kernel
from dpfw.core.lanes import (
    SPOT_LANES,
    fma,
    greater,
    greatest,
    if_less,
    lesser,
    load_some,
    minus,
    over,
    plus,
    ramp,
    root_of,
    split_exponent,
    spot_zeros,
    store_some,
    times,
    total,
)
from dpfw.spots.table import DEPTH, LIGHT, OVAL, SIZE, SLANT, X, Y, Z

_DRAWN = 4.0  # widths to which a spot is drawn
CORE_RINGS = 8  # those that lie within that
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
def shape_at(square: Any, core: np.ndarray) -> tuple[Any, Any]:
    """Return in every lane a spot of unit height at a squared radius, and −2 times its derivative by that.

    It is a Gaussian plus Σ core[k] max(k + 1 − r, 0), with the radius r in rings.
    """
    value = slope = bell(square)
    if len(core):
        radius, fall = times(root_of(greater(square, 0)), 1 / RING), times(square, 0)
        for k in range(len(core)):
            value, fall = (
                fma(greater(minus(k + 1, radius), 0), core[k], value),
                if_less(radius, k + 1, plus(fall, core[k]), fall),
            )
        slope = plus(slope, over(fall, times(greater(radius, 0.5), RING * RING)))
    return value, slope


@strict_kernel
def log_likelihood_ratio(signal: Any, model: Any, precision: Any, slope: float) -> tuple[Any, Any]:
    """Return in every lane the log-likelihood of a pixel with the light `model`, less that with none.

    Its variance is 1 / precision + slope × model, whose inverse is returned too. The ratio is the integral
    of (signal − m) / variance(m) over m from 0 to `model`: Poisson's law, or Gauss's for a slope of 0.
    """
    growth = greater(times(times(model, precision), slope), 0)
    grown = plus(growth, 1)
    mantissa, exponent = split_exponent(grown)
    t = over(minus(mantissa, 1), plus(mantissa, 1))
    tt = times(t, t)
    log = fma(exponent, math.log(2), times(t, fma(fma(fma(tt, 2 / 7, 2 / 5), tt, 2 / 3), tt, 2)))
    # (u − log(1 + u)) / u², by its series where the difference would be lost in rounding.
    series = fma(fma(fma(fma(growth, 1 / 6, -1 / 5), growth, 1 / 4), growth, -1 / 3), growth, 1 / 2)
    bend = if_less(growth, 0.1, series, over(minus(growth, log), fma(growth, growth, 1e-12)))
    ratio = times(times(model, precision), minus(signal, times(bend, fma(signal, growth, model))))
    return ratio, over(precision, grown)


@bare_kernel
def frame_ratio(residual: np.ndarray, model: np.ndarray, variance: np.ndarray, slope: float) -> float:
    """Return the sum of `log_likelihood_ratio` over flat arrays."""
    whole = 0.0
    for k in range(0, len(model), SPOT_LANES):
        light = load_some(model, k, len(model) - k)
        if greatest(times(light, light)) > 0:
            signal = plus(load_some(residual, k, len(model) - k), light)
            precision = over(1, greater(load_some(variance, k, len(model) - k), 1e-20))
            whole += total(log_likelihood_ratio(signal, light, precision, slope)[0])
    return whole


@strict_kernel
def _add(frame: np.ndarray, start: int, count: int, values: Any, factor: float) -> None:
    store_some(frame, start, count, fma(values, factor, load_some(frame, start, count)))


@strict_kernel
def draw(frame: np.ndarray, values: np.ndarray, dim: int, core: np.ndarray, factor: float) -> None:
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
                _add(
                    frame,
                    row + x,
                    right - x,
                    shape_at(fma(dx, fma(dx, xx, 2 * xy * dy), rest), core)[0],
                    height,
                )


@bare_kernel
def draw_all(
    movie: np.ndarray, frames: np.ndarray, values: np.ndarray, dim: int, core: np.ndarray, factors: np.ndarray
) -> None:
    for spot in range(len(frames)):
        draw(movie[frames[spot]], values[spot], dim, core, factors[spot])


@bare_kernel
def take_background(
    residual: np.ndarray,
    variance: np.ndarray,
    levels: np.ndarray,
    law: tuple[np.float32, ...],
    lowest: float,
    bins: float,
    clutter: np.ndarray,
) -> None:
    """Subtract flat `levels`, and add their variance: a law (floor, slope, intercept) times any clutter."""
    for pixel in range(len(levels)):
        residual[pixel] -= levels[pixel]
    for pixel in range(0 if len(clutter) else len(levels)):
        variance[pixel] += max(law[0], law[1] * levels[pixel] + law[2])
    for pixel in range(len(levels) if len(clutter) else 0):
        factor = clutter[int(min(max((levels[pixel] - lowest) * bins + 0.5, 0), len(clutter) - 1))]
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
                    dx, halo, stray = plus(ramp(), x - own[X]), spot_zeros(light), spot_zeros(light)
                    square = fma(dx, fma(dx, xx, 2 * xy * dy), yy * dy * dy + zz * dz * dz)
                    radius = times(root_of(greater(square, 0)), 1 / RING)
                    for k in range(nearest, count):
                        inside = greater(minus(k + 1, radius), 0)
                        halo, stray = fma(inside, bends[0, k], halo), fma(inside, bends[1, k], stray)
                    at = (z * light.shape[1] + y) * light.shape[2] + x
                    _add(light, at, right - x, halo, -height)
                    _add(noise, at, right - x, stray, height * height)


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
