"""Spots that are worth a fit: from peaks, from the solver's curves, and from what tracks lack."""

import numpy as np

from dpfw.core import tuning
from dpfw.core.curves import Curves
from dpfw.core.progress import working_on
from dpfw.estimation.pixels import Likelihood
from dpfw.estimation.survey import plain_spots
from dpfw.spots.frames import Frames
from dpfw.spots.points import close_pairs
from dpfw.spots.table import LIGHT, Spots, mass_per_light, widths
from dpfw.tracking.movie.appearance import Appearance
from dpfw.tracking.movie.appearance_kernels import CENTRE
from dpfw.tracking.movie.flow import Flow


def first_spots(likelihood: Likelihood, curves: Curves) -> tuple[Spots, Appearance]:
    """Return the spots that single frames support, each a track by itself, and how they look."""
    noise, spots = likelihood.noise.floor * likelihood.noise.clutter, Spots.none()
    likelihood.redraw(spots)
    # Bright spots come first, one to a peak, so that their rings are learnt before they get spots.
    for turn in range(4):
        spots, fainter = plain_spots(likelihood, spots, tuning.SHAPE_SPREAD, lone=not turn)
        likelihood.refit(spots)
        if turn and not fainter:
            break
    usual = likelihood.usual.copy()
    usual[LIGHT] = np.median(spots.values[:, LIGHT]) if len(spots) else 5 * noise
    appearance = Appearance.broad(usual, likelihood.dim, 2 * noise)
    appearance = appearance.learnt(spots) if len(spots) else appearance
    offered = _apart_from(spots, from_curves(curves, usual, likelihood.dim, 0.05 * noise), likelihood.widths)
    offered.values[:, LIGHT] += 2 * noise  # what the solver's penalty took
    spots = with_candidates(likelihood, spots, offered, appearance)
    spots = with_candidates(likelihood, spots, peaks(likelihood, appearance), appearance)
    if len(spots):
        appearance = appearance.learnt(spots[spots.scores >= min(5, np.median(spots.scores))])
    spots.prior_means[:, ::3] = spots.positions
    appearance.expect_new(spots)
    # Spots start merged, since pieces of one would teach the prior to expect pieces.
    likelihood.weigh(spots, np.where(spots.crowded, tuning.SURE_ODDS, tuning.KEEP_ODDS))
    spots = likelihood.keep(spots)
    spots.track[:] = np.arange(len(spots))
    return spots, appearance


def peaks(frames: Frames, appearance: Appearance) -> Spots:
    """Return candidates of the usual shape at the residual's peaks."""
    shape = frames.usual.copy()
    shape[appearance.columns[1:]] = appearance.table[1:, CENTRE]
    return frames.peaks(tuning.PEAK, shape)


def with_candidates(frames: Frames, spots: Spots, candidates: Spots, appearance: Appearance) -> Spots:
    """Return the spots in raster order, with those of the candidates that their own frames support."""
    working_on("fitting spots")
    appearance.expect_new(candidates)
    spots = Spots.joined([spots, candidates])
    spots = spots[spots.raster_order()]
    frames.weigh(spots, tuning.KEEP_ODDS, ~spots.drawn)
    return frames.keep(spots, spots.visible)


def _apart_from(spots: Spots, candidates: Spots, usual_widths: np.ndarray) -> Spots:
    """Return the candidates that are not one of these spots already."""
    both, count = Spots.joined([candidates, spots]), len(candidates)
    one, other = close_pairs(both.frame, both.positions / usual_widths, 0, tuning.CLOSE / 2, np.arange(count))
    return candidates[np.bincount(one[other >= count], minlength=count) == 0]


def from_curves(curves: Curves, usual: np.ndarray, dim: int, faintest: float) -> Spots:
    """Return the curves' points, each merged into the heaviest of its sign nearby. `faintest` is a light."""
    lights = np.abs(curves.masses) / mass_per_light(usual, dim)
    rows = np.flatnonzero(lights > faintest)
    rows = rows[np.lexsort((lights[rows], curves.frame_of_point[rows]))]
    frames, positions, signs, lights = (
        curves.frame_of_point[rows],
        curves.positions[rows],
        np.sign(curves.masses[rows]),
        lights[rows],
    )
    parent = np.arange(len(rows))
    np.maximum.at(
        parent,
        *close_pairs(2 * frames + (signs > 0), positions / widths(usual)[: curves.dim], 0, tuning.CLOSE / 2),
    )
    while (parent[parent] != parent).any():
        parent = parent[parent]
    roots, group = np.unique(parent, return_inverse=True)
    values = np.tile(usual, (len(roots), 1))
    values[:, LIGHT] = np.bincount(group, lights, len(roots))
    for axis, coordinates in enumerate(positions.T[:dim]):
        values[:, 3 * axis] = np.bincount(group, lights * coordinates, len(roots)) / values[:, LIGHT]
    return Spots.candidates(frames[roots], signs[roots], values)


def continuations(spots: Spots, flow: Flow, frames: int, beyond: int) -> Spots:
    """Return a candidate for each frame of each gap, and for so many frames beyond each end."""
    order = spots.track_order()
    frame, heads = spots.frame[order], spots.heads(order)
    after = np.where(
        np.roll(heads, -1), np.minimum(beyond, frames - 1 - frame), np.roll(frame, -1) - frame - 1
    )
    parts = []
    for direction, room in ((1, after), (-1, heads * np.minimum(beyond, frame))):
        rows, room = order[room > 0], room[room > 0]
        values = spots.values[rows]
        for distance in range(1, room.max(initial=0) + 1):
            rows, values, room = rows[room >= distance], values[room >= distance], room[room >= distance]
            target = spots.frame[rows] + direction * distance
            values[:, ::3] += direction * flow.at(target - (direction > 0), values[:, ::3])
            parts.append(Spots.candidates(target, spots.sign[rows], values))
            parts[-1].track[:] = spots.track[rows]
    return Spots.joined([spots[order[:0]], *parts])
