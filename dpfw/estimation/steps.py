"""How far spots move from one frame to the next, before any of them is linked."""

import math

import numpy as np

from dpfw.spots.points import close_pairs
from dpfw.spots.table import Spots

LEAST_STEP = 0.05  # pixels
_UPPER_QUINTILE = {1: 1.28, 2: 1.79}  # of the length of a standard normal vector


def typical_step(points: Spots, frames: np.ndarray, extent: np.ndarray, widths: np.ndarray) -> float | None:
    """Return the root mean square step along one axis, or None if these points do not recur.

    A point's nearest neighbour in the next frame is either its own source or there by chance, and
    the density of points says how near chance comes.
    """
    dim = 1 + int(extent[1] > 1)
    frame, position = frames[points.frame], points.positions
    followed = np.isin(frame + 1, frames)
    if followed.sum() < 3:
        return None
    radius = min(max(8 * widths[0], 20.0), float(extent[:2].max()))
    first, second = close_pairs(frame, position[:, :2], 1, radius)
    alike = np.abs(position[first, 2] - position[second, 2]) < 4 * widths[2]
    nearest = np.full(len(points), np.inf)
    np.minimum.at(
        nearest, first[alike], np.hypot(*(position[first[alike], :2] - position[second[alike], :2]).T)
    )
    distance = np.sort(nearest[np.isfinite(nearest)])
    found = np.arange(1, len(distance) + 1) / followed.sum()
    density = len(points) / len(frames) / extent[:2].prod() * min(1, 8 * widths[2] / extent[2])
    chance = -np.expm1(-density * (2 * distance if dim == 1 else np.pi * distance**2))
    if len(distance) < 3 or (found - chance).max() < min(1.5 / np.sqrt(followed.sum()), 0.5):
        return None
    within = (distance <= 1.3 * distance[np.argmax(found - chance)]) & (chance < 0.99)
    own = 1 - (1 - found[within]) / (1 - chance[within])
    variance = (distance[np.argmax(own >= 0.8 * own.max())] / _UPPER_QUINTILE[dim]) ** 2
    error = 2 * np.median(points.variances[:, 0])
    return math.sqrt(max(variance - error, variance / 4, LEAST_STEP**2))
