"""A movie, as a camera records it."""

from collections.abc import Iterator
from math import prod

import numpy as np

from dpfw.config.simulate import CameraConfig, NoiseConfig
from dpfw.core.curves import Curves
from dpfw.core.limits import require
from dpfw.core.neighbours import lit_points_by_frame
from dpfw.model.operators.base import Operator
from dpfw.simulation.noise import photon_counts

MOST_PIXELS = 1_000_000_000
MOST_PIXELS_PER_FRAME = 2**26


def spot_operator(camera: CameraConfig, frames: int) -> Operator:
    from dpfw.model.operators.airy import AirySpot
    from dpfw.model.operators.gaussian import GaussianSpot

    require(prod(camera.size), MOST_PIXELS_PER_FRAME, "pixels per frame", "simulate.movie.size")
    require(prod(camera.size) * frames, MOST_PIXELS, "pixels", "simulate.frames or simulate.movie.size")
    sigma = (camera.sigma, camera.sigma, camera.sigma_z or camera.sigma)[: len(camera.size)]
    return {"gaussian": GaussianSpot, "airy": AirySpot}[camera.spot](tuple(camera.size[::-1]), sigma)


def record(
    truth: Curves, spot: Operator, camera: CameraConfig, noise: NoiseConfig, rng: np.random.Generator
) -> np.ndarray:
    """Return counts (time, [z,] [y,] x) of sources whose masses are in photons.

    They are uint16 where rounding loses nothing that matters, and otherwise float32.
    """
    shape = (truth.frames, *camera.size[::-1])
    spread = 0.0
    if noise.level:
        spread = noise.level * np.sqrt(sum(np.sum(frame**2) for frame in _signal(truth, spot)) / prod(shape))
    glow = camera.background + camera.haze * _bump(shape[1:], rng)
    whole = noise.kind == "poisson" and camera.gain >= 1
    movie = np.zeros(shape, np.uint16 if whole else np.float32)
    for frame, signal in enumerate(_signal(truth, spot)):
        photons = signal.reshape(shape[1:]) + glow * (1 - camera.fading * frame / (truth.frames - 1))
        if noise.kind == "poisson":
            photons = photon_counts(photons, rng)
        counts = camera.gain * photons + camera.offset
        if spread or camera.read_noise:
            counts += rng.normal(0, np.hypot(camera.gain * spread, camera.read_noise), counts.shape)
        if whole:
            counts = np.rint(counts)
            if counts.min() < 0 or counts.max() > np.iinfo(np.uint16).max:
                movie = movie.astype(np.float32, copy=False)
        movie[frame] = counts
    return movie


def _signal(truth: Curves, spot: Operator) -> Iterator[np.ndarray]:
    """Yield the sources' light a frame at a time, so that a long movie is never held in float64."""
    for points in lit_points_by_frame(truth):
        count = len(points)
        still = Curves(
            1, np.zeros(count, np.int64), np.arange(count + 1), truth.positions[points], truth.masses[points]
        )
        yield np.asarray(spot._forward(still)[0], np.float64)


def _bump(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Return a Gaussian of height 1, a fifth of the frame wide, somewhere near its middle."""
    axes = np.ix_(*(np.linspace(0, 1, pixels) - rng.uniform(0.35, 0.65) for pixels in shape))
    return np.exp(-sum(axis**2 for axis in axes) / (2 * 0.2**2))
