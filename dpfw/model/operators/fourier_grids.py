"""η of Fourier samples on an even grid, in single precision, without the window.

`waves` is (time or 1, axis, sample), `dual` is (time, sample), and the result is (time, [z,] [y,] x).
"""

from collections.abc import Sequence

import numpy as np

from dpfw.core.jit import bare_kernel
from dpfw.model.operators import fourier_kernels

_ENTRIES = 2**18  # of the tables built at once, so that they stay in the cache
_MANY_SAMPLES = {2: 1500, 3: 2500}  # from which the non-uniform FFT is the faster
_ACCURACY = 1e-3  # of that, relative to all of η. Whatever is found on a grid is evaluated again exactly


def eta_on_grid(waves: np.ndarray, dual: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
    eta = np.empty((len(dual), *(len(axis) for axis in axes[::-1])), np.float32)
    waves = np.broadcast_to(waves, (len(dual), *waves.shape[1:]))
    if dual.shape[1] >= _MANY_SAMPLES.get(len(axes), 200) and min(eta.shape[1:]) >= 16:
        by_fft(waves, dual, axes, eta)
        return eta
    block = max(1, _ENTRIES // ((eta[0].size // len(axes[0]) + len(axes[0])) * dual.shape[1]))
    for start in range(0, len(dual), block):
        part = slice(start, start + block)
        by_products(waves[part], dual[part], axes, eta[part])
    return eta


def by_products(waves: np.ndarray, dual: np.ndarray, axes: Sequence[np.ndarray], eta: np.ndarray) -> None:
    """Multiply tables of waves. About the middle of x, cosines are even and sines odd: half the work."""
    (frames, samples), x = dual.shape, axes[0]
    middle = (x[0] + x[-1]) / 2
    factors = [dual.conj() * _turned(waves[:, 0], middle), np.ones(dual.shape, complex)]
    y, z = (
        _table(waves[:, axis], axes[axis], factor)
        if axis < len(axes)
        else _table(waves[:, 0], x[:1] * 0, factor)
        for axis, factor in enumerate(factors, 1)
    )
    across = _table(waves[:, 0], x[len(x) // 2 :] - middle, np.ones(dual.shape, complex)).swapaxes(2, 3)
    flat, block = eta.reshape(frames, -1, len(x)), max(_ENTRIES // (frames * (2 * samples + len(x))), 128)
    for start in range(0, flat.shape[1], block):
        rows = np.empty((2, frames, min(block, flat.shape[1] - start), samples), np.float32)
        _fill_rows(y, z, start, rows)
        _unfold(rows @ across, start, flat)


def by_fft(waves: np.ndarray, dual: np.ndarray, axes: Sequence[np.ndarray], eta: np.ndarray) -> None:
    """Use finufft's type 1. With mirrored samples a frame's sum is real, so one transform does two."""
    import finufft

    plan = finufft.Plan(
        1, eta.shape[1:], eps=_ACCURACY, isign=-1, dtype="complex64", nthreads=1, upsampfac=1.25
    )
    middle, steps = np.array([(axis[len(axis) // 2], axis[1] - axis[0]) for axis in axes]).T
    for frame in range(0, len(dual), 2):
        pair = waves[frame : frame + 2]
        halves = dual[frame : frame + 2].conj() * np.exp(-2j * np.pi * (middle @ pair)) / 2
        strengths = np.hstack([halves, halves.conj()]) * np.array([[1], [1j]])[: len(pair)]
        turns = np.hstack(list(np.concatenate([pair, -pair], axis=2))) * steps[:, None]
        plan.setpts(*(2 * np.pi * (turns - np.round(turns)))[::-1].astype(np.float32))
        # Single precision has too small a range for some units.
        scale = np.abs(strengths).max() or 1.0
        both = plan.execute((strengths / scale).ravel().astype(np.complex64))
        for index, part in enumerate((both.real, both.imag)[: len(pair)]):
            np.multiply(part, np.float32(scale), out=eta[frame + index])


def _turned(waves: np.ndarray, place: float) -> np.ndarray:
    """Return exp(−2πi f · place) for one axis's waves (time, sample)."""
    phases = np.empty((len(waves), 1, 1, waves.shape[1]), np.complex128)
    fourier_kernels.jets(waves[:, None].copy(), 0.0, np.full((len(waves), 1, 1), place), phases)
    return phases[:, 0, 0]


def _table(waves: np.ndarray, coordinates: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Return the real and imaginary parts (2, time, node, sample) of one axis's waves, times a factor."""
    table = np.empty((2, len(waves), len(coordinates), waves.shape[1]), np.float32)
    first = factor * _turned(waves, coordinates[0])
    turn = _turned(waves, coordinates[1] - coordinates[0]) if len(coordinates) > 1 else first
    _fill_table(first.real.copy(), first.imag.copy(), turn.real.copy(), turn.imag.copy(), table)
    return table


@bare_kernel
def _fill_table(
    real: np.ndarray, imaginary: np.ndarray, cosine: np.ndarray, sine: np.ndarray, table: np.ndarray
) -> None:
    for frame in range(table.shape[1]):
        for node in range(table.shape[2]):
            for k in range(np.uint64(table.shape[3])):
                a, b, c, s = real[frame, k], imaginary[frame, k], cosine[frame, k], sine[frame, k]
                table[0, frame, node, k], table[1, frame, node, k] = a, b
                real[frame, k], imaginary[frame, k] = a * c - b * s, a * s + b * c


@bare_kernel
def _fill_rows(y: np.ndarray, z: np.ndarray, start: int, rows: np.ndarray) -> None:
    """Set the products of two tables, for the flat rows (z, y) from `start` on."""
    for frame in range(rows.shape[1]):
        for row in range(rows.shape[2]):
            i, j = divmod(start + row, y.shape[2])
            a, b, c, d = y[0, frame, j], y[1, frame, j], z[0, frame, i], z[1, frame, i]
            real, imaginary = rows[0, frame, row], rows[1, frame, row]
            for k in range(np.uint64(len(a))):
                real[k] = a[k] * c[k] - b[k] * d[k]
            for k in range(np.uint64(len(a))):
                imaginary[k] = a[k] * d[k] + b[k] * c[k]


@bare_kernel
def _unfold(sums: np.ndarray, start: int, eta: np.ndarray) -> None:
    """Set eta's rows from `start` on, from their even parts and their odd parts' negatives."""
    count = eta.shape[2]
    right, left = np.uint64(count // 2), np.uint64((count - 1) // 2)
    for frame in range(sums.shape[1]):
        for row in range(sums.shape[2]):
            even, odd, line = sums[0, frame, row], sums[1, frame, row], eta[frame, start + row]
            for j in range(np.uint64(len(even))):
                line[right + j] = even[j] - odd[j]
            for j in range(np.uint64(len(even))):
                line[left - j] = even[j] + odd[j]
