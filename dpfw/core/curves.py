"""Curves that hold only their own frames: the solver's measure, a truth, or a set of tracks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Curves:
    """Curves stored end to end, one point per frame from each curve's first frame to its last.

    A curve has no mass outside that span. A point of mass 0 inside it is a dark frame, and its
    position is finite but means nothing. The masses of one curve share a sign.

    Attributes:
        frames: number of frames in the problem.
        first: (curve,) int64, each curve's first frame.
        offsets: (curve + 1,) int64; curve i owns the points offsets[i]:offsets[i + 1].
        positions: (point, axis) float64, with the axes in the order x, y, z.
        masses: (point,) float64; h, not its root.
    """

    frames: int
    first: np.ndarray
    offsets: np.ndarray
    positions: np.ndarray
    masses: np.ndarray

    @classmethod
    def empty(cls, frames: int, dim: int) -> "Curves":
        return cls(frames, np.zeros(0, np.int64), np.zeros(1, np.int64), np.zeros((0, dim)), np.zeros(0))

    @classmethod
    def from_dense(cls, positions: np.ndarray, masses: np.ndarray) -> "Curves":
        """Pack (curve, time, axis) and (curve, time), dropping dark ends and wholly dark curves."""
        lit = masses != 0
        alive = lit.any(axis=1)
        positions, masses, lit = positions[alive], masses[alive], lit[alive]
        begun = np.logical_or.accumulate(lit, axis=1)
        span = begun & np.logical_or.accumulate(lit[:, ::-1], axis=1)[:, ::-1]
        points = positions[span].astype(np.float64)
        placed = np.isfinite(points).all(axis=1) | lit[span]
        points = points[np.maximum.accumulate(np.where(placed, np.arange(len(points)), 0))]
        first = (~begun).sum(axis=1)
        return cls(lit.shape[1], first, _offsets(span.sum(axis=1)), points, masses[span].astype(np.float64))

    @classmethod
    def from_points(
        cls, frames: int, label: np.ndarray, frame: np.ndarray, positions: np.ndarray, masses: np.ndarray
    ) -> "Curves":
        """Group points by label, in the labels' order; a curve is dark in the frames that it skips.

        No two points may share a label and a frame.
        """
        owner = np.unique(label, return_inverse=True)[1]
        count = owner.max(initial=-1) + 1
        first, last = np.full(count, frames), np.zeros(count, np.int64)
        np.minimum.at(first, owner, frame)
        np.maximum.at(last, owner, frame)
        offsets = _offsets(last - first + 1)
        slot = offsets[owner] + frame - first[owner]
        given, all_masses = np.zeros(offsets[-1], np.int64), np.zeros(offsets[-1])
        given[slot], all_masses[slot] = slot, masses
        all_positions = np.zeros((offsets[-1], positions.shape[1]))
        all_positions[slot] = positions
        return cls(frames, first, offsets, all_positions[np.maximum.accumulate(given)], all_masses)

    @classmethod
    def concatenate(cls, parts: Sequence["Curves"]) -> "Curves":
        """Join one or more sets of curves of the same problem."""
        return cls(
            parts[0].frames,
            np.concatenate([part.first for part in parts]),
            _offsets(np.concatenate([part.lengths for part in parts])),
            np.concatenate([part.positions for part in parts]),
            np.concatenate([part.masses for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.first)

    @property
    def dim(self) -> int:
        return self.positions.shape[1]

    @property
    def lengths(self) -> np.ndarray:
        """(curve,) number of points."""
        return np.diff(self.offsets)

    @cached_property
    def curve_of_point(self) -> np.ndarray:
        """(point,) index of the curve that owns each point."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @cached_property
    def frame_of_point(self) -> np.ndarray:
        """(point,) frame of each point."""
        return np.arange(len(self.masses)) + np.repeat(self.first - self.offsets[:-1], self.lengths)

    def select(self, which: np.ndarray) -> "Curves":
        """Return the curves picked by a (curve,) mask, or by indices and in their order."""
        lengths = self.lengths[which]
        offsets = _offsets(lengths)
        points = np.arange(offsets[-1]) + np.repeat(self.offsets[:-1][which] - offsets[:-1], lengths)
        return Curves(self.frames, self.first[which], offsets, self.positions[points], self.masses[points])

    def scaled(self, factor: float | np.ndarray) -> "Curves":
        """Multiply the masses by a number, or by a (point,) array."""
        return replace(self, masses=self.masses * factor)

    def moved(self, offset: np.ndarray) -> "Curves":
        """Add (axis,) to the positions."""
        return replace(self, positions=self.positions + offset)

    def dense_masses(self) -> np.ndarray:
        """Return (curve, time), 0 outside each span."""
        masses = np.zeros((len(self), self.frames))
        masses[self.curve_of_point, self.frame_of_point] = self.masses
        return masses

    def dense_positions(self) -> np.ndarray:
        """Return (curve, time, axis), NaN where the mass is 0."""
        return np.where(self.dense_masses()[..., None] != 0, self.held_positions(), np.nan)

    def held_positions(self) -> np.ndarray:
        """Return (curve, time, axis), each curve resting at its ends outside its span."""
        step = np.clip(np.arange(self.frames) - self.first[:, None], 0, self.lengths[:, None] - 1)
        return self.positions[self.offsets[:-1, None] + step]


def _offsets(lengths: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)
