"""The true curves: a phantom, waypoints and random walks."""

from dataclasses import dataclass

import numpy as np

from dpfw.config.simulate import CurveConfig, SimulateConfig, WalksConfig
from dpfw.core.curves import Curves
from dpfw.core.errors import InputError
from dpfw.core.limits import require
from dpfw.simulation.phantoms import phantom_curves

MOST_POINTS = 20_000_000
MOST_WALKS = 1_000_000


@dataclass(frozen=True)
class Stage:
    """Where and when sources may be.

    Attributes:
        time: (time,).
        lower, upper: (axis,) the domain's corners.
        margin: how far from its faces walks keep, since they would be invisible there.
        in_pixels: whether this is a movie, which sets the walks' default step and mass.
    """

    time: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    margin: float = 0.0
    in_pixels: bool = False


def true_curves(config: SimulateConfig, stage: Stage, rng: np.random.Generator) -> Curves:
    """Return the phantom's curves, then the given ones, then the walks."""
    require(len(config.curves) * len(stage.time), MOST_POINTS, "true positions", "simulate.frames")
    parts = [Curves.empty(len(stage.time), len(stage.lower))]
    if config.phantom is not None:
        parts.append(phantom_curves(config.phantom, config.unbalanced, stage.time))
        _check_inside(parts[-1].positions, stage, "simulate.phantom")
    for index, curve in enumerate(config.curves):
        parts.append(_through_waypoints(curve, stage, f"curve {index + 1} of simulate.curves"))
    if config.walks is not None:
        parts.extend(_walks(config.walks, stage, rng))
    return Curves.concatenate(parts)


def _check_inside(points: np.ndarray, stage: Stage, name: str) -> None:
    if (points < stage.lower).any() or (points > stage.upper).any():
        domain = " × ".join(
            f"[{low:g}, {high:g}]" for low, high in zip(stage.lower, stage.upper, strict=True)
        )
        raise InputError(f"{name} leaves the domain {domain}")


def _through_waypoints(curve: CurveConfig, stage: Stage, name: str) -> Curves:
    waypoints, time = np.array(curve.waypoints), stage.time
    _check_inside(waypoints, stage, name)
    times = np.array(curve.times or np.linspace(time[0], time[-1], len(waypoints)))
    positions = np.stack([np.interp(time, times, along) for along in waypoints.T], axis=1)
    masses = np.interp(time, times, np.broadcast_to(curve.masses, len(times)))
    if curve.times is not None:
        rounding = 1e-9 * np.diff(time).min()  # 0.3 must reach the frame at 0.30000000000000004
        masses[(time < times[0] - rounding) | (time > times[-1] + rounding)] = 0
    if not masses.any():
        raise InputError(
            f"{name} is dark in every frame; the frames' times run from {time[0]:g} to {time[-1]:g}"
        )
    return Curves.from_dense(positions[None], masses[None])


def _lives(config: WalksConfig, frames: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return each walk's first frame and length, with births that keep the population steady."""
    require(config.count * frames, MOST_POINTS, "true positions", "simulate.walks.count")
    expected_births = config.count * (frames - 1) / (config.lifetime or np.inf)
    require(config.count + int(expected_births), MOST_WALKS, "random walks", "simulate.walks.count")
    births = np.sort(rng.integers(1, frames, rng.poisson(expected_births)))
    first = np.concatenate([np.zeros(config.count, np.int64), births])
    if config.lifetime is None:
        return first, frames - first
    lives = (
        min(config.shortest, frames)
        - 1
        + rng.geometric(1 / (config.lifetime - config.shortest + 1), len(first))
    )
    return first, np.clip(lives, 1, frames - first)


def _walks(config: WalksConfig, stage: Stage, rng: np.random.Generator) -> list[Curves]:
    frames, dim = len(stage.time), len(stage.lower)
    step = config.step if config.step is not None else 1.0 if stage.in_pixels else 0.01
    mass = config.mass or (500.0 if stage.in_pixels else 1.0)
    lower, width = stage.lower + stage.margin, stage.upper - stage.lower - 2 * stage.margin
    # Steps are per mean interval, so that uneven frames sample one and the same motion.
    durations = (np.diff(stage.time) / np.diff(stage.time).mean())[:, None]
    walks = []
    for first, life in zip(*_lives(config, frames, rng), strict=True):
        heading = rng.normal(size=dim)
        velocity = config.speed * heading / np.linalg.norm(heading) + np.array(config.drift or 0.0)
        lasting = durations[first : first + life - 1]
        steps = velocity * lasting + step * np.sqrt(lasting) * rng.normal(size=(life - 1, dim))
        path = np.cumsum(np.vstack([width * rng.random(dim), steps]), axis=0)
        if config.edges == "leave":
            path = path[np.logical_and.accumulate(((path >= 0) & (path <= width)).all(axis=1))]
        else:
            path = width - np.abs(path % np.maximum(2 * width, 1e-300) - width)
        masses = np.full(len(path), mass * rng.lognormal(0, config.mass_spread))
        walks.append(Curves(frames, np.array([first]), np.array([0, len(path)]), lower + path, masses))
    return walks
