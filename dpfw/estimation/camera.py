"""Each pixel's own offset and noise, learnt from its history. docs/camera.md describes the model.

    level = light + offset of the pixel + offset of its column and its row in this frame + noise
    variance of the noise = what is usual around the pixel + its own excess

Light has passed the optics, so neighbouring pixels share it. What a pixel keeps to itself belongs to the
camera. Images are (z, y, x) and stacks (frame, z, y, x), in the levels of `Footage`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dpfw.estimation.defects import SHARPEST
from dpfw.estimation.pixel_filters import (
    ROUNDING,
    despiked,
    grown,
    lateral_axes,
    local_deviation,
    midmean,
    neighbours,
    robust_mean,
    roughness,
    smooth,
    spot_scores,
)
from dpfw.estimation.shrinkage import shrunk, shrunk_ratio
from dpfw.spots.batches import map_batches, thinned

_EVIDENCE = 8.0  # the z-score from which a part of the model is used; higher than usual, as pixels correlate
_COINCIDENCE = 1e-3  # or the chance that the noisiest pixels of two halves of the movie would be the same
_STANDS_OUT = 4.5  # the z-score from which a narrow spot in the still image is light, and not the pattern
_OUTLIER = 2.0  # standard deviations beyond which a value is doubted
_GAPS = 0.15  # the share of an image in which a pattern of lines may seem to be missing
_WIDTHS = 0.8 * 2.0 ** np.arange(6)  # pixels: the sizes at which light is told from the pattern
_AROUND = 2.4  # pixels: the width over which the surroundings of a narrow spot are averaged

_SAMPLED_PIXELS = 8_000_000  # frames are sampled until they hold this many pixels,
_FRAMES = (16, 64)  # but at least and at most so many
_TRIAL_PIXELS = 20_000  # of each frame, in which a pattern is looked for before the rest is calibrated
_LEAST_FRAMES = (3, 8)  # for an offset, and for a variance
_LEAST_SIDE = 8  # pixels

Reader = Callable[[np.ndarray | slice], np.ndarray]


@dataclass(frozen=True, eq=False)
class Camera:
    """What sets single pixels apart, as float32. A part of which the movie shows no sign is None or empty.

    Attributes:
        offset: (z, y, x) what a pixel adds to every frame, in levels.
        excess_variance: (z, y, x) by how much its variance exceeds that of the pixels around it, in levels².
        noise_ratio: (z, y, x) its standard deviation over theirs, 1 or more.
        banding: what columns (frame, z, 1, x) or rows (frame, z, y, 1) add to single frames, in levels.
    """

    offset: np.ndarray | None = None
    excess_variance: np.ndarray | None = None
    noise_ratio: np.ndarray | None = None
    banding: tuple[np.ndarray, ...] = ()

    def correct(self, stack: np.ndarray, frames: np.ndarray | slice) -> None:
        """Take all offsets out of the stack of these frames, in place."""
        if self.offset is not None:
            stack -= self.offset
        for lines in self.banding:
            stack -= lines[frames]

    def evened(self, stack: np.ndarray) -> np.ndarray:
        """Return the stack with noisy pixels pulled towards their neighbours until all are about as noisy."""
        if self.noise_ratio is None:
            return stack
        weight = self.noise_ratio**-2
        beside = sum(neighbours(stack * weight)) / sum(neighbours(weight))
        return np.asarray(beside + (stack - beside) / self.noise_ratio, np.float32)


def calibrate(read: Reader, shape: tuple[int, ...], live: np.ndarray, missing: np.ndarray | None) -> Camera:
    """Learn the camera of a movie of shape (frame, z, y, x) from a sample of its `live` frames.

    `read` returns a new stack of some frames. `missing` masks the movie's pixels that were not measured.
    """
    if len(live) < _LEAST_FRAMES[0] or shape[3] < _LEAST_SIDE or 1 < shape[2] < _LEAST_SIDE:
        return Camera()
    # The frames lie as far apart as they can, so that sources have had time to move on.
    count = min(len(live), int(np.clip(_SAMPLED_PIXELS // np.prod(shape[1:]), *_FRAMES)))
    frames = live[np.linspace(0, len(live) - 1, count).round().astype(int)]
    known = np.ones(shape[1:], bool) if missing is None else missing[frames].mean(axis=0) < 0.25
    if not known.any():
        return Camera()
    box = _trial_box(known)
    trial = np.array([read(frame)[0][box].copy() for frame in frames[:, None]])
    if banded := [along for along in _line_axes(known) if _is_banded(trial, known[box], along)]:
        stack = read(frames)
        camera = Camera(banding=_banding(read, shape[0], midmean(stack), known, banded))
        camera.correct(stack, frames)
        return replace(_learn(stack, known), banding=camera.banding)
    camera = _learn(trial, known[box])
    if known[box].size == known.size or (camera.offset is None and camera.excess_variance is None):
        return camera
    return _learn(read(frames), known)


def _trial_box(known: np.ndarray) -> tuple[slice, ...]:
    """Return a part of the image around the middle of its known pixels, or all of a small one."""
    height = min(known.shape[1], int(np.sqrt(_TRIAL_PIXELS)))
    width = min(known.shape[2], _TRIAL_PIXELS // height)
    box: tuple[slice, ...] = ()
    for axis, side in enumerate((_TRIAL_PIXELS // (height * width), height, width)):
        used = np.flatnonzero(known[box].any(axis=tuple({0, 1, 2} - {axis})))
        start = max(min(used[len(used) // 2] - side // 2, known.shape[axis] - side), 0)
        box += (slice(start, start + side),)
    return box


def _learn(stack: np.ndarray, known: np.ndarray) -> Camera:
    """Return the offsets and the noise of the `known` pixels. The stack is overwritten."""
    change = stack - midmean(stack)
    deviation = local_deviation(change[:: 1 + len(change) // 8], known)
    # Flicker and bleaching are taken out, or they would count as every pixel's noise.
    stack -= robust_mean(change, _WIDTHS[-2], _OUTLIER * deviation)
    early, late = (midmean(half) for half in np.array_split(stack, 2))
    still = midmean(stack)
    np.subtract(stack, still, out=change)
    quiet = _quiet_frames(change, deviation, known)
    shift = midmean(change, quiet)
    still += shift
    change -= shift

    offset = np.zeros_like(still)
    for along in _line_axes(still):
        if _lines_differ(still, known, along):
            offset += _line_offsets(still - offset, known, along)
    pattern, lit = _without_light(still - offset, local_deviation(still, known))
    usual, excess = _variances(change, quiet, deviation, lit, known)
    if _halves_agree(early, late, known & ~grown(lit)):
        # The midmean of n normal values has 1.2 times the variance of their mean.
        offset += shrunk(pattern, 1.2 * (usual + excess) / quiet.sum(axis=0), known & ~lit)
    return Camera(
        offset * known if offset.any() else None,
        excess if excess.any() else None,
        np.sqrt(1 + excess / usual) if excess.any() else None,
    )


def _halves_agree(early: np.ndarray, late: np.ndarray, used: np.ndarray) -> bool:
    """Say whether images from two halves of the movie are rough in the same way, at the `used` pixels.

    This is a sign test, so it holds for noise of any distribution, such as that of single photons.
    It starts where they are roughest, since only some pixels may be odd. It needs about eight of them.
    """
    products = (roughness(early) * roughness(late))[used]
    products = products[np.abs(products) > ROUNDING**2]
    agreeing = np.cumsum(np.sign(products[np.argsort(-np.abs(products))]))
    return bool((agreeing > _EVIDENCE * np.sqrt(1 + np.arange(len(agreeing)))).any())


def _spikes_recur(early: np.ndarray, late: np.ndarray, used: np.ndarray) -> bool:
    """Say whether the few pixels that are far noisier than their neighbours are the same in two halves.

    The images hold logarithms of variances. The noise of light cannot be as sharp as these spikes.
    """
    first, second = ((image - despiked(image, 0.0))[used] > -np.log(SHARPEST) for image in (early, late))
    # By chance the number in both has a Poisson distribution with this mean.
    shared, mean = int((first & second).sum()), first.sum() * second.sum() / max(len(first), 1)
    most = 2 * shared >= min(first.sum(), second.sum())
    return bool(shared and most and shared * np.log(mean) - math.lgamma(shared + 1) < np.log(_COINCIDENCE))


def _quiet_frames(change: np.ndarray, deviation: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return a mask of the stack where no moving source lights a pixel. It has a frame for every pixel.

    `change` is the stack less its still image, and `deviation` the image of its usual noise.
    """
    scores = spot_scores(despiked(change, deviation) / deviation, _WIDTHS[1])
    sample = thinned(scores[:, known], 50_000).astype(np.float64)
    # Sources add light, so even a slow one that is there in most frames is missing from the dimmest.
    # If they are dark on the whole, it is missing from the brightest.
    scores *= (1 if np.mean(sample**3) >= 0 else -1) / max(1.48 * np.median(np.abs(sample)), ROUNDING)
    # In noise alone, the lowest eighth ends about one standard deviation below the mean.
    scores -= np.sort(scores, axis=0)[max(1, len(scores) // 8)]
    return np.asarray(np.abs(scores - 1) < _OUTLIER)


def _without_light(still: np.ndarray, deviation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the still image less its background and its spots, and a mask of the narrow spots.

    `deviation` is the image of the standard deviation of pattern and noise, which light must stand out from.
    """
    doubt = _OUTLIER * deviation
    # Narrow spots are cut out whole, and first, so that they do not show at the wider sizes.
    # One, two or three odd pixels side by side make no spot.
    plain, beside = despiked(despiked(still, doubt), doubt), despiked(still, 0.0)
    background = robust_mean(plain, _AROUND, doubt)
    cores = np.abs(spot_scores((plain - background) / deviation, _WIDTHS[0])) > _STANDS_OUT
    cores &= np.abs(beside - background) > doubt
    lit = cores | np.any(neighbours(cores), axis=0)

    # Of what is left, each octave of sizes is light where it is stronger than the pattern would make it.
    pattern, dim = np.where(lit, background, still), len(lateral_axes(still))
    blurred = [smooth(np.where(lit, background, plain), width) for width in _WIDTHS]
    strength = np.ones_like(still)
    for width, finer, coarser in zip(_WIDTHS, blurred, blurred[1:], strict=False):
        band = finer - coarser
        # The share of independent pixels' variance that this difference of two Gaussians passes.
        passed = np.dot([1, 1, -2], (np.pi * width**2 * np.array([4, 16, 10])) ** (-dim / 2))
        # Beyond the first octave the narrow spots count too, so that their skirts are kept.
        whole = band if width == _WIDTHS[0] else smooth(plain, width) - smooth(plain, 2 * width)
        # Light in one octave reaches into all wider ones, so the strength never falls.
        strength = np.maximum(strength, smooth(whole**2, 2 * width) / (np.float32(passed) * doubt**2))
        pattern -= band * (1 - strength**-2)

    # On a spot, only a pixel that is sharper than any optics can be told from it.
    sharp = SHARPEST * np.abs(still - background) > np.abs(beside - background)
    return np.where(lit, sharp * (still - beside), pattern - blurred[-1]), lit


def _variances(
    change: np.ndarray, quiet: np.ndarray, deviation: np.ndarray, lit: np.ndarray, known: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return images of the usual variance around each pixel and of its own excess, from its quiet frames."""
    alike = deviation**2, np.zeros_like(deviation)
    if len(change) < _LEAST_FRAMES[1]:
        return alike

    def variance(frames: slice) -> np.ndarray:
        # One event does not make a pixel noisy, so the largest square counts as the second largest.
        # The usual variance counts as a further frame, for a pixel that is hardly ever quiet.
        squares = np.sort(change[frames] ** 2 * quiet[frames], axis=0)
        total = squares[:-1].sum(axis=0) + squares[-2] + deviation**2
        return np.asarray(total / (quiet[frames].sum(axis=0) + 1), np.float32)

    early, late = (
        np.log(variance(half)) for half in (slice(len(change) // 2), slice(len(change) // 2, None))
    )
    if not any(test(early, late, known & ~grown(lit)) for test in (_halves_agree, _spikes_recur)):
        return alike
    own = variance(slice(None))
    beside = despiked(own, 0.0)
    usual = np.exp(smooth(np.log(beside), _AROUND))
    usual = np.maximum(usual, usual[known].mean() / 4)  # where the counts are clipped, hardly any is left
    # A spot that stays put has photon noise, of which the pixels beside its centre show only a share.
    usual += lit * np.maximum(beside - usual, 0) / SHARPEST
    return usual, usual * (shrunk_ratio(own / usual, quiet.sum(axis=0) - 1, known & ~lit) - 1) * known


# Columns and rows. `along` is the axis of an image along which they run: 1 for columns, and 2 for rows.


def _line_axes(image: np.ndarray) -> tuple[int, ...]:
    return (1, 2) if image.shape[1] > 1 else ()


def _as_columns(image: np.ndarray, along: int) -> np.ndarray:
    """Return the image as (pixel, 1, line), with the lines of all slices joined."""
    return np.moveaxis(image, 3 - along, 2).reshape(-1, 1, image.shape[3 - along])


def _lines_differ(image: np.ndarray, known: np.ndarray, along: int) -> bool:
    """Say whether lines lie above those beside them all along their length, or below: one, or many."""
    known = _as_columns(known, along)
    rough = roughness(_as_columns(image, along)) * known
    signs = np.sign(np.trunc(rough / ROUNDING))
    # The difference between the two halves of a line measures how much of their sum is chance.
    first, second = (half.sum(axis=0)[known.any(axis=0)] for half in np.array_split(signs, 2))
    squares = (first + second - np.mean(first + second)) ** 2 / (np.mean((first - second) ** 2) + 1)
    # A sum of n such squares has a variance of 2 n, or about 5 n since neighbouring lines are correlated.
    if max(np.sqrt(squares.max()), (squares - 1).sum() / np.sqrt(5 * len(squares))) <= _EVIDENCE:
        return False
    # A grid of spots passes that test too. But it is missing between its rows, which a pattern is nowhere:
    # there, taking away what the lines share makes the image rougher.
    profile = np.median(rough[known.any(axis=(1, 2))], axis=0) * known
    gains = (rough**2 - (rough - profile) ** 2).sum(axis=2)
    errors = 2 * np.sqrt((profile**2).sum(axis=2) * (rough**2).mean(axis=2))
    return bool(np.mean(gains < -_OUTLIER * errors) < _GAPS)


def _line_offsets(still: np.ndarray, known: np.ndarray, along: int) -> np.ndarray:
    """Return the offset of each line of the still image, shaped to broadcast."""
    doubt = _OUTLIER * (float(np.abs(still - smooth(still, _WIDTHS[0]))[known].mean()) + ROUNDING)
    detail, known = (
        _as_columns(still - robust_mean(still, _WIDTHS[-1], doubt), along),
        _as_columns(known, along),
    )
    seen = np.asarray(known.any(axis=0, keepdims=True))
    profile = np.nanmedian(np.where(known | ~seen, detail, np.nan), axis=0, keepdims=True)
    # A row of cells or of spots shows in the profile too, and is told from the pattern as in an image.
    # It must stand out twice as far, since a straight line of light across the image is unlikely.
    return np.moveaxis(_without_light(profile, 2 * local_deviation(profile, seen))[0], 2, 3 - along)


def _is_banded(stack: np.ndarray, known: np.ndarray, along: int) -> bool:
    """Say whether whole lines change together from frame to frame, in most of the first few."""
    middle = int(np.argmax(known.sum(axis=(1, 2))))
    changes = np.diff(stack[:6, middle, None], axis=0)
    return bool(np.mean([_lines_differ(change, known[middle, None], along) for change in changes]) > 0.5)


def _banding(
    read: Reader, frames: int, still: np.ndarray, known: np.ndarray, axes: list[int]
) -> tuple[np.ndarray, ...]:
    """Return what the lines along each of these axes add to the still image in each frame."""
    lengths = [np.maximum(known.sum(axis=along, keepdims=True, dtype=np.float32), 1) for along in axes]

    def of_run(run: slice) -> list[np.ndarray]:
        rest = read(run) - still
        rest -= smooth(rest, _WIDTHS[-2])
        doubt = np.array([_OUTLIER * 1.48 * np.median(np.abs(thinned(each[known], 5000))) for each in rest])
        doubt = doubt.astype(np.float32).reshape(-1, 1, 1, 1)
        lines = [np.zeros((), np.float32)] * len(axes)
        for _ in range(3):  # Huber's mean, so that the spots on a line have little say
            for index, along in enumerate(axes):
                step = (np.clip(rest, -doubt, doubt) * known).sum(axis=along + 1, keepdims=True) / lengths[
                    index
                ]
                lines[index] = lines[index] + step
                rest -= step
        return lines

    return tuple(
        np.concatenate(parts) for parts in zip(*map_batches(of_run, frames, still.size), strict=True)
    )
