"""Windowed plane waves and their derivatives at scattered points.

`waves` is (time or 1, axis, sample) in cycles per unit length; `positions` is (time, point, axis).
"""

from math import factorial, prod
from typing import Any

import numpy as np

from dpfw.core.jit import inner_kernel, vector_kernel
from dpfw.core.lanes import TILE, fma, load_tile, minus, nearest, plus, store, times, turned, zipped

# Taylor coefficients of sin(πt)/t and cos(πt) in t²: exact to rounding for |t| ≤ 1/2.
SINE = tuple((-1) ** n * np.pi ** (2 * n + 1) / factorial(2 * n + 1) for n in range(11))
COSINE = tuple((-1) ** n * np.pi ** (2 * n) / factorial(2 * n) for n in range(11))


@inner_kernel
def _series(c: tuple[float, ...], s: Any) -> Any:
    """Return Σ c_n s^n."""
    sums = fma(s, c[-1], c[-2])
    for n in range(len(c) - 3, -1, -1):
        sums = fma(sums, s, c[n])
    return sums


@inner_kernel
def phasor_by_series(turn: Any, sines: tuple[float, ...], cosines: tuple[float, ...]) -> tuple[Any, Any]:
    """Return the real and imaginary parts of exp(−2πi turn) for |turn| ≤ 1/2. libm takes no vectors."""
    square = times(turn, turn)
    sine = times(turn, _series(sines, square))
    return fma(times(sine, sine), -2, 1), times(times(sine, _series(cosines, square)), -2)


@inner_kernel
def _phasor(turn: Any) -> tuple[Any, Any]:
    return phasor_by_series(minus(turn, nearest(turn)), SINE, COSINE)


@inner_kernel
def _lanes_of(points: np.ndarray, first: int, room: np.ndarray) -> tuple[Any, Any, Any]:
    """Return x, y and z of the points from `first` on, with 0 for a missing axis."""
    for axis in range(3):
        for lane in range(TILE):
            room[axis, lane] = (
                points[min(first + lane, len(points) - 1), axis] if axis < points.shape[1] else 0.0
            )
    return load_tile(room, 0), load_tile(room, TILE), load_tile(room, 2 * TILE)


@inner_kernel
def taper_at(points: np.ndarray, point: int, window: float, slope: np.ndarray, bend: np.ndarray) -> float:
    """Return W = Π w(x_a), and set slope to w'/w and bend to w''/w on each axis (0 where w is)."""
    product = 1.0
    for axis in range(points.shape[1]):
        x = points[point, axis]
        slope[axis], bend[axis] = 0.0, 0.0
        if window > 0 and min(x, 1 - x) < window:
            v = min(x, 1 - x) / window
            if v < 1e-30:
                product = 0.0
                continue
            w = v * v * v * (10 - 15 * v + 6 * v * v)
            slope[axis] = 30 * (v * (1 - v)) ** 2 / (window * w) * (1 if x < 0.5 else -1)
            bend[axis] = 60 * v * (1 - v) * (1 - 2 * v) / (window * window * w)
            product *= w
    return product


@inner_kernel
def set_derivatives(
    taper: float,
    slope: np.ndarray,
    bend: np.ndarray,
    plain: float,
    first: np.ndarray,
    curve: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
) -> None:
    """Apply the product rule to the taper and a sum of waves, whose Hessian is −4π² `curve`."""
    for a in range(len(gradient)):
        gradient[a] = taper * (first[a] + slope[a] * plain)
        for b in range(a + 1):
            total = -4 * np.pi**2 * curve[a, b] + slope[a] * first[b] + slope[b] * first[a]
            total += (bend[a] if a == b else slope[a] * slope[b]) * plain
            hessian[a, b] = hessian[b, a] = taper * total


def jets(waves: np.ndarray, window: float, positions: np.ndarray, parts: int) -> np.ndarray:
    """Return φ and then ∂φ/∂x, (time, point, part, sample). `parts` is 1 or 1 + axis."""
    shape = (*positions.shape[:2], parts, waves.shape[2])
    out = np.empty(prod(shape) + TILE, np.complex128)
    _fill_jets(waves, window, np.array(positions, np.float64, order="C"), parts, out.view(np.float64))
    return out[:-TILE].reshape(shape)


@vector_kernel
def _fill_jets(waves: np.ndarray, window: float, positions: np.ndarray, parts: int, out: np.ndarray) -> None:
    frames, points, dim = positions.shape
    samples = waves.shape[2]
    f = np.zeros((3, samples + TILE))
    slope, bend, pitch = np.empty(dim), np.empty(dim), samples + TILE
    for frame in range(frames):
        here = positions[frame]
        for axis in range(dim if frame < len(waves) else 0):
            for k in range(np.uint64(samples)):
                f[axis, k] = waves[frame, axis, k]
        for point in range(points):
            x, y, z = here[point, 0], here[point, min(1, dim - 1)], here[point, dim - 1]
            taper = taper_at(here, point, window, slope, bend)
            # Backwards, since a row's last vector spills into the next row.
            for k in range((samples - 1) // TILE * TILE, -1, -TILE):
                turn = fma(load_tile(f, pitch + k), y, times(load_tile(f, 2 * pitch + k), z))
                real, imaginary = _phasor(fma(load_tile(f, k), x, turn))
                wave, at = (
                    times(zipped(real, imaginary), taper),
                    (frame * points + point) * parts * samples + k,
                )
                store(out, 2 * at, wave)
                for axis in range(parts - 1):
                    omega = times(load_tile(f, axis * pitch + k), 2 * np.pi)
                    rise = fma(wave, slope[axis], times(zipped(omega, omega), turned(wave)))
                    store(out, 2 * (at + (1 + axis) * samples), rise)


@vector_kernel
def adjoint(
    waves: np.ndarray,
    window: float,
    positions: np.ndarray,
    dual_real: np.ndarray,
    dual_imaginary: np.ndarray,
    value: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
) -> None:
    """Set η = Re Σ φ conj(dual), its gradient and its Hessian. Each lane is a point, with its own sums."""
    frames, points, dim = positions.shape
    room, second, third = np.zeros((11, TILE)), min(1, dim - 1), dim - 1
    slope, bend, first, curve = np.empty(dim), np.empty(dim), np.empty(3), np.empty((3, 3))
    for frame in range(frames):
        f, here = waves[min(frame, len(waves) - 1)], positions[frame]
        for start in range(0, points, TILE):
            at_x, at_y, at_z = _lanes_of(here, start, room)
            # One loop for any dimension: the sums of a missing axis go unused.
            plain = x = y = z = xx = xy = yy = xz = yz = zz = load_tile(room, 10 * TILE)
            for k in range(np.uint64(waves.shape[2])):
                c, d, fx, fy, fz = (
                    dual_real[frame, k],
                    dual_imaginary[frame, k],
                    f[0, k],
                    f[second, k],
                    f[third, k],
                )
                real, imaginary = _phasor(fma(at_x, fx, fma(at_y, fy, times(at_z, fz))))
                re, im = fma(real, c, times(imaginary, d)), fma(imaginary, c, times(real, -d))
                by_x, by_y = times(re, fx), times(re, fy)
                plain, x, y, z = plus(plain, re), fma(im, fx, x), fma(im, fy, y), fma(im, fz, z)
                xx, xy, yy = fma(by_x, fx, xx), fma(by_x, fy, xy), fma(by_y, fy, yy)
                xz, yz, zz = fma(by_x, fz, xz), fma(by_y, fz, yz), fma(times(re, fz), fz, zz)
            for row, sums in enumerate((x, y, z, xx, xy, yy, xz, yz, zz, plain)):
                store(room, row * TILE, sums)
            for point in range(start, min(start + TILE, points)):
                lane, taper = point - start, taper_at(here, point, window, slope, bend)
                for a in range(dim):
                    first[a] = 2 * np.pi * room[a, lane]
                    for b in range(a + 1):
                        curve[a, b] = room[3 + a * (a + 1) // 2 + b, lane]
                value[frame, point] = taper * room[9, lane]
                set_derivatives(
                    taper,
                    slope,
                    bend,
                    room[9, lane],
                    first,
                    curve,
                    gradient[frame, point],
                    hessian[frame, point],
                )
