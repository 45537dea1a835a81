"""What lasts of a source besides its path: its brightness and its shape.

Each trait is a random walk, seen through flutter that is new in every frame. Across the population its
lasting part is a mixture of two Gaussians with one centre: most sources are alike, and a few far off.
Brightness is log(light + offset), so that errors are nearly Gaussian for faint and bright sources alike.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dpfw.core.jit import bare_kernel, strict_kernel
from dpfw.tracking.movie.smear import Smear
from dpfw.tracking.movie.spots import FREE_VALUES, LIGHT, TRAITS, UNSEEN, Spots

CENTRE, ALIKE, ODD, ODD_SHARE, FLUTTER, DRIFT = range(6)
"""The columns of a trait's row. All but the centre and the share are variances."""

_ODD = np.array([1.0, 0.3, 0.3, 0.3, 0.3])  # standard deviations
_LEAST_FLUTTER = np.array([0.02, 0.005, 0.005, 0.005, 0.005])
_LEAST_DRIFT = np.array([0.005, 0.001, 0.001, 0.001, 0.001])
_SPREADS, _SHARES = 2.0 ** np.arange(-6, 0.6, 0.5), np.array([0.003, 0.02, 0.1, 0.2, 0.35])
_SURPRISE = 2.5  # standard deviations beyond which a value moves its track no further
_LAG = 6  # frames over which drift is told from flutter
_SAMPLE = 2000


@dataclass(frozen=True)
class Traits:
    """The population: a `table` (trait, 6) for as many of `spots.TRAITS` as the dimension has."""

    table: np.ndarray
    offset: float
    smear: Smear = field(default_factory=Smear)

    @classmethod
    def broad(cls, usual: np.ndarray, dim: int, offset: float) -> "Traits":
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
        errors[:, 0] /= (np.maximum(spots.values[:, LIGHT], 0) + self.offset) * light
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
        _follow(order, spots.track, spots.frame, observed, self.table, before, after)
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

    def anchor_as_new(self, spots: Spots) -> None:
        """Give spots the prior of a source about which nothing is known. Its light may be anything."""
        means, variances = self.expected(
            self.table[None, :, CENTRE], np.full((1, len(self.table)), UNSEEN), np.full((1, 3), np.nan)
        )
        spots.anchors[:, self.columns], spots.pulls[:, self.columns] = means, 1 / variances
        spots.anchors[:, LIGHT] = spots.values[:, LIGHT]
        spots.pulls[:, LIGHT] = 1 / (variances[0, 0] + spots.values[:, LIGHT] ** 2)

    def pooled(self, spots: Spots, groups: np.ndarray, count: int) -> np.ndarray:
        """Return (group, trait, 2) the lasting part's mean and variance, for groups of one source's spots."""
        looks = self.observed(spots)
        weights = (
            np.column_stack([np.bincount(groups, 1 / each, count) for each in looks[..., 1].T]) + 1 / UNSEEN
        )
        sums = np.column_stack(
            [np.bincount(groups, each, count) for each in (looks[..., 0] / looks[..., 1]).T]
        )
        # One source's fits share their errors of background and neighbours, so they never quite settle.
        return np.stack(
            [sums / weights, 1 / weights + _LAG * self.table[:, DRIFT] + self.table[:, FLUTTER]], axis=2
        )

    def cost(self, looks: np.ndarray, elsewhere: np.ndarray | None = None) -> np.ndarray:
        """Return (group,) what pooled traits lose against free ones, given the same sources' elsewhere."""
        given = np.full_like(looks, UNSEEN) if elsewhere is None else elsewhere
        mean, variance = looks[..., 0], looks[..., 1]
        spreads = self.table[:, [ALIKE, ODD]].T[:, None]
        offsets, totals = given[..., 0] - self.table[:, CENTRE], given[..., 1] + spreads
        shares = np.array([1 - self.table[:, ODD_SHARE], self.table[:, ODD_SHARE]])[:, None]
        shares = shares * np.exp(-(offsets**2) / (2 * totals)) / np.sqrt(totals) + 1e-100
        misses, totals = (
            mean - self.table[:, CENTRE] - spreads / totals * offsets,
            variance + spreads * given[..., 1] / totals,
        )
        ratios = (shares * np.exp(-(misses**2) / (2 * totals)) * np.sqrt(variance / totals)).sum(
            axis=0
        ) / shares.sum(axis=0)
        return -np.log(ratios + 1e-8).sum(axis=1)

    def learnt(self, spots: Spots) -> "Traits":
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
    """Return (trait,) the variance of a change over `lag` frames beyond the errors, by its quartile."""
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
    beyond = (late[..., 0] - early[..., 0]) ** 2 / 1.323 - late[..., 1] - early[..., 1]
    # Less its own standard error, so that noise alone finds none.
    quartile, higher = np.quantile(beyond, [0.75, min(0.75 + 0.45 / np.sqrt(len(beyond)), 1)], axis=0)
    return np.maximum(2 * quartile - higher, 0)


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


@strict_kernel
def absorb(
    before: np.ndarray, after: np.ndarray, observed: np.ndarray, table: np.ndarray, span: float
) -> None:
    """Set `after` (trait, 2) to the mean and variance `span` frames on, given what is `observed`."""
    for trait in range(len(table)):
        variance, miss = before[trait, 1] + span * table[trait, DRIFT], observed[trait, 0] - before[trait, 0]
        gain = variance / max(variance + observed[trait, 1], (miss / _SURPRISE) ** 2)
        after[trait, 0], after[trait, 1] = before[trait, 0] + gain * miss, variance * (1 - gain)


@bare_kernel
def _follow(
    order: np.ndarray,
    tracks: np.ndarray,
    frames: np.ndarray,
    observed: np.ndarray,
    table: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
) -> None:
    for turn in range(len(order)):
        row, last = order[turn], order[turn - 1]
        span, begun = float(abs(frames[row] - frames[last])), turn > 0 and tracks[row] == tracks[last]
        for trait in range(len(table)):
            before[row, trait, 0] = after[last, trait, 0] if begun else table[trait, CENTRE]
            before[row, trait, 1] = after[last, trait, 1] + span * table[trait, DRIFT] if begun else UNSEEN
        absorb(before[row], after[row], observed[row], table, 0.0)


@strict_kernel
def _density(row: np.ndarray, mean: float, variance: float) -> float:
    square, alike, odd = (
        min((mean - row[CENTRE]) ** 2, 9 * row[ODD]) / 2,
        variance + row[ALIKE],
        variance + row[ODD],
    )
    rare = row[ODD_SHARE] * math.exp(-square / odd) / math.sqrt(odd)
    return rare + (1 - row[ODD_SHARE]) * math.exp(-square / alike) / math.sqrt(alike)


@strict_kernel
def commonness(looks: np.ndarray, table: np.ndarray) -> float:
    """Return the density of a piece's traits in the population, up to a constant factor."""
    density = 1.0
    for trait in range(len(table)):
        density *= _density(table[trait], looks[trait, 0], looks[trait, 1])
    return density


@strict_kernel
def likeness(head: np.ndarray, tail: np.ndarray, table: np.ndarray, span: float) -> float:
    """Return the density of two pieces' traits for one source. For two, multiply their `commonness`."""
    density, misfit = 1.0, 0.0
    for trait in range(len(table)):
        row, one, other = table[trait], head[trait], tail[trait]
        total = one[1] + other[1] + span * row[DRIFT]
        mean = one[0] + one[1] / total * (other[0] - one[0])
        misfit += (other[0] - one[0]) ** 2 / total
        density *= _density(row, mean, one[1] * (1 - one[1] / total)) / math.sqrt(total)
    return density * math.exp(-misfit / 2)
