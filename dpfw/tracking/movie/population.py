"""The prior on a movie's tracks, and what it says of given ones."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dpfw.core.threads import side_by_side
from dpfw.estimation.runs import best_runs
from dpfw.tracking.movie import flow, link_kernels
from dpfw.tracking.movie.filtering import BELIEF, MOMENTS
from dpfw.tracking.movie.link_kernels import DARK_FRAME, RIVALS
from dpfw.tracking.movie.motion import Motion
from dpfw.tracking.movie.smear import Smear
from dpfw.tracking.movie.spots import LIGHT, UNSEEN, Spots, widths
from dpfw.tracking.movie.traits import Traits

_FAINTEST = 2.0  # the least z-score that a track expects, or it could wander on through empty frames for free
# Degrees of freedom of a source's light, below and above what is expected. A flare may well be two sources.
_BLINKS, _FLARES = 5.0, 15.0


@dataclass(frozen=True)
class Limits:
    """What the user rules out, in frames and pixels. `reach` bounds a step beside the flow."""

    max_gap: int
    max_speed: float
    reach: float


@dataclass(frozen=True)
class Population:
    """How sources move, look, come and go.

    Attributes:
        price: −log of the density of births, per pixel and frame, times the chance of a death in a frame.
        blink: −log of the chance that a gap begins.
    """

    extent: np.ndarray
    limits: Limits
    motion: Motion
    traits: Traits
    price: float
    blink: float = 2.5

    def in_view(self, spots: Spots) -> np.ndarray:
        """Return a mask of the spots whose centres lie in the image."""
        return (np.abs(spots.positions - (self.extent - 1) / 2) <= self.extent / 2).all(axis=1)

    def link(self, spots: Spots) -> None:
        """Set the tracks of spots in raster order, starting from those that they have."""
        motion, count = self.motion, len(spots)
        spots.track[spots.track < 0] = spots.track.max() + 1 + np.arange(np.count_nonzero(spots.track < 0))
        order = spots.track_order()
        reverse, looks = order[::-1].copy(), self.traits.observed(spots)
        backward, densities = motion.followed(spots, reverse, motion.shifts(spots, order))
        tail_worth, promised = np.zeros(count), np.zeros(count, np.int64)
        link_kernels.accumulate(reverse, spots.evidence, densities, tail_worth)
        promised[order[:-1]] = spots.frame[order[1:]] * ~spots.heads(order)[1:]
        blur = 3 * float(np.median(widths(spots.values[::50])[:, 0]))
        reach = min(motion.reach(self.price) + blur, self.limits.reach)
        terms = np.array([self.price, self.blink, reach, self.limits.max_speed, self.limits.max_gap])
        starts = np.searchsorted(spots.frame, np.arange(len(motion.clock) + 1))
        link_kernels.link(
            starts, spots.frame, motion.clock, spots.sign,
            *motion.observed(spots), looks, spots.evidence, motion.flow.field, motion.flow.cell, motion.lanes,
            self.traits.table, terms, motion.dim, backward, self.traits.filtered(spots, reverse, looks)[1],
            tail_worth, promised, np.empty((count, *BELIEF), np.float32), looks.copy(), np.zeros(count),
            np.empty(count), np.empty((count, RIVALS), np.int64), np.empty((count, RIVALS)), np.zeros(count),
            np.empty(MOMENTS, np.float32), np.full(count, -1), spots.track,
        )  # fmt: skip
        self.traits.smear.mark(spots)

    def learnt(self, spots: Spots, passes: int, choose: bool = True) -> "Population":
        """Return the population that these tracks make likeliest."""
        order, clock = spots.track_order(), self.motion.clock

        def motion() -> Motion:
            shared = flow.refitted(self.motion.flow, spots, order, self.extent, clock)
            return replace(self.motion, flow=shared).learnt(
                spots, order, math.exp(-self.price), passes, choose
            )

        def traits() -> Traits:
            smear = Smear.learnt(spots) if self.motion.dim > 1 else Smear()
            smear.mark(spots)
            return replace(self.traits, smear=smear).learnt(spots)

        learnt_motion, learnt_traits = side_by_side(motion, traits)
        return replace(self, motion=learnt_motion, traits=learnt_traits)

    def anchor(self, spots: Spots) -> None:
        """Give each spot the prior that the rest of its track implies, and put candidates there."""

        def of_tracks(rows: np.ndarray) -> None:
            part = spots[rows]  # in the tracks' order, and small enough for the processor's cache
            self._anchor(part)
            spots.anchors[rows], spots.pulls[rows], spots.values[rows] = part.anchors, part.pulls, part.values

        spots.by_tracks(of_tracks, spots.track_order())

    def _anchor(self, spots: Spots) -> None:
        order, dim = np.arange(len(spots)), self.motion.dim
        axes, traits = np.s_[:, : 3 * dim : 3], np.s_[:, self.traits.columns]
        seen, errors = (each[:, :dim] for each in self.motion.observed(spots))
        mean, variance = self.motion.smoothed(spots, order)
        pulls = np.maximum(1 / variance - 1 / errors, 0.01 / widths(spots.values)[:, :dim] ** 2)
        spots.anchors[axes] = mean + np.clip(
            (mean - seen) / errors / pulls, -3 * pulls**-0.5, 3 * pulls**-0.5
        )
        spots.pulls[axes] = self.motion.error_factor / (1 / pulls + self.motion.jitter)

        looks = self.traits.observed(spots)
        past, future = (self.traits.filtered(spots, way, looks)[0] for way in (order, order[::-1].copy()))
        share = past[..., 1] / (past[..., 1] + future[..., 1])
        mean, variance = self.traits.expected(
            past[..., 0] + share * (future[..., 0] - past[..., 0]), share * future[..., 1], spots.smear
        )
        light, noise = spots.seen[:, LIGHT], spots.errors[:, LIGHT]
        mean[:, 0] = np.maximum(mean[:, 0], _FAINTEST * self.traits.offset / 2)
        surprise = (light - mean[:, 0]) ** 2 / (variance[:, 0] + noise)
        tails = np.where(light > mean[:, 0], _FLARES, _BLINKS)
        variance[:, 0] *= np.maximum((tails + surprise) / (tails + 1), 1)
        spots.anchors[traits], spots.pulls[traits] = mean, 1 / variance
        new = ~spots.drawn
        spots.values[new] = spots.anchors[new]

    def cut(self, spots: Spots, price: float, credit: float) -> "Population":
        """Cut tracks down to the stretches that are worth `price`, and count what is left.

        The other spots get the track −1. The evidence of each spot is raised by `credit`. It is only lowered
        for a crowded spot, which could live on what its neighbour's fit leaves, and for one beyond the edge,
        where little can refute it.
        """
        order, motion = spots.track_order(), self.motion
        densities = motion.followed(spots, order, motion.shifts(spots, order), keep=False)[1][order]
        gaps, heads = np.diff(spots.frame[order], prepend=0) - 1, spots.heads(order)
        links = (gaps > 0) * (self.blink + DARK_FRAME * (gaps - 1)) - np.log(densities + 1e-300)
        links[heads | (gaps > self.limits.max_gap)] = UNSEEN
        starts, stops = best_runs(
            np.minimum(spots.evidence[order], 10 * price)
            + np.where((spots.crowded | ~self.in_view(spots))[order], min(credit, 0), credit),
            price,
            links,
        )
        marks = np.zeros(len(order) + 1, np.int64)
        marks[starts] = np.arange(1, len(starts) + 1)
        marks[stops] -= np.arange(1, len(starts) + 1)
        spots.track[order] = labels = np.cumsum(marks[:-1]) - 1
        inner = (labels >= 0) & (np.diff(labels, prepend=-1) == 0)
        # A link that chance could have made counts in part as a death and a birth.
        doubtful = 1 / (1 + np.exp(np.clip(self.price - links[inner], -30, 30)))
        births = np.count_nonzero(spots.frame[order[starts]] > 0) + doubtful.sum() + 1
        points, volume = np.count_nonzero(labels >= 0), self.extent.prod() * len(motion.clock)
        blinks = np.clip(((1 - doubtful[gaps[inner] > 0]) ** 2).sum() / (points + 10), 0.002, 0.3)
        return replace(
            self, price=math.log(volume / births * (points + 20) / births), blink=-math.log(blinks)
        )
