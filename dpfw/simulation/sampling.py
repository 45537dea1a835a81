"""Where Fourier samples are taken."""

import numpy as np

from dpfw.config.simulate import FrequenciesConfig
from dpfw.core.errors import InputError
from dpfw.core.limits import require

MOST_SAMPLES = 20_000_000
_COUNTS = {"spiral": 20, "lines": 15, "random": 30}


def listed_frequencies(config: FrequenciesConfig) -> np.ndarray:
    """Return `values` as (sample, axis) or (time, sample, axis)."""
    try:
        values = np.array(config.values, np.float64)
    except ValueError:
        values = np.zeros(0)
    if not values.size:
        raise InputError("simulate.frequencies.values must be lists of equal length, and not empty")
    return values


def frequencies(
    config: FrequenciesConfig, usual_pattern: str, frames: int, dim: int, rng: np.random.Generator
) -> np.ndarray:
    """Return (sample, axis) or (time, sample, axis), in cycles per unit length."""
    if config.values is not None:
        values = listed_frequencies(config)
        if values.ndim == 3 and len(values) != frames:
            raise InputError(
                f"simulate.frequencies.values lists {len(values)} frames, but there are {frames}"
            )
        require(frames * values.shape[-2], MOST_SAMPLES, "Fourier samples", "simulate.frames")
        return values
    pattern = config.pattern or usual_pattern
    count = config.count or _COUNTS[pattern]
    require(frames * count, MOST_SAMPLES, "Fourier samples", "simulate.frequencies.count")
    if pattern == "random":
        shape = (frames, count) if config.changing else (count,)
        directions = rng.normal(size=(*shape, dim))
        lengths = (config.highest or 5.0) * rng.random((*shape, 1)) ** (1 / dim)
        return lengths * directions / np.linalg.norm(directions, axis=-1, keepdims=True)
    if dim != 2:
        raise InputError(f"simulate.frequencies.pattern {pattern} is 2-D; in {dim}-D use random")
    k = np.arange(count, dtype=np.float64)
    if pattern == "spiral":
        radii, angles = 0.2 * k, k
    else:
        radii, angles = k - (count - 1) / 2, (np.arange(frames)[:, None] % 4) * np.pi / 4
    if config.highest is not None and count > 1:
        radii = radii * config.highest / radii[-1]
    return np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=-1)
