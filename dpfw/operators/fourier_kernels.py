"""Windowed plane waves and their derivatives at scattered points.

`waves` is (time or 1, axis, sample) in cycles per unit length; `positions` is (time, point, axis).
"""

from math import factorial

import numpy as np

from dpfw.jit import vector_kernel

# Taylor coefficients of sin(πt)/t and cos(πt) in t², highest first: exact to rounding for |t| ≤ 1/2.
_SINE = tuple((-1) ** n * np.pi ** (2 * n + 1) / factorial(2 * n + 1) for n in range(10, -1, -1))
_COSINE = tuple((-1) ** n * np.pi ** (2 * n) / factorial(2 * n) for n in range(10, -1, -1))


@vector_kernel
def _phasors(waves: np.ndarray, points: np.ndarray, real: np.ndarray, imaginary: np.ndarray) -> None:
    """Set (point · sample) exp(−2πi f·x) for one frame. libm's sine would not run on vectors."""
    samples = waves.shape[1]
    for i in range(len(real)):
        real[i] = 0.0
    for point in range(len(points)):
        phase = real[point * samples :]
        for axis in range(len(waves)):
            x = points[point, axis]
            for k in range(samples):
                phase[k] += waves[axis, k] * x
    for i in range(len(real)):
        turn = real[i] - np.floor(real[i] + 0.5)
        sine, cosine = 0.0, 0.0
        for n in range(len(_SINE)):
            sine, cosine = sine * turn * turn + _SINE[n], cosine * turn * turn + _COSINE[n]
        sine *= turn
        real[i], imaginary[i] = 1 - 2 * sine * sine, -2 * sine * cosine


@vector_kernel
def _taper(points: np.ndarray, point: int, window: float, slope: np.ndarray, bend: np.ndarray) -> float:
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
            w = v**3 * (10 - 15 * v + 6 * v * v)
            slope[axis] = 30 * (v * (1 - v)) ** 2 / (window * w) * (1 if x < 0.5 else -1)
            bend[axis] = 60 * v * (1 - v) * (1 - 2 * v) / (window * window * w)
            product *= w
    return product


@vector_kernel
def jets(waves: np.ndarray, window: float, positions: np.ndarray, out: np.ndarray) -> None:
    """Set out (time, point, 1 or 1 + axis, 2 · sample) to φ and then ∂φ/∂x, as (real, imaginary) pairs."""
    frames, points, dim = positions.shape
    samples = waves.shape[2]
    real, imaginary = np.empty(points * samples), np.empty(points * samples)
    slope, bend = np.empty(dim), np.empty(dim)
    for frame in range(frames):
        f, here = waves[min(frame, len(waves) - 1)], positions[frame]
        _phasors(f, here, real, imaginary)
        for point in range(points):
            taper = _taper(here, point, window, slope, bend)
            re, im = real[point * samples :], imaginary[point * samples :]
            for k in range(samples):
                out[frame, point, 0, 2 * k], out[frame, point, 0, 2 * k + 1] = taper * re[k], taper * im[k]
            for axis in range(out.shape[2] - 1):
                for k in range(samples):
                    omega = 2 * np.pi * f[axis, k]
                    out[frame, point, 1 + axis, 2 * k] = taper * (slope[axis] * re[k] + omega * im[k])
                    out[frame, point, 1 + axis, 2 * k + 1] = taper * (slope[axis] * im[k] - omega * re[k])


@vector_kernel
def adjoint(
    waves: np.ndarray,
    window: float,
    positions: np.ndarray,
    dual_real: np.ndarray,
    dual_imaginary: np.ndarray,
    order: int,
    value: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
) -> None:
    """Set η = Re Σ φ conj(dual) and its derivatives up to `order`."""
    frames, points, dim = positions.shape
    samples = waves.shape[2]
    real, imaginary = np.empty(points * samples), np.empty(points * samples)
    slope, bend, first = np.empty(dim), np.empty(dim), np.empty(dim)
    for frame in range(frames):
        f, here = waves[min(frame, len(waves) - 1)], positions[frame]
        _phasors(f, here, real, imaginary)
        for point in range(points):
            taper = _taper(here, point, window, slope, bend)
            re, im = real[point * samples :], imaginary[point * samples :]
            plain = 0.0
            for k in range(samples):
                c, d = dual_real[frame, k], dual_imaginary[frame, k]
                re[k], im[k] = re[k] * c + im[k] * d, im[k] * c - re[k] * d
                plain += re[k]
            value[frame, point] = taper * plain
            for a in range(dim if order > 0 else 0):
                total = 0.0
                for k in range(samples):
                    total += f[a, k] * im[k]
                first[a] = 2 * np.pi * total
                gradient[frame, point, a] = taper * (first[a] + slope[a] * plain)
                for b in range(a + 1 if order > 1 else 0):
                    total = 0.0
                    for k in range(samples):
                        total += f[a, k] * f[b, k] * re[k]
                    total = -4 * np.pi**2 * total + slope[a] * first[b] + slope[b] * first[a]
                    total += (bend[a] if a == b else slope[a] * slope[b]) * plain
                    hessian[frame, point, a, b] = hessian[frame, point, b, a] = taper * total
