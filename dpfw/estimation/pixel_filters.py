"""Filters that tell single pixels from light. They act along y and x, on float32 arrays (..., y, x)."""

import numpy as np

from dpfw.spots.filters import blur, matched_filter

ROUNDING = 1e-6  # levels: anything less is an error of single precision, and no noise
_NEIGHBOURHOOD = 800  # pixels over which the usual noise is averaged


def _as_frames(images: np.ndarray) -> np.ndarray:
    return images.reshape(-1, 1, *images.shape[-2:])


def smooth(images: np.ndarray, width: float) -> np.ndarray:
    """Average under a Gaussian of this width, in pixels."""
    return blur(_as_frames(images), np.full(3, width)).reshape(images.shape)


def spot_scores(images: np.ndarray, width: float) -> np.ndarray:
    """Return the z-score of a spot of this width at every pixel, if pixels have independent unit noise."""
    return matched_filter(_as_frames(images), np.full(3, width)).reshape(images.shape)


def robust_mean(images: np.ndarray, width: float, doubt: np.ndarray | float) -> np.ndarray:
    """Like `smooth`, with little say for pixels that are further than `doubt` from it (Cauchy's weights)."""
    mean = smooth(images, width)
    for _ in range(4):
        weight = 1 / (1 + ((images - mean) / doubt) ** 2)
        mean = smooth(weight * images, width) / smooth(weight, width)
    return mean


def lateral_axes(images: np.ndarray) -> list[int]:
    return [axis for axis in (-1, -2) if images.shape[axis] > 1]


def _beside(images: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the values before and after each pixel along an axis, mirrored at the edges."""
    margins = [(0, 0)] * images.ndim
    margins[axis] = (1, 1)
    padded = np.pad(images, margins, mode="reflect").swapaxes(0, axis)
    return padded[:-2].swapaxes(0, axis), padded[2:].swapaxes(0, axis)


def neighbours(images: np.ndarray) -> list[np.ndarray]:
    """Return the images of each pixel's four neighbours, or of two in one dimension."""
    return [side for axis in lateral_axes(images) for side in _beside(images, axis)]


def grown(mask: np.ndarray) -> np.ndarray:
    """Return the mask widened by a pixel, also diagonally."""
    for axis in lateral_axes(mask):
        mask = mask | np.logical_or(*_beside(mask, axis))
    return mask


def despiked(images: np.ndarray, slack: np.ndarray | float) -> np.ndarray:
    """Move every pixel to within `slack` of the median of itself and its neighbours."""
    first, *second = (_beside(images, axis) for axis in lateral_axes(images))
    low, high = np.minimum(*first), np.maximum(*first)
    for pair in second:  # the middle two of four
        low, high = np.maximum(low, np.minimum(*pair)), np.minimum(high, np.maximum(*pair))
        low, high = np.minimum(low, high), np.maximum(low, high)
    low -= slack
    high += slack
    return np.asarray(np.minimum(np.maximum(images, low, out=low), high, out=high))


def roughness(images: np.ndarray) -> np.ndarray:
    """Return fourth differences, which light hardly has. Independent noise keeps its standard deviation."""
    axes = lateral_axes(images)
    for axis in (axes[0], axes[-1]):
        images = np.add(*_beside(images, axis)) - 2 * images
    return np.asarray(images / np.float32(6 if len(axes) > 1 else 70**0.5))


def local_deviation(images: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return the local standard deviation from pixel to pixel, in one or more images shaped as `known`."""
    sizes = np.abs(roughness(images)).reshape(-1, *known.shape)
    width = _NEIGHBOURHOOD ** (1 / len(lateral_axes(known))) / (2 * np.pi**0.5)
    weight = known + np.float32(ROUNDING)
    support, deviation = smooth(weight, width), np.array(np.inf, np.float32)
    for _ in range(3):
        # Clipped at 2, so that spots and odd pixels have little say. A normal value's mean size is then 0.78.
        deviation = smooth(weight * np.minimum(sizes, 2 * deviation).mean(axis=0), width) / (0.78 * support)
    return np.asarray(np.maximum(deviation, ROUNDING))


def midmean(stack: np.ndarray, used: np.ndarray | None = None) -> np.ndarray:
    """Return the mean of the middle half of each pixel's values in (frame, z, y, x), or of those `used`."""
    if used is None:
        outer = (len(stack) + 1) // 4
        return np.asarray(np.sort(stack, axis=0)[outer : len(stack) - outer].mean(axis=0))
    count, ranked = used.sum(axis=0), np.sort(np.where(used, stack, np.float32(np.inf)), axis=0)
    outers, rank = (count + 1) // 4, np.arange(len(stack)).reshape(-1, 1, 1, 1)
    middle = (rank >= outers) & (rank < count - outers)
    return np.asarray(np.where(middle, ranked, 0).sum(axis=0) / (count - 2 * outers), np.float32)
