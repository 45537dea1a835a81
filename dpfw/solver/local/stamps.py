"""Read the residual under a curve's spots, and draw the spots into it.

The curve at hand is a *sheet*: one row per frame of the movie, with the columns below.
"""

import math
from typing import NamedTuple

import numpy as np

from dpfw.core.jit import strict_kernel
from dpfw.core.lanes import SPOT_LANES, fma, store, times, total
from dpfw.core.lanes import load_spot as load
from dpfw.core.lanes import spot_zeros as zeros

# The columns of a curve's sheet, after three for x, y and z.
ROOT = 3  # r = √|h|
ETA = 4  # η of everything but this curve, times the curve's sign
NORM = 5  # ‖φ‖², weighted as the fidelity weights the pixels
ETA_SLOPE = 6  # ∇η
NORM_SLOPE = 9  # ⟨φ, ∇φ⟩
SHARPNESS = 12  # ‖∂φ/∂x_a‖² for each axis
SLACK = 15  # of the step into this frame: 1 − cos u, or for constant masses |Δx|² / 2
GRIP = 16  # of that step: sin u / u, or 1
COLUMNS = 17


class Canvas(NamedTuple):
    """The fidelity's gradient and the spot's shape. Axes missing from the movie have one pixel.

    Attributes:
        dual: (time, z, y, x), with at least SPOT_LANES zeros after each row.
        weights: the fidelity's second derivative, laid out like `dual`; empty if it is 1.
        table: `Spot.table`, with at least SPOT_LANES zeros after the taps.
        size: pixels along x, y, z.
        half: `Spot.half_widths` for this table.
    """

    dual: np.ndarray
    weights: np.ndarray
    table: np.ndarray
    size: tuple[int, int, int]
    half: tuple[int, int, int]


def new_taps(canvas: Canvas) -> np.ndarray:
    """Return room for one spot's profiles: (axis, term, value or slope, tap)."""
    return np.zeros((3, canvas.table.shape[1], 2, canvas.table.shape[4]), canvas.dual.dtype)


@strict_kernel
def _place(
    table: np.ndarray, taps: np.ndarray, axis: np.int64, size: int, half: int, x: float
) -> tuple[int, int]:
    """Fill in one axis of `taps` for a source at x. Return the first lit pixel and their number.

    `axis` is no plain integer, since numba would compile a copy for each literal.
    """
    _, terms, pieces, _, width = table.shape
    base = math.floor(x)
    place = (x - base) * pieces
    piece = min(int(place), pieces - 1)
    s, corner = place - piece, base + 1 - max(half, 1)
    start = max(corner, 0)
    count = min(base + half + 1, size) - start
    for term in range(axis * terms, (axis + 1) * terms):
        source, target = (term * pieces + piece) * 4 * width + start - corner, 2 * term * width
        for k in range(0, count, SPOT_LANES):
            cubic = load(table, source + 3 * width + k)
            square = fma(cubic, s, load(table, source + 2 * width + k))
            linear = fma(square, s, load(table, source + width + k))
            store(taps, target + k, fma(linear, s, load(table, source + k)))
            store(taps, target + width + k, times(fma(fma(cubic, s, square), s, linear), pieces))
        if base + half >= size:
            store(taps, target + count, zeros(taps))
            store(taps, target + width + count, zeros(taps))
    return start, count


@strict_kernel
def paint(canvas: Canvas, taps: np.ndarray, sheet: np.ndarray, begin: int, end: int, sign: float) -> None:
    """Add `sign` times the curve's spots to the prediction."""
    dual, weights, table, size, half = canvas
    _, depth, height, pitch = dual.shape
    terms, width = table.shape[1], table.shape[4]
    for frame in range(begin, end):
        x0, nx = _place(table, taps, np.int64(0), size[0], half[0], sheet[frame, 0])
        y0, ny = _place(table, taps, np.int64(1), size[1], half[1], sheet[frame, 1])
        z0, nz = _place(table, taps, np.int64(2), size[2], half[2], sheet[frame, 2])
        mass = sign * sheet[frame, ROOT] * sheet[frame, ROOT]
        for term in range(terms):
            for z in range(nz):
                for x in range(0, nx, SPOT_LANES):
                    row = times(load(taps, 2 * term * width + x), mass * taps[2, term, 0, z])
                    at = ((frame * depth + z0 + z) * height + y0) * pitch + x0 + x
                    for y in range(ny):
                        weighted = times(row, load(weights, at)) if weights.size else row
                        store(dual, at, fma(weighted, taps[1, term, 0, y], load(dual, at)))
                        at += pitch


@strict_kernel
def _measure_product(
    dual: np.ndarray, taps: np.ndarray, at: int, nx: int, ny: int, nz: int, row: np.ndarray
) -> None:
    """Measure one spot that is a single product of profiles, on evenly weighted pixels."""
    _, _, height, pitch = dual.shape
    width = taps.shape[3]
    eta = by_x = by_y = by_z = zeros(taps)
    for z in range(nz):
        for x in range(0, nx, SPOT_LANES):
            column = column_by_y = zeros(taps)
            for y in range(ny):
                pixels = load(dual, at + (z * height + y) * pitch + x)
                column = fma(pixels, taps[1, 0, 0, y], column)
                column_by_y = fma(pixels, taps[1, 0, 1, y], column_by_y)
            plane = times(column, load(taps, x))
            eta, by_z = fma(plane, taps[2, 0, 0, z], eta), fma(plane, taps[2, 0, 1, z], by_z)
            by_x = fma(times(column, load(taps, width + x)), taps[2, 0, 0, z], by_x)
            by_y = fma(times(column_by_y, load(taps, x)), taps[2, 0, 0, z], by_y)
    row[ETA], row[ETA_SLOPE], row[ETA_SLOPE + 1] = total(eta), total(by_x), total(by_y)
    row[ETA_SLOPE + 2] = total(by_z)
    norm = 1.0
    for axis in range(3):
        square = mixed = sharp = zeros(taps)
        for k in range(0, (nx, ny, nz)[axis], SPOT_LANES):
            value, slope = load(taps, 2 * axis * width + k), load(taps, (2 * axis + 1) * width + k)
            square, mixed, sharp = (
                fma(value, value, square),
                fma(value, slope, mixed),
                fma(slope, slope, sharp),
            )
        own = total(square)
        norm *= own
        row[NORM_SLOPE + axis], row[SHARPNESS + axis] = total(mixed) / own, total(sharp) / own
    row[NORM] = norm
    for column_index in range(NORM_SLOPE, SHARPNESS + 3):
        row[column_index] *= norm


@strict_kernel
def _measure_any(
    dual: np.ndarray,
    weights: np.ndarray,
    taps: np.ndarray,
    at: int,
    nx: int,
    ny: int,
    nz: int,
    row: np.ndarray,
) -> None:
    """Measure one spot by building its image and that image's slopes."""
    _, _, height, pitch = dual.shape
    eta = norm = eta_x = eta_y = eta_z = norm_x = norm_y = norm_z = sharp_x = sharp_y = sharp_z = zeros(taps)
    width = taps.shape[3]
    for line in range(nz * ny):
        z, y = line // ny, line % ny
        for x in range(0, nx, SPOT_LANES):
            spot = by_x = by_y = by_z = zeros(taps)
            for term in range(taps.shape[1]):
                value, slope = (
                    load(taps, 2 * term * width + x),
                    load(taps, (2 * term + 1) * width + x),
                )
                along_y, along_z = taps[1, term, 0, y], taps[2, term, 0, z]
                spot, by_x = fma(value, along_y * along_z, spot), fma(slope, along_y * along_z, by_x)
                by_y = fma(value, taps[1, term, 1, y] * along_z, by_y)
                by_z = fma(value, along_y * taps[2, term, 1, z], by_z)
            here = at + (z * height + y) * pitch + x
            pixels = load(dual, here)
            weight = load(weights, here) if weights.size else fma(pixels, 0.0, 1.0)
            weighted = times(spot, weight)
            eta, norm = fma(spot, pixels, eta), fma(spot, weighted, norm)
            eta_x, eta_y, eta_z = fma(by_x, pixels, eta_x), fma(by_y, pixels, eta_y), fma(by_z, pixels, eta_z)
            norm_x, sharp_x = fma(by_x, weighted, norm_x), fma(times(by_x, by_x), weight, sharp_x)
            norm_y, sharp_y = fma(by_y, weighted, norm_y), fma(times(by_y, by_y), weight, sharp_y)
            norm_z, sharp_z = fma(by_z, weighted, norm_z), fma(times(by_z, by_z), weight, sharp_z)
    row[ETA], row[NORM] = total(eta), total(norm)
    row[ETA_SLOPE], row[ETA_SLOPE + 1], row[ETA_SLOPE + 2] = total(eta_x), total(eta_y), total(eta_z)
    row[NORM_SLOPE], row[NORM_SLOPE + 1], row[NORM_SLOPE + 2] = total(norm_x), total(norm_y), total(norm_z)
    row[SHARPNESS], row[SHARPNESS + 1], row[SHARPNESS + 2] = total(sharp_x), total(sharp_y), total(sharp_z)


@strict_kernel
def measure(
    canvas: Canvas, taps: np.ndarray, sheet: np.ndarray, begin: int, end: int, sign: float, painted: float
) -> None:
    """Fill in the columns ETA to SHARPNESS. `painted` is 1 if the prediction holds this curve, else 0.

    With them a mass h at this point changes the fidelity by exactly h η + h² ‖φ‖² / 2.
    """
    dual, weights, table, size, half = canvas
    _, depth, height, pitch = dual.shape
    for frame in range(begin, end):
        row = sheet[frame]
        x0, nx = _place(table, taps, np.int64(0), size[0], half[0], row[0])
        y0, ny = _place(table, taps, np.int64(1), size[1], half[1], row[1])
        z0, nz = _place(table, taps, np.int64(2), size[2], half[2], row[2])
        at = ((frame * depth + z0) * height + y0) * pitch + x0
        if weights.size or table.shape[1] > 1:
            _measure_any(dual, weights, taps, at, nx, ny, nz, row)
        else:
            _measure_product(dual, taps, at, nx, ny, nz, row)
        own = painted * row[ROOT] * row[ROOT]
        row[ETA] = sign * row[ETA] - own * row[NORM]
        for axis in range(3):
            row[ETA_SLOPE + axis] = sign * row[ETA_SLOPE + axis] - own * row[NORM_SLOPE + axis]
