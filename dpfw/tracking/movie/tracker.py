"""Turn the solver's curves into tracks, one for each source, and refit them without shrinkage."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dpfw.core.curves import Curves
from dpfw.estimation.background import Background
from dpfw.estimation.footage import Footage
from dpfw.estimation.noise import Noise, texture
from dpfw.estimation.survey import z_scores
from dpfw.spots import fitting
from dpfw.spots.batches import thinned
from dpfw.spots.filters import matched_filter
from dpfw.spots.points import (
    FIT,
    GONE,
    REST,
    TRY,
    WEIGH,
    chosen,
    close_pairs,
    in_runs,
    joined,
    new_points,
    spot_norm,
)
from dpfw.tracking.movie import linking, motion

_MERGE_RADIUS = 1.2  # in widths
_FAINTEST = 0.05  # z-score of a curve's point that is worth a look
_SPLIT_EVIDENCE = 4.0  # for two spots rather than one, before tracks can tell
_ROUNDS = 6
_MARGIN = 4.0  # by which a track's log-likelihood ratio must beat chance
_LENIENCY, _FINAL_LENIENCY = 1.25, 0.5
_FAINT = (4.5, 7.5)  # typical z-scores between which the leniency falls to 0
_SUSPICION = 3.5  # if all noise is clutter
_CERTAIN = 25.0  # evidence that needs no second look
_KEEP = -3.0  # evidence at which a point stays until its track has been judged as a whole
_MISMATCH = 0.25  # share of a spot that a Gaussian misses, for each unit of spread in log width
_GLARE, _GLARE_PER_SPREAD = 0.6, 10.0  # a point is outshone below this many times its glare
_FLASH = 8.0  # z-score that a track of one frame needs: noise has heavier tails than a Gaussian
_LEAST_USUAL = 2.0  # the least z-score that a track expects
_MOSTLY = 0.6
_CLUTTERED, _CLUTTERED_SPREAD = 1.15, 0.12
# Positions fitted under the true motion have steps that are too short, and with no motion model
# too long. With twice the variance the two errors cancel to first order.
_FINAL_LOOSENING = 2.0


@dataclass
class Tracker:
    """Tracks in the making.

    Attributes:
        residual: (frame, z, y, x) the levels less the background and the spots so far.
        clock: (frame,) times, in units of the usual interval.
        max_speed: in pixels per unit of the clock.
        width_spread: of the logarithm of the spots' widths.
        texture: background levels, and how many times more clutter than usual lies on each.
    """

    footage: Footage
    background: Background
    noise: Noise
    widths: np.ndarray
    step: float
    sensitivity: float
    max_gap: int
    signed: bool
    residual: np.ndarray
    clock: np.ndarray
    max_speed: float
    width_spread: float = 0.0
    texture: tuple[np.ndarray, np.ndarray] = (np.zeros(1), np.ones(1))

    def tracks(self, curves: Curves) -> Curves:
        """Return the tracks of curves, with masses in levels on both sides."""
        nothing = Curves.empty(curves.frames, curves.dim)
        points = self._spots(curves)
        if not len(points):
            return nothing
        models = motion.first_model(points, self.footage, self.step, self.max_gap, self.max_speed)
        for remaining in range(_ROUNDS - 1, -1, -1):
            points = self._improve(points, models, remaining)
            if not len(points):
                return nothing
        return self._finish(points, models)

    def _fit(
        self, points: np.ndarray, assign: Callable[[np.ndarray], None], caution: float = 0.0
    ) -> np.ndarray:
        """Weigh each point by the noise under it, and carry out the task that `assign` gives it."""
        height = np.prod(np.sqrt(3 * np.pi) * self.widths[self.footage.extent > 1]) ** -1
        # Spots that differ in width differ in shape too, and what a Gaussian misses is no second spot.
        mismatch = _MISMATCH * self.width_spread * spot_norm(self.widths, self.footage.extent)
        # Above 1 the noise is played down by less, since false tracks multiply fast.
        boldness = self.sensitivity ** (2 if self.sensitivity < 1 else 0.7)

        def brief(rows: np.ndarray) -> None:
            light = np.maximum(rows["mass"], rows["usual_mass"])
            level = self.background.at(rows["frame"], rows["position"])
            variance = (self.noise.deviation(level) * np.interp(level, *self.texture)) ** 2
            variance += (
                np.maximum(self.noise.slope * rows["sign"], 0) * height * light + (mismatch * light) ** 2
            )
            rows["weight"] = boldness / variance
            assign(rows)

        points = fitting.fit(self.residual, points, brief, caution)
        if self.footage.missing is not None:
            self.residual[self.footage.missing] = 0
        return points

    def _spots(self, curves: Curves) -> np.ndarray:
        """Return the spots that each frame supports, starting from the curves' points."""
        frames, positions = curves.frame_of_point, curves.positions
        floor = _FAINTEST * self.noise.floor / spot_norm(self.widths, self.footage.extent)
        lit = np.flatnonzero(np.abs(curves.masses) > floor)
        if not len(lit):
            return new_points(frames[:0], positions[:0], self.widths)
        lit = lit[np.argsort(frames[lit], kind="stable")]
        points = joined(*in_runs(lambda run: _merged(curves, lit[run], self.widths), frames[lit]))
        fitting.subtract(self.residual, points)
        cluttered = self.noise.clutter > _CLUTTERED
        # Clutter is mostly light from out of focus, so there the widths differ even if too few spots show it.
        self.width_spread = max(self._width_spread(points), _CLUTTERED_SPREAD * cluttered)

        def assign(rows: np.ndarray) -> None:
            rows["task"], rows["bar"], rows["pull"] = WEIGH, 0.3, 2 * self.widths**-2
            rows["width_pull"] = self.width_spread and self.width_spread**-2

        points = self._fit(points, assign, _SPLIT_EVIDENCE)
        if cluttered:
            self.texture = self._texture()
        return chosen(points, points["task"] != GONE)

    def _texture(self) -> tuple[np.ndarray, np.ndarray]:
        """Measure the clutter level by level: a cell's haze is lumpier than the glass around it."""
        frames = self.footage.sample(600_000)
        levels = self.background.levels(frames)
        scores = matched_filter(self.residual[frames], self.widths) / self.noise.deviation(levels)
        return texture(scores, levels, self.signed)

    def _width_spread(self, points: np.ndarray) -> float:
        """Return how much the spots' widths differ beyond noise, from a trial fit of a few frames."""
        frames = np.unique(points["frame"][:: max(1, len(points) // 8)])
        frames = frames[: max(2, 3000 * len(self.clock) // len(points))]
        trial = chosen(points, np.isin(points["frame"], frames))
        trial["frame"] = np.searchsorted(frames, trial["frame"])

        def brief(rows: np.ndarray) -> None:
            rows["weight"] = (
                self.noise.deviation(self.background.at(frames[rows["frame"]], rows["position"])) ** -2
            )
            rows["task"], rows["pull"], rows["width_pull"] = FIT, 2 * self.widths**-2, 1

        trial = fitting.fit(self.residual[frames], trial, brief)
        clear = chosen(trial, (z_scores(trial) > 6) & (trial["crowding"] < 0.05))
        if len(clear) < 20:
            return 0.0
        scatter = np.diff(np.quantile(np.log(clear["width"][:, 0]), [0.25, 0.75]))[0] / 1.35
        spread = np.sqrt(max(scatter**2 - 2 * np.median(z_scores(clear) ** -2), 0))
        return float(spread) if spread > 0.06 else 0.0

    def _expect(self, points: np.ndarray, order: np.ndarray, models: np.ndarray, extend: bool) -> np.ndarray:
        """Add candidates to the tracks, and set every point's pulls."""

        def set_usual(part: np.ndarray) -> None:
            # A track that expected no light would cost nothing, and could wander on through empty frames.
            median, high = linking.running_quantiles(points["seen_mass"], points, part)
            least = _LEAST_USUAL / np.sqrt(points["mass_precision"][part])
            points["usual_mass"][part] = np.maximum(np.maximum(median, high / 2), least)
            for axes in (slice(0, 2), slice(2, 3)) if self.width_spread else ():
                usual = linking.running_quantiles(points["width"][:, axes.start], points, part)[0]
                points["usual_width"][part, axes] = usual[:, None]

        linking.by_tracks(set_usual, points, order)
        motion.learn_brightness(models[0], points)
        points["mass_pull"] = 1 / (models[0]["flutter"] * points["usual_mass"] ** 2)
        grown = linking.with_candidates(points, order, len(self.clock), extend)
        linking.anchor(grown, self.clock, models)
        return grown

    def _improve(self, points: np.ndarray, models: np.ndarray, remaining: int) -> np.ndarray:
        """Link anew, grow the tracks into gaps and beyond their ends, refit, and cut what lacks support."""
        linking.relink(points, self.clock, models, -1 if remaining % 2 else 1)
        order = linking.track_order(points)
        motion.learn_motion(models[0], points, order, self.clock, self.step)
        points = self._fit(self._expect(points, order, models, extend=True), _weigh_the_doubtful)
        order = linking.cut(points, self.clock, models, _MARGIN, self._leniency(points, final=not remaining))
        order = self._without_halos(points, order)
        if len(order):
            motion.learn_lifetimes(models[0], points, order, self.residual.size)
        return fitting.keep(self.residual, points, np.bincount(order, minlength=len(points)) > 0)

    def _leniency(self, points: np.ndarray, final: bool) -> float:
        """Return the credit that each point gets when tracks are judged, in units of log-likelihood.

        A faint spot's likelihood has more peaks than the one that is fitted, so its evidence is
        understated, and most of all while its track is still growing. The lumps of clutter last as a
        source does, so theirs is overstated.
        """
        few = thinned(points, 2000)
        typical = np.median(few["usual_mass"] * np.sqrt(few["mass_precision"]))
        credit = np.interp(typical, _FAINT, (_FINAL_LENIENCY if final else _LENIENCY, 0.0))
        return float(credit - _SUSPICION * max(1 - self.noise.clutter**-2, 0))

    def _without_halos(self, points: np.ndarray, order: np.ndarray) -> np.ndarray:
        """Leave out of `order` the tracks that spend most of their life in the glare of brighter ones.

        No real spot is quite a Gaussian, and its rings, halo or streak would pass for companions.
        """
        outshone = points["usual_mass"] < (_GLARE + _GLARE_PER_SPREAD * self.width_spread) * points["glare"]
        track = points["track"][order]
        return order[(np.bincount(track, outshone[order]) <= _MOSTLY * np.bincount(track))[track]]

    def _finish(self, points: np.ndarray, models: np.ndarray) -> Curves:
        """Fill the gaps, refit once more, and leave out the ends that lie outside the image."""
        linking.relink(points, self.clock, models, 1)
        models["diffusion"] *= _FINAL_LOOSENING
        points = self._expect(points, linking.track_order(points), models, extend=False)
        points = self._fit(points, _refit_all)
        dim, extent = self.footage.dim, self.footage.extent
        inside = (np.abs(points["position"] - (extent - 1) / 2) < extent / 2 - 1e-6).all(axis=1)
        first, last = (
            np.full(points["track"].max() + 1, len(self.clock)),
            np.full(points["track"].max() + 1, -1),
        )
        np.minimum.at(first, points["track"][inside], points["frame"][inside])
        np.maximum.at(last, points["track"][inside], points["frame"][inside])
        first, last = first[points["track"]], last[points["track"]]
        convincing = (first < last) | (z_scores(points) > _FLASH)
        points = chosen(points, (first <= points["frame"]) & (points["frame"] <= last) & convincing)
        # A dark frame keeps a trace of mass, since a mass of 0 would mean that it has no position.
        masses = points["sign"] * np.maximum(points["seen_mass"], 1e-3 * points["usual_mass"])
        return Curves.from_points(
            len(self.clock), points["track"], points["frame"], points["position"][:, :dim], masses
        )


def _weigh_the_doubtful(rows: np.ndarray) -> None:
    """Set the tasks of a round: a spot that is clear, alone and as bright as usual needs no work."""
    surprise = rows["mass_pull"] * (rows["seen_mass"] - rows["usual_mass"]) ** 2
    settled = (rows["evidence"] > _CERTAIN) & (rows["crowding"] < 0.05) & (surprise < 16)
    settled &= rows["glare"] < 0.1 * rows["usual_mass"]
    rows["task"], rows["bar"] = np.where(rows["task"] == TRY, TRY, np.where(settled, REST, WEIGH)), _KEEP


def _refit_all(rows: np.ndarray) -> None:
    rows["task"], rows["bar"] = np.where(rows["task"] == TRY, TRY, FIT), -1e30


def _merged(curves: Curves, rows: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return these points of the curves by frame, each merged into the heaviest of its sign nearby."""
    rows = rows[np.lexsort((np.abs(curves.masses[rows]), curves.frame_of_point[rows]))]
    frames, positions = curves.frame_of_point[rows], curves.positions[rows]
    signs, masses = np.sign(curves.masses[rows]), np.abs(curves.masses[rows])
    first, second = close_pairs(
        2 * frames + (signs > 0), positions / widths[: positions.shape[1]], 0, _MERGE_RADIUS
    )
    parent = np.arange(len(masses))
    np.maximum.at(parent, first, second)
    while (parent[parent] != parent).any():
        parent = parent[parent]
    roots, group = np.unique(parent, return_inverse=True)
    total = np.bincount(group, masses)
    centres = np.stack([np.bincount(group, masses * axis) / total for axis in positions.T], axis=1)
    points = new_points(frames[roots], centres, widths)
    points["mass"], points["sign"] = total, signs[roots]
    return points
