"""Turn the solver's curves into tracks, one for each source, and refit them without shrinkage."""

from dataclasses import dataclass

import numpy as np

from dpfw.config.schema import Config
from dpfw.curves import Curves
from dpfw.movie import fitting, linking, motion
from dpfw.movie.background import Background
from dpfw.movie.footage import Footage
from dpfw.movie.noise import Noise
from dpfw.movie.points import FIT, REST, TRY, WEIGH, chosen, close_pairs, new_points, spot_norm
from dpfw.movie.survey import z_scores

_MERGE_RADIUS = 1.2  # in widths
_FAINTEST = 0.05  # z-score of a curve's point that is worth a look
_SPLIT_EVIDENCE = 4.0  # for two spots rather than one, before tracks can tell
_ROUNDS = 6
_MARGIN = 4.0  # by which a track's log-likelihood ratio must beat chance
_CERTAIN = 25.0  # evidence that needs no second look
_KEEP = -3.0
_MISMATCH = 0.25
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
    """

    footage: Footage
    background: Background
    noise: Noise
    widths: np.ndarray
    config: Config
    residual: np.ndarray
    clock: np.ndarray
    max_speed: float
    width_spread: float = 0.0

    def tracks(self, curves: Curves) -> Curves:
        """Return the tracks of curves, with masses in levels on both sides."""
        nothing = Curves.empty(curves.frames, curves.dim)
        points = self._spots(curves)
        if not len(points):
            return nothing
        settings, volume = self.config.movie, self.residual.size
        assert settings.step is not None
        models = motion.first_model(
            points, curves.dim, volume, settings.step, settings.max_gap, self.max_speed
        )
        for remaining in range(_ROUNDS - 1, -1, -1):
            points = self._improve(points, models, remaining)
            if not len(points):
                return nothing
        return self._finish(points, models)

    def _fit(self, points: np.ndarray, caution: float = 0.0) -> np.ndarray:
        """Weigh each point by the noise under it, and carry out its task."""
        level = self.background.at(points["frame"], points["position"])
        light = np.maximum(points["mass"], points["usual_mass"])
        height = np.prod(np.sqrt(3 * np.pi) * self.widths[self.footage.extent > 1]) ** -1
        variance = (
            self.noise.deviation(level) ** 2
            + np.maximum(self.noise.slope * points["sign"], 0) * height * light
        )
        # Spots that differ in width differ in shape too, and what a Gaussian misses is no second spot.
        variance += (_MISMATCH * self.width_spread * spot_norm(self.widths, self.footage.extent) * light) ** 2
        points["weight"] = self.config.movie.sensitivity**2 / variance
        points = fitting.fit(self.residual, points, caution)
        if self.footage.missing is not None:
            self.residual[self.footage.missing] = 0
        linking.assess(points)
        return points

    def _spots(self, curves: Curves) -> np.ndarray:
        """Return the spots that each frame supports, starting from the curves' points."""
        frames, positions = curves.frame_of_point, curves.positions
        floor = _FAINTEST * self.noise.floor / spot_norm(self.widths, self.footage.extent)
        lit = np.abs(curves.masses) > floor
        if not lit.any():
            return new_points(frames[:0], positions[:0], self.widths)
        points = _merged(frames[lit], positions[lit], curves.masses[lit], self.widths)
        fitting.subtract(self.residual, points)
        points["pull"] = 2 * self.widths**-2
        self.width_spread = self._width_spread(points)
        points["width_pull"] = self.width_spread and self.width_spread**-2
        points["task"], points["bar"] = WEIGH, 0.3
        return self._fit(points, _SPLIT_EVIDENCE)

    def _width_spread(self, points: np.ndarray) -> float:
        """Return how much the spots' widths differ beyond noise, from a trial fit of a few frames."""
        frames = np.unique(points["frame"][:: max(1, len(points) // 8)])
        frames = frames[: max(2, 3000 * len(self.clock) // len(points))]
        trial = chosen(points, np.isin(points["frame"], frames))
        trial["weight"] = self.noise.deviation(self.background.at(trial["frame"], trial["position"])) ** -2
        trial["frame"], trial["task"], trial["width_pull"] = np.searchsorted(frames, trial["frame"]), FIT, 1
        trial = fitting.fit(self.residual[frames], trial)
        clear = chosen(trial, (z_scores(trial) > 6) & (trial["crowding"] < 0.05))
        if len(clear) < 20:
            return 0.0
        scatter = np.diff(np.quantile(np.log(clear["width"][:, 0]), [0.25, 0.75]))[0] / 1.35
        spread = np.sqrt(max(scatter**2 - 2 * np.median(z_scores(clear) ** -2), 0))
        return float(spread) if spread > 0.06 else 0.0

    def _expect(self, points: np.ndarray, order: np.ndarray, models: np.ndarray, extend: bool) -> np.ndarray:
        """Add candidates to the tracks, and set every point's pulls."""
        points["usual_mass"] = np.maximum(linking.running_median(points["seen_mass"], points, order), 1e-9)
        motion.learn_brightness(models[0], points)
        points["mass_pull"] = 1 / (models[0]["flutter"] * points["usual_mass"] ** 2)
        if self.width_spread:
            for axes in (slice(0, 2), slice(2, 3)):
                points["usual_width"][:, axes] = linking.running_median(
                    points["width"][:, axes.start], points, order
                )[:, None]
        points = linking.with_candidates(points, order, len(self.clock), extend)
        linking.anchor(points, linking.track_order(points), self.clock, models, self.footage.extent)
        return points

    def _improve(self, points: np.ndarray, models: np.ndarray, remaining: int) -> np.ndarray:
        """Link anew, grow the tracks into gaps and beyond their ends, refit, and cut what lacks support."""
        assert self.config.movie.step is not None
        linking.relink(points, self.clock, models, -1 if remaining % 2 else 1)
        order = linking.track_order(points)
        motion.learn_motion(models[0], points, order, self.clock, self.config.movie.step)
        points = self._expect(points, order, models, extend=True)
        surprise = points["mass_pull"] * (points["seen_mass"] - points["usual_mass"]) ** 2
        settled = (points["evidence"] > _CERTAIN) & (points["crowding"] < 0.05) & (surprise < 16)
        settled &= points["task"] != TRY
        points["task"], points["bar"] = (
            np.where(points["task"] == TRY, TRY, np.where(settled, REST, WEIGH)),
            _KEEP,
        )
        points = self._fit(points)
        # Early on, a true track may still be in pieces that are each too short to convince.
        margin = _MARGIN if remaining < 2 else -4.0
        points["track"] = linking.supported_tracks(points, self.clock, models, margin)
        points = fitting.keep(self.residual, points, points["track"] >= 0)
        if len(points):
            motion.learn_lifetimes(models[0], points, linking.track_order(points), self.residual.size)
        return points

    def _finish(self, points: np.ndarray, models: np.ndarray) -> Curves:
        """Fill the gaps, refit once more, and leave out the ends that lie outside the image."""
        linking.relink(points, self.clock, models, 1)
        models["diffusion"] *= _FINAL_LOOSENING
        points = self._expect(points, linking.track_order(points), models, extend=False)
        points["task"], points["bar"] = np.where(points["task"] == TRY, TRY, FIT), -1e30
        points = self._fit(points)
        dim, extent = self.footage.dim, self.footage.extent
        inside = (np.abs(points["position"] - (extent - 1) / 2) < extent / 2 - 1e-6).all(axis=1)
        first, last = (
            np.full(points["track"].max() + 1, len(self.clock)),
            np.full(points["track"].max() + 1, -1),
        )
        np.minimum.at(first, points["track"][inside], points["frame"][inside])
        np.maximum.at(last, points["track"][inside], points["frame"][inside])
        first, last = first[points["track"]], last[points["track"]]
        points = chosen(points, (first <= points["frame"]) & (points["frame"] <= last) & (first < last))
        # A dark frame keeps a trace of mass, since a mass of 0 would mean that it has no position.
        masses = points["sign"] * np.maximum(points["seen_mass"], 1e-3 * points["usual_mass"])
        return Curves.from_points(
            len(self.clock), points["track"], points["frame"], points["position"][:, :dim], masses
        )


def _merged(frames: np.ndarray, positions: np.ndarray, masses: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return points in which each has been merged into the heaviest of the same sign nearby."""
    by_mass = np.argsort(np.abs(masses), kind="stable")
    frames, positions, signs, masses = (
        frames[by_mass],
        positions[by_mass],
        np.sign(masses[by_mass]),
        np.abs(masses[by_mass]),
    )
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
