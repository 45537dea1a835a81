"""Paths along which the residual looks like a source, from the solver's shortest-path recursion.

A node's cost is the log-odds against a source there, and a step's is that of a random walk. Unlike the
solver's curves, these paths may begin and end in any frame.
"""

from dataclasses import replace
from itertools import chain

import numpy as np

from dpfw.core.stopping import Check
from dpfw.core.threads import parallel_map
from dpfw.estimation.likelihood import Likelihood, Path
from dpfw.estimation.runs import best_runs
from dpfw.model.penalties import BenamouBrenier
from dpfw.solver.oracles import grid
from dpfw.solver.oracles.field import Field, Grid, finest_size, lowest_fields, size_for

_SPACINGS = (0.9, 1.6)  # of the grid, in units of the resolution: as wanted, and at most
_NODES, _CELLS = 2**24, 2**21  # over all frames: from which the grid is widened, and the most in the graph
_EXPECTED = 3.0  # the z-score in one layer of the source that is looked for
_BRIGHTEST = 8.0  # z-scores are scaled down to this, so that a bright source's sidelobes wait their turn
_MEMORY = 30.0  # log-odds at which a path's past stops counting: else all paths hop to the brightest source
_PATHS = 32  # traced for each pace
# Frames in one layer, and the step from layer to layer in resolutions. Slow sources may be faint.
_PACES = ((16, 1.0), (4, 1.0), (1, 0.8), (1, 2.5), (1, 8.0))


def search_grid(residual: Likelihood) -> tuple[Grid, float]:
    """Return the grid, and by what factor the limit on nodes has widened it beyond what is needed."""
    operator, frames = residual.problem.operator, residual.problem.frames
    usual = float(np.prod(residual.resolution) ** (1 / len(residual.resolution)))
    needed = np.clip(size_for(operator, frames, _NODES) / usual, *_SPACINGS)
    spacing = max(needed, finest_size(operator, frames) / usual) * residual.resolution
    counts = np.maximum(np.ceil((residual.box[1] - residual.box[0]) / spacing - 1e-6), 8)
    grid = Grid.over(operator, counts, _CELLS / frames, np.full(len(counts), 0.5))
    return grid, max(finest_size(operator, frames) / usual / _SPACINGS[1], 1.0)


def likely_paths(residual: Likelihood, check: Check) -> list[Path]:
    """Return paths whose log-odds come near those that a new source needs, the best first."""
    problem = residual.problem
    if not (residual.variance and residual.sensitivity.any()):
        return []
    nodes = search_grid(residual)[0]
    # A step within one cell is free, so some paces may be the same.
    least = float((nodes.spacing / residual.resolution).max()) / 2 * nodes.pooled
    paces = sorted(
        {(n, max(step, least)) for n, step in _PACES if n == 1 or 2 * n <= problem.frames * residual.additive}
    )
    layerings = {merged: np.arange(0, problem.frames - merged // 2, merged) for merged, _ in paces}
    fields = lowest_fields(
        problem.operator, -residual.dual(), nodes, [*layerings.values()], problem.signs, check
    )

    def at_pace(pace: tuple[int, float]) -> list[tuple[float, Path]]:
        check()
        edges = np.append(layerings[pace[0]], problem.frames)
        return [
            found
            for sign, field in zip(problem.signs, fields[[*layerings].index(pace[0])], strict=True)
            for found in _paths(residual, field, edges, sign, *pace)
        ]

    run = parallel_map if fields[0][0].values.size > 2**19 else map
    return [path for _, path in sorted(chain(*run(at_pace, paces)), key=lambda each: -each[0])]


def _scores(residual: Likelihood, field: Field, starts: np.ndarray) -> np.ndarray:
    """Return z-scores (layer, [z,] [y,] x) from a field of the correlations' negatives."""
    # Where the operator is less sensitive the same z-score is a smaller correlation.
    shares = np.maximum(residual.sensitivity / residual.sensitivity.max(), 0.1)
    shares *= residual.live.reshape(-1, *[1] * (shares.ndim - 1))
    factors = -(np.maximum(np.add.reduceat(shares, starts), 0.1) ** -0.5).astype(np.float32)
    for axis, size in enumerate(field.grid.shape, 1):
        factors = factors.take(np.arange(size) * factors.shape[axis] // size, axis)
    return np.multiply(factors, field.values, out=factors)


def _paths(
    residual: Likelihood, field: Field, edges: np.ndarray, sign: float, merged: int, step: float
) -> list[tuple[float, Path]]:
    """Return paths with their log-odds, for layers of `merged` frames and steps of `step` resolutions."""
    clock, starts, dim = np.append(0, np.cumsum(residual.intervals)), edges[:-1], residual.problem.dim
    times, costs = np.add.reduceat(clock, starts) / np.diff(edges), _scores(residual, field, starts)
    excess = max(float(costs.max()) / _BRIGHTEST, 1.0)
    # The further a source may step, the more places noise has in which to mimic it.
    freedom = dim / 2 * np.log1p((_EXPECTED * step) ** 2)
    toll = _EXPECTED**2 / 2 + freedom
    costs *= np.float32(-_EXPECTED / excess)
    costs += (np.float32(toll) * np.logical_or.reduceat(residual.live, starts)).reshape(-1, *[1] * dim)

    spacing = field.grid.spacing / residual.resolution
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
    places = field.places(traced)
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
            positions, first = places[row, run], int(edges[run.start])
            if merged > 1:
                frames = clock[first : edges[run.stop]]
                positions = np.array([np.interp(frames, times[run], column) for column in positions.T]).T
            fee = (freedom + links[row, run].sum() / (run.stop - run.start)) / merged
            found[key] = float(worth[each]), Path(first, positions, sign, fee)
    return list(found.values())
