"""The list-mode likelihood of a few tracers, each moving evenly within a frame.

`rays`, `lags` and `counts` are as in `Framed`, `profile` as in `Intensity`, and a state
as in `samples.kernels`.
"""

import math

import numpy as np

from dpfw.core.jit import bare_kernel, inner_kernel
from dpfw.model.operators.lines import across

_WALL = 10.0  # stiffness of a mass of 0, in units of the data's own


@inner_kernel
def _bells(square: float, profile: np.ndarray) -> tuple[float, float]:
    """Return the density at a squared distance, and its fall per half of that square."""
    density = fall = 0.0
    for part in range(profile.shape[1]):
        sharpness = 1 / profile[0, part] ** 2
        if square < 40 / sharpness:
            bell = profile[1, part] * sharpness / (2 * math.pi) * math.exp(-square * sharpness / 2)
            density, fall = density + bell, fall + bell * sharpness
    return density, fall


@inner_kernel
def _missed(ray: np.ndarray, path: np.ndarray, lag: float) -> tuple[float, float]:
    return across(
        ray, path[0, 0] + lag * path[0, 1], path[1, 0] + lag * path[1, 1], path[2, 0] + lag * path[2, 1]
    )


@bare_kernel
def fill_squares(
    rays: np.ndarray, lags: np.ndarray, counts: np.ndarray, path: np.ndarray, out: np.ndarray
) -> None:
    """`path` is (time, axis, 2): positions and velocities."""
    for frame in range(len(path)):
        for k in range(counts[frame]):
            u, v = _missed(rays[frame, k], path[frame], lags[frame, k])
            out[frame, k] = u * u + v * v


@bare_kernel
def fill_density(squares: np.ndarray, profile: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(squares)):
        out[k] = _bells(squares[k], profile)[0]


@bare_kernel
def expand(
    rays: np.ndarray,
    lags: np.ndarray,
    counts: np.ndarray,
    others: np.ndarray,
    state: np.ndarray,
    alive: np.ndarray,
    usual: np.ndarray,
    profile: np.ndarray,
    efficiency: float,
    found: np.ndarray,
    slope: np.ndarray,
    gram: np.ndarray,
) -> float:
    """Return −log of the likelihood ratio, and add its slope and about its Hessian in each frame's state.

    `others` is the density of lines without these tracers, and `usual` their mean masses. `found` is scratch.
    """
    cost, total = 0.0, 0.0
    for part in range(profile.shape[1]):
        total += profile[1, part]
    for frame in range(len(state)):
        for k in range(counts[frame]):
            ray, lag, density = rays[frame, k], lags[frame, k], others[frame, k]
            for source in range(len(usual)):
                own = found[source]
                own[0], own[1] = _missed(ray, state[frame, source], lag)
                own[2], own[3] = _bells(own[0] ** 2 + own[1] ** 2 if alive[frame, source] else 1e300, profile)
                density += max(state[frame, source, 3, 0], 0.0) * own[2]
            cost -= math.log(density / others[frame, k])
            for source in range(len(usual)):
                own, at = found[source], 8 * source
                slope[frame, at + 6] -= own[2] / density
                gram[frame, at + 6, at + 6] += (own[2] / density) ** 2 / 2
                pull = max(state[frame, source, 3, 0], 0.0) * own[3] / density
                for a in range(3 if pull else 0):
                    force, i = pull * (own[0] * ray[0, a] + own[1] * ray[1, a]), at + 2 * a
                    slope[frame, i] += force
                    slope[frame, i + 1] += force * lag
                    for b in range(3):
                        spring, j = (
                            efficiency * pull * (ray[0, a] * ray[0, b] + ray[1, a] * ray[1, b]),
                            at + 2 * b,
                        )
                        gram[frame, i, j] += spring
                        gram[frame, i, j + 1] += spring * lag
                        gram[frame, i + 1, j] += spring * lag
                        gram[frame, i + 1, j + 1] += spring * lag * lag
        for source in range(len(usual) if counts[frame] else 0):
            mass, at = state[frame, source, 3, 0], 8 * source + 6
            if alive[frame, source]:
                # Half of a mass's information is as expected, since a frame of few lines may show none.
                gram[frame, at, at] += 0.5 / usual[source]
                slope[frame, at] += total
                cost += total * max(mass, 0.0)
                if mass < 0:
                    wall = _WALL / usual[source]
                    cost += wall * mass * mass / 2
                    slope[frame, at], gram[frame, at, at] = wall * mass, wall
    return cost
