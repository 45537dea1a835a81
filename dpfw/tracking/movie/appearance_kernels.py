"""Kernels that follow the lasting part of each trait along a track, and compare it between pieces."""

import math

import numpy as np

from dpfw.core.jit import bare_kernel, strict_kernel
from dpfw.spots.table import UNSEEN

CENTRE, ALIKE, ODD, ODD_SHARE, FLUTTER, DRIFT = range(6)
"""The columns of a trait's row. All but the centre and the share are variances."""

_SURPRISE = 2.5  # standard deviations beyond which a value moves its track no further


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
def follow(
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
    """Return the density of a piece's traits in the prior, up to a constant factor."""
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


@bare_kernel
def densities(past: np.ndarray, looks: np.ndarray, table: np.ndarray, out: np.ndarray) -> None:
    """Set (2, spot) the density of each spot's looks among all sources, and given its track's past."""
    for row in range(len(looks)):
        out[0, row] = commonness(looks[row], table)
        if len(past):
            out[1, row] = likeness(past[row], looks[row], table, 0.0) / commonness(past[row], table)
