"""Group points into tracks, and tell each point what its track expects of it."""

from collections.abc import Callable

import numpy as np

from dpfw.spots.points import GONE, TRY, gathered, in_runs
from dpfw.tracking.movie import link_kernels
from dpfw.tracking.movie.link_kernels import MOST_RIVALS, STATE

_MEDIAN_WINDOW = 21  # frames; longer than most close passes


def relink(points: np.ndarray, clock: np.ndarray, models: np.ndarray, direction: int) -> None:
    """Set the track of each point of a table in raster order."""
    count, starts = len(points), np.searchsorted(points["frame"], np.arange(len(clock) + 1))
    rivals, worth = np.empty((count, MOST_RIVALS), np.int64), np.empty((count, MOST_RIVALS))
    states, prices, previous = np.empty(count, STATE), np.zeros(count), np.full(count, -1)
    link_kernels.link(points, starts, direction, clock, models, states, rivals, worth, prices, previous)


def track_order(points: np.ndarray) -> np.ndarray:
    """Return the order by track and then frame."""
    return np.argsort(points["track"] << 32 | points["frame"])


def by_tracks(function: Callable[[np.ndarray], None], points: np.ndarray, order: np.ndarray) -> None:
    """Call `function` on parts of `order` that hold whole tracks, on the thread pool."""
    in_runs(lambda run: function(order[run]), points["track"][order])


def _heads(points: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return a mask, in `order`, of each track's first point."""
    return np.diff(points["track"][order], prepend=-1) != 0


def running_quantiles(values: np.ndarray, points: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return (2, order) the median and upper decile of (point,) values, nearby in the same track."""
    heads = _heads(points, order)
    starts, track = np.flatnonzero(heads), np.cumsum(heads) - 1
    start, length = starts[track], np.diff(starts, append=len(order))[track]
    # Points share a window four at a time: the median changes slowly, and sorting is the cost.
    low = np.clip(
        (np.arange(len(order)) - start) // 4 * 4 + 2 - _MEDIAN_WINDOW // 2,
        0,
        np.maximum(length - _MEDIAN_WINDOW, 0),
    )
    fresh = np.diff(start + low, prepend=-1) != 0
    window = start[fresh, None] + (low[fresh, None] + np.arange(_MEDIAN_WINDOW)) % length[fresh, None]
    ranks = [_MEDIAN_WINDOW // 2, _MEDIAN_WINDOW * 9 // 10]
    return np.sort(values[order][window], axis=1)[:, ranks].T[:, np.cumsum(fresh) - 1]


def with_candidates(points: np.ndarray, order: np.ndarray, frames: int, extend: bool) -> np.ndarray:
    """Add a point to try in each frame of each gap and, with `extend`, one beyond each end."""
    frame, heads = points["frame"][order], _heads(points, order)
    tails = np.roll(heads, -1)
    after = np.where(tails, extend & (frame < frames - 1), np.roll(frame, -1) - frame - 1)
    before = np.flatnonzero(heads & (frame > 0) & extend)
    parents = np.repeat(np.arange(len(order)), after)
    result = gathered(points, np.r_[np.arange(len(points)), order[parents], order[before]])
    added = result[len(points) :]
    added["frame"] += np.r_[
        np.arange(len(parents)) - np.repeat(np.cumsum(after) - after, after) + 1, np.full(len(before), -1)
    ]
    added["task"], added["mass"], added["width"] = TRY, added["usual_mass"], added["usual_width"]
    return result


def anchor(points: np.ndarray, clock: np.ndarray, models: np.ndarray) -> None:
    """Pull each point towards where the rest of its track expects it, and put the candidates there."""
    by_tracks(
        lambda part: link_kernels.anchor(points, part, clock, models, np.empty(1, STATE)),
        points,
        track_order(points),
    )


def cut(
    points: np.ndarray, clock: np.ndarray, models: np.ndarray, margin: float, leniency: float
) -> np.ndarray:
    """Cut the tracks down to the stretches that beat chance by `margin`, and return their order."""
    order = track_order(points)
    order = order[(points["task"] != GONE)[order]]

    def cut_part(part: np.ndarray) -> None:
        link_kernels.cut(
            points, part, clock, models, np.empty(1, STATE), margin, leniency, np.empty((len(part), 2), bool)
        )

    by_tracks(cut_part, points, order)
    return order[points["track"][order] >= 0]
