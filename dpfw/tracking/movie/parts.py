"""Spots that are parts of one source, which no single Gaussian fits.

In bright light any flaw in a shape is evidence for a second spot, so the frames cannot decide. Motion can:
two sources do not swerve together.
"""

import numpy as np

from dpfw.tracking.movie import blends
from dpfw.tracking.movie.canvas import Canvas
from dpfw.tracking.movie.population import Population
from dpfw.tracking.movie.spots import LIGHT, Spots, widths

# The correlation of the true swerves of two parts, and of two sources that are bound to each other.
_ONE, _BOUND = 0.95, 0.5
_RESOLVED = 2.0  # widths; nearer spots show no dip between them, and do not count as bound
_CLEAR = 4.0  # times the square that errors alone would give. Those of overlapping fits are correlated too
_STRAY = 3.0  # standard deviations
_FREE_PAIRS = 5.0  # that are imagined beside those seen, when the share of parts is estimated


def united(canvas: Canvas, spots: Spots, population: Population) -> Spots:
    """Return the spots in raster order, with one in the place of two wherever they are parts."""
    guest, host, pair = blends.neighbouring(spots)
    if not len(pair):
        return spots
    apart = np.linalg.norm(
        (spots.positions[guest] - spots.positions[host]) / widths(spots.values[host]), axis=1
    )
    resolved = np.bincount(pair, apart - _RESOLVED) > 0
    odds = np.bincount(pair, _log_odds(*_swerves(spots, population, guest, host, pair), pair, resolved))
    lifelong = np.bincount(pair, blends.lifelong(spots, guest, pair)) > 0
    least = -population.price / 2
    # Where many companions prove to be parts, so are those that are too brief to tell.
    prior = np.where(lifelong, max(_prior_odds(odds[lifelong]), least), least)
    # One that is no brighter than what spots stray from their shape is too faint to show its own swerves.
    stray = _STRAY * np.sqrt(canvas.profile.glare.max()) * spots.values[host, LIGHT]
    glare = lifelong & (np.bincount(pair, np.sign(stray - spots.values[guest, LIGHT])) > 0)
    chosen = blends.disjoint(guest, host, pair, (glare | (odds + prior > 0))[pair])
    if not len(chosen):
        return spots
    return blends.union_trial(canvas, spots, guest[chosen], host[chosen]).committed(
        np.ones(len(chosen), bool)
    )


def _log_odds(
    common: np.ndarray, relative: np.ndarray, noise: np.ndarray, pair: np.ndarray, resolved: np.ndarray
) -> np.ndarray:
    """Return for each guest the log-odds that its swerve goes with its host's, at any common scale."""
    together, apart = np.vecdot(common, common) / 2, np.vecdot(relative, relative) / 2
    squares, known = together + apart + 1e-30, np.isfinite(noise)
    signal = 1 - np.bincount(pair, np.where(known, noise, 0)) / np.bincount(pair, known * squares + 1e-30)
    correlations = (np.stack([np.full(len(signal), _ONE), _BOUND * resolved]) * signal.clip(0))[:, pair]
    parts, two = np.log(1 - correlations**2) / 2 - np.log(1 - correlations * (together - apart) / squares)
    return np.where(squares > _CLEAR * noise, common.shape[1] * (parts - two), 0.0)


def _swerves(
    spots: Spots, population: Population, guest: np.ndarray, host: np.ndarray, pair: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return (guest, axis) the sum and the difference of the changes in its own step and in its host's.

    Also return (guest,) the square that errors give the two, or infinity without the frames on both sides.
    """
    motion, order = population.motion, np.lexsort((spots.frame[guest], pair))
    one, other, axes = guest[order], host[order], np.s_[:, : motion.dim]
    seen, errors = (each[axes] for each in motion.observed(spots))
    shifts = motion.shifts(spots, spots.track_order())[axes]
    steps = np.diff(seen[one] + seen[other], axis=0) - (shifts[one] + shifts[other])[:-1]
    # Parts that are alike get exchanged from frame to frame, which turns their offset round.
    offsets = seen[one] - seen[other]
    offsets[1:] *= np.cumprod(np.where(np.vecdot(offsets[1:], offsets[:-1]) < 0, -1, 1))[:, None]
    linked = (np.diff(pair[order]) == 0) & (np.diff(spots.frame[one]) == 1)
    errors = (errors[one] + errors[other]).sum(axis=1)
    (common, relative), noise = np.zeros((2, len(pair), motion.dim)), np.full(len(pair), np.inf)
    common[order[1:-1]], relative[order[1:-1]] = np.diff(steps, axis=0), np.diff(offsets, 2, axis=0)
    noise[order[1:-1]] = np.where(
        linked[1:] & linked[:-1], errors[:-2] + 4 * errors[1:-1] + errors[2:], np.inf
    )
    return common, relative, noise


def _prior_odds(odds: np.ndarray) -> float:
    """Return the log-odds of the share of parts that makes these pairs' log-odds likeliest."""
    priors = np.linspace(-10, 2, 25)[:, None]
    likelihoods = np.logaddexp(0, priors + odds).sum(axis=1)
    return float(
        priors[np.argmax(likelihoods - (len(odds) + _FREE_PAIRS) * np.logaddexp(0, priors[:, 0])), 0]
    )
