"""Windowed plane waves and their derivatives at scattered points.

`waves` is (time or 1, axis, sample) in cycles per unit length; `positions` is (time, point, axis).
Indices in the inner loops are unsigned, because numba's test
for negative ones would stop the loops vectorising.
"""

from math import factorial

import numpy as np

from dpfw.core.jit import inner_kernel, vector_kernel

_CACHED = 1024  # phasors that are computed at a time
# Taylor coefficients of sin(πt)/t and cos(πt) in t²: exact to rounding for |t| ≤ 1/2.
_SINE = tuple((-1) ** n * np.pi ** (2 * n + 1) / factorial(2 * n + 1) for n in range(11))
_COSINE = tuple((-1) ** n * np.pi ** (2 * n) / factorial(2 * n) for n in range(11))


@inner_kernel
def _series(c: tuple[float, ...], s: float) -> float:
    """Return Σ c_n s^n. Written out, since a loop over a tuple stops the caller vectorising."""
    tail = c[6] + s * (c[7] + s * (c[8] + s * (c[9] + s * c[10])))
    return c[0] + s * (c[1] + s * (c[2] + s * (c[3] + s * (c[4] + s * (c[5] + s * tail)))))


@inner_kernel
def _phasors(waves: np.ndarray, points: np.ndarray, real: np.ndarray, imaginary: np.ndarray) -> None:
    """Set (point · sample) exp(−2πi f·x) for one frame. libm's sine would not run on vectors."""
    dim, samples = waves.shape
    second, third = min(1, dim - 1), dim - 1
    for point in range(len(points)):
        x, y, z = points[point, 0], points[point, second] * (dim > 1), points[point, third] * (dim > 2)
        at = np.uint64(point * samples)
        for k in range(np.uint64(samples)):
            real[at + k] = waves[0, k] * x + waves[second, k] * y + waves[third, k] * z
    for i in range(len(points) * samples):
        turn = real[i] - np.floor(real[i] + 0.5)
        sine, cosine = turn * _series(_SINE, turn * turn), _series(_COSINE, turn * turn)
        real[i], imaginary[i] = 1 - 2 * sine * sine, -2 * sine * cosine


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


@vector_kernel
def jets(waves: np.ndarray, window: float, positions: np.ndarray, out: np.ndarray) -> None:
    """Set out (time, point, 1 or 1 + axis, sample) to φ and then ∂φ/∂x."""
    frames, points, dim = positions.shape
    samples = waves.shape[2]
    block = max(_CACHED // samples, 1)
    real, imaginary = np.empty(block * samples), np.empty(block * samples)
    slope, bend = np.empty(dim), np.empty(dim)
    for frame in range(frames):
        f, here = waves[min(frame, len(waves) - 1)], positions[frame]
        for point in range(points):
            if point % block == 0:
                _phasors(f, here[point : point + block], real, imaginary)
            taper, at = taper_at(here, point, window, slope, bend), np.uint64(point % block * samples)
            for k in range(np.uint64(samples)):
                out[frame, point, 0, k] = complex(taper * real[at + k], taper * imaginary[at + k])
            for axis in range(out.shape[2] - 1):
                rise = taper * slope[axis]
                for k in range(np.uint64(samples)):
                    omega, re, im = 2 * np.pi * taper * f[axis, k], real[at + k], imaginary[at + k]
                    out[frame, point, 1 + axis, k] = complex(rise * re + omega * im, rise * im - omega * re)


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
    """Set η = Re Σ φ conj(dual), its gradient and its Hessian."""
    frames, points, dim = positions.shape
    samples, second, third = waves.shape[2], min(1, dim - 1), dim - 1
    block = max(_CACHED // samples, 1)
    real, imaginary = np.empty(block * samples), np.empty(block * samples)
    slope, bend, first, curve = np.empty(dim), np.empty(dim), np.empty(3), np.empty((3, 3))
    for frame in range(frames):
        f, here = waves[min(frame, len(waves) - 1)], positions[frame]
        for point in range(points):
            if point % block == 0:
                _phasors(f, here[point : point + block], real, imaginary)
            taper, at = taper_at(here, point, window, slope, bend), np.uint64(point % block * samples)
            # One loop for any dimension: the sums of a missing axis go unused.
            plain = x = y = z = xx = xy = yy = xz = yz = zz = 0.0
            for k in range(np.uint64(samples)):
                c, d, fx, fy, fz = (
                    dual_real[frame, k],
                    dual_imaginary[frame, k],
                    f[0, k],
                    f[second, k],
                    f[third, k],
                )
                re, im = real[at + k] * c + imaginary[at + k] * d, imaginary[at + k] * c - real[at + k] * d
                plain, x, y, z = plain + re, x + fx * im, y + fy * im, z + fz * im
                xx, xy, yy = xx + fx * re * fx, xy + fx * re * fy, yy + fy * re * fy
                xz, yz, zz = xz + fx * re * fz, yz + fy * re * fz, zz + fz * re * fz
            first[0], first[1], first[2] = 2 * np.pi * x, 2 * np.pi * y, 2 * np.pi * z
            curve[0, 0], curve[1, 0], curve[1, 1] = xx, xy, yy
            curve[2, 0], curve[2, 1], curve[2, 2] = xz, yz, zz
            value[frame, point] = taper * plain
            set_derivatives(
                taper, slope, bend, plain, first, curve, gradient[frame, point], hessian[frame, point]
            )
