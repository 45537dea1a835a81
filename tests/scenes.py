"""Movies with a known truth, drawn without dpfw, and ways to compare tracks with it."""

import numpy as np
from scipy.special import erf

from dpfw.core.curves import Curves
from dpfw.evaluation.isbi import isbi_measures


def expected_photons(shape, positions, masses, sigma):
    """Return (time, *shape) Gaussians integrated over pixels, at positions (source, time, axis)."""
    masses = np.broadcast_to(masses, positions.shape[:2])
    widths, letters = np.broadcast_to(sigma, len(shape)), "xyz"[: len(shape)]
    profiles = [
        np.diff(erf((np.arange(size + 1) - 0.5 - positions[..., axis, None]) / (widths[axis] * 2**0.5))) / 2
        for axis, size in enumerate(shape[::-1])
    ]
    terms = ",".join(f"st{letter}" for letter in letters)
    return np.einsum(f"st,{terms}->t{letters[::-1]}", masses, *profiles, optimize=True)


def film(shape, positions, masses, sigma=1.5, background=10.0, seed=0):
    """Return photon counts."""
    mean = expected_photons(shape, positions, masses, sigma) + background
    return np.random.default_rng(seed).poisson(mean).astype(np.uint16)


def walks(starts, frames, step, seed=0):
    """Return (source, time, axis) random walks."""
    starts = np.asarray(starts, float)
    steps = np.random.default_rng(seed + 1000).normal(0, step, (len(starts), frames, starts.shape[1]))
    return starts[:, None] + np.cumsum(steps, axis=1)


def lattice(side, count):
    """Return (count², 2) points spread evenly over a square."""
    ticks = (np.arange(count) + 0.5) * side / count
    return np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)


def score(result, positions, masses=1.0):
    """Return the challenge's measure β."""
    truth = Curves.from_dense(positions, np.broadcast_to(masses, positions.shape[:2]))
    return isbi_measures(truth, result.tracks)["beta"]


def track_of(result, path):
    """Return the positions and masses of the track that is nearest to a path (time, axis) for longest."""
    positions = result.tracks.dense_positions()
    best = np.argmin(np.fmin(np.linalg.norm(positions - path, axis=2), 5).sum(axis=1))
    return positions[best], result.tracks.dense_masses()[best]


def fractional_walks(starts, frames, step, exponent=1.0, exposure=0.0, seed=0):
    """Return (moment, source, time, axis) fractional Brownian paths, at the moments of each exposure."""
    moments = 6 if exposure else 1
    time = (np.arange(1, frames + 1)[:, None] + exposure * np.arange(moments) / moments).ravel()
    covariance = (time[:, None] ** exponent + time**exponent - np.abs(time[:, None] - time) ** exponent) / 2
    noise = np.random.default_rng(seed + 2000).normal(0, step, (len(starts), len(time), starts.shape[1]))
    paths = starts[:, None] + np.linalg.cholesky(covariance) @ noise
    return np.moveaxis(paths.reshape(len(starts), frames, moments, -1), 2, 0)
