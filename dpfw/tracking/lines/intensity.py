"""How densely lines are expected, given the tracers so far. docs/lines.md states the model."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dpfw.estimation.likelihood import Likelihood, Path
from dpfw.estimation.lines import LineSurvey
from dpfw.model.operators.lines import Framed
from dpfw.model.problem import Problem
from dpfw.tracking.lines import kernels

Tracer = tuple[slice, np.ndarray, np.ndarray]
"""Its frames, its (time,) masses and its (time, sample) squared distances from the lines."""

_WIDTHS = np.array([1.0, 2.5, 7.0, 20.0])  # of the Gaussians by which lines miss, in units of the first
_TRUE = 2  # of those are a tracer's true lines, and make up its mass. The others are scatter
_FIRST_SHARES, _MOST_SCATTER = np.array([0.85, 0.15, 0.1, 0.3]), 3.0
_SHARES_OF_LINES = 2.0 ** np.arange(-6, 0, 1.0)  # that a further tracer may have
_FOUND = 3.0  # the z-score that `likely_paths` looks for


class Intensity(Likelihood):
    """`values` (time, sample) is the density of lines at each line, per frame and unit of area across it.

    Attributes:
        profile: (2, 4) the widths and the shares of the Gaussians around a tracer of unit mass.
        flat: the density of the lines that belong to no tracer.
        efficiency: the information on a position, over what it would be if each line's origin were known.
    """

    variance, additive = 1.0, False

    def __init__(self, problem: Problem, framed: Framed, found: LineSurvey) -> None:
        self.problem, self.framed, self.efficiency = problem, framed, 0.7
        self.live, self.count = framed.counts > 0, int(framed.counts.sum())
        self._each = self.count / np.count_nonzero(self.live)
        self._faint = max(found.share * self._each / 4, 2.0)
        self.profile = np.array([found.width * _WIDTHS, _FIRST_SHARES])
        self._widths = found.width * np.array([0.3, 3.0])
        # That of the disc which the lines would fill evenly, about the point that is nearest to them all.
        planes = framed.rays.reshape(-1, 4)
        centre = np.linalg.lstsq(planes[:, :3], -planes[:, 3])[0]
        self._area = (
            2 * np.pi * max(np.square(planes @ [*centre, 1]).sum() / self.count, (10 * found.width) ** 2)
        )
        self.flat = self._each / self._area
        self.values = np.full(framed.lags.shape, self.flat)

    @cached_property
    def resolution(self) -> np.ndarray:
        return np.full(3, self.problem.operator.feature_size)

    @cached_property
    def sensitivity(self) -> np.ndarray:
        return np.ones((self.problem.frames, 1, 1, 1))

    def blurred(self, blur: float) -> np.ndarray:
        """Return the profile for positions that are unsure by so many resolutions."""
        return np.array([np.hypot(self.profile[0], blur * self.resolution[0]), self.profile[1]])

    def squares(self, first: int, positions: np.ndarray, velocities: np.ndarray) -> np.ndarray:
        """Return (time, sample) each line's squared distance from a path at its time; huge in padding."""
        frames, framed = slice(first, first + len(positions)), self.framed
        squares = np.full(framed.lags[frames].shape, 1e300)
        path = np.stack([positions, velocities], axis=2)
        kernels.fill_squares(framed.rays[frames], framed.lags[frames], framed.counts[frames], path, squares)
        return squares

    def density(self, squares: np.ndarray, profile: np.ndarray | None = None) -> np.ndarray:
        """Return what a tracer of unit mass adds to `values` at these squared distances."""
        density = np.empty(squares.shape)
        kernels.fill_density(
            squares.ravel(), self.profile if profile is None else profile, density.reshape(-1)
        )
        return density

    def dual(self) -> np.ndarray:
        # A line adds about log(1 + peak / values) times its φ to the log-odds of a faint tracer.
        peak = self._faint / (2 * np.pi * self.resolution[0] ** 2)
        odds = np.column_stack([(_FOUND**2 / 2 - self._faint) * self.live, np.log1p(peak / self.values)])
        return self.problem.masked(odds / _FOUND)

    def _rough_odds(self, squares: np.ndarray, values: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Return the log-odds (mass, row) of true lines alone: scatter is put down to others already."""
        ratios = self.density(squares, self.blurred(0.7)[:, :_TRUE].copy()) / values
        rows, columns = np.nonzero(ratios * masses.max() > 1e-4)
        gains = np.log1p(np.outer(masses, ratios[rows, columns]))
        return np.array([np.bincount(rows, each, len(squares)) for each in gains]) - masses[:, None]

    def z_scores(self, path: Path, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """These are the z-scores that would give the same log-odds, at the mass that suits the path best."""
        frames, masses = slice(path.first, path.first + len(path.positions)), self._each * _SHARES_OF_LINES
        velocities = np.gradient(path.positions, axis=0) if len(path.positions) > 1 else 0 * path.positions
        squares = self.squares(path.first, path.positions, velocities)
        odds = self._rough_odds(squares, values[frames], masses) * self.live[frames]
        best = int(np.maximum(odds, odds / 4).sum(axis=1).argmax())
        expected = np.sqrt(2 * max(np.quantile(odds[best], 0.6), 0.5))
        return (odds[best] / expected + expected / 2) * self.live[frames], expected / masses[
            best
        ] * self.live[frames]

    def odds_at(self, frame: int, places: np.ndarray, mass: float) -> np.ndarray:
        count = self.framed.counts[frame]
        squares = (
            np.square(self.framed.rays[frame, :count] @ np.c_[places, np.ones(len(places))].T).sum(axis=1).T
        )
        return (
            self._rough_odds(squares, self.values[frame, :count], np.array([mass / 2]))[0] * self.live[frame]
        )

    def _parts(self, tracer: Tracer) -> list[np.ndarray]:
        """Return what each Gaussian of a tracer adds to `values`."""
        _, masses, squares = tracer
        return [masses[:, None] * self.density(squares, one[:, None].copy()) for one in self.profile.T]

    def true_shares(self, tracers: Sequence[Tracer]) -> np.ndarray:
        """Return (time, sample) the chance that each line is a true one of some tracer."""
        true = np.zeros_like(self.values)
        for tracer in tracers:
            true[tracer[0]] += sum(self._parts(tracer)[:_TRUE])
        return true / self.values

    def relearn(self, tracers: Sequence[Tracer], freedoms: float) -> bool:
        """Take steps of EM in the profile and the flat density. Return whether they hardly changed."""
        before = self.profile.copy()
        for _ in range(3):
            parts = [self._parts(tracer) for tracer in tracers]
            self._sum(tracers, [sum(each) for each in parts])
            flat = np.sum(self.framed.present * self.flat / self.values)
            self.flat = max(flat, 0.01 * self.count) / np.count_nonzero(self.live) / self._area
            if tracers:
                self._reshape(tracers, parts, freedoms)
        self._sum(tracers, [masses[:, None] * self.density(squares) for _, masses, squares in tracers])
        return bool(
            abs(self.profile[0, 0] / before[0, 0] - 1) < 0.02 and np.ptp(self.profile[1] - before[1]) < 0.05
        )

    def _sum(self, tracers: Sequence[Tracer], densities: Sequence[np.ndarray | int]) -> None:
        self.values = np.full_like(self.values, self.flat)
        for tracer, density in zip(tracers, densities, strict=True):
            self.values[tracer[0]] += density

    def _reshape(self, tracers: Sequence[Tracer], parts: list[list[np.ndarray]], freedoms: float) -> None:
        lines, moments, known, seen = 10 * _FIRST_SHARES, np.zeros(len(_WIDTHS)), 1e-300, 0.0
        for (frames, _, squares), own in zip(tracers, parts, strict=True):
            shares, near = np.array(own) / self.values[frames], np.minimum(squares, 1e100)
            lines = lines + shares.sum(axis=(1, 2))
            moments += shares.reshape(len(shares), -1) @ near.ravel()
            pulls = np.tensordot(self.profile[0] ** -2, shares, 1)
            known, seen = known + 2 * pulls.sum(), seen + np.vdot(pulls**2, near)
        true = lines[:_TRUE].sum()
        # A fitted path lies nearer to its lines than the tracer did.
        square = (moments / _WIDTHS**2)[:_TRUE].sum() / max(2 * (true - 10) - 0.75 * freedoms, true / 2)
        shares = lines / true
        shares[_TRUE:] /= max(shares[_TRUE:].sum() / _MOST_SCATTER, 1)
        self.profile = np.array([np.clip(np.sqrt(square), *self._widths) * _WIDTHS, shares])
        self.efficiency = float(np.clip(seen / known, 0.3, 1))
