"""The penalty's α, β and δ, for data in which every sample sees every source."""

from functools import partial

import numpy as np

from dpfw.core.curves import Curves
from dpfw.core.progress import working_on
from dpfw.estimation.likelihood import Path
from dpfw.estimation.paths import likely_paths
from dpfw.estimation.prices import transport_prices
from dpfw.estimation.proposals import Proposals
from dpfw.estimation.residual import Residual
from dpfw.model.problem import Problem

_SHRINKAGE = 0.2  # α takes at least this share of the brightest source's mass, which keeps the curves few
_MOST_PATHS = 60
_PLAIN = 7.0  # a whole path's z-score
_NOTHING = 2.0  # where no source is plain, α is so many times higher, or the solver would fit the noise
_LEAST_STEP = 0.5  # in resolutions


def choose_weights(problem: Problem) -> tuple[float, float, float]:
    """Return α, β and δ from a rough fit along the likeliest paths. The problem's own penalty is ignored.

    They scale with the data, the operator and the time so that the optimal paths stay the same.
    """
    residual = Residual(problem)
    sources = _pursued(residual, likely_paths(residual, partial(working_on, "choosing the weights")))
    step, brightest, variance = _LEAST_STEP * float(residual.resolution.min()), 0.0, residual.variance
    life = 0.0
    if not len(sources):
        variance *= _NOTHING**2
    else:
        # Not every fidelity weighs a sample as it did with no source at all.
        residual = Residual(problem)
        residual.expand_at(problem.predict(sources))
        variance = float(np.vdot(residual.values, residual.values)) / residual.count
        brightest = np.abs(sources.masses).max()
        life = np.average(sources.lengths[sources.curve_of_point], weights=sources.masses**2)
        step = max(step, _typical_step(sources, residual.intervals))
    norm = float(residual.sensitivity.reshape(problem.frames, -1).max(axis=1).mean())
    alpha, beta, delta = transport_prices(step)
    # What a z-score of 1 is worth in the energy. With no data at all, any price will do.
    unit = residual.weight * max(np.sqrt(variance * norm), _SHRINKAGE * brightest * norm / alpha) or 1.0
    interval = float(np.median(problem.intervals))
    return float(alpha * unit / interval), float(beta * unit * interval), max(delta, float(step * life / 2))


def _pursued(residual: Residual, paths: list[Path]) -> Curves:
    """Take the paths that plainly hold a source out of the residual, each with one mass."""
    problem, proposals = residual.problem, Proposals(residual)
    kept: list[Curves] = []
    proposals.extend(paths)
    while len(kept) < _MOST_PATHS and (best := proposals.pop()) is not None:
        path, mass = best
        responses = residual.responses(path.positions[:, None], path.first)[:, 0]
        if mass**2 * np.vdot(responses, responses) < _PLAIN**2 * residual.variance:
            break
        residual.values[path.first : path.first + len(responses)] -= mass * responses
        masses = np.full(len(responses), mass)
        kept.append(
            Curves(problem.frames, np.array([path.first]), np.array([0, len(masses)]), path.positions, masses)
        )
    return Curves.concatenate([Curves.empty(problem.frames, problem.dim), *kept])


def _typical_step(sources: Curves, intervals: np.ndarray) -> float:
    """Return about the root mean square step along one axis, in the usual interval, but for a few hops."""
    inner = np.flatnonzero(np.diff(sources.curve_of_point) == 0)
    steps = (sources.positions[inner + 1] - sources.positions[inner]) / intervals[
        sources.frame_of_point[inner], None
    ]
    return float(np.sqrt(np.quantile(np.mean(steps**2, axis=1), 0.7))) if len(inner) else 0.0
