"""Group points into tracks, and tell each point what its track expects of it."""

import numpy as np

from dpfw.movie.link_kernels import DARK_FRAME, MOST_RIVALS, STATE, best_stretches, forecast, link
from dpfw.movie.points import TRY, joined
from dpfw.threads import parallel_map

_MEDIAN_WINDOW = 21  # frames; longer than most close passes


def assess(points: np.ndarray) -> None:
    """Set how far each point's own frame can be trusted about its position."""
    lit = np.clip(points["seen_mass"] / (points["mass"] + 1e-30), 0, 1) * (1.05 - points["crowding"])
    points["error"] = 1 / (points["precision"] * lit[:, None] + (3 * points["width"]) ** -2)
    offset = points["seen_position"] - points["position"]
    points["seen_position"] = points["position"] + np.clip(offset, -points["width"], points["width"])


def relink(points: np.ndarray, clock: np.ndarray, models: np.ndarray, direction: int) -> None:
    """Set the track of each point of a table in raster order."""
    count, starts = len(points), np.searchsorted(points["frame"], np.arange(len(clock) + 1))
    rivals, worth = np.empty((count, MOST_RIVALS), np.int64), np.empty((count, MOST_RIVALS))
    link(
        points,
        starts,
        direction,
        clock,
        models,
        np.empty(count, STATE),
        rivals,
        worth,
        np.zeros(count),
        np.full(count, -1),
    )


def track_order(points: np.ndarray) -> np.ndarray:
    """Return the order by track and then frame."""
    return np.argsort(points["track"] * (points["frame"].max(initial=0) + 1) + points["frame"])


def _heads(points: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return a mask, in `order`, of each track's first point."""
    return np.diff(points["track"][order], prepend=-1) != 0


def running_median(values: np.ndarray, points: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Return the median of (point,) values over the nearby points of the same track."""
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
    medians = np.empty(len(order))
    medians[order] = np.sort(values[order][window], axis=1)[:, _MEDIAN_WINDOW // 2][np.cumsum(fresh) - 1]
    return medians


def with_candidates(points: np.ndarray, order: np.ndarray, frames: int, extend: bool) -> np.ndarray:
    """Add a point to try in each frame of each gap and, with `extend`, one beyond each end."""
    frame, heads = points["frame"][order], _heads(points, order)
    tails = np.roll(heads, -1)
    after = np.where(tails, extend & (frame < frames - 1), np.roll(frame, -1) - frame - 1)
    before = np.flatnonzero(heads & (frame > 0) & extend)
    parents = np.repeat(np.arange(len(order)), after)
    added = np.take(points, order[np.r_[parents, before]])
    added["frame"] += np.r_[
        np.arange(len(parents)) - np.repeat(np.cumsum(after) - after, after) + 1, np.full(len(before), -1)
    ]
    added["task"], added["mass"], added["width"] = TRY, added["usual_mass"], added["usual_width"]
    added["mass_precision"] = 0
    return joined(points, added)


def _forecast(points: np.ndarray, order: np.ndarray, clock: np.ndarray, models: np.ndarray) -> np.ndarray:
    result = np.zeros((3, len(points), 3))
    forecast(points, np.ascontiguousarray(order), clock, models, np.empty(1, STATE), result)
    return result


def anchor(
    points: np.ndarray, order: np.ndarray, clock: np.ndarray, models: np.ndarray, extent: np.ndarray
) -> None:
    """Pull each point towards where the rest of its track expects it, and put the candidates there."""
    past, future = parallel_map(lambda way: _forecast(points, way, clock, models), (order, order[::-1]))
    least = 1e-3 * points["width"] ** -2
    points["pull"] = past[1] + future[1] + least
    points["anchor"] = (past[0] * past[1] + future[0] * future[1] + points["position"] * least) / points[
        "pull"
    ]
    new = np.flatnonzero(points["task"] == TRY)
    points["position"][new] = np.clip(points["anchor"][new], -0.5, extent - 0.5)


def supported_tracks(points: np.ndarray, clock: np.ndarray, models: np.ndarray, margin: float) -> np.ndarray:
    """Return (point,) the tracks cut down to their stretches that beat chance by `margin`; −1 elsewhere.

    A stretch scores the log-likelihood ratio of the frames with it against those without,
    with its positions integrated out.
    """
    model, order = models[0], track_order(points)
    dim = model["dim"]
    # Take the pull back out of the evidence: the filter below prices each step once.
    position, error = points["position"][:, :dim], points["error"][:, :dim]
    freed = points["pull"][:, :dim] * (position - points["anchor"][:, :dim]) ** 2
    freed += (position - points["seen_position"][:, :dim]) ** 2 / error + np.log(2 * np.pi * error)
    # No single frame may outweigh the margin many times over, so that sums stay exact.
    evidence = np.minimum(points["evidence"] + freed.sum(axis=1) / 2, 1e3)[order]
    gap = np.diff(points["frame"][order], prepend=0) - 1
    odds = _forecast(points, order, clock, models)[2, order, 0] - (gap > 0) * (
        model["blink"] + DARK_FRAME * (gap - 1)
    )
    continuing = np.where(_heads(points, order), -1e9, evidence + odds)
    labels, tracks = np.empty(len(order), np.int64), np.empty(len(order), np.int64)
    best_stretches(
        evidence - model["birth"] - model["death"] - margin,
        continuing,
        np.empty((len(order), 2), bool),
        labels,
    )
    tracks[order] = labels
    return tracks
