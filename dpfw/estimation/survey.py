"""A fit of the plain spots in some frames, with no tracks, which bares the background and the noise."""

from dataclasses import replace

import numpy as np

from dpfw.core import tuning
from dpfw.core.progress import working_on
from dpfw.estimation.background import Background, Cells, flicker, time_band
from dpfw.estimation.footage import Footage
from dpfw.estimation.noise import Noise
from dpfw.estimation.pixels import Likelihood
from dpfw.spots.batches import map_batches, thinned
from dpfw.spots.filters import blur
from dpfw.spots.frames import BLIND, FIT_ONLY
from dpfw.spots.points import close_pairs, nearest_pixels, spot_norm
from dpfw.spots.profile import Profile
from dpfw.spots.table import DEPTH, LIGHT, SHAPE, SIZE, Spots

SURVEYED_PIXELS = 1_500_000
_CLIPPINGS = 8
_TEXTURE_TURNS, _MOMENTUM = 12, 0.7
_SPOT_COST = 6.0  # what a spot's free values take from the log-evidence, about
_SETTLED = 0.15  # a change of the background under a spot, as a z-score, that is too small to go on for
_WIDEST = 12.0  # pixels


def plain_spots(frames: Likelihood, spots: Spots, spread: float, lone: bool) -> tuple[Spots, bool]:
    """Add the residual's brightest peaks to the spots, refit them all and drop those that have faded.

    Also return whether fainter peaks were left for later. They may be rings that are yet to be learnt.

    Args:
        spread: by how much a shape may differ from the usual one, in the logarithm of a width.
        lone: leave out a peak that is beside a brighter one, since the two may be parts of one spot.
    """
    working_on("estimating the background, the noise and the spots")
    found = frames.peaks(tuning.SURVEY_PEAK, frames.usual)
    lights = found.values[:, LIGHT]
    taken = lights >= (np.quantile(lights, 0.99) / tuning.OUTSHONE if len(found) else 0)
    if lone:
        one, other = close_pairs(found.frame, found.positions / frames.widths, 0, tuning.CLOSE)
        taken[one[lights[one] < lights[other]]] = False
    spots = Spots.joined([spots, found[taken]])
    spots = spots[spots.raster_order()]
    spots.prior_means[:], spots.prior_precisions[:, ::3] = spots.values, frames.widths**-2
    spots.prior_means[:, SHAPE], spots.prior_precisions[:, SHAPE] = frames.usual[SHAPE], spread**-2
    spots.prior_means[:, [SIZE, DEPTH]] -= _sharpening(spots)
    spots.prior_precisions[:, LIGHT] = (spots.values[:, LIGHT] + frames.noise.floor) ** -2
    frames.weigh(spots, np.where(~spots.drawn | spots.crowded, 1.0, FIT_ONLY))
    return frames.keep(spots, spots.scores > tuning.SURVEY_PEAK - 1), not taken.all()


def _sharpening(spots: Spots) -> np.ndarray:
    """Return (spot, 1) by how much a width's logarithm comes out too small, as its fit chases noise."""
    return np.maximum(spots.scores, tuning.SURVEY_PEAK)[:, None] ** -2 * spots.drawn[:, None]


def share_nearby(spots: Spots, frames: Likelihood) -> np.ndarray:
    """Return (spot,) the share of the frames that have a spot at about its place: 1 if it stays put."""
    counts, reach = np.zeros((1, *frames.footage.shape), np.float32), 1.5 * frames.widths
    places = nearest_pixels(spots.positions, frames.footage.shape)
    np.add.at(
        counts[0], places, np.prod((np.sqrt(2 * np.pi) * reach)[frames.extent > 1]) / len(frames.numbers)
    )
    return np.minimum(blur(counts, reach)[0][places], 1)


class Survey(Likelihood):
    """Frames that are not blank, split into background, spots and residual by turns."""

    def __init__(
        self, footage: Footage, numbers: np.ndarray, widths: np.ndarray, noise: Noise, signed: bool
    ) -> None:
        self.stack = footage.stack(numbers)
        level = float(np.median(thinned(self.stack, 20_000)))
        super().__init__(
            footage,
            numbers,
            widths,
            Background.constant(footage.shape, widths, level, len(numbers)),
            noise,
            signed,
        )
        self.spots, self.excess_variance = Spots.none(), None  # the stack has its noisy pixels damped
        self.redraw(self.spots)

    def levels(self, run: slice) -> np.ndarray:
        return self.stack[run]

    def forget_spots(self) -> None:
        self.spots = self.spots[np.zeros(0, np.int64)]

    def cells_under_spots(self, grid: Cells, memory: float) -> np.ndarray:
        """Return cells for a first background, which runs beneath whatever stands out from it."""
        cells = np.concatenate(self.batches(lambda run: grid.means(self.stack[run])))
        quick, clipped, in_time = flicker(cells, grid), cells, time_band(self.numbers, self.numbers, memory)
        for _ in range(_CLIPPINGS):
            smooth = grid.smooth(quick + in_time.apply(clipped - quick, 0))
            slack = self.noise.deviation(smooth) * (2 * (cells.size / self.stack.size) ** 0.5)
            # What lies far above is most likely a spot, and says nothing about the background.
            excess = cells - smooth
            slack /= np.maximum(np.abs(excess) if self.signed else excess, slack)
            clipped = smooth + excess * slack**2
        return clipped

    def find_spots(self, lone: bool = False) -> None:
        """Improve the spots, as `plain_spots` does."""
        spread = (
            tuning.SHAPE_SPREAD if self.background.texture is None or lone else tuning.TEXTURED_SHAPE_SPREAD
        )
        self.spots = plain_spots(self, self.spots, spread, lone)[0]

    def common_widths(self) -> np.ndarray:
        """Return (3,) the most common widths among the clearest spots."""
        scores = self.spots.scores
        if len(scores) < 2:
            return self.widths
        lights = self.spots.values[:, LIGHT]
        middle, high, highest = np.quantile(lights, [0.5, 0.9, 0.99])
        # The rings around a very bright spot break up into many faint ones, which would outvote it.
        clear = lights >= max(min(high / 2, middle), highest / 12)
        sizes = np.sort(
            self.spots.seen[clear][:, [SIZE, SIZE, DEPTH]] + _sharpening(self.spots)[clear], axis=0
        )
        # The shortest half ignores spots that overlap or are out of focus.
        half = len(sizes) // 2
        starts = np.argmin(sizes[half:] - sizes[: len(sizes) - half], axis=0)
        common = np.exp([sizes[start : start + half + 1, axis].mean() for axis, start in enumerate(starts)])
        return np.clip(
            common, 0.5, np.maximum(np.minimum(self.extent[[0, 0, 2]] / [3, 3, 1.5], _WIDEST), 0.5)
        )

    def fit_texture_with_spots(self, free: np.ndarray) -> None:
        """Fit both together, and the widths along the `free` axes (3,).

        The texture can take in nearly all of a still spot, so fitting them by turns would barely move
        either. Nesterov's momentum gets there in the square root of the number of turns.
        """
        fits: list[np.ndarray] = []

        def with_momentum(levels: np.ndarray) -> np.ndarray:
            last, fits[:] = fits[0] if fits else levels, [levels]
            return levels + min(turn / (turn + 3), _MOMENTUM) * (levels - last)

        for turn in range(_TEXTURE_TURNS):
            early = turn < _TEXTURE_TURNS // 3
            self.refit_texture(
                self.spots, self._still_source_bar() if early else tuning.STILL_SOURCE, with_momentum
            )
            self.spots = plain_spots(self, self.spots, tuning.TEXTURED_SHAPE_SPREAD, lone=turn < 2)[0]
            if early:
                self.refit_shape(self.spots, tuning.BRIGHT)
            self.set_widths(np.where(free, self.common_widths(), self.widths))
            if turn == _TEXTURE_TURNS // 2:
                self._drop_what_texture_explains()

    def _still_source_bar(self) -> float:
        """Return the z-score for a still source while the spots are themselves in the texture's spectrum.

        They then stand out from it less. But where they are far above it, its peaks are not spots.
        """
        texture, masses = self.background.texture, self.spots.masses(self.dim)
        if texture is None or not len(masses):
            return tuning.POSSIBLE_STILL_SOURCE
        clear = np.quantile(masses, 0.99) > tuning.OUTSHONE * tuning.STILL_SOURCE * np.median(
            texture.mass_errors
        )
        return tuning.STILL_SOURCE if clear else tuning.POSSIBLE_STILL_SOURCE

    def _drop_what_texture_explains(self) -> None:
        """Erase the spots that stay in one place and are no brighter than the texture could be there."""
        spots, texture = self.spots, self.background.texture
        assert texture is not None
        bright = spots.masses(self.dim) > (tuning.STILL_SOURCE - 1) * texture.mass_error_at(spots.positions)
        self.spots = self.keep(spots, bright | (share_nearby(spots, self) < 0.3))

    def evidence(self) -> float:
        """Return about the log-evidence for this whole explanation of the frames, up to a constant."""
        noise, profile, background = self.noise, self.profile, self.background
        # Each pixel's own variance, without the factors that stand for their correlation.
        self.noise, self.profile = replace(noise, clutter=1.0), replace(profile, coherence=1.0)
        self.redraw(self.spots)
        self.noise, self.profile, seen = noise, profile, self.variance < BLIND
        variance = self.variance + np.maximum(
            self.slope * (self.stack - self.residual - background.levels(slice(None))), 0
        )
        misfit = float(np.sum((self.residual**2 / variance + np.log(variance))[seen], dtype=np.float64)) / 2
        texture = 0.0 if background.texture is None else background.texture.cost
        freedoms = 0.0
        if background.memory is not None:
            in_time = time_band(self.numbers, self.numbers, background.memory).noise_gain()
            freedoms = self.stack.size * float(
                np.mean(in_time**2) * np.mean(background.grid.noise_gain() ** 2)
            )
        return -misfit - texture - 2 * freedoms - _SPOT_COST * len(self.spots)


def fit_background(
    footage: Footage,
    widths: np.ndarray,
    scale: float,
    memory: float,
    textured: bool,
    noise: Noise,
    signed: bool,
) -> tuple[Background, Profile]:
    """Return the background of every frame, and the profile of the bright spots that were fitted with it."""
    live, grid = footage.live, Cells(footage.shape, widths, scale)
    stride = int(np.clip(len(live) * footage.pixels // (2 * SURVEYED_PIXELS), 1, max(memory, 1)))
    surveyed = slice(stride // 2, None, stride) if len(live) >= 3 * stride else slice(None)
    survey = Survey(footage, live[surveyed], widths, noise, signed)
    numbers, cells = survey.numbers, survey.cells_under_spots(grid, memory)
    survey.background = Background(grid, cells, memory).following(cells, numbers, numbers)
    survey.redraw(survey.spots)
    if textured:
        survey.fit_texture_with_spots(np.zeros(3, bool))
    for turn in range(_CLIPPINGS):
        survey.find_spots(lone=not (turn or textured))
        survey.refit_shape(survey.spots, tuning.BRIGHT)
        before = survey.background.cells
        survey.refit_background(survey.spots)
        change = grid.smooth(survey.background.cells - before) / noise.deviation(grid.smooth(before))
        if np.abs(change).max() < _SETTLED * spot_norm(widths, footage.extent):
            break
    found, cells = survey.background, survey.spotless_cells(grid)
    gains = (
        None
        if found.gains is None
        else np.interp(np.arange(len(footage)), numbers, found.gains).astype(np.float32)
    )
    every = cells
    if len(numbers) < len(live):
        every = np.concatenate(
            map_batches(lambda run: grid.means(footage.levels(live[run])), len(live), footage.pixels)
        )
        if found.texture is not None and gains is not None:
            every -= grid.means(found.texture.levels[None]) * gains[live, None, None, None]
    quick = flicker(every, grid)
    result = time_band(numbers, np.arange(len(footage)), memory).apply(cells - quick[surveyed], 0)
    result[live] += quick
    return replace(found, cells=result, gains=gains), survey.profile
