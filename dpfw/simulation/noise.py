"""Noise on clean measurements."""

import numpy as np

from dpfw.core.errors import InputError

_MOST_PHOTONS = 1e15
_ROUNDING = 1e-9  # of the largest mean


def photon_counts(mean: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return Poisson counts, as float64."""
    if np.iscomplexobj(mean) or mean.min() < -_ROUNDING * mean.max():
        raise InputError(
            "poisson noise needs counts, but the clean data is complex or negative: "
            "set simulate.noise.kind to gaussian"
        )
    if not mean.max() <= _MOST_PHOTONS:
        raise InputError(
            f"poisson noise cannot be drawn for {mean.max():.3g} photons: lower the masses or background"
        )
    return rng.poisson(np.maximum(mean, 0)).astype(np.float64)


def with_white_noise(clean: np.ndarray, level: float, rng: np.random.Generator) -> np.ndarray:
    """Add Gaussian noise, complex if the data is, of norm exactly `level` times the data's."""
    noise: np.ndarray = rng.normal(size=clean.shape)
    if np.iscomplexobj(clean):
        noise = noise + 1j * rng.normal(size=clean.shape)
    return clean + noise * (level * np.linalg.norm(clean) / np.linalg.norm(noise))
