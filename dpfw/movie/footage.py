"""A movie in a form that does not depend on its camera's units."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dpfw.errors import InputError
from dpfw.movie.filters import blur
from dpfw.threads import parallel_map

Value = TypeVar("Value")

_BATCH_PIXELS = 300_000  # a batch of frames fits in the processor's cache


def map_batches(function: Callable[[slice], Value], frames: int, pixels: int) -> list[Value]:
    """Call `function` on runs of frames of `pixels` pixels each, on the thread pool."""
    size = max(1, _BATCH_PIXELS // pixels)
    return parallel_map(
        function, [slice(start, min(start + size, frames)) for start in range(0, frames, size)]
    )


class Footage:
    """A movie whose levels run from 0 to 1, with bright spots, always indexed (frame, z, y, x).

    Attributes:
        counts: the movie as it was given.
        dim: the number of space axes that it came with.
        origin, scale: counts = origin + scale × level. The scale is negative for dark spots.
        missing: a mask of the pixels that are NaN or have no weight, or None.
        blank: a mask of the frames in which all pixels are equal.
        live: indices of the other frames.
    """

    def __init__(self, movie: np.ndarray, invert: bool, weights: np.ndarray | None = None) -> None:
        if not 2 <= movie.ndim <= 4:
            raise InputError(
                f"a movie has the axes (time, [z,] [y,] x), but the data's shape is {movie.shape}"
            )
        self.dim = movie.ndim - 1
        self.shape = (1,) * (3 - self.dim) + movie.shape[1:]
        self.pixels = int(np.prod(self.shape))
        self.counts = movie.reshape(len(movie), *self.shape)
        self.missing = self._find_missing(weights)
        known = self.counts if self.missing is None else np.where(self.missing, np.nan, self.counts)
        lows = np.fmin.reduce(known.reshape(len(movie), -1), axis=1).astype(np.float64)
        highs = np.fmax.reduce(known.reshape(len(movie), -1), axis=1).astype(np.float64)
        self.blank = ~(highs > lows)
        self.live = np.flatnonzero(~self.blank)
        spanned = self.live if len(self.live) else np.flatnonzero(highs == lows)
        if not len(spanned):
            raise InputError("every measurement is NaN or has the weight 0")
        low, high = float(lows[spanned].min()), float(highs[spanned].max())
        self.origin = high if invert else low
        self.scale = (high - low or 1.0) * (-1 if invert else 1)

    def _find_missing(self, weights: np.ndarray | None) -> np.ndarray | None:
        missing = np.isnan(self.counts) if self.counts.dtype.kind == "f" else None
        if weights is not None:
            unweighted = ~(weights.reshape(self.counts.shape) > 0)
            missing = unweighted if missing is None else missing | unweighted
        return missing if missing is not None and missing.any() else None

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def extent(self) -> np.ndarray:
        """(3,) the number of pixels along x, y and z."""
        return np.array(self.shape[::-1])

    def level_of(self, counts: float) -> float:
        return (counts - self.origin) / self.scale

    def levels(self, frames: np.ndarray | slice) -> np.ndarray:
        """Return these frames as float32, with missing pixels filled in from their surroundings."""
        # Double precision first, so that a rescaled movie rounds to the same levels.
        exact = np.subtract(self.counts[frames], self.origin, dtype=np.float64)
        stack = np.multiply(exact, 1 / self.scale, out=np.empty(exact.shape, np.float32), casting="same_kind")
        return stack if self.missing is None else _filled(stack, self.missing[frames])

    def stack(self, frames: np.ndarray) -> np.ndarray:
        """Return `levels` of many frames."""
        return np.concatenate(map_batches(lambda run: self.levels(frames[run]), len(frames), self.pixels))

    def sample(self, pixels: int) -> np.ndarray:
        """Return live frames that hold about this many pixels, in three runs spread over the movie."""
        run = max(2, pixels // (3 * self.pixels))
        if 3 * run >= len(self.live):
            return self.live
        starts = (len(self.live) - run) * np.array([1, 3, 5]) // 6
        return self.live[np.unique(starts[:, None] + np.arange(run))]


def _filled(stack: np.ndarray, missing: np.ndarray) -> np.ndarray:
    stack[missing] = 0
    known, present = stack.copy(), (~missing).astype(np.float32)
    holes = missing & ~missing.all(axis=(1, 2, 3), keepdims=True)
    width = 1.0
    while holes.any():
        support = blur(present, np.full(3, width))
        reached = holes & (support > (0.2 if width < max(stack.shape[1:]) else 0))
        stack[reached] = blur(known, np.full(3, width))[reached] / support[reached]
        holes &= ~reached
        width *= 3
    return stack
