"""Spots that are worth a fit: from the solver's curves, and from what tracks lack."""

import numpy as np

from dpfw.core.curves import Curves
from dpfw.spots.points import close_pairs
from dpfw.tracking.movie.flow import Flow
from dpfw.tracking.movie.spots import LIGHT, Spots, mass_per_light, widths

_SAME = 1.8  # widths within which the solver's points start as one spot
_OUTSHONE, _GLARE = 6.0, 10.0  # a ratio of light, and the widths within which it matters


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
        parent, *close_pairs(2 * frames + (signs > 0), positions / widths(usual)[: curves.dim], 0, _SAME)
    )
    while (parent[parent] != parent).any():
        parent = parent[parent]
    roots, group = np.unique(parent, return_inverse=True)
    values = np.tile(usual, (len(roots), 1))
    values[:, LIGHT] = np.bincount(group, lights, len(roots))
    for axis, coordinates in enumerate(positions.T[:dim]):
        values[:, 3 * axis] = np.bincount(group, lights * coordinates, len(roots)) / values[:, LIGHT]
    return Spots.candidates(frames[roots], signs[roots], values)


def outshone(spots: Spots, usual: np.ndarray) -> np.ndarray:
    """Return a mask of the spots that could be part of a far brighter one's rings."""
    light = spots.values[:, LIGHT]
    bright = np.flatnonzero(light > _OUTSHONE * light.min(initial=np.inf))
    first, second = close_pairs(spots.frame, spots.positions / widths(usual), 0, _GLARE, bright)
    return np.bincount(second[light[first] > _OUTSHONE * light[second]], minlength=len(spots)) > 0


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
