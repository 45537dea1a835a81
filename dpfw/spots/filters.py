"""Separable linear filters on stacks of frames, (frame, z, y, x) float32."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np

from dpfw.core.lanes import LANES, aligned
from dpfw.spots.convolution import convolve

_BLOCK = 48  # outputs per matrix product: small enough to stay near the band, large enough for BLAS
_THIN = 16
_NEGLIGIBLE = 1e-6  # of the largest entry


class Band:
    """A banded matrix from values at `sources` to values at `targets`, both sorted coordinates.

    `weigh` turns a block of distances (target, source) into the matrix's entries. Sources beyond
    `reach` get none, so the cost is linear in the length of the axis.
    """

    def __init__(
        self,
        sources: np.ndarray,
        targets: np.ndarray,
        reach: float,
        weigh: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.size = len(targets)
        self.blocks = []
        for start in range(0, self.size, _BLOCK):
            here = targets[start : start + _BLOCK]
            low, high = np.searchsorted(sources, [here[0] - reach, here[-1] + reach + 1e-9])
            matrix = weigh(sources[low:high] - here[:, None])
            matrix[np.abs(matrix) < 1e-9] = 0  # subnormal products are slow
            self.blocks.append((slice(start, start + _BLOCK), slice(low, high), matrix.astype(np.float32)))

    @cached_property
    def _thin_blocks(self) -> list[tuple[slice, slice, np.ndarray]]:
        """The same in thinner blocks, with fewer zeros. They are faster on any axis but the last."""
        thin = []
        for rows, columns, matrix in self.blocks:
            for start in range(0, len(matrix), _THIN):
                part = matrix[start : start + _THIN]
                used = np.flatnonzero(np.abs(part).max(axis=0) >= _NEGLIGIBLE * np.abs(part).max())
                low, high, first = used[0], used[-1] + 1, rows.start + start
                sources = slice(columns.start + low, columns.start + high)
                thin.append((slice(first, first + _THIN), sources, part[:, low:high].copy()))
        return thin

    def apply(self, array: np.ndarray, axis: int) -> np.ndarray:
        shape = array.shape
        lines = array.reshape(int(np.prod(shape[:axis])), shape[axis], -1)
        result = np.empty((len(lines), self.size, lines.shape[2]), np.float32)
        for rows, columns, matrix in self.blocks if lines.shape[2] == 1 else self._thin_blocks:
            if lines.shape[2] == 1:
                np.matmul(lines[:, columns, 0], matrix.T, out=result[:, rows, 0])
            else:
                np.matmul(matrix, lines[:, columns], out=result[:, rows])
        return result.reshape(*shape[:axis], self.size, *shape[axis + 1 :])

    def noise_gain(self) -> np.ndarray:
        """Return (target,) the standard deviation that independent unit noise gets."""
        return np.concatenate([np.linalg.norm(matrix, axis=1) for _, _, matrix in self.blocks])


def apply_bands(stack: np.ndarray, bands: Sequence[Band]) -> np.ndarray:
    """Apply one band along each of z, y and x."""
    # The cheapest pass, along y, meets the stack where it is largest.
    for axis in (2, 3, 1) if bands[2].size < stack.shape[3] else (1, 3, 2):
        if stack.shape[axis] > 1 or bands[axis - 1].size > 1:
            stack = bands[axis - 1].apply(stack, axis)
    return stack


def regression_band(sources: np.ndarray, targets: np.ndarray, scale: float, degree: int) -> Band:
    """Smooth by fitting a polynomial under a Gaussian window, which stays unbiased at the ends."""

    def weigh(distance: np.ndarray) -> np.ndarray:
        u = distance / scale
        window = np.exp(-(u**2 - (u**2).min(axis=1, keepdims=True)) / 2)
        terms = [window]
        for _ in range(2 * degree):
            terms.append(terms[-1] * u)
        moments, powers = np.stack([term.sum(axis=1) for term in terms], axis=1), np.arange(degree + 1)
        # The ridge lowers the degree where too few sources are near.
        ridge = np.diag([0, 1e-4, 1e-4][: degree + 1]) * moments[:, :1, None]
        factors = np.linalg.inv(moments[:, powers[:, None] + powers] + ridge)[:, 0]
        return np.asarray(sum(factors[:, power, None] * terms[power] for power in powers))

    widest_gap = np.diff(np.r_[min(targets[0], sources[0]), sources, max(targets[-1], sources[-1])]).max()
    return Band(sources, targets, max(4 * scale, widest_gap), weigh)


@lru_cache(maxsize=64)
def _gaussian_taps(size: int, width: float, norm: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the taps, and for each pixel the factor that gives those within the image unit norm."""
    half = min(int(3.5 * width + 0.5), size - 1)
    taps = np.exp(-((np.arange(-half, half + 1) / width) ** 2) / 2)
    sums = np.convolve(np.ones(size), taps**norm)[half : half + size]
    return taps.astype(np.float32), (sums ** (-1 / norm)).astype(np.float32)


def _gaussian_filter(stack: np.ndarray, widths: np.ndarray, norm: int) -> np.ndarray:
    pairs = (
        _gaussian_taps(n, float(width), norm) for n, width in zip(stack.shape[1:], widths[::-1], strict=True)
    )
    (taps, gains), width = zip(*pairs, strict=True), stack.shape[3]
    if width < LANES:
        stack = np.pad(stack, [(0, 0)] * 3 + [(0, LANES - width)])
        gains = (*gains[:2], np.pad(gains[2], (0, LANES - width)))
    out = np.empty(stack.shape, np.float32)
    flat = np.require(stack, np.float32, ["C", "W"]).reshape(len(stack), math.prod(stack.shape[1:]))
    plane = aligned((math.prod(stack.shape[2:]) * (stack.shape[1] > 1),))
    line = aligned((stack.shape[3] + len(taps[2]),))
    convolve(flat, taps, gains, plane, line, out)
    return np.ascontiguousarray(out[..., :width])


def matched_filter(stack: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Correlate with a Gaussian of widths (x, y, z). Independent noise keeps its standard deviation."""
    return _gaussian_filter(stack, widths, 2)


def blur(stack: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Average under a Gaussian of widths (x, y, z)."""
    return _gaussian_filter(stack, widths, 1)
