"""Find the pixels of a movie (frame, z, y, x) that the camera or earlier processing made up."""

import numpy as np

from dpfw.spots.batches import map_batches, thinned

_SAMPLED_FRAMES = 32
_SAMPLED_PIXELS = 4_000_000
SHARPEST = 0.15  # a spot of width 0.45 pixels or more gives its four neighbours over this share of its peak
_HOT, _STRUCK = 6.0, 8.0  # standard deviations by which a pixel must stand out: in the mean, and in a frame
_RARE = 0.01  # defects are no more than this share of the pixels


def _sample(counts: np.ndarray, live: np.ndarray) -> np.ndarray:
    most = int(np.clip(_SAMPLED_PIXELS // counts[0].size, 2, _SAMPLED_FRAMES))
    return counts[live[:: -(-len(live) // most)]]


def padding(counts: np.ndarray, live: np.ndarray, lowest: float) -> np.ndarray | None:
    """Return a mask of the pixels that registration or a mask has filled with the lowest value or 0."""
    if _is_filler(counts, live, lowest):
        return counts == lowest
    if lowest >= 0:
        return None
    # Where a background was subtracted first, noise reaches 0 too, but not in every frame.
    still = ~_sample(counts, live).any(axis=0)
    marked = np.where(still, -np.inf, counts[live[:1]])
    if len(live) < 4 or not _is_filler(marked, np.zeros(1, np.int64), -np.inf):
        return None
    return still & (counts == 0)


def _is_filler(counts: np.ndarray, live: np.ndarray, value: float) -> bool:
    """Say whether the lowest value is a filler.

    A filler forms solid regions beside noise that hardly ever reaches it. A background that is
    clipped or truly dark frays at its edges.
    """
    sample = counts[live[[0, len(live) // 2, -1]]]
    filler = sample == value
    solid = np.zeros_like(filler)
    for axis in _lateral_axes(sample):
        solid |= filler & np.roll(filler, 1, axis) & np.roll(filler, -1, axis)
    for axis in _lateral_axes(sample):  # the corners of a slanted or round edge
        solid |= filler & (np.roll(solid, 1, axis) | np.roll(solid, -1, axis)) & (sample.shape[2] > 1)
    others = filler.size - np.count_nonzero(filler)
    if np.count_nonzero(solid) < min(sample.shape[2:]) + 2 or (filler & ~solid).sum() >= _RARE * others:
        return False
    hollows = (sample < np.roll(sample, 1, 3)) & (sample < np.roll(sample, -1, 3))
    return bool(np.count_nonzero(hollows) > 0.15 * others)


def _lateral_axes(stack: np.ndarray) -> list[int]:
    return [axis for axis in (2, 3) if stack.shape[axis] > 1]


def _around(stack: np.ndarray, pixels: np.ndarray, distance: int) -> np.ndarray:
    """Return (neighbour, pixel) the values this far along x and y from flat indices, mirrored at edges."""
    values = []
    for axis in _lateral_axes(stack):
        size, stride = stack.shape[axis], int(np.prod(stack.shape[axis + 1 :]))
        place = pixels // stride % size
        for step in (-distance, distance):
            inside = (place + step >= 0) & (place + step < size)
            values.append(stack.ravel()[pixels + np.where(inside, step, -step) * stride])
    return np.array(values, np.float64)


def _spikes(stack: np.ndarray, pixels: np.ndarray, least: float) -> np.ndarray:
    """Return those of the flat indices that stand out by `least`, and more sharply than a spot can."""
    value, near, far = stack.ravel()[pixels], _around(stack, pixels, 1), _around(stack, pixels, 2)
    beside = np.median(near, axis=0)
    rise = value - beside
    # It may have one bad neighbour, but two make an edge or a line.
    alone = (np.sign(rise) * (value - near) > np.abs(rise) / 2).mean(axis=0) >= 0.75
    shoulder = np.sign(rise) * (beside - np.median(far, axis=0))
    return pixels[(np.abs(rise) > least) & alone & (shoulder < SHARPEST * np.abs(rise))]


def _steady_spikes(stack: np.ndarray, least: float) -> np.ndarray:
    """Return the flat indices of the pixels that are spikes in most of these frames."""
    mean = stack.mean(axis=0, keepdims=True, dtype=np.float64)
    steps = np.abs(np.diff(mean, axis=3, append=mean[..., -2:-1]))
    least = max(least, _HOT * float(np.quantile(np.nan_to_num(thinned(steps, 30_000)), 0.68)))
    pixels = _spikes(mean, np.flatnonzero(np.fmax(steps, np.roll(steps, 1, 3)) > least / 2), least)
    every = np.arange(len(stack))[:, None] * mean.size + pixels
    rises = stack.ravel()[every] - np.median(_around(stack, every, 1), axis=0)
    usual = np.median(rises, axis=0)
    return pixels[np.abs(usual) > np.maximum(3.5 * np.median(np.abs(rises - usual), axis=0), least / 2)]


def spikes(counts: np.ndarray, live: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the flat indices of hot or dead pixels in a frame, and of single strikes in the movie."""
    nothing = np.zeros(0, np.int64)
    if len(live) < 2 or counts.shape[3] < 5 or 1 < counts.shape[2] < 5:
        return nothing, nothing
    sample = _sample(counts, live)
    # Noise is measured on the change between frames, in which no hot pixel shows.
    size = counts[0].size
    few = np.arange(size, sample.size, sample.size // 30_000 | 1)
    now, before = (sample.ravel()[at] - _around(sample, at, 1).mean(axis=0) for at in (few, few - size))
    rises = np.abs(now - before) / np.sqrt(2)
    if not (rises > 0).any():
        return nothing, nothing
    # The upper quantile keeps single photons on a dark background from counting as defects.
    noise, extreme = np.nanquantile(rises, [0.68, 0.998])
    hot = _steady_spikes(sample, max(2 * noise, extreme / 4))
    high, least = np.nanquantile(thinned(sample, 50_000), 0.995), max(_STRUCK * noise, 5 * extreme)

    def strikes(run: slice) -> np.ndarray:
        return _spikes(counts[run], np.flatnonzero(counts[run] > high), least) + run.start * size

    def risen(distance: int, pixels: np.ndarray) -> np.ndarray:
        """Return by how much the pixels this far around exceed their usual values, which hold any offset."""
        history = np.arange(len(sample))[:, None] * size + pixels % size
        usual = np.quantile(_around(sample, history, distance), 0.5, axis=1, method="lower")
        return np.asarray(np.median(_around(counts, pixels, distance) - usual, axis=0))

    struck = np.concatenate(map_batches(strikes, len(counts), size // 4 + 1))
    struck = struck[np.abs(risen(0, struck)) > least]
    # If most of them lift their neighbours too, however little, they are the spots of very sharp optics.
    if np.count_nonzero(risen(1, struck) - risen(2, struck) > 2 * noise) > len(struck) / 2:
        struck = nothing
    hot = hot if len(hot) <= max(_RARE * size, 1) else nothing
    return hot, struck[~np.isin(struck % size, hot)]


def repaired(counts: np.ndarray, hot: np.ndarray, struck: np.ndarray) -> np.ndarray:
    """Return a copy in which each of these pixels has the middle value of its neighbours."""
    result = counts.copy()
    pixels = np.r_[(np.arange(len(counts))[:, None] * counts[0].size + hot).ravel(), struck]
    near = np.sort(_around(counts, pixels, 1), axis=0)
    # One neighbour's own value, in turn from either side of the median: a mean would need rounding.
    result.ravel()[pixels] = near[(len(near) - pixels % 2) // 2, np.arange(len(pixels))]
    return result
