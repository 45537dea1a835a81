"""Windowed plane waves in single precision, for steps that need no more.

`waves` is (time or 1, 3, sample) in cycles per unit length, with zeros for a missing axis and as padding to
whole vectors. The phase alone is in double precision, since it runs to hundreds of turns.
"""

from typing import Any

import numpy as np

from dpfw.core.jit import inner_kernel, vector_kernel
from dpfw.core.lanes import (
    SPOT_LANES,
    fma,
    load_spot,
    minus,
    narrowed,
    nearest,
    plus,
    spot_zeros,
    store,
    times,
    total,
    zipped,
)
from dpfw.model.operators.fourier_kernels import COSINE, SINE, phasor_by_series, set_derivatives, taper_at

_SINE, _COSINE = SINE[:7], COSINE[:7]  # enough for 1e-7


def padded_waves(waves: np.ndarray) -> np.ndarray:
    """Return the kernels' `waves` for (time or 1, axis, sample)."""
    return np.pad(waves, ((0, 0), (0, 3 - waves.shape[1]), (0, -waves.shape[2] % SPOT_LANES)))


@inner_kernel
def phasor(turn: Any) -> tuple[Any, Any]:
    """Return the real and imaginary parts of exp(−2πi turn), as float32 lanes from float64 ones."""
    return phasor_by_series(narrowed(minus(turn, nearest(turn))), _SINE, _COSINE)


@inner_kernel
def _wave(waves: np.ndarray, k: int, x: float, y: float, z: float) -> tuple[Any, Any]:
    """Return one frame's samples from k on at a point: their real and imaginary parts."""
    pitch = waves.shape[1]
    turn = times(load_spot(waves, k), x)
    return phasor(fma(load_spot(waves, pitch + k), y, fma(load_spot(waves, 2 * pitch + k), z, turn)))


@vector_kernel
def values(waves: np.ndarray, window: float, positions: np.ndarray, out: np.ndarray) -> None:
    """Set out (time, point, 2 · sample) to φ, as pairs of real and imaginary parts."""
    frames, points, dim = positions.shape
    slope, bend, pitch = np.empty(dim), np.empty(dim), waves.shape[2]
    for frame in range(frames):
        f, here = waves[min(frame, len(waves) - 1)], positions[frame]
        for point in range(points):
            taper, at = taper_at(here, point, window, slope, bend), (frame * points + point) * pitch
            x, y, z = here[point, 0], here[point, min(1, dim - 1)], here[point, dim - 1]
            for k in range(0, pitch, SPOT_LANES):
                real, imaginary = _wave(f, k, x, y, z)
                store(out, 2 * (at + k), times(zipped(real, imaginary), taper))


@vector_kernel
def adjoint(
    waves: np.ndarray,
    singles: np.ndarray,
    window: float,
    positions: np.ndarray,
    dual: np.ndarray,
    value: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
) -> None:
    """Set η, its gradient and its Hessian. `dual` (time, 2, sample) and `singles`, the waves, are float32."""
    frames, points, dim = positions.shape
    slope, bend, first, curve, pitch = (
        np.empty(dim),
        np.empty(dim),
        np.empty(3),
        np.empty((3, 3)),
        waves.shape[2],
    )
    for frame in range(frames):
        f, g, here = waves[min(frame, len(waves) - 1)], singles[min(frame, len(waves) - 1)], positions[frame]
        for point in range(points):
            place = here[point, 0], here[point, min(1, dim - 1)], here[point, dim - 1]
            plain = x = y = z = xx = xy = yy = xz = yz = zz = spot_zeros(dual)
            for k in range(0, pitch, SPOT_LANES):
                real, imaginary = _wave(f, k, place[0], place[1], place[2])
                c, d = load_spot(dual, 2 * frame * pitch + k), load_spot(dual, (2 * frame + 1) * pitch + k)
                fx, fy, fz = load_spot(g, k), load_spot(g, pitch + k), load_spot(g, 2 * pitch + k)
                wave, rise = fma(real, c, times(imaginary, d)), minus(times(imaginary, c), times(real, d))
                by_x, by_y = times(wave, fx), times(wave, fy)
                plain, x, y, z = plus(plain, wave), fma(rise, fx, x), fma(rise, fy, y), fma(rise, fz, z)
                xx, xy, yy = fma(by_x, fx, xx), fma(by_x, fy, xy), fma(by_y, fy, yy)
                xz, yz, zz = fma(by_x, fz, xz), fma(by_y, fz, yz), fma(times(wave, fz), fz, zz)
            first[0], first[1], first[2] = 2 * np.pi * total(x), 2 * np.pi * total(y), 2 * np.pi * total(z)
            curve[0, 0], curve[1, 0], curve[1, 1] = total(xx), total(xy), total(yy)
            curve[2, 0], curve[2, 1], curve[2, 2] = total(xz), total(yz), total(zz)
            taper, sums = taper_at(here, point, window, slope, bend), total(plain)
            value[frame, point] = taper * sums
            set_derivatives(
                taper, slope, bend, sums, first, curve, gradient[frame, point], hessian[frame, point]
            )


@vector_kernel
def taper_slopes(positions: np.ndarray, window: float, slopes: np.ndarray) -> None:
    """Set (time, point, axis) the gradient of the logarithm of the taper."""
    bend = np.empty(positions.shape[2])
    for frame in range(len(positions)):
        for point in range(positions.shape[1]):
            slope = slopes[frame, point]
            # So near a face the wave is 0 in single precision, and the slope would overflow.
            if taper_at(positions[frame], point, window, slope, bend) < 1e-14:
                for axis in range(len(slope)):
                    slope[axis] = 0.0
