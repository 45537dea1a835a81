"""A movie in a form that does not depend on its camera's units."""

from functools import cached_property

import numpy as np

from dpfw.core.errors import InputError
from dpfw.core.jit import kernel
from dpfw.estimation import defects
from dpfw.estimation.camera import Camera, calibrate
from dpfw.spots.batches import map_batches
from dpfw.spots.filters import blur

_SAMPLED_PIXELS = 3_000_000
_USUAL_TYPES = (np.uint8, np.uint16, np.float32, np.float64)
_FIRST_FRAMES = 16
_KNEES = (0.03, 0.06, 0.12)  # shares of the range below the top, since saturation may set in softly


@kernel
def _rescale(counts: np.ndarray, origin: float, factor: float, levels: np.ndarray) -> None:
    """Double precision first, so that a rescaled movie rounds to the same levels."""
    for index in range(len(counts)):
        levels[index] = (counts[index] - origin) * factor


class Footage:
    """A movie whose levels run from 0 to 1, with bright spots, always indexed (frame, z, y, x).

    Attributes:
        counts: the movie as it was given, apart from repaired pixels.
        dim: the number of space axes that it came with.
        origin, scale: counts = origin + scale × level. The scale is negative for dark spots.
        missing: a mask of the pixels that are NaN, have no weight or are padding, or None.
        blank: a mask of the frames in which all pixels are equal.
        live: indices of the other frames.
        padded: whether some pixels were found to be padding.
        hot, struck: how many pixels were repaired in every frame, and in single frames.
        camera: the offsets and the noise of single pixels. Without `repair` it has neither.
    """

    def __init__(self, movie: np.ndarray, invert: bool, weights: np.ndarray | None, repair: bool) -> None:
        if not 2 <= movie.ndim <= 4:
            raise InputError(
                f"a movie has the axes (time, [z,] [y,] x), but the data's shape is {movie.shape}"
            )
        self.dim = movie.ndim - 1
        self.shape = (1,) * (3 - self.dim) + movie.shape[1:]
        self.pixels = int(np.prod(self.shape))
        self.counts = np.ascontiguousarray(movie).reshape(len(movie), *self.shape)
        self.missing = self._find_missing(weights)
        low, high = self._survey_range()
        padding = defects.padding(self.counts, self.live, low) if repair and len(self.live) else None
        self.padded = padding is not None
        if padding is not None:
            self.missing = padding | (False if self.missing is None else self.missing)
        hot, struck = defects.spikes(self.counts, self.live if repair else self.live[:0])
        self.hot, self.struck = len(hot), len(struck)
        if self.hot or self.struck:
            self.counts = defects.repaired(self.counts, hot, struck)
            self.missing = self._find_missing(None if self.missing is None else ~self.missing)
        if self.padded or self.hot or self.struck:
            low, high = self._survey_range()
        self.origin = high if invert else low
        self.scale = (high - low or 1.0) * (-1 if invert else 1)
        self.camera = Camera()  # calibration reads the levels as they are
        if repair:
            self.camera = calibrate(self.levels, self.counts.shape, self.live, self.missing)

    def _survey_range(self) -> tuple[float, float]:
        """Tell the live frames from the blank ones, and return the lowest and highest count."""

        def extremes(run: slice) -> np.ndarray:
            known = self.counts[run]
            known = known if self.missing is None else np.where(self.missing[run], np.nan, known)
            return np.array([way.reduce(known, axis=(1, 2, 3)) for way in (np.fmin, np.fmax)], np.float64)

        lows, highs = np.hstack(map_batches(extremes, len(self), self.pixels // 8 + 1))
        self.blank = ~(highs > lows)
        self.live = np.flatnonzero(~self.blank)
        spanned = self.live if len(self.live) else np.flatnonzero(highs == lows)
        if not len(spanned):
            raise InputError("every measurement is NaN or has the weight 0")
        return float(lows[spanned].min()), float(highs[spanned].max())

    def _find_missing(self, weights: np.ndarray | None) -> np.ndarray | None:
        missing = np.isnan(self.counts) if self.counts.dtype.kind == "f" else None
        if weights is not None:
            unweighted = ~(weights.reshape(self.counts.shape) > 0)
            missing = unweighted if missing is None else missing | unweighted
        return missing if missing is not None and missing.any() else None

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def excess_variance(self) -> np.ndarray | None:
        """(z, y, x) what each pixel's own noise adds to the variance of `levels`, or None if nothing."""
        return self.camera.excess_variance

    @property
    def extent(self) -> np.ndarray:
        """(3,) the number of pixels along x, y and z."""
        return np.array(self.shape[::-1])

    @cached_property
    def ceiling(self) -> float | None:
        """The level from which pixels are saturated, if they pile up there instead of thinning out."""
        levels = self.levels(self.sample(_SAMPLED_PIXELS))
        # In pairs, since the centres of narrow spots that rest pile up too. So do all in one dimension.
        levels = np.minimum(levels[..., 1:], levels[..., :-1])
        levels, usual = levels[levels >= 1 - 2 * max(_KNEES)], 1.2 if self.shape[1] > 1 else 3.0
        for knee in _KNEES:
            above, below = np.count_nonzero(levels >= 1 - knee), np.count_nonzero(levels >= 1 - 2 * knee)
            if above - usual * (below - above) > 4 * np.sqrt(below):
                return 1 - knee
        return None

    def period(self) -> int:
        """Return the lag at which frames are far more alike than at 1, as with channels in turn; or 1."""
        z, y, x = (1 + size // most for size, most in zip(self.shape, (4, 257, 257), strict=True))
        frames = self.levels(slice(0, _FIRST_FRAMES))[:, z // 2 :: z, ::y, ::x]
        if len(frames) < 8 or self.blank[: len(frames)].any():
            return 1
        frames = blur(np.ascontiguousarray(frames), np.array([3.0, 3.0, 0.3]))
        changes = [
            np.median(np.mean((frames[lag:] - frames[:-lag]) ** 2, axis=(1, 2, 3))) for lag in range(1, 5)
        ]
        return next((lag for lag, change in enumerate(changes, 1) if 4 * change < changes[0]), 1)

    def level_of(self, counts: float) -> float:
        return (counts - self.origin) / self.scale

    def levels(self, frames: np.ndarray | slice, room: np.ndarray | None = None) -> np.ndarray:
        """Return these frames as float32, in any `room`, less each pixel's offset.

        Missing pixels are filled in from around them.
        """
        counts = self.counts[frames]
        stack = np.empty(counts.shape, np.float32) if room is None else room
        if counts.dtype not in _USUAL_TYPES:
            counts = counts.astype(np.float64)
        given = counts.ravel().view()
        given.flags.writeable = False  # as a mapped file is, so that one kernel serves both
        _rescale(given, self.origin, 1 / self.scale, stack.ravel())
        self.camera.correct(stack, frames)
        if self.missing is not None:
            stack[:] = _filled(stack, self.missing[frames])
        return stack

    def evened(self, frames: np.ndarray | slice) -> np.ndarray:
        """Return `levels` with noisy pixels damped, for a fit that does not heed `excess_variance`."""
        return self.camera.evened(self.levels(frames))

    def stack(self, frames: np.ndarray) -> np.ndarray:
        """Return `evened` of many frames."""
        return np.concatenate(map_batches(lambda run: self.evened(frames[run]), len(frames), self.pixels))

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
