"""The kernel of `fourier_grids`: sums of waves on lines along x, a vector of lines at a time.

About the middle of x, cosines are even and sines odd, which halves the work. A table is (wave, 2 · lane):
the real parts at a vector of nodes, and then the imaginary ones.
"""

from typing import Any

import numpy as np

from dpfw.core.jit import bare_kernel, inner_kernel
from dpfw.core.lanes import SPOT_LANES, fma, load_spot, minus, mirrored, plus, spot_zeros, store, times
from dpfw.model.operators.fourier_singles import phasor

_HALF, _ENTRY = SPOT_LANES, 2 * SPOT_LANES


@inner_kernel
def _entry(table: np.ndarray, wave: int) -> tuple[Any, Any]:
    return load_spot(table, wave * _ENTRY), load_spot(table, wave * _ENTRY + _HALF)


@inner_kernel
def _set_entry(table: np.ndarray, wave: int, real: Any, imaginary: Any) -> None:
    store(table, wave * _ENTRY, real)
    store(table, wave * _ENTRY + _HALF, imaginary)


@inner_kernel
def _scaled_entry(table: np.ndarray, wave: int, real: float, imaginary: float) -> tuple[Any, Any]:
    a, b = _entry(table, wave)
    return fma(a, real, times(b, -imaginary)), fma(a, imaginary, times(b, real))


@inner_kernel
def _tabulate(waves: np.ndarray, nodes: np.ndarray, start: int, table: np.ndarray) -> None:
    for wave in range(len(waves)):
        real, imaginary = phasor(times(load_spot(nodes, start), waves[wave]))
        _set_entry(table, wave, real, imaginary)


@inner_kernel
def _gather(
    along_y: np.ndarray,
    along_z: np.ndarray,
    lane: int,
    first: np.ndarray,
    shares: np.ndarray,
    table: np.ndarray,
) -> None:
    """Set each term's amplitude on a vector of lines, in the plane that is one lane of `along_z`."""
    for term in range(len(table)):
        _set_entry(table, term, spot_zeros(table), spot_zeros(table))
    for k in range(len(first)):
        c, d, start = along_z[k, np.uint64(lane)], along_z[k, np.uint64(_HALF + lane)], first[k]
        real, imaginary = _scaled_entry(along_y, k, c, d)
        for j in range(shares.shape[1]):
            (a, b), share = _entry(table, start + j), shares[k, j]
            _set_entry(table, start + j, fma(real, share, a), fma(imaginary, share, b))


@inner_kernel
def _unfold(even: Any, odd: Any, gain: Any, lines: np.ndarray, middle: int, offset: int) -> None:
    store(lines, middle + offset, times(minus(even, odd), gain))
    store(lines, middle - offset - _HALF, mirrored(times(plus(even, odd), gain)))


@inner_kernel
def _sum_four(
    amplitudes: np.ndarray, line: int, along_x: np.ndarray, offset: int, gains: np.ndarray, lines: np.ndarray
) -> None:
    """Set one vector on each side of the middle of four lines, whose sums just fit in the registers."""
    even0 = even1 = even2 = even3 = odd0 = odd1 = odd2 = odd3 = spot_zeros(lines)
    for term in range(len(along_x)):
        (real, imaginary), a = _entry(along_x, term), amplitudes[term, line:]
        even0, odd0 = fma(real, a[0], even0), fma(imaginary, a[_HALF], odd0)
        even1, odd1 = fma(real, a[1], even1), fma(imaginary, a[_HALF + 1], odd1)
        even2, odd2 = fma(real, a[2], even2), fma(imaginary, a[_HALF + 2], odd2)
        even3, odd3 = fma(real, a[3], even3), fma(imaginary, a[_HALF + 3], odd3)
    pitch, gain = lines.shape[1], load_spot(gains, offset)
    middle = line * pitch + pitch // 2
    _unfold(even0, odd0, gain, lines, middle, offset)
    _unfold(even1, odd1, gain, lines, middle + pitch, offset)
    _unfold(even2, odd2, gain, lines, middle + 2 * pitch, offset)
    _unfold(even3, odd3, gain, lines, middle + 3 * pitch, offset)


@bare_kernel
def sum_lines(
    strengths: np.ndarray,
    terms: np.ndarray,
    others: np.ndarray,
    first: np.ndarray,
    shares: np.ndarray,
    gains: np.ndarray,
    offsets: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
    along_x: np.ndarray,
    amplitudes: np.ndarray,
    along_y: np.ndarray,
    along_z: np.ndarray,
    lines: np.ndarray,
    eta: np.ndarray,
) -> None:
    """Set eta (time, z, y, x). The five arrays before it are scratch.

    `strengths` (time, sample) are the waves' at the middle of x, and `others` (time, 2, sample) their
    frequencies along y and z. `offsets` from that middle, their `gains`, y and z come in whole vectors.
    """
    frames, depth, height, width = eta.shape
    skipped = lines.shape[1] // 2 - width // 2
    for frame in range(frames):
        for block in range(len(along_x)):
            _tabulate(terms[frame], offsets, block * _HALF, along_x[block])
        for block in range(len(along_z)):
            table = along_z[block]
            _tabulate(others[frame, 1], z, block * _HALF, table)
            for k in range(len(table)):
                a, b = _scaled_entry(table, k, strengths[frame, k].real, strengths[frame, k].imag)
                _set_entry(table, k, a, b)
        for top in range(0, height, _HALF):
            _tabulate(others[frame, 0], y, top, along_y)
            count = min(_HALF, height - top)
            for plane in range(depth):
                _gather(
                    along_y, along_z[plane // _HALF], plane % _HALF, first[frame], shares[frame], amplitudes
                )
                for block in range(len(along_x)):
                    for line in range(0, count, 4):
                        _sum_four(amplitudes, line, along_x[block], block * _HALF, gains, lines)
                for line in range(count):
                    source, target = lines[line, skipped:], eta[frame, plane, top + line]
                    for node in range(np.uint64(width)):
                        target[node] = source[node]
