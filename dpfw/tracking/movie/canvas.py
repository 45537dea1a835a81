"""A movie less its background and spots, with the variance of every pixel: the likelihood."""

import numpy as np

from dpfw.core.threads import parallel_map
from dpfw.estimation.noise import lower_spread, texture
from dpfw.estimation.scene import Scene
from dpfw.spots.batches import map_batches
from dpfw.spots.filters import matched_filter
from dpfw.spots.peaks import peaks
from dpfw.tracking.movie import contest, drawing
from dpfw.tracking.movie.own_frames import divide_out_priors, surprises
from dpfw.tracking.movie.profile import Profile, measure_profile
from dpfw.tracking.movie.spots import (
    DEPTH,
    FREE_VALUES,
    LIGHT,
    OVAL,
    POSITION,
    SIZE,
    SLANT,
    Spots,
    elongation,
    widths,
)

CERTAIN = -1e300
"""The bar for a spot that is only to be fitted, and keeps its evidence."""

BLIND = 1e20  # the variance of a pixel that is left out
_SIZE_RANGE = 3.0  # a spot's width is within this factor of the usual one,
_NARROWEST = 0.4  # and at least so many pixels,
_MOST_OVAL = 0.7  # and this bounds its elongation
_SATURATED = 0.15  # the least standard deviation of a saturated pixel, in levels
_TEXTURE_BINS = 1024
_RUN = 2000  # the most jobs that a thread takes at a time


class Canvas:
    """The frames on which spots are fitted.

    Attributes:
        residual, variance: (frame, z, y, x), in levels. The variance leaves out the spots' own photon noise.
        usual: (8,) the values of a spot of the usual shape at the origin.
        caution: a factor on all variances.
    """

    def __init__(self, scene: Scene, signed: bool, caution: float) -> None:
        self.scene, self.signed, self.caution = scene, signed, caution
        extent = scene.footage.extent
        self.dim = 3 if extent[2] > 1 else 2 if extent[1] > 1 else 1
        self.usual = np.zeros(8)
        self.usual[[SIZE, DEPTH]] = np.log(scene.widths[[0, 2]])
        self.bounds = np.array([[-np.inf], [np.inf]]) * np.ones(8)
        self.bounds[:, POSITION] = -0.5 - scene.widths, extent - 0.5 + scene.widths
        self.bounds[:, [SIZE, DEPTH]] = self.usual[[SIZE, DEPTH]] + np.log(_SIZE_RANGE) * np.array(
            [[-1], [1]]
        )
        self.bounds[0, [SIZE, DEPTH]] = np.maximum(self.bounds[0, [SIZE, DEPTH]], np.log(_NARROWEST))
        self.bounds[:, [OVAL, SLANT]], self.bounds[:, LIGHT] = [[-_MOST_OVAL], [_MOST_OVAL]], (0, 1e30)
        self.background, self.profile = scene.background, Profile.gaussian()
        self._texture = np.zeros(1), np.ones(1)
        self._lumpiness = 1.0  # how much stronger the clutter is at twice a spot's width
        self.residual, self.variance = (np.empty(scene.footage.counts.shape, np.float32) for _ in range(2))

    @property
    def slope(self) -> float:
        """The variance that a level of a spot's own light adds."""
        return self.caution * self.scene.noise.slope

    def redraw(self, spots: Spots, learn: bool) -> None:
        """Compute both movies for drawn spots in raster order. With `learn`, refit what lies under them."""
        footage, noise = self.scene.footage, self.scene.noise
        if learn and len(spots):
            self.profile = measure_profile(
                self.profile, self.residual, self.variance, spots, self.dim, self.slope
            )
        if learn and noise.clutter > 1.15:
            frames = footage.sample(600_000)
            levels = self.background.levels(frames)
            scores = matched_filter(self.residual[frames], self.scene.widths) / noise.deviation(levels)
            self._texture = texture(scores, levels, self.signed)

        def subtract_spots(run: slice) -> np.ndarray:
            here = spots[np.arange(*np.searchsorted(spots.frame, [run.start, run.stop]))]
            footage.levels(run, self.residual[run])
            self.variance[run] = 0
            self.draw(here, -1)
            self.profile.apply(self.residual, self.variance, here, self.dim)
            if footage.missing is not None:  # no spot may have been drawn in what stands in for them
                np.copyto(self.residual[run], self.background.levels(run), where=footage.missing[run])
            return self.background.grid.means(self.residual[run]) if learn else np.zeros(0)

        def subtract_background(run: slice) -> None:
            levels = self.background.levels(run)
            drawing.take_background(
                self.residual[run].ravel(), self.variance[run].ravel(), levels.ravel(), law, *texture_table
            )
            if footage.excess_variance is not None:
                self.variance[run] += self.caution * footage.excess_variance
            if footage.ceiling is not None:
                # A saturated pixel is no evidence against a fit that exceeds it.
                saturated = footage.levels(run) >= footage.ceiling
                excess = np.maximum(-self.residual[run][saturated], 0)
                self.variance[run][saturated] += (_SATURATED + 3 * excess) ** 2
            for blind in (footage.blank, footage.missing):
                if blind is not None and blind[run].any():
                    self.residual[run][blind[run]], self.variance[run][blind[run]] = 0, BLIND

        factor = self.caution * noise.clutter**2
        law = tuple(np.float32(factor * each) for each in (noise.floor**2, noise.slope, noise.intercept))
        texture_table = self._texture_table()
        cells = map_batches(subtract_spots, len(footage), footage.pixels)
        if learn:
            self.background = self.scene.background_of(np.concatenate(cells))
        map_batches(subtract_background, len(footage), footage.pixels)
        if learn and len(frames := footage.sample(600_000)):
            near, far = (
                lower_spread(self.scores(frames, k * self.scene.widths), self.signed) for k in (1, 2)
            )
            self._lumpiness = max(far / max(near, self.caution**-0.5), 1.0)

    def _texture_table(self) -> tuple[float, float, np.ndarray]:
        """Return the lowest level, the bins to a level, and each bin's factor on the variance."""
        levels, factors = self._texture
        bins = np.linspace(levels[0], levels[-1], _TEXTURE_BINS if len(levels) > 1 else 0)
        squares = np.interp(bins, levels, factors).astype(np.float32) ** 2
        return float(levels[0]), (_TEXTURE_BINS - 1) / float(np.ptp(levels) + 1e-12), squares

    def draw(self, spots: Spots, times: float) -> None:
        drawing.draw_all(self.residual, spots.frame, spots.values, self.dim, times * spots.sign)

    def within(self, spots: Spots) -> Spots:
        """Return spots in raster order, less the candidates that lie too far outside the image."""
        np.clip(spots.values, *self.bounds, out=spots.values)
        outside = (spots.values[:, ::3] != spots.anchors[:, ::3])[:, : self.dim].any(axis=1) & ~spots.drawn
        return spots[spots.raster_order(~outside)]

    def keep(self, spots: Spots, kept: np.ndarray | bool = True) -> Spots:
        """Return the drawn spots in a mask in raster order, giving the others' light back to the residual."""
        self.draw(spots[spots.drawn & np.logical_not(kept)], 1)
        return spots[spots.raster_order(spots.drawn & kept)]

    def scores(self, frames: slice | np.ndarray, spot_widths: np.ndarray) -> np.ndarray:
        """Return the z-score of a further spot at every pixel of these frames."""
        return matched_filter(self.residual[frames] / np.sqrt(self.variance[frames]), spot_widths)

    def peaks(self, threshold: float, shape: np.ndarray) -> Spots:
        """Return candidates with the values `shape` at the residual's peaks above a z-score."""

        def of_run(run: slice) -> Spots:
            scores, parts = self.scores(run, widths(shape).round(1)), []
            for sign in (1, -1) if self.signed else (1,):
                frame, *pixel = found = peaks(scores if sign > 0 else -scores, threshold)
                values = np.tile(shape, (len(frame), 1))
                values[:, POSITION] = np.column_stack(pixel[::-1])
                noise = self.variance[run][found]
                values[:, LIGHT] = np.abs(scores[found]) * np.sqrt(noise)
                parts.append(
                    Spots.candidates(frame + run.start, np.full(len(frame), sign), values)[noise < BLIND]
                )
            return Spots.joined(parts)

        return Spots.joined(map_batches(of_run, len(self.residual), self.scene.footage.pixels))

    def contest(self, spots: Spots, jobs: np.ndarray, bars: np.ndarray) -> np.ndarray:
        """Do jobs that are sorted by frame, on spots in raster order, as `contest.contest` says.

        The spots of each first account get their `seen` and `errors`.
        """
        outcomes = np.zeros((len(jobs), 3))
        if not len(jobs):
            return outcomes
        few = spots.sampled_values
        longest = np.exp(np.quantile(few[:, SIZE] + elongation(few)[0], 0.98))
        sides = np.minimum(
            [12 * longest + 4] * 2 + [10 * self.scene.widths[2] + 2], self.scene.footage.extent
        )
        frames = spots.frame[jobs[:, 0]]
        cuts = np.unique([0, *np.searchsorted(frames, frames[:: min(len(jobs) // 8 + 100, _RUN)]), len(jobs)])

        def of_run(run: slice) -> None:
            contest.contest(
                self.residual, self.variance, self.slope, self.dim, self.bounds, 3.5 * longest + 1,
                spots.frame, spots.sign, spots.drawn, spots.values, spots.anchors, spots.pulls, spots.spreads,
                jobs[run], bars[run], outcomes[run], *contest.scratch(int(np.prod(sides)) + 256),
            )  # fmt: skip
            rows, free = jobs[run, :2][jobs[run, :2] >= 0], FREE_VALUES[self.dim]
            divide_out_priors(
                rows, free, spots.values, spots.anchors, spots.pulls, spots.spreads, spots.seen, spots.errors
            )

        parallel_map(of_run, map(slice, cuts[:-1], cuts[1:]))
        spots.crowded[jobs[:, 0]] = outcomes[:, 2] > 0
        return outcomes

    def weigh(self, spots: Spots, bars: np.ndarray | float, which: np.ndarray | None = None) -> None:
        """Fit spots in raster order, and set their evidence. Those that miss their bar end undrawn.

        Candidates go first, and bright spots before faint ones.
        """
        rows = np.arange(len(spots)) if which is None else np.flatnonzero(which)
        rows = rows[np.lexsort((-spots.values[rows, LIGHT], spots.drawn[rows], spots.frame[rows]))]
        jobs = np.full((len(rows), 4), -1)
        jobs[:, 0] = rows
        bars = np.broadcast_to(bars, len(spots))[rows]
        odds = self.contest(spots, jobs, bars)[bars > CERTAIN, 0]
        rows = rows[bars > CERTAIN]
        doublings = np.maximum(spots.values[rows, SIZE] - self.usual[SIZE], 0) / np.log(2)
        odds = np.minimum(odds, odds * self._lumpiness ** (-2 * doublings))
        surprise = np.empty(len(rows))
        surprises(rows, self.dim, spots.anchors, spots.pulls, spots.seen, spots.errors, surprise)
        spots.evidence[rows] = odds + surprise
