"""Diffusion coefficients, of all tracks together and of each, and whether one describes them all."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dpttrf, dpttrs

from dpfw.analysis.paths import Displacements, Paths
from dpfw.analysis.power_law import PowerLaw

_GRID = np.linspace(0, 1, 25)[:, None]
_FEWEST_LAGS = 3  # for an exponent
_FEWEST_PAIRS = 8  # of one track, for an exponent of its own
_CHI_SQUARE_MEDIAN = {1: 0.4549, 2: 0.6931}  # over the mean
# One D is in doubt if one of these bounds is exceeded, by more than chance would.
_ANOMALOUS = 0.05  # the exponent's distance from 1
_LONG_TAILED = 1.2  # the mean over the median of the squared steps, as a multiple of a Gaussian's
_OUTLYING = 0.03  # the share of the steps that lie in tracks whose own D is clearly another


@dataclass(frozen=True)
class Diffusion:
    """What the paths say of their motion, in their own units of length and time."""

    paths: Paths

    @cached_property
    def moves(self) -> Displacements:
        return Displacements.of(self.paths)

    @cached_property
    def law(self) -> PowerLaw | None:
        return PowerLaw.fitted(self.moves, self.paths.dim) if len(self.moves.tracks) else None

    @property
    def exponent(self) -> tuple[float, float] | tuple[None, None]:
        """The anomalous exponent and its standard error, if the tracks are long enough."""
        if self.law is None or self.moves.pairs.shape[1] < _FEWEST_LAGS:
            return None, None
        return self.law.exponent

    @property
    def coefficient(self) -> tuple[float | None, float | None]:
        """D from the slope of the mean squared displacement, and its error by leaving out each track in turn.

        Blur shifts that line and does not tilt it, so its intercept is free.
        """
        moves = self.moves
        if not len(moves.tracks):
            return None, None
        lags, sums = moves.mean(moves.durations), moves.squares - moves.noise
        weights = (lags - lags.mean()) / np.sum((lags - lags.mean()) ** 2) / (2 * self.paths.dim)
        if len(sums) < 3:
            return float(moves.msd @ weights), None
        others = (sums.sum(axis=0) - sums) / (moves.pairs.sum(axis=0) - moves.pairs) @ weights
        return float(moves.msd @ weights), float(others.std() * np.sqrt(len(sums) - 1))

    @cached_property
    def _camera(self) -> tuple[tuple[float, float], float]:
        # With no second lag, nothing is known of the exposure.
        return ((0.5, 0.5), 1.0) if self.law is None else self.law.camera_if_diffusing()

    @cached_property
    def _starts(self) -> np.ndarray:
        """The points that have a successor in their track, beyond any gap."""
        return np.flatnonzero(np.diff(self.paths.track) == 0)

    def log_likelihoods(self, coefficients: np.ndarray) -> np.ndarray:
        """Return (track,) that of each track's steps, for (track,) diffusion coefficients.

        Successive steps share one point's error and one frame's blur, so their covariance is tridiagonal.
        """
        paths, starts, ((exposure, _), factor) = self.paths, self._starts, self._camera
        track, spans = paths.track[starts], np.diff(paths.time)[starts]
        rate, joined = 2 * coefficients[track], np.append(np.diff(starts) == 1, False)
        blur = min(exposure * paths.interval, spans.min()) / 6
        terms = np.zeros(len(starts))
        for positions, variances in zip(paths.positions.T, factor * paths.variances.T, strict=True):
            diagonal = rate * (spans - 2 * blur) + variances[starts] + variances[starts + 1] + 1e-100
            # A last row of its own lets LAPACK take a single step too.
            pivots, lower, _ = dpttrf(np.append(diagonal, 1), joined * (rate * blur - variances[starts + 1]))
            steps = np.append(np.diff(positions)[starts], 0)
            terms += (steps * dpttrs(pivots, lower, steps)[0] + np.log(2 * np.pi * pivots))[:-1]
        return np.bincount(track, -terms / 2, paths.count)

    @cached_property
    def of_each(self) -> tuple[np.ndarray, np.ndarray]:
        """(track,) the likeliest D and its standard error. They are NaN for a track with no step."""
        paths, starts = self.paths, self._starts
        if not len(starts):
            return np.full(paths.count, np.nan), np.full(paths.count, np.nan)
        track, every = paths.track[starts], np.arange(paths.count)
        counts = np.bincount(track, minlength=paths.count)
        sizes = np.add(*paths.squares(starts, starts + 1)) / np.diff(paths.time)[starts]
        grid = 2 / paths.dim * np.bincount(track, sizes, paths.count) / np.maximum(counts, 1) * _GRID**3
        values = np.array([self.log_likelihoods(row) for row in grid])
        for _ in range(2):  # close in on where the likelihood is
            likely = values > values.max(axis=0) - 6
            low = grid[np.maximum(likely.argmax(axis=0) - 1, 0), every]
            high = grid[np.minimum(len(grid) - likely[::-1].argmax(axis=0), len(grid) - 1), every]
            grid = low + (high - low) * _GRID**2
            values = np.array([self.log_likelihoods(row) for row in grid])
        weights = np.exp(values - values.max(axis=0)) * (_GRID + 0.01)
        mean = np.average(grid, axis=0, weights=weights)
        spread = np.sqrt(np.average((grid - mean) ** 2, axis=0, weights=weights))
        # The top of the parabola through the best three.
        middle = np.clip(values.argmax(axis=0), 1, len(grid) - 2)
        before, at, after = (values[middle + side, every] for side in (-1, 0, 1))
        place = middle + np.clip((after - before) / np.maximum(2 * (2 * at - before - after), 1e-12), -1, 1)
        best = low + (high - low) * (place / (len(grid) - 1)) ** 2
        # An open shutter takes a third from a squared step, so doubt about the exposure is doubt about D.
        error = np.hypot(spread, best * self._camera[0][1] / 3)
        return np.where(counts, best, np.nan), np.where(counts, error, np.nan)

    @property
    def exponent_of_each(self) -> np.ndarray:
        """(track,), NaN for a track that is too short."""
        exponents, moves = np.full(self.paths.count, np.nan), self.moves
        if self.law is not None and moves.pairs.shape[1] >= _FEWEST_LAGS:
            long = moves.pairs[:, 0] >= _FEWEST_PAIRS
            exponents[moves.tracks[long]] = self.law.exponent_of_each(moves)[long]
        return exponents

    def anomaly(self) -> str | None:
        """Say how the motion is not diffusion, if that is so."""
        if (exponent := self.exponent[0]) is None or self.law is None:
            return None
        if self.law.chance_below(1 - _ANOMALOUS) > 0.998:
            return f"the motion is confined or subdiffusive, with an exponent of {exponent:.2f}"
        if self.law.chance_below(1 + _ANOMALOUS) < 0.002:
            return f"the motion is directed or superdiffusive, with an exponent of {exponent:.2f}"
        return None

    def mixture(self) -> str | None:
        """Say how the steps are not of one population, if that is so."""
        if self._has_outlying_tracks():
            return "the tracks differ in their speed; `dpfw export --summary` gives each one's D"
        if self._has_long_tails():
            return "slow and fast steps are mixed, as where sources bind and come loose, or links are wrong"
        return None

    def _has_outlying_tracks(self) -> bool:
        own = self.of_each[0]
        steps = np.bincount(self.paths.track[self._starts], minlength=self.paths.count)
        if not steps.any():
            return False
        own = np.nan_to_num(own)
        common = np.full(len(own), np.average(own, weights=steps))
        # A likelihood ratio of e⁷ comes by chance to one track in 5,000.
        clear = self.log_likelihoods(own) - self.log_likelihoods(common) > 7
        return bool(
            steps[clear & ((own > 1.5 * common) | (1.5 * own < common))].sum() > _OUTLYING * steps.sum()
        )

    def _has_long_tails(self) -> bool:
        squares, noise = self.paths.squares(*self.paths.pairs(1))
        if len(squares) < 20:
            return False
        squares /= max(np.mean(squares - noise), 0) + noise + 1e-100
        bound = _LONG_TAILED + 3 * (2 / self.paths.dim) / np.sqrt(len(squares))
        return bool(squares.mean() * _CHI_SQUARE_MEDIAN[self.paths.dim] > bound * np.median(squares))
