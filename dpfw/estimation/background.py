"""A background that is smooth in space and changes slowly, apart from flicker of the whole frame."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import repeat

import numpy as np

from dpfw.core import tuning
from dpfw.estimation.texture import Texture
from dpfw.spots.filters import Band, apply_bands, blur, regression_band
from dpfw.spots.points import nearest_pixels, spot_norm

MEMORIES = (8.0, 4.0, 2.0, 1.0, 0.5, 0.25)
"""The frames over which the background's shape may be averaged: the first that follows it is used."""

_LARGEST_CELL = 16
_MISSED = 0.3  # of a spot's light
_SCALE_RATIO = 1.5


def _centres(size: int, count: int) -> np.ndarray:
    """Return the centres of `count` equal cells over an axis of `size` pixels."""
    return (np.arange(count) + 0.5) * size / count - 0.5


@lru_cache(maxsize=64)
def _averaging(size: int, sources: int, count: int) -> Band:
    """Return the band from the values of `sources` cells to the means of `count` cells."""
    fine, pitch = size / sources, size / count
    return Band(
        _centres(size, sources),
        _centres(size, count),
        pitch,
        lambda distance: np.clip((pitch + fine) / 2 - np.abs(distance), 0, fine) / pitch,
    )


@lru_cache(maxsize=128)
def _smoothing(size: int, count: int, targets: int, scale: float, degree: int) -> Band:
    """Return the band from `count` cells to smooth values in `targets` cells."""
    return regression_band(_centres(size, count), _centres(size, targets), scale, degree)


class Cells:
    """A coarse grid over a frame of shape (z, y, x), for a background of a given scale in x."""

    def __init__(self, shape: tuple[int, ...], widths: np.ndarray, scale: float) -> None:
        self.shape, self.scale = shape, scale
        self._degree = 0 if scale >= flat_scale(shape) else 2
        self._scales = [float(scale * _on_ladder(stretch)) for stretch in widths[::-1] / widths[0]]
        self.counts = tuple(
            -(-size // int(max(1, min(along / 1.2, size / 8, _LARGEST_CELL))))
            for size, along in zip(shape, self._scales, strict=True)
        )

    def _averaging(self, sources: tuple[int, ...]) -> list[Band]:
        return list(map(_averaging, self.shape, sources, self.counts))

    def _smoothing(self, targets: tuple[int, ...]) -> list[Band]:
        return list(map(_smoothing, self.shape, self.counts, targets, self._scales, repeat(self._degree)))

    def means(self, stack: np.ndarray) -> np.ndarray:
        """Return the cells' means of pixels, or of a finer grid's cells."""
        return apply_bands(stack, self._averaging(stack.shape[1:]))

    def smooth(self, cells: np.ndarray, targets: tuple[int, ...] | None = None) -> np.ndarray:
        """Return smooth values in these cells, or in those of a grid with `targets` along each axis."""
        return apply_bands(cells, self._smoothing(targets or self.counts))

    def noise_gain(self, targets: tuple[int, ...] | None = None) -> np.ndarray:
        """Return (z, y, x) the standard deviation in smooth cells of independent unit noise in pixels."""
        bands = zip(self._averaging(self.shape), self._smoothing(targets or self.counts), strict=True)
        z, y, x = (mean.noise_gain().mean() * smooth.noise_gain() for mean, smooth in bands)
        return z[:, None, None] * y[:, None] * x


def _on_ladder(value: float) -> float:
    """Round to a quarter of an octave, so that an estimate that barely moves reuses its filters."""
    return float(2 ** (np.round(4 * np.log2(value)) / 4))


@dataclass(frozen=True)
class Background:
    """The background of some frames: a smooth part, and perhaps a still texture.

    Attributes:
        cells: (frame, z, y, x) the smooth part, before it is smoothed in space.
        memory: the frames over which it is averaged, or None if it was given.
        gains: (frame,) a factor on the texture.
    """

    grid: Cells
    cells: np.ndarray
    memory: float | None = None
    texture: Texture | None = None
    gains: np.ndarray | None = None

    @classmethod
    def constant(cls, shape: tuple[int, ...], widths: np.ndarray, level: float, frames: int) -> "Background":
        grid = Cells(shape, widths, 1e9)
        return cls(grid, np.full((frames, *grid.counts), level, np.float32))

    def following(self, cells: np.ndarray, frames: np.ndarray, targets: np.ndarray) -> "Background":
        """Return it for the target frames, from some frames' cells averaged over time. Flicker is kept."""
        assert self.memory is not None
        quick = flicker(cells, self.grid)
        steady = time_band(frames, targets, self.memory).apply(cells - quick, 0)
        steady[np.isin(targets, frames)] += quick
        return replace(self, cells=steady)

    def smooth_levels(self, frames: np.ndarray | slice) -> np.ndarray:
        return self.grid.smooth(self.cells[frames], self.grid.shape)

    def levels(self, frames: np.ndarray | slice) -> np.ndarray:
        levels = self.smooth_levels(frames)
        if self.texture is not None and self.gains is not None:
            levels += self.gains[frames, None, None, None] * self.texture.levels
        return levels

    @cached_property
    def _smooth(self) -> np.ndarray:
        return self.grid.smooth(self.cells)

    def at(self, frames: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Return the level at positions (point, axis), interpolated between cells."""
        smooth = self._smooth
        corners = [(frames * smooth[0].size, np.ones(len(frames)))]
        for axis in range(positions.shape[1]):
            count, stride = smooth.shape[3 - axis], int(np.prod(smooth.shape[4 - axis :]))
            if count > 1:
                place = (positions[:, axis] + 0.5) * count / self.grid.shape[2 - axis] - 0.5
                low = np.clip(place, 0, count - 2).astype(np.int64)
                sides = (low * stride, 1 - (place - low)), ((low + 1) * stride, place - low)
                corners = [(index + shift, share * part) for index, share in corners for shift, part in sides]
        levels = np.sum([smooth.ravel()[index] * share for index, share in corners], axis=0)
        if self.texture is not None and self.gains is not None:
            levels += self.gains[frames] * self.texture.levels[nearest_pixels(positions, self.grid.shape)]
        return levels


def flat_scale(shape: tuple[int, ...]) -> float:
    """Return the scale from which on the background is the same all over a frame."""
    return 2.0 * max(shape)


def finest_scale(shape: tuple[int, ...], widths: np.ndarray) -> float:
    """Return the least scale at which a background can still be told from a spot that stays put."""
    scale = _on_ladder(widths[0] * (2.5 if shape[1] > 1 else 5.0))
    return scale if 4 * scale < max(shape) else flat_scale(shape)


def flicker(cells: np.ndarray, grid: Cells) -> np.ndarray:
    """Return what each frame adds to the mean background by a change of offset and of illumination."""
    mean = cells.mean(axis=0, keepdims=True)
    pattern = grid.smooth(mean).ravel()
    pattern = (pattern - pattern.mean()) / (pattern.std() + 1e-4)
    few = slice(None, None, len(pattern) // 2000 | 1)
    change = cells.reshape(len(cells), -1)[:, few] - mean.ravel()[few]
    basis = np.stack([np.ones_like(pattern), pattern])
    fitted = np.stack([np.median(change, axis=1), np.zeros(len(cells))], axis=1)
    for _ in range(4):  # Huber's regression, so that spots that come and go have little say
        misfit = change - fitted @ basis[:, few]
        spread = 1.48 * np.median(np.abs(misfit), axis=1, keepdims=True)
        fitted += np.clip(misfit, -2 * spread, 2 * spread) @ basis[:, few].T / change.shape[1]
    chance = 3 * spread / np.sqrt(change.shape[1])
    fitted *= np.maximum(1 - (chance / (np.abs(fitted) + 1e-12)) ** 2, 0)
    return (fitted.astype(np.float32) @ basis).reshape(cells.shape)


def time_band(frames: np.ndarray, targets: np.ndarray, memory: float) -> Band:
    """Return the smoothing from these frames to the target frames."""
    stride = float(np.median(np.diff(frames))) if len(frames) > 1 else 1.0
    spacing = stride if stride > 1 else 0.0
    return regression_band(frames.astype(np.float64), targets.astype(np.float64), max(memory, spacing), 1)


def _ladder(shape: tuple[int, ...], widths: np.ndarray) -> list[float]:
    """Return the scales to choose from, from the finest to a flat background."""
    scales, flat = [finest_scale(shape, widths)], flat_scale(shape)
    while scales[-1] < flat:
        scales.append(scales[-1] * _SCALE_RATIO if scales[-1] < flat / 6 else flat)
    return scales


def _estimate(
    cells: np.ndarray, grid: Cells, scale: float, widths: np.ndarray, deviation: np.ndarray, averaging: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the background at a scale, in a finer grid's cells, and how far above it another may lie."""
    coarse = Cells(grid.shape, widths, scale)
    tolerated = tuning.TOLERATED_HOLLOW * spot_norm(widths, np.array(grid.shape[::-1]))
    errors = 2.5 * averaging * coarse.noise_gain(grid.counts)
    return coarse.smooth(coarse.means(cells), grid.counts), deviation * (tolerated + errors)


def choose_memory(
    cells: np.ndarray, frames: np.ndarray, grid: Cells, widths: np.ndarray, deviation: np.ndarray
) -> float:
    """Return the longest memory that follows the background, given in these frames' cells of the finest grid.

    As for the scale, it is too long once it leaves hollows. They are looked for at coarser scales than that
    grid's, since the wake of a faint spot is a hollow too.
    """
    cells = cells - flicker(cells, grid)
    estimates = [
        _estimate(cells, grid, scale, widths, deviation, 1.0)
        for scale in _ladder(grid.shape, widths)[2:5:2] or [flat_scale(grid.shape)]
    ]
    for memory in MEMORIES[:-1]:
        in_time = time_band(frames, frames, memory)
        if all(
            np.mean(in_time.apply(each, 0) > each + room) < tuning.HOLLOW_SHARE / 2
            for each, room in estimates
        ):
            return memory
    return MEMORIES[-1]


def choose_scale(
    cells: np.ndarray,
    light: np.ndarray,
    averaging: float,
    grid: Cells,
    widths: np.ndarray,
    deviation: np.ndarray,
) -> float:
    """Return the largest scale that follows the background, given in cells of the finest grid.

    Faint spots only add light, so a scale is too large once it leaves hollows: once it lies above any finer
    one by more than that one's noise, as in Lepski's method. `averaging` is the share of a frame's noise
    that is left in the cells, `light` the cells' means of the spots, and `deviation` that of a pixel.
    """
    cells, light, deviation = (each[:: max(1, len(cells) // 12)] for each in (cells, light, deviation))
    scales, ceiling = _ladder(grid.shape, widths), np.full_like(cells, np.inf)
    for rung, scale in enumerate(scales):
        levels, room = _estimate(cells, grid, scale, widths, deviation, averaging)
        # What the fits miss of bright spots lies in the cells too, and is no reason for a finer scale.
        if np.mean(levels > ceiling) > tuning.HOLLOW_SHARE:
            missed = _MISSED * blur(
                light, scale * widths / widths[0] * np.divide(grid.counts, grid.shape)[::-1]
            )
            if np.mean(levels > ceiling + missed) > tuning.HOLLOW_SHARE:
                # One step short of the last that held, which may only just have; unless it is fine and few
                # frames are averaged, for then it takes in much of every spot.
                return scales[
                    max(rung - 1 - (averaging < 0.5 or scale > 2.25 * tuning.STILL_SCALE * widths[0]), 0)
                ]
        ceiling = np.minimum(ceiling, levels + room)
    return scales[-1]
