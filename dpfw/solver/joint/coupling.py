"""J Jᵀ, the part of the Hessian through which the curves of a frame see each other, in single precision.

J has p = 1 + axis rows for each curve: φ and ∂φ/∂x, times `scale`. In general `rows` (time, curve · p, entry)
holds them all, and `waves` is None. A plane wave's derivative is the wave itself, turned and times its
frequency, so there `rows` holds φ alone. Products are limited by memory, and that makes them p times faster.

`waves` is (time, 4, entry): 2π f along three axes, and each entry's weight. `slopes` (time, curve, axis) is
the gradient of the logarithm of the taper.
"""

import numpy as np

from dpfw.core.jit import bare_kernel, inner_kernel
from dpfw.core.lanes import LANES, fma, load, spread, store, times, total, totals, turned

_WEIGHT = 3
_TOGETHER = 8


@inner_kernel
def couple_rows(
    rows: np.ndarray, scale: np.ndarray, echo: np.ndarray, vector: np.ndarray, out: np.ndarray, p: int
) -> None:
    """Set out = J Jᵀ vector. `echo` is room for one row."""
    (frames, count, entries), curves = rows.shape, vector.shape[1]
    for frame in range(frames):
        for k in range(0, entries, LANES):
            store(echo, k, spread(0))
        for i in range(curves):
            for k in range(0, entries, LANES):
                sums = load(echo, k)
                for a in range(p):
                    source = scale[frame * p + a, i] * vector[frame * p + a, i]
                    sums = fma(source, load(rows, (frame * count + i * p + a) * entries + k), sums)
                store(echo, k, sums)
        for i in range(curves):
            for a in range(p):
                sums, at = spread(0), (frame * count + i * p + a) * entries
                for k in range(0, entries, LANES):
                    sums = fma(load(rows, at + k), load(echo, k), sums)
                out[frame * p + a, i] = scale[frame * p + a, i] * total(sums)


@inner_kernel
def couple_waves(
    rows: np.ndarray,
    waves: np.ndarray,
    slopes: np.ndarray,
    scale: np.ndarray,
    echo: np.ndarray,
    sources: np.ndarray,
    vector: np.ndarray,
    out: np.ndarray,
    p: int,
) -> None:
    """Set out = J Jᵀ vector. `echo` is room for four rows, and `sources` for (4, curve)."""
    (frames, curves, entries), pitch = rows.shape, echo.shape[1]
    for frame in range(frames):
        at, first, f = frame * p, frame * curves, waves[frame]
        for i in range(np.uint64(curves)):
            level = scale[at, i] * vector[at, i]
            for a in range(1, p):
                push = scale[at + a, i] * vector[at + a, i]
                sources[a, i], level = push, level + push * slopes[frame, i, a - 1]
            sources[0, i] = level
        for k in range(0, 4 * pitch, LANES):
            store(echo, k, spread(0))
        # A few curves at a time, or the echo's own loads and stores would set the pace.
        for start in range(0, curves, _TOGETHER):
            for k in range(0, entries, LANES):
                plain, x = load(echo, k), load(echo, pitch + k)
                y, z = load(echo, 2 * pitch + k), load(echo, 3 * pitch + k)
                for i in range(np.uint64(start), np.uint64(min(start + _TOGETHER, curves))):
                    row = load(rows, (first + np.int64(i)) * entries + k)
                    plain, x = fma(row, sources[0, i], plain), fma(row, sources[1, i], x)
                    y = fma(row, sources[2, i], y) if p > 2 else y
                    z = fma(row, sources[3, i], z) if p > 3 else z
                store(echo, k, plain)
                store(echo, pitch + k, x)
                store(echo, 2 * pitch + k, y)
                store(echo, 3 * pitch + k, z)
        for k in range(0, entries, LANES):
            sums = load(echo, k)
            for a in range(1, p):
                sums = fma(load(f, (a - 1) * entries + k), turned(load(echo, a * pitch + k)), sums)
            sums = times(sums, load(f, _WEIGHT * entries + k))
            store(echo, k, sums)
            for a in range(1, p):
                store(echo, a * pitch + k, times(load(f, (a - 1) * entries + k), times(turned(sums), -1)))
        for i in range(curves - 1, -1, -1):  # the last rows are still in the cache
            plain = x = y = z = spread(0)
            for k in range(0, entries, LANES):
                row = load(rows, (first + i) * entries + k)
                plain, x = fma(row, load(echo, k), plain), fma(row, load(echo, pitch + k), x)
                y = fma(row, load(echo, 2 * pitch + k), y) if p > 2 else y
                z = fma(row, load(echo, 3 * pitch + k), z) if p > 3 else z
            store(sources, 4 * i, totals(plain, x, y, z))
        overlaps = sources.reshape(curves, 4)
        for i in range(np.uint64(curves)):
            out[at, i] = scale[at, i] * overlaps[i, 0]
            for a in range(1, p):
                out[at + a, i] = scale[at + a, i] * (
                    overlaps[i, a] + slopes[frame, i, a - 1] * overlaps[i, 0]
                )


@bare_kernel
def add_own_rows(rows: np.ndarray, scale: np.ndarray, band: np.ndarray) -> None:
    """Add each point's own part of J Jᵀ to the curves' bands."""
    frames, count, entries = rows.shape
    curves = band.shape[2]
    p = count // curves
    for frame in range(frames):
        for i in range(curves):
            at = (frame * count + i * p) * entries
            for a in range(p):
                for b in range(a, p):
                    sums = spread(0)
                    for k in range(at, at + entries, LANES):
                        sums = fma(load(rows, k + a * entries), load(rows, k + b * entries), sums)
                    band[frame * p + a, b - a, i] += (
                        total(sums) * scale[frame * p + a, i] * scale[frame * p + b, i]
                    )


@bare_kernel
def add_own_waves(
    rows: np.ndarray, waves: np.ndarray, slopes: np.ndarray, scale: np.ndarray, band: np.ndarray
) -> None:
    """Like `add_own_rows`. A wave is at right angles to its derivative, and its length is the taper."""
    frames, curves, entries = rows.shape
    p = 1 + slopes.shape[2]
    for frame in range(frames):
        f = waves[frame]
        for a in range(p):
            for b in range(a, p):
                count = moment = 0.0
                for k in range(0, entries, 2):
                    count += f[_WEIGHT, k]
                    moment += f[_WEIGHT, k] * f[a - 1, k] * f[b - 1, k] * (a > 0)
                for i in range(curves):
                    lean = (slopes[frame, i, a - 1] if a else 1.0) * (slopes[frame, i, b - 1] if b else 1.0)
                    square = float(rows[frame, i, 0]) ** 2 + float(rows[frame, i, 1]) ** 2
                    square *= scale[frame * p + a, i] * scale[frame * p + b, i]
                    band[frame * p + a, b - a, i] += square * (moment + lean * count)
