"""Each pixel's own offset and noise, learnt from its history. docs/camera.md states the model.

    level(frame, pixel) = light(frame, pixel) + offset(pixel) + noise
    variance of the noise = what the light and the camera give every pixel + excess(pixel)

Light has passed the optics, so neighbouring pixels share it. What a pixel keeps to itself through the whole
movie belongs to the camera. Images are (z, y, x), and all values are in the levels of `Footage`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dpfw.estimation.defects import SHARPEST
from dpfw.spots.batches import map_batches, thinned
from dpfw.spots.filters import blur, matched_filter

_EVIDENCE = 8.0  # z-score at which the two halves of a movie agree on a pattern
_STANDS_OUT = 4.5  # z-score at which something in an image is light, and not the pattern or noise
_OUTLIER = 2.0  # standard deviations by which one pixel alone can count towards such light
_NARROW = 0.8  # pixels: the width at which single spots are looked for
_OCTAVES = _NARROW * 2.0 ** np.arange(6)  # pixels: the widths at which light is told from the pattern
_SURROUNDINGS = 3.0  # how many times wider than a spot the background around it is averaged
_PEAKED = 4.0  # the most by which a spot's brightest pixel exceeds those beside it, as a factor
_NEIGHBOURHOOD = 800  # pixels over which the usual noise is averaged

_FRAMES = (16, 64)  # the frames that are sampled: as many as hold
_SAMPLED_PIXELS = 16_000_000  # this many pixels, within those limits
_TRIAL_PIXELS = 20_000  # of a frame, in which a pattern is looked for before all of it is calibrated
_LEAST_FRAMES = (3, 8)  # for an offset, and for a variance
_SQUARES_VARIANCE = 5  # of a squared z-score of roughness in a sum: 2, and more since neighbours are correlated
_ROUNDING = 1e-6  # levels: less is no noise, but an error of single precision

Box = tuple[slice, slice, slice]


@dataclass(frozen=True, eq=False)
class Camera:
    """What sets single pixels apart. Each is a float32 image, or None if the movie shows no sign of it.

    Attributes:
        offset: what a pixel adds to every frame, in levels.
        excess_variance: by how much its variance exceeds that of the pixels around it, in levels².
        noise_ratio: its standard deviation over theirs, 1 or more.
    """

    offset: np.ndarray | None = None
    excess_variance: np.ndarray | None = None
    noise_ratio: np.ndarray | None = None
    banding: tuple[np.ndarray, ...] = ()

    def correct(self, stack: np.ndarray, frames: np.ndarray | slice) -> None:
        """Take all offsets out of these frames' levels (frame, z, y, x), in place."""
        if self.offset is not None:
            stack -= self.offset
        for lines in self.banding:
            stack -= lines[frames]

    def evened(self, stack: np.ndarray) -> np.ndarray:
        """Pull noisy pixels of (frame, z, y, x) towards their neighbours until all are about as noisy."""
        if self.noise_ratio is None:
            return stack
        weight = self.noise_ratio**-2
        beside = sum(_neighbours(stack * weight)) / sum(_neighbours(weight))
        return np.asarray(beside + (stack - beside) / self.noise_ratio, np.float32)


def calibrate(
    levels: Callable[[np.ndarray], np.ndarray], live: np.ndarray, movie_shape: tuple[int, ...], missing: np.ndarray | None
) -> Camera:
    """Learn the camera from a sample of the `live` frames, which `levels` reads as (frame, z, y, x).

    `missing` masks the pixels of the whole movie that were not measured.
    """
    length, *shape = movie_shape
    if len(live) < _LEAST_FRAMES[0] or shape[2] < 8 or 1 < shape[1] < 8:
        return Camera()
    # Frames that lie far apart, so that sources have had time to move on.
    count = min(len(live), int(np.clip(_SAMPLED_PIXELS // np.prod(shape), *_FRAMES)))
    frames = live[np.linspace(0, len(live) - 1, count).round().astype(int)]
    known = np.ones(shape, bool) if missing is None else missing[frames].mean(axis=0) < 0.25
    if not known.any():
        return Camera()
    box = _trial_box(known)
    trial = np.concatenate([levels(frame)[:, *box] for frame in frames[:, None]])
    camera = Camera(banding=_banding(levels, length, frames, known, _banded_axes(trial, known[box])))
    if camera.banding:
        camera.correct(stack := levels(frames), frames)
        return replace(_learn(stack, known), banding=camera.banding)
    camera = _learn(trial, known[box])
    if known[box].size == known.size or (camera.offset is None and camera.excess_variance is None):
        return camera
    return _learn(levels(frames), known)


def _banded_axes(stack: np.ndarray, known: np.ndarray) -> list[int]:
    """Return 1 if whole columns of these frames change together from one to the next, and 2 if rows do."""
    changes = np.diff(stack[:5], axis=0)
    return [along for along in _line_axes(known) if np.mean([_lines_differ(each[len(each) // 2][None], known[len(each) // 2][None], along) for each in changes]) > 0.5]


def _banding(levels, length, frames, known, axes) -> tuple[np.ndarray, ...]:
    """Return for each of the axes what the lines along it share in each frame, shaped to broadcast."""
    if not axes:
        return ()
    still = _midmean(levels(frames))

    def of_run(run: slice) -> list[np.ndarray]:
        change = levels(run) - still
        change -= _smooth(change, _OCTAVES[-1])
        limit = _OUTLIER * 1.48 * np.median(np.abs(change[:, known]), axis=1).reshape(-1, 1, 1, 1)
        lines = [np.zeros_like(change[:, :, :1, :1])] * len(axes)
        for _ in range(3):  # Huber's mean, so that the spots on a line have little say
            for index, along in enumerate(axes):
                clipped = np.clip(change - sum(lines), -limit, limit) * known
                lines[index] = lines[index] + clipped.sum(axis=along + 1, keepdims=True) / np.maximum(known.sum(axis=along, keepdims=True), 1).astype(np.float32)
        return lines

    return tuple(np.concatenate(parts) for parts in zip(*map_batches(of_run, length, known.size), strict=True))


def _line_axes(image: np.ndarray) -> tuple[int, ...]:
    return (1, 2) if image.shape[1] > 1 else ()


def _trial_box(known: np.ndarray) -> Box:
    """Return a part of the image around the middle of its known pixels, or all of a small one."""
    depth = min(len(known), 4)
    height = min(known.shape[1], int(np.sqrt(_TRIAL_PIXELS / depth)))
    box = []
    for axis, side in enumerate((depth, height, _TRIAL_PIXELS // (depth * height))):
        used = np.flatnonzero(known.any(axis=tuple({0, 1, 2} - {axis})))
        start = max(min(used[len(used) // 2] - side // 2, known.shape[axis] - side), 0)
        box.append(slice(start, start + side))
        known = known[(slice(None),) * axis + (box[-1],)]
    return box[0], box[1], box[2]


def _learn(stack: np.ndarray, known: np.ndarray) -> Camera:
    """Calibrate from frames (frame, z, y, x), which are overwritten."""
    # Flicker and bleaching are taken out, or they would count as every pixel's noise.
    stack -= _smooth(_despiked(stack - _midmean(stack), 0.0), _OCTAVES[3])
    half = len(stack) // 2
    still, early, late = (_midmean(part) for part in (stack, stack[:half], stack[half:]))
    change = np.subtract(stack, still, out=stack)
    deviation = _local_deviation(_roughness(change[:: 1 + len(change) // 8]), known)
    quiet = _quiet_frames(change, deviation, known)
    shift = _midmean(change, quiet)
    still += shift
    change -= shift
    offset = np.zeros_like(still)
    for along in _line_axes(still):
        if _lines_differ(still, known, along):
            offset += _line_offsets(still - offset, known, along)
    pattern, lit = _without_light(still - offset, known)
    usual, excess = _variances(change, quiet, deviation, lit, known)
    if _halves_agree(early, late, known & ~_grown(lit)):
        # The midmean of n normal values has 1.2 times the variance of their mean.
        offset += _shrunk(pattern, 1.2 * (usual + excess) / quiet.sum(axis=0), known & ~lit)
    return Camera(
        (offset * known).astype(np.float32) if offset.any() else None,
        excess.astype(np.float32) if excess.any() else None,
        np.sqrt(1 + excess / usual).astype(np.float32) if excess.any() else None,
    )


def _quiet_frames(change: np.ndarray, deviation: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return a mask (frame, z, y, x) of the frames in which no moving source lights a pixel. Each has one."""
    scores = _filtered(matched_filter, _despiked(change, deviation) / deviation, _OCTAVES[1])
    sample = thinned(scores[:, known], 50_000)
    # Sources add light, so a slow one that is there in most frames is missing from the dimmest.
    # Where they are dark on the whole, it is the other way round.
    scores *= np.sign(np.mean(sample**3) or 1) / max(1.48 * np.median(np.abs(sample)), _ROUNDING)
    rank = max(1, len(scores) // 8)
    scores -= np.sort(scores, axis=0)[rank]
    return np.asarray(np.abs(scores - 1) < QQ)

import os
QQ,SH,WW=eval(os.environ.get('Q','2,1,2'))
def _without_light(still: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the still image less its background and spots, and a mask of the narrow spots."""
    deviation = _local_deviation(_roughness(still), known)
    # Narrow spots are cut out whole, and first, so that they do not show at the wider sizes.
    plain = _despiked(_despiked(still, _OUTLIER * deviation), _OUTLIER * deviation)
    background = _background(plain, _SURROUNDINGS * _NARROW, deviation)
    scores = np.abs(_filtered(matched_filter, (plain - background) / deviation, _NARROW))
    beside = _despiked(still, 0.0)
    cores = (scores > _STANDS_OUT) & (np.abs(beside - background) > _OUTLIER * deviation)
    lit = cores | np.any(_neighbours(cores), axis=0)
    smooth = np.where(lit, background, plain)
    pattern, dim = np.where(lit, background, still), len(_lateral_axes(still))
    # Of what is left, each octave of sizes is light where it is stronger than the pattern would make it.
    blurred = [_smooth(smooth, width) for width in _OCTAVES]
    strength = 0
    for width, finer, coarser in zip(_OCTAVES, blurred, blurred[1:], strict=False):
        band = finer - coarser
        # The variance that independent pixels give this difference of two Gaussians.
        expected = deviation**2 * (np.pi * width**2) ** (-dim / 2) * (4 ** (-dim / 2) + 16 ** (-dim / 2) - 2 * 10 ** (-dim / 2))
        strength = np.maximum(SH*strength, _smooth(band**2, WW * width) / (_OUTLIER**2 * expected))
        pattern -= band * (1 - np.maximum(strength, 1) ** -2)
    # On a spot, only what is sharper than the optics allow can be told from it.
    sharp = SHARPEST * np.abs(still - background) > np.abs(beside - background)
    return np.where(lit, sharp * (still - beside), pattern - blurred[-1]), lit


def _background(image: np.ndarray, width: float, deviation: np.ndarray) -> np.ndarray:
    """Return a local average in which pixels far from it have little say (Cauchy's weights)."""
    background = _smooth(image, width)
    for _ in range(4):
        weight = 1 / (1 + ((image - background) / (_OUTLIER * deviation)) ** 2)
        background = _smooth(weight * image, width) / _smooth(weight, width)
    return background


def _as_columns(image: np.ndarray, along: int) -> np.ndarray:
    """Return (1, pixel, line) the lines of an image that run along this axis, with all slices joined."""
    return np.moveaxis(image, 3 - along, 2).reshape(1, -1, image.shape[3 - along])


def _lines_differ(image: np.ndarray, known: np.ndarray, along: int) -> bool:
    """Say whether the columns (`along` 1) or rows (2) of an image have offsets of their own."""
    image, known = _as_columns(image, along), _as_columns(known, along)
    # A sign test for each line: does it lie above the lines beside it all along its length, or below?
    signs = np.sign(_roughness(image.swapaxes(0, 1))[:, 0].round(6)) * known[0]
    # Its two halves are compared, which measures how much of that is chance.
    first, second = (half.sum(axis=0)[known[0].any(axis=0)] for half in np.array_split(signs, 2))
    squares = (first + second - np.mean(first + second)) ** 2 / (np.mean((first - second) ** 2) + 1)
    return bool(max(squares.max() ** 0.5, (squares - 1).sum() / (_SQUARES_VARIANCE * len(squares)) ** 0.5) > _EVIDENCE)


def _line_offsets(still: np.ndarray, known: np.ndarray, along: int) -> np.ndarray:
    """Return what each column (`along` 1) or row (2) of the still image shares, shaped to broadcast."""
    image, known = _as_columns(still, along), _as_columns(known, along)
    deviation = _local_deviation(_roughness(image.swapaxes(0, 1)), known)
    detail = image - _background(image, _OCTAVES[-1], deviation)
    seen = known.any(axis=1, keepdims=True)
    profile = np.nanmedian(np.where(known | ~seen, detail, np.nan), axis=1, keepdims=True)
    # Rows of cells or of spots show in the profile too.
    return np.moveaxis(_without_light(profile, seen)[0], 2, 3 - along)


def _variances(change: np.ndarray, quiet: np.ndarray, deviation: np.ndarray, lit: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the usual variance around each pixel and its own excess, from frames less the still image."""
    half = len(change) // 2
    if len(change) < _LEAST_FRAMES[1]:
        return deviation**2, np.zeros_like(deviation)
    squares = change**2 * quiet

    def variance(frames: slice) -> np.ndarray:
        # A single event is no habit of the pixel's, so the largest square counts as the second largest.
        ranked = np.sort(squares[frames], axis=0)
        total = ranked[:-1].sum(axis=0) + ranked[-2]
        return np.asarray((total + deviation**2) / (quiet[frames].sum(axis=0) + 1), np.float32)

    early, late = (np.log(variance(frames)) for frames in (slice(half), slice(half, None)))
    if not _halves_agree(early, late, known & ~_grown(lit)):
        return deviation**2, np.zeros_like(deviation)
    own = variance(slice(None))
    beside = _despiked(own, 0.0)
    usual = np.exp(_background(np.log(beside), _SURROUNDINGS * _NARROW, np.float32(0.25)))
    usual = np.maximum(usual, usual[known].mean() / 4)  # where the counts are clipped, hardly any is left
    # A spot that stays put has photon noise, of which the pixels beside its centre show a share.
    usual += _PEAKED * lit * np.maximum(beside - usual, 0)
    ratio, freedom = own / usual, np.maximum(quiet.sum(axis=0) - 1, 0)
    ladder = _ladder(1.0, float(ratio.max()))
    excess = _posterior_mean(ratio, freedom, np.ones_like(ratio), ladder, known, lambda base, extra: base / (base + extra))
    return usual, usual * np.maximum(1 / excess - 1, 0) * known


# Empirical Bayes


def _halves_agree(early: np.ndarray, late: np.ndarray, used: np.ndarray) -> bool:
    """Say whether two independent images are rough in the same way, at the `used` pixels.

    This is a sign test, so it holds for noise of any distribution. It is tried on the largest products
    first, since only a few pixels may be odd.
    """
    products = (_roughness(early) * _roughness(late))[used]
    products = products[np.abs(products) > _ROUNDING**2]
    agreeing = np.cumsum(np.sign(products[np.argsort(-np.abs(products))]))
    z = (agreeing / np.sqrt(1 + np.arange(len(agreeing)))).max(initial=0)
    DEBUG.append(round(float(z),1))
    return bool(z > _EVIDENCE)
DEBUG=[]

def _ladder(least: float, most: float) -> np.ndarray:
    """Return 0, and variances that double from a quarter of `least` until they pass `most`."""
    return np.r_[0, least * 2.0 ** np.arange(-2, np.log2(max(most / least, 1)) + 1)]


def _shrunk(values: np.ndarray, errors: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return the posterior means of quantities around 0, measured with the variances `errors`."""
    ladder = _ladder(float(np.median(errors[used])), float(np.max(values**2)))
    return values * _posterior_mean(values**2, np.ones_like(values), errors, ladder, used, lambda base, extra: extra / (base + extra))


def _posterior_mean(squares, freedom, base, ladder, used, of):
    def likelihoods(squares, freedom, base):
        variances = base + ladder[:, None].astype(np.float32)
        logs = -freedom / 2 * (np.log(variances) + squares / variances)
        return np.exp(logs - logs.max(axis=0)) + 1e-30

    columns = [np.asarray(each, np.float32) for each in (squares, freedom, base)]
    sample = likelihoods(*(thinned(each[used], 20_000) for each in columns))
    prior = np.full(len(ladder), 1 / len(ladder), np.float32)
    for _ in range(50):
        prior *= sample @ (1 / (prior @ sample)) / sample.shape[1]
        prior += 1e-6
    chances = prior[:, None] * likelihoods(*(each.ravel() for each in columns))
    return ((chances * of(columns[2].ravel(), ladder[:, None])).sum(axis=0) / chances.sum(axis=0)).reshape(squares.shape)


# Filters along y and x, on images with any leading axes


def _filtered(function: Callable[[np.ndarray, np.ndarray], np.ndarray], images: np.ndarray, width: float) -> np.ndarray:
    return function(images.reshape(-1, 1, *images.shape[-2:]), np.full(3, width)).reshape(images.shape)


def _smooth(images: np.ndarray, width: float) -> np.ndarray:
    return _filtered(blur, images, width)


def _beside(images: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the values before and after each pixel along axis −1 or −2, mirrored at the edges."""
    widths = [(0, 0)] * images.ndim
    widths[axis] = (1, 1)
    padded, tail = np.pad(images, widths, mode="reflect"), (slice(None),) * (-1 - axis)
    return padded[..., :-2, *tail], padded[..., 2:, *tail]


def _lateral_axes(images: np.ndarray) -> list[int]:
    return [axis for axis in (-1, -2) if images.shape[axis] > 1]


def _neighbours(images: np.ndarray) -> list[np.ndarray]:
    return [side for axis in _lateral_axes(images) for side in _beside(images, axis)]


def _grown(mask: np.ndarray) -> np.ndarray:
    for axis in _lateral_axes(mask):
        mask = mask | np.logical_or(*_beside(mask, axis))
    return mask


def _despiked(images: np.ndarray, slack: np.ndarray | float) -> np.ndarray:
    """Return images in which no pixel is further than `slack` from the median of itself and its neighbours."""
    pairs = [_beside(images, axis) for axis in _lateral_axes(images)]
    low, high = np.minimum(*pairs[0]), np.maximum(*pairs[0])
    if len(pairs) > 1:  # the middle two of four
        low, high = np.maximum(low, np.minimum(*pairs[1])), np.minimum(high, np.maximum(*pairs[1]))
        low, high = np.minimum(low, high), np.maximum(low, high)
    return np.asarray(np.minimum(np.maximum(images, low - slack), high + slack))


def _roughness(images: np.ndarray) -> np.ndarray:
    """Return fourth differences, which light hardly has. Independent noise keeps its standard deviation."""
    axes = _lateral_axes(images)
    for axis in (axes * 2)[:2]:
        images = np.add(*_beside(images, axis)) - 2 * images
    return images / np.float32(6 if len(axes) > 1 else 70**0.5)


def _local_deviation(roughness: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the image of the standard deviation around each pixel, from one or more images of roughness."""
    size = np.abs(roughness).reshape(-1, *known.shape)
    width = _NEIGHBOURHOOD ** (1 / len(_lateral_axes(known))) / (2 * np.sqrt(np.pi))
    weight = known + np.float32(_ROUNDING)
    support, deviation = _smooth(weight, width), np.float32(np.inf)
    for _ in range(3):  # clipped, so that spots and odd pixels have little say
        clipped = np.minimum(size, _OUTLIER * deviation).mean(axis=0)
        deviation = _smooth(weight * clipped, width) / support / np.float32(0.78)
    return np.maximum(deviation, _ROUNDING)


def _midmean(stack: np.ndarray, used: np.ndarray | None = None) -> np.ndarray:
    """Return the mean of the middle half of each pixel's values, or of its `used` values."""
    count = len(stack) if used is None else used.sum(axis=0)
    ranked = np.sort(stack if used is None else np.where(used, stack, np.inf), axis=0)
    outer, rank = (count + 1) // 4, np.arange(len(stack)).reshape(-1, 1, 1, 1)
    middle = (rank >= outer) & (rank < count - outer)
    return np.asarray(ranked.sum(axis=0, where=middle) / (count - 2 * outer), np.float32)
