"""Curves, seen as one set of points per frame."""

import numpy as np

from dpfw.core.curves import Curves
from dpfw.core.limits import require

MOST_PAIRS = 2_000_000


def lit_points_by_frame(curves: Curves) -> list[np.ndarray]:
    """Return for each frame the indices of its points whose mass is not 0."""
    lit = np.flatnonzero(curves.masses != 0)
    frames = curves.frame_of_point[lit]
    ends = np.cumsum(np.bincount(frames, minlength=curves.frames))
    return np.split(lit[np.argsort(frames, kind="stable")], ends[:-1])


def close_pairs(
    these: np.ndarray, those: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the two indices and the distance, each (pair,), of all points closer than `reach`."""
    from scipy.spatial import KDTree

    first, second = KDTree(these), KDTree(those)
    if len(these) * len(those) > MOST_PAIRS:
        require(
            first.count_neighbors(second, reach), MOST_PAIRS, "close pairs of points in one frame", "--truth"
        )
    pairs = first.sparse_distance_matrix(second, reach, output_type="ndarray")
    pairs = pairs[pairs["v"] < reach]
    return pairs["i"], pairs["j"], pairs["v"]
