"""Spots that are parts of one source, which no single Gaussian fits.

In bright light any flaw in a shape is evidence for a second spot, so the frames cannot decide. Motion can:
two sources do not swerve together.
"""

import numpy as np

from dpfw.tracking.movie import blends
from dpfw.tracking.movie.canvas import Canvas
from dpfw.tracking.movie.population import Population
from dpfw.tracking.movie.spots import LIGHT, Spots

_CORRELATION = 0.8  # of the swerves of two parts
_CLEAR = 4.0  # times the square that errors alone would give. Those of overlapping fits are correlated too
_STRAY = 3.0  # standard deviations
_FREE_PAIRS = 5.0  # that are imagined beside those seen, when the share of parts is estimated


def united(canvas: Canvas, spots: Spots, population: Population) -> Spots:
    """Return the spots in raster order, with one in the place of two wherever they are parts."""
    guest, host, pair = blends.neighbouring(spots)
    if not len(pair):
        return spots
    odds = np.bincount(pair, _log_odds(spots, population, guest, host))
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


def _log_odds(spots: Spots, population: Population, guest: np.ndarray, host: np.ndarray) -> np.ndarray:
    """Return for each guest the log-odds that its swerve goes with its host's, at any common scale."""
    swerves, noise = _swerves(spots, population)
    one, other, dim = swerves[guest], swerves[host], population.motion.dim
    squares = np.vecdot(one, one) + np.vecdot(other, other)
    likeness = 2 * np.vecdot(one, other) / (squares + 1e-30)
    odds = dim * (np.log(1 - _CORRELATION**2) / 2 - np.log(1 - _CORRELATION * likeness))
    return np.where(squares > _CLEAR * (noise[guest] + noise[host]), odds, 0.0)


def _swerves(spots: Spots, population: Population) -> tuple[np.ndarray, np.ndarray]:
    """Return (spot, axis) the change in each spot's own step, and (spot,) its expected square from errors.

    The latter is infinite where the track lacks the frame before or after.
    """
    order, motion = spots.track_order(), population.motion
    seen, errors = (each[order, : motion.dim] for each in motion.observed(spots))
    steps = np.diff(seen, axis=0) - motion.shifts(spots, order)[order[:-1], : motion.dim]
    linked = ~spots.heads(order)[1:] & (np.diff(spots.frame[order]) == 1)
    swerves, noise = np.zeros((len(spots), motion.dim)), np.full(len(spots), np.inf)
    swerves[order[1:-1]] = np.diff(steps, axis=0)
    expected = (errors[:-2] + 4 * errors[1:-1] + errors[2:]).sum(axis=1)
    noise[order[1:-1]] = np.where(linked[1:] & linked[:-1], expected, np.inf)
    return swerves, noise


def _prior_odds(odds: np.ndarray) -> float:
    """Return the log-odds of the share of parts that makes these pairs' log-odds likeliest."""
    priors = np.linspace(-10, 2, 25)[:, None]
    likelihoods = np.logaddexp(0, priors + odds).sum(axis=1)
    return float(
        priors[np.argmax(likelihoods - (len(odds) + _FREE_PAIRS) * np.logaddexp(0, priors[:, 0])), 0]
    )
