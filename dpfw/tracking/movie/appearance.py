"""What lasts of a source besides its path: its brightness and its shape.

Each trait is a random walk, seen through flutter that is new in every frame. Across the population its
lasting part is a mixture of two Gaussians with one centre: most sources are alike, and a few far off.
Brightness is log(light + offset), so that errors are nearly Gaussian for faint and bright sources alike.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dpfw.core import tuning
from dpfw.spots.table import FREE_VALUES, LIGHT, TRAITS, UNSEEN, Spots, widths
from dpfw.tracking.movie import appearance_kernels
from dpfw.tracking.movie.appearance_kernels import ALIKE, CENTRE, DRIFT, FLUTTER, ODD, ODD_SHARE
from dpfw.tracking.movie.smear import Smear

_ODD = np.array([1.0, 0.3, 0.3, 0.3, 0.3])  # standard deviations
_LEAST_FLUTTER = np.array([0.02, 0.005, 0.005, 0.005, 0.005])
_LEAST_DRIFT = np.array([0.005, 0.001, 0.001, 0.001, 0.001])
_SPREADS, _SHARES = 2.0 ** np.arange(-6, 0.6, 0.5), np.array([0.003, 0.02, 0.1, 0.2, 0.35])
_LAG = 6  # frames over which drift is told from flutter
_SAMPLE = 2000


@dataclass(frozen=True)
class Appearance:
    """The prior: a `table` (trait, 6) for as many of `spots.TRAITS` as the dimension has."""

    table: np.ndarray
    offset: float
    smear: Smear = field(default_factory=Smear)

    @classmethod
    def broad(cls, usual: np.ndarray, dim: int, offset: float) -> "Appearance":
        """Return a population about which only the usual values (8,) are known."""
        table = np.column_stack(
            [usual[TRAITS], (_ODD / 1.5) ** 2, _ODD**2, np.full(5, 0.1), _LEAST_FLUTTER**2, _LEAST_DRIFT**2]
        )
        table[0, CENTRE] = math.log(usual[LIGHT] + offset)
        return cls(table[: FREE_VALUES[dim] - dim].copy(), offset)

    @property
    def columns(self) -> list[int]:
        return TRAITS[: len(self.table)]

    def observed(self, spots: Spots) -> np.ndarray:
        """Return (spot, trait, 2) the values seen, and their variances about the lasting part."""
        seen, errors = (each.take(self.columns, axis=1) for each in (spots.seen, spots.errors))
        light = np.maximum(seen[:, 0], 0) + self.offset
        errors[:, 0] /= (np.maximum(spots.fitted[:, LIGHT], 0) + self.offset) * light
        seen[:, 0] = np.log(light)
        if self.smear.square:
            shift, doubt = self.smear.moments(spots.smear)
            seen[:, :4] -= shift
            errors[:, :4] += doubt
        errors = np.minimum(errors + self.table[:, FLUTTER], UNSEEN)
        return np.ascontiguousarray(np.stack([seen, errors], axis=2))  # one layout, so kernels compile once

    def filtered(
        self, spots: Spots, order: np.ndarray, observed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return what each track says of the lasting part before each row in `order`, and after it."""
        before, after = (np.full_like(observed, UNSEEN) for _ in range(2))
        appearance_kernels.follow(order, spots.track, spots.frame, observed, self.table, before, after)
        return before, after

    def expected(
        self, means: np.ndarray, variances: np.ndarray, smears: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the values' mean and variance (spot, trait), given the lasting part's and the smears."""
        centre, share = self.table[:, CENTRE], self.table[:, ODD_SHARE]
        offsets, (alike, odd) = means - centre, (variances + self.table[:, k] for k in (ALIKE, ODD))
        odds = (
            share
            / (1 - share)
            * np.sqrt(alike / odd)
            * np.exp(np.minimum(offsets**2 * (1 / alike - 1 / odd) / 2, 50))
        )
        odds /= 1 + odds
        near, far = self.table[:, ALIKE] / alike, self.table[:, ODD] / odd
        gain = near + odds * (far - near)
        means = centre + gain * offsets
        variances = (
            gain * variances + odds * (1 - odds) * ((far - near) * offsets) ** 2 + self.table[:, FLUTTER]
        )
        if self.smear.square:
            shift, doubt = self.smear.moments(smears)
            means[:, :4] += shift
            variances[:, :4] += doubt
        light = np.exp(means[:, 0])
        means[:, 0], variances[:, 0] = light - self.offset, variances[:, 0] * light**2
        return means, variances

    def expect_new(self, spots: Spots) -> None:
        """Give spots the prior of a source about which nothing is known. Its light may be anything."""
        means, variances = self.expected(
            self.table[None, :, CENTRE], np.full((1, len(self.table)), UNSEEN), np.full((1, 3), np.nan)
        )
        spots.prior_means[:, self.columns], spots.prior_precisions[:, self.columns] = means, 1 / variances
        spots.prior_precisions[:, ::3] = widths(spots.values) ** -2
        spots.prior_means[:, LIGHT] = spots.values[:, LIGHT]
        spots.prior_precisions[:, LIGHT] = 1 / (variances[0, 0] + spots.values[:, LIGHT] ** 2)

    def evidence(self, spots: Spots) -> np.ndarray:
        """Return (spot,) the log of its frame's likelihood, averaged over the looks of all sources.

        The likelihood is taken for a Gaussian that is 1 at the spot's fitted values.
        """
        seen, errors, values = (
            each.take(self.columns, axis=1) for each in (spots.seen, spots.errors, spots.fitted)
        )
        light, fitted = np.maximum(seen[:, 0], 0) + self.offset, np.maximum(values[:, 0], 0) + self.offset
        seen[:, 0], values[:, 0], errors[:, 0] = (
            np.log(light),
            np.log(fitted),
            errors[:, 0] / (fitted * light),
        )
        looks, densities = self.observed(spots), np.empty((2, len(spots)))
        appearance_kernels.densities(looks[:0], looks, self.table, densities)
        squares = (seen - values) ** 2 / errors
        squares[spots.crowded] = np.minimum(squares[spots.crowded], tuning.OVERLAP_CLAIM)
        return (squares + np.log(errors)).sum(axis=1) / 2 + np.log(densities[0] + self._as_outliers(looks))

    def link_odds(self, spots: Spots, order: np.ndarray) -> np.ndarray:
        """Return (spot,) the log of how much likelier its looks are, given those before it in its track."""
        looks, densities = self.observed(spots), np.empty((2, len(spots)))
        past = self.filtered(spots, order, looks)[0]
        past[:, 0, 0] = np.maximum(past[:, 0, 0], np.log(self.offset * (1 + tuning.FAINTEST / 2)))
        appearance_kernels.densities(past, looks, self.table, densities)
        odd = self._as_outliers(looks)
        return np.log((densities[1] + tuning.NEW_LOOKS * densities[0] + odd) / (densities[0] + odd))

    def _as_outliers(self, looks: np.ndarray) -> np.ndarray:
        """Return (spot,) the chance of an outlier, times the density of these looks among outliers."""
        variances = looks[..., 1] + self.table[:, ODD]
        misfits = np.minimum((looks[..., 0] - self.table[:, CENTRE]) ** 2 / variances, 9)
        return tuning.OUTLIER_LOOKS * np.exp(-(misfits + np.log(variances)).sum(axis=1) / 2) + 1e-300

    def learnt(self, spots: Spots) -> "Appearance":
        """Return the population that these spots, and their tracks if they have any, make likeliest."""
        table, order, observed = self.table.copy(), spots.track_order(), self.observed(spots)
        if len(order):
            bare = observed - np.outer(table[:, FLUTTER], [0, 1])
            near, *far = (_changes(spots, order, bare, lag) for lag in (1, _LAG, 4 * _LAG))
            if near is not None:
                # A steady trend, such as bleaching, shows best over the longer lag.
                drifts = [
                    (each - near) / (k * _LAG - 1)
                    for k, each in zip((1, 4), far, strict=True)
                    if each is not None
                ]
                drift = np.max(drifts, axis=0) if drifts else table[:, DRIFT]
                table[:, DRIFT] = np.maximum(drift, _LEAST_DRIFT[: len(table)] ** 2)
                table[:, FLUTTER] = np.maximum(
                    (near - table[:, DRIFT]) / 2, _LEAST_FLUTTER[: len(table)] ** 2
                )
            observed = replace(self, table=table).filtered(
                spots, order, bare + np.outer(table[:, FLUTTER], [0, 1])
            )[1][order]
        sample = observed[:: 1 + len(observed) // _SAMPLE]
        for row, values in zip(table, sample.swapaxes(0, 1), strict=True) if len(sample) >= 10 else ():
            row[[CENTRE, ALIKE, ODD_SHARE]] = _mixture(values[:, 0], values[:, 1], row[ODD])
        return replace(self, table=table)


def _changes(spots: Spots, order: np.ndarray, observed: np.ndarray, lag: int) -> np.ndarray | None:
    """Return (trait,) the variance of a change over `lag` frames beyond the errors, clipped at 3 σ."""
    early, late = order[:-lag], order[lag:]
    lone = ~spots.crowded if spots.crowded.mean() < 0.8 else np.ones(len(spots), bool)
    pairs = np.flatnonzero(
        (spots.track[early] == spots.track[late])
        & lone[early]
        & lone[late]
        & (spots.frame[late] - spots.frame[early] == lag)
    )
    if len(pairs) < 20:
        return None
    early, late = (observed[rows[pairs[:: 1 + len(pairs) // _SAMPLE]]] for rows in (early, late))
    squares, noise = (late[..., 0] - early[..., 0]) ** 2, late[..., 1] + early[..., 1]
    variance = np.maximum(np.median(squares / 0.455 - noise, axis=0), 0)
    for _ in range(3):
        total = variance + noise
        beyond, weights = np.minimum(squares, 9 * total) - noise, total**-2
        variance = np.maximum(np.average(beyond, axis=0, weights=weights), 0)
    # Less half its standard error, so that noise alone finds none.
    return np.maximum(variance - np.sqrt(0.5 / weights.sum(axis=0)), 0)


def _mixture(values: np.ndarray, errors: np.ndarray, odd: float) -> tuple[float, float, float]:
    """Return the likeliest centre, variance of those alike and share of the odd."""
    centre, spreads = float(np.median(values[errors <= np.median(errors)])), odd * _SPREADS**2
    for _ in range(2):
        total = errors + np.append(spreads, odd)[:, None]
        densities = np.exp(-((values - centre) ** 2) / (2 * total)) / np.sqrt(total) + 1e-12
        mixed = (1 - _SHARES[:, None, None]) * densities[:-1] + _SHARES[:, None, None] * densities[-1]
        share, spread = np.unravel_index(np.log(mixed).sum(axis=2).argmax(), mixed.shape[:2])
        centre = float(np.average(values, weights=densities[spread] / mixed[share, spread] / total[spread]))
    return centre, spreads[spread], _SHARES[share]
