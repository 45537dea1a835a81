"""A quick fit of the plain spots in some frames, which lets the background and the noise be seen."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dpfw.core.progress import working_on
from dpfw.estimation.background import Background, Cells, flicker, steadied, time_band
from dpfw.estimation.footage import Footage
from dpfw.estimation.noise import Noise
from dpfw.spots import fitting
from dpfw.spots.batches import map_batches, thinned
from dpfw.spots.filters import blur, matched_filter
from dpfw.spots.peaks import peaks
from dpfw.spots.points import chosen, joined, new_points, spot_norm

_FOUND, _LOST = 4.0, 3.0  # z-scores at which a spot is taken up, and dropped again
_SURVEYED_PIXELS = 3_000_000
_MOST_PASSES = 8
_CLIPPINGS = 8
_SETTLED = 0.15  # change of the background under a spot, as a z-score


class Survey:
    """Frames, split into background, spots and residual by turns.

    Attributes:
        frames: the movie's frames that are surveyed. A point's `frame` is an index into these.
        stack, background, residual: (frame, z, y, x) levels.
    """

    def __init__(
        self, footage: Footage, frames: np.ndarray, widths: np.ndarray, signed: bool, memory: float
    ) -> None:
        self.footage, self.frames, self.widths, self.signed = footage, frames, widths, signed
        self.stack = footage.stack(frames)
        self.background, self.residual = (
            np.full_like(self.stack, np.median(thinned(self.stack, 20_000))),
            self.stack.copy(),
        )
        self.residual -= self.background
        self.points = new_points(np.zeros(0, np.int64), np.zeros((0, 3)), widths)
        self.in_time = time_band(frames, frames, memory)

    def _batches(self, function: Callable[[slice], Any]) -> list[Any]:
        return map_batches(function, len(self.frames), self.footage.pixels)

    def spotless_cells(self, grid: Cells) -> np.ndarray:
        """Return the cells' means with the spots taken out."""
        return np.concatenate(
            self._batches(lambda run: grid.means(self.residual[run] + self.background[run]))
        )

    def under_spots(self, grid: Cells, noise: Noise) -> np.ndarray:
        """Return a first background, in cells, that runs beneath whatever stands out from it."""
        cells = np.concatenate(self._batches(lambda run: grid.means(self.stack[run])))
        quick, clipped = flicker(cells, grid), cells
        for _ in range(_CLIPPINGS):
            smooth = grid.smooth(quick + self.in_time.apply(clipped - quick, 0))
            slack = noise.deviation(smooth) * (2 * (cells.size / self.stack.size) ** 0.5)
            # What lies far above is most likely a spot, and says nothing about the background.
            excess = cells - smooth
            slack /= np.maximum(np.abs(excess) if self.signed else excess, slack)
            clipped = smooth + excess * slack**2
        return clipped

    def set_background(self, background: Background) -> None:
        def replace(run: slice) -> None:
            levels = background.levels(run)
            self.residual[run] += self.background[run] - levels
            self.background[run] = levels

        self._batches(replace)

    def scores(self, noise: Noise, run: slice = slice(None)) -> np.ndarray:
        """Return the z-score of a further spot at every pixel."""
        return matched_filter(self.residual[run], self.widths) / noise.deviation(self.background[run])

    def misfits(self, noise: Noise, run: np.ndarray) -> np.ndarray:
        """Return `scores` that allow for the spots' own photon noise too."""
        variance = np.maximum(
            noise.variance(self.stack[run] - self.residual[run]), noise.variance(self.background[run])
        )
        return matched_filter(self.residual[run], self.widths) / np.sqrt(blur(variance, self.widths / 2**0.5))

    def find_spots(self, noise: Noise, width_pull: float = 0.0) -> None:
        """Add the residual's peaks to the spots, refit them all and drop those that have faded."""
        working_on("estimating the background, the noise and the spots")
        self.points = joined(*self._batches(lambda run: self._find_spots(run, noise, width_pull)))

    def _find_spots(self, run: slice, noise: Noise, width_pull: float) -> np.ndarray:
        first, last = np.searchsorted(self.points["frame"], [run.start, run.stop])
        parts, scores = [self.points[first:last]], self.scores(noise, run)
        for sign in (1, -1) if self.signed else (1,):
            frame, *pixel = peaks(scores if sign > 0 else -scores, _FOUND)
            parts.append(new_points(frame + run.start, np.stack(pixel[::-1], axis=1), self.widths))
            parts[-1]["sign"] = sign
        points = joined(*parts)

        def expect(rows: np.ndarray) -> None:
            x, y, z = np.clip(np.rint(rows["position"]), 0, self.footage.extent - 1).astype(np.int64).T
            rows["weight"] = noise.deviation(self.background[rows["frame"], z, y, x]) ** -2
            rows["anchor"], rows["pull"] = rows["position"], self.widths**-2
            rows["usual_width"], rows["width_pull"] = self.widths, width_pull

        points = fitting.fit(self.residual, points, expect)
        if self.footage.missing is not None:
            self.residual[run][self.footage.missing[self.frames[run]]] = 0
        return fitting.keep(self.residual, points, z_scores(points) > _LOST)

    def forget_spots(self) -> None:
        self.points = chosen(self.points, np.zeros(len(self.points), bool))
        np.subtract(self.stack, self.background, out=self.residual)


def z_scores(points: np.ndarray) -> np.ndarray:
    """Return each point's mass over its standard error."""
    return points["seen_mass"] * np.sqrt(points["mass_precision"])


def constant_background(footage: Footage, widths: np.ndarray, level: float, frames: int) -> Background:
    grid = Cells(footage.shape, widths, 1e9)
    return Background(grid, np.full((frames, *grid.counts), level, np.float32))


def fit_background(
    footage: Footage, widths: np.ndarray, scale: float, memory: float, noise: Noise, signed: bool
) -> Background:
    """Return the background of every frame, fitted together with the spots on it."""
    live, grid = footage.live, Cells(footage.shape, widths, scale)
    stride = int(np.clip(len(live) * footage.pixels // _SURVEYED_PIXELS, 1, max(memory, 1)))
    surveyed = slice(stride // 2, None, stride) if len(live) >= 3 * stride else slice(None)
    survey = Survey(footage, live[surveyed], widths, signed, memory)
    cells, norm = survey.under_spots(grid, noise), spot_norm(widths, footage.extent)
    for _ in range(_MOST_PASSES):
        steady = steadied(cells, grid, survey.in_time)
        survey.set_background(Background(grid, steady))
        survey.find_spots(noise)
        previous, cells = cells, survey.spotless_cells(grid)
        change = grid.smooth(survey.in_time.apply(cells - previous, 0)) / noise.deviation(grid.smooth(steady))
        if np.abs(change).max() < _SETTLED * norm:
            break
    every = cells
    if len(survey.frames) < len(live):
        every = np.concatenate(
            map_batches(lambda run: grid.means(footage.levels(live[run])), len(live), footage.pixels)
        )
    quick = flicker(every, grid)
    result = time_band(survey.frames, np.arange(len(footage)), memory).apply(cells - quick[surveyed], 0)
    result[live] += quick
    return Background(grid, result)
