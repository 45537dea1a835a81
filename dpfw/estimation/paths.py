"""Paths along which the residual looks like a source, from the solver's shortest-path recursion.

A node's cost is the log-odds against a source there, and a step's is that of a random walk. Unlike the
solver's curves, these paths may begin and end in any frame.
"""

from dataclasses import dataclass, replace

import numpy as np

from dpfw.core.stopping import Check
from dpfw.core.threads import parallel_map
from dpfw.estimation.residual import Residual
from dpfw.estimation.runs import best_runs
from dpfw.model.penalties import BenamouBrenier
from dpfw.solver.oracles import grid

MOST_NODES = 2**25  # over all frames
_SPACING = 0.9  # of the grid, in units of the resolution
_EXPECTED = 3.0  # the z-score in one layer of the source that is looked for
_BRIGHTEST = 8.0  # z-scores are scaled down to this, so that a bright source's sidelobes wait their turn
_MEMORY = 30.0  # log-odds at which a path's past stops counting: else all paths hop to the brightest source
_PATHS = 32  # traced for each pace
# Frames in one layer, and the step from layer to layer in resolutions. Slow sources may be faint.
_PACES = ((16, 1.0), (4, 1.0), (1, 0.8), (1, 2.5), (1, 8.0))


@dataclass(frozen=True)
class Path:
    """Positions (time, axis) from the frame `first` on, for a source of this sign.

    Attributes:
        toll: the log-odds that each frame must gain to pay for the freedom with which the path was chosen.
    """

    first: int
    positions: np.ndarray
    sign: float
    toll: float = 0.5


def grid_axes(residual: Residual) -> tuple[list[np.ndarray], float]:
    """Return the grid's coordinates, and by what factor the limit on its size has coarsened it."""
    (lower, upper), wanted = residual.box, _SPACING * residual.resolution
    nodes = np.prod((upper - lower) / wanted) * residual.problem.frames
    coarsening = max(float(nodes / MOST_NODES) ** (1 / len(lower)), 1.0)
    counts = np.maximum(np.ceil((upper - lower) / (wanted * coarsening) - 1e-6), 8).astype(int)
    axes = [a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(lower, upper, counts, strict=True)]
    return axes, coarsening


def likely_paths(residual: Residual, check: Check) -> list[Path]:
    """Return paths whose log-odds come near those that a new source needs, the best first."""
    if not (residual.variance and residual.sensitivity.any()):
        return []
    axes = grid_axes(residual)[0]
    scores = residual.correlations(axes)
    check()
    # Where the operator is less sensitive the same z-score is a smaller correlation.
    gains = np.sqrt(np.maximum(residual.sensitivity / residual.sensitivity.max(), 0.1)).astype(np.float32)
    for axis, size in enumerate(scores.shape[1:], 1):
        gains = gains.take(np.arange(size) * gains.shape[axis] // size, axis)
    scores /= gains
    del gains

    def at_pace(pace: tuple[int, float]) -> list[tuple[float, Path]]:
        check()
        return [
            found for sign in residual.problem.signs for found in _paths(residual, scores, axes, sign, *pace)
        ]

    paces = [pace for pace in _PACES if pace[0] == 1 or 2 * pace[0] <= len(scores)]
    found = [each for part in (parallel_map if scores.size > 2**19 else map)(at_pace, paces) for each in part]
    return [path for _, path in sorted(found, key=lambda each: -each[0])]


def _paths(
    residual: Residual, scores: np.ndarray, axes: list[np.ndarray], sign: float, merged: int, step: float
) -> list[tuple[float, Path]]:
    """Return paths with their log-odds, for layers of `merged` frames and steps of `step` resolutions."""
    clock = np.append(0, np.cumsum(residual.intervals))
    live = residual.live.astype(np.float32)
    edges = np.linspace(0, len(scores), len(scores) // merged + 1).astype(int)
    starts, shape = edges[:-1], (-1, *[1] * len(axes))
    times, counts = np.add.reduceat(clock, starts) / np.diff(edges), np.add.reduceat(live, starts)
    costs = np.add.reduceat(scores, starts) if merged > 1 else scores.copy()
    costs *= (sign / np.sqrt(np.maximum(counts, 1))).astype(np.float32).reshape(shape)
    excess = max(float(costs.max()) / _BRIGHTEST, 1.0)
    # The further a source may step, the more places noise has in which to mimic it.
    freedom = len(axes) / 2 * np.log1p((_EXPECTED * step) ** 2)
    toll = _EXPECTED**2 / 2 + freedom
    costs *= np.float32(-_EXPECTED / excess)
    costs += (np.float32(toll) * (counts > 0)).reshape(shape)

    spacing = np.array([axis[1] - axis[0] for axis in axes]) / residual.resolution
    intervals = np.diff(times) / merged
    steps = grid.Steps.build(BenamouBrenier(0.0, step**-2), intervals, spacing, costs.shape[1:])
    steps = replace(steps, kappa=np.full(len(intervals), -_MEMORY))
    forward, backward = (grid.traverse(costs, steps, back)[0] for back in (False, True))
    # A third of the price of a new source: a grid's rounding and this crude prior lose the rest.
    least = np.log(costs.size) / 3
    through = forward + backward
    through -= costs
    seeds = np.flatnonzero(grid.local_minima(through) & (through < -least) & (costs < 0))
    seeds = seeds[np.argsort(through.ravel()[seeds], kind="stable")[: 200 * _PATHS]]
    traced = grid.trace(forward, backward, steps, np.column_stack(np.divmod(seeds, costs[0].size)), _PATHS)

    index = np.stack(np.unravel_index(traced, costs.shape[1:])[::-1], axis=-1)
    links = np.zeros(traced.shape)
    links[:, 1:] = np.square(np.diff(index, axis=1) * spacing).sum(axis=2) / (2 * step**2 * intervals)
    places = np.stack([axis[index[..., a]] for a, axis in enumerate(axes)], axis=1)
    gains = -costs.reshape(len(costs), -1)[np.arange(len(costs)), traced].astype(np.float64)
    # All paths end to end, with a frame between them that no run can afford.
    layers, apart = len(costs) + 1, ((0, 0), (0, 1))
    runs = best_runs(
        np.pad(gains, apart, constant_values=-1e200).ravel(), least, np.pad(links, apart).ravel()
    )
    # As they would be had the scores not been scaled down.
    worths = np.cumsum(np.pad(excess * (toll + gains) - toll - links, ((0, 0), (1, 0))), axis=1)
    rows, begins, ends = runs[0] // layers, runs[0] % layers, runs[1] % layers
    worth = worths[rows, ends] - worths[rows, begins] + links[rows, begins]
    found: dict[tuple[int, bytes], tuple[float, Path]] = {}
    for each in np.argsort(-worth, kind="stable").tolist():
        row, run = rows[each], slice(int(begins[each]), int(ends[each]))
        if (key := (run.start, traced[row, run].tobytes())) not in found and len(found) < _PATHS:
            positions, first = places[row, :, run].T, int(edges[run.start])
            if merged > 1:
                frames = clock[first : edges[run.stop]]
                positions = np.array([np.interp(frames, times[run], column) for column in positions.T]).T
            fee = (freedom + links[row, run].sum() / (run.stop - run.start)) / merged
            found[key] = float(worth[each]), Path(first, positions, sign, fee)
    return list(found.values())
