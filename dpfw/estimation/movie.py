"""Estimate what is not known about a movie: spot width, noise, background scale and step."""

from dataclasses import replace

import numpy as np

from dpfw.core.threads import parallel_map
from dpfw.estimation.background import (
    MEMORIES,
    Background,
    Cells,
    choose_memory,
    choose_scale,
    finest_scale,
    flat_scale,
    steadied,
    time_band,
)
from dpfw.estimation.footage import Footage
from dpfw.estimation.imaging import Imaging
from dpfw.estimation.noise import Noise, estimate_noise, lower_spread
from dpfw.estimation.steps import typical_step
from dpfw.estimation.survey import Survey, constant_background, z_scores
from dpfw.spots.batches import map_batches, thinned
from dpfw.spots.filters import blur
from dpfw.spots.peaks import peaks
from dpfw.spots.points import sampled_widths, sigma_of

_SAMPLED_PIXELS = 1_500_000
_TRIAL_SIGMAS = (0.8, 1.15, 1.6, 2.3, 3.2, 4.5, 6.4)
_USUAL_SIGMA = 1.5  # for a movie without spots
_PASSES = 8
_SAME_SCALE = (4, 6)  # the passes that keep the background's scale
_PACED = (1, 3, 5)  # the passes that choose its memory
_WIDTH_PULL = 50.0
_SHARPENING = 1.5  # a spot with z-score z is fitted too narrow by about this over z²
_BEYOND_NOISE = 8.0  # a z-score
_CLUTTERED, _CLEAR = 1.8, 1.25
_EDGE_SCALE = 1.3  # in spot widths
_ESTIMATED = ("background_scale", "noise", "gain", "offset", "clutter", "step", "sigma")


def estimate(footage: Footage, known: Imaging, signed: bool) -> Imaging:
    """Return what is known, with the rest filled in. Spots may be dark as well as bright if `signed`."""
    names = [*_ESTIMATED, *["sigma_z"] * (footage.dim == 3)]
    unknown = [name for name in names if getattr(known, name) is None]
    if not unknown:
        return known
    found = _measure_around_edges(footage, known, signed) if len(footage.live) else _for_blank_movie(footage)
    if known.background_time is None and found.get("background_time", MEMORIES[0]) != MEMORIES[0]:
        unknown.append("background_time")
    return replace(known, **{name: float(found[name]) for name in unknown})


def _for_blank_movie(footage: Footage) -> dict[str, float]:
    spot = {"sigma": _USUAL_SIGMA, "sigma_z": _USUAL_SIGMA, "step": 1.0}
    return spot | Noise(1.0).keys(footage) | {"background_scale": flat_scale(footage.shape)}


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _measure_around_edges(footage: Footage, known: Imaging, signed: bool) -> dict[str, float]:
    """Like `_measure`, with a finer background than usual if that explains much of a strong clutter.

    The sharp edge of a cell would otherwise raise the bar for spots everywhere. The price is that
    a spot which stays put loses some of its mass to the background.
    """
    found = _measure(footage, known, signed)
    if found["clutter"] < _CLUTTERED or known.clutter or known.background_scale:
        return found
    edge = _EDGE_SCALE * found["sigma"]
    # The finest must explain all of it. One step finer need only explain a part, so it must still be too
    # coarse to take in a slow spot: that would push the spot from its own past, and overstate its diffusion.
    trials = ((edge, edge, _CLEAR), (found["background_scale"] / 1.5, 2 * edge, 0.8 * found["clutter"]))
    for scale, least, bar in trials:
        if least <= scale < flat_scale(footage.shape) / 2:
            given = replace(known, background_scale=_rounded(scale), background_time=found["background_time"])
            if (finer := _measure(footage, given, signed))["clutter"] < bar:
                return finer
    return found


def _measure(footage: Footage, known: Imaging, signed: bool) -> dict[str, float]:
    """Survey a sample of the frames, improving every estimate in turn."""
    # A scale that is given goes with the usual memory, unless that is given too.
    memory = known.background_time or MEMORIES[0]
    paced = known.background_time or known.background_scale or known.background is not None
    survey = Survey(footage, footage.sample(_SAMPLED_PIXELS), np.ones(3), signed, memory)
    sigma = known.sigma or _most_striking_sigma(survey)
    survey.widths = sampled_widths(sigma, known.sigma_z or min(sigma, max(footage.shape[0] / 6, 0.7)))
    free = np.array([known.sigma is None] * 2 + [known.sigma_z is None]) & (footage.extent > 1)
    noise = _pixel_noise(survey, known)
    scale = 0.0
    for turn in range(_PASSES):
        if turn in _PACED and not paced:
            grid = Cells(footage.shape, survey.widths, finest_scale(footage.shape, survey.widths))
            memory = choose_memory(survey.spotless_cells(grid), survey.frames, grid, survey.widths, noise)
            survey.in_time = time_band(survey.frames, survey.frames, memory)
        kept = known.background_scale or (scale if turn in _SAME_SCALE else None)
        scale = _update_background(survey, known, noise, kept, afresh=turn < 2)
        if turn in (2, _PASSES - 1):
            noise = _pixel_noise(survey, known)
        # Crowded spots look like clutter until they have been fitted.
        noise = replace(noise, clutter=known.clutter or (_clutter(survey, noise) if turn > 3 else 1.0))
        if turn < 2:
            # Spots that were split or shrunk under a wrong width would confirm it.
            survey.forget_spots()
        survey.find_spots(noise, width_pull=_WIDTH_PULL if free.any() else 0.0)
        survey.widths = np.where(free, _common_widths(survey), survey.widths)
    step = typical_step(survey.points, survey.frames, footage.extent, survey.widths)
    if step is None and not (z_scores(survey.points) > _BEYOND_NOISE).any():
        survey.widths = np.where(free, sampled_widths(_USUAL_SIGMA, _USUAL_SIGMA), survey.widths)
    clutter = known.clutter or _clutter(survey, noise) * _persistence(survey, noise)
    return replace(noise, clutter=_rounded(clutter)).keys(footage) | {
        "sigma": _rounded(sigma_of(survey.widths[0])),
        "sigma_z": _rounded(sigma_of(survey.widths[2])),
        "background_scale": _rounded(scale),
        "background_time": memory,
        "step": _rounded(step or 2 / 3 * survey.widths[0]),
    }


def _most_striking_sigma(survey: Survey) -> float:
    """Return the trial width at which the highest peaks stand out most from the rest of the frame."""
    stack = survey.stack[:: max(1, survey.stack.size // _SAMPLED_PIXELS)]
    count = max(5, stack.size // 20_000, len(stack) // 2)

    def prominence(sigma: float) -> float:
        widths = sampled_widths(sigma, min(sigma, max(stack.shape[1] / 6, 0.7)))
        band = blur(stack, widths) - blur(stack, 2 * widths)
        band = np.abs(band) if survey.signed else band
        spread = max(1.48 * float(np.median(np.abs(thinned(band, 50_000)))), 0.01 * float(band.max()), 1e-9)
        # Near an edge the filter averages fewer pixels, and noise alone would stand out.
        margins = [
            min(int(2 * width), (size - 1) // 4)
            for width, size in zip(widths[::-1], stack.shape[1:], strict=True)
        ]
        band = np.ascontiguousarray(
            band[(slice(None), *(slice(margin, -margin or None) for margin in margins))]
        )
        heights = np.sort(band[peaks(band, 2.5 * spread)])[-count:]
        return float(heights.sum()) / count / spread

    sigmas = [sigma for sigma in _TRIAL_SIGMAS if 8 * sigma < max(stack.shape[1:])] or [_TRIAL_SIGMAS[0]]
    return sigmas[int(np.argmax(parallel_map(prominence, sigmas)))]


def _update_background(
    survey: Survey, known: Imaging, noise: Noise, scale: float | None, afresh: bool
) -> float:
    """Refit the background, ignoring the spots so far if `afresh`. Return its scale, chosen if None."""
    shape, widths = survey.footage.shape, survey.widths
    if known.background is not None:
        level = survey.footage.level_of(known.background)
        survey.set_background(constant_background(survey.footage, widths, level, len(survey.frames)))
        return flat_scale(shape)
    finest = scale or finest_scale(shape, widths)
    grid = Cells(shape, widths, finest)
    cells = steadied(
        survey.under_spots(grid, noise) if afresh else survey.spotless_cells(grid), grid, survey.in_time
    )
    if scale is None:
        light = grid.means(np.abs(survey.stack - survey.residual - survey.background))
        scale = choose_scale(cells, light, float(survey.in_time.noise_gain().mean()), shape, widths, noise)
        grid = Cells(shape, widths, scale)
        cells = grid.means(cells)
    survey.set_background(Background(grid, cells))
    return scale


def _pixel_noise(survey: Survey, known: Imaging) -> Noise:
    footage, residual = survey.footage, survey.residual
    if footage.missing is not None:
        residual = np.where(footage.missing[survey.frames], np.nan, residual)
    return estimate_noise(survey.stack, residual, survey.background, footage, known)


def _clutter(survey: Survey, noise: Noise) -> float:
    frames = np.arange(0, len(survey.frames), 1 + survey.stack.size // 600_000)
    scores = map_batches(lambda run: survey.misfits(noise, frames[run]), len(frames), survey.footage.pixels)
    return max(1.0, lower_spread(np.concatenate(scores), survey.signed))


def _persistence(survey: Survey, noise: Noise) -> float:
    """Return a factor for clutter that stays from frame to frame, and so does not average out in a track."""
    count = max(2, 600_000 // survey.footage.pixels)
    scores = survey.scores(noise, slice(count))
    if len(scores) < 2:
        return 1.0
    sums, differences = (
        lower_spread(scores[1:] + sign * scores[:-1], survey.signed) ** 2 for sign in (1, -1)
    )
    correlation = (sums - differences) / (sums + differences + 1e-12)
    return 1 + max(correlation - 0.15, 0.0)


def _common_widths(survey: Survey) -> np.ndarray:
    """Return (3,) the most common widths among the clearest spots."""
    scores = z_scores(survey.points)
    if len(scores) < 2:
        return survey.widths
    middle, high, highest = np.quantile(scores, [0.5, 0.9, 0.99])
    # The rings around a very bright spot break up into many faint ones, which would outvote it.
    clear = scores >= max(min(high / 2, middle), highest / 12)
    squares, lateral = scores[clear, None] ** 2, 1 + (survey.footage.dim > 1)
    # Undo the pull, which kept faint spots from running away, and the sharpening by noise.
    information = squares / 2 * np.array([lateral, lateral, 1])
    stretch = np.log(survey.points["width"][clear] / survey.widths) * (1 + _WIDTH_PULL / information)
    stretch = np.sort(stretch + _SHARPENING / squares, axis=0)
    # The shortest half ignores spots that overlap or are out of focus.
    half = len(stretch) // 2
    starts = np.argmin(stretch[half:] - stretch[: len(stretch) - half], axis=0)
    common = np.exp([stretch[start : start + half + 1, axis].mean() for axis, start in enumerate(starts)])
    return np.clip(
        survey.widths * common, 0.5, np.maximum(survey.footage.extent[[0, 0, 2]] / [3, 3, 1.5], 0.5)
    )
