"""Empirical Bayes for many quantities of one kind, of which most may be alike and a few far off.

Each has an extra variance of its own, from a ladder that starts at 0. How common each rung is, is learnt from
all of them by maximum likelihood. Where nearly all stand on 0, nearly nothing is left of their differences.
"""

import numpy as np

from dpfw.spots.batches import map_batches, thinned

_SAMPLES = 20_000
_ROUNDS = 50  # of expectation maximisation
_RAREST = 1e-6  # the least chance of a rung, since the sample may have missed the few that stand on it


def shrunk(values: np.ndarray, errors: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return the posterior means of quantities around 0, from values measured with the variances `errors`.

    The prior is learnt from those in the mask `used`. All arrays have the same shape.
    """
    return np.asarray(values * (1 - _base_share(values**2, np.ones(values.shape), errors, used)))


def shrunk_ratio(ratios: np.ndarray, freedom: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return estimates of variances that are 1 or more, from mean squares with these degrees of `freedom`.

    Each is the inverse of a posterior mean precision, which is the right weight for a fit.
    """
    return np.asarray(1 / np.minimum(_base_share(ratios, freedom, np.ones(ratios.shape), used), 1))


def _base_share(squares: np.ndarray, freedom: np.ndarray, base: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return as float32 the posterior mean of base / (base + extra), for mean squares of that variance."""
    unit = float(np.median(thinned(base[used], _SAMPLES)))
    rows = np.array([squares / unit, freedom, base / unit], np.float32).reshape(3, -1)
    rungs = 2.0 ** np.arange(-2, np.log2(max(float(rows[0].max()), 1)) + 1)
    ladder = np.append(0, rungs).astype(np.float32)[:, None]

    def likelihoods(square: np.ndarray, freedom: np.ndarray, base: np.ndarray) -> np.ndarray:
        logs = -freedom / 2 * (np.log(base + ladder) + square / (base + ladder))
        return np.asarray(np.exp(np.maximum(logs - logs.max(axis=0), -60)))  # subnormal numbers are slow

    sample = likelihoods(*rows[:, thinned(np.flatnonzero(used), _SAMPLES)])
    prior = np.full(len(ladder), 1 / len(ladder), np.float32)
    for _ in range(_ROUNDS):
        prior = np.maximum(prior * (sample @ (1 / (prior @ sample))) / sample.shape[1], _RAREST)

    def shares(run: slice) -> np.ndarray:
        chances, base = prior[:, None] * likelihoods(*rows[:, run]), rows[2, run]
        return np.asarray((chances * base / (base + ladder)).sum(axis=0) / chances.sum(axis=0))

    return np.concatenate(map_batches(shares, rows.shape[1], len(ladder))).reshape(squares.shape)
