"""Many paths of low linearised energy, from one pair of traversals over a randomly shifted grid."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dpfw.core.stopping import Check
from dpfw.core.threads import parallel_map
from dpfw.model.penalties import BenamouBrenier, Transport, WassersteinFisherRao
from dpfw.solver.joint.bundle import Landscape
from dpfw.solver.oracles import grid
from dpfw.solver.oracles.field import Field, Grid, finest_size, lowest_fields, size_for

_THREADED_NODES = 2**20  # below this, starting a thread costs more than it saves
_LARGEST_POOL = 128  # nodes in a cell, beside whose cost a traversal's is small
_SEED_FRAMES = 12
# For an opening, in units of the best gain of one frame:
_MEMORY = 10.0  # at which a path's past stops counting, or all paths would hop to the brightest source
_STRIDE = 0.15  # the cost of a step at the speed at which moving costs as much as the mass
_FAINTEST = 0.3  # seed


@dataclass(frozen=True)
class Fineness:
    """How fine a grid to search. Lengths are in the operator's feature sizes.

    Attributes:
        size: the spacing, which is also at most that share of the longest step.
        error: rounding a path adds at most about this times the price of mass to its kinetic energy.
        nodes: over all frames. A grid that would have more is widened, but not beyond `widest`.
        cells: the most in the graph. The lowest node of each stands for it.
    """

    size: float
    error: float
    nodes: float
    widest: float
    cells: float

    def spacing(self, landscape: Landscape) -> float:
        problem, feature = landscape.problem, landscape.feature_size
        kinetic = landscape.beta * problem.dim * np.sum(1 / problem.intervals) / 12
        smallest = min(feature, float(problem.reach.mean()))
        wanted = min(smallest * self.size, float(np.sqrt(self.error * landscape.rent.sum() / kinetic)))
        affordable = size_for(problem.operator, problem.frames, self.nodes)
        return max(
            wanted, min(affordable, self.widest * feature), finest_size(problem.operator, problem.frames)
        )


def grid_paths(
    landscape: Landscape,
    dual: np.ndarray,
    fineness: Fineness,
    shift: float | None,
    most: int,
    rng: np.random.Generator,
    check: Check,
) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `most` paths (time, path, axis) for each sign, and their signs (path,).

    Args:
        shift: a guess at the lowest linearised energy per unit of α ∫h dt, at most 0. With None the paths
            are not the lowest, but an opening: one along each of the brighter sources.
    """
    problem, width = landscape.problem, landscape.upper - landscape.lower
    counts, offsets = 8 * np.ceil(width / fineness.spacing(landscape) / 8), rng.random(problem.dim)
    starts = _layer_starts(landscape, float((width / counts).min()), rng)
    cells = max(fineness.cells, min(counts.prod() * problem.frames / _LARGEST_POOL, 2**23))
    nodes = Grid.over(problem.operator, counts, cells / len(starts), offsets)
    (fields,) = lowest_fields(problem.operator, dual, nodes, [starts], problem.signs, check)
    rent = np.add.reduceat(landscape.rent, starts)
    times = np.add.reduceat(problem.time, starts) / np.diff(starts, append=problem.frames)
    # In units of the price of unit mass, so that float32 is safe at any scale of the data.
    unit, intervals, spacing = float(rent.sum()), np.diff(times), nodes.spacing
    reach = None
    if problem.max_speed is not None:
        # The nodes within a ball fall short of its surface, by more in some directions than in others.
        reach = np.maximum(problem.max_speed * intervals + rng.uniform(0, 0.5) * spacing.min(), spacing.max())
    stride = _natural_speed(landscape) * float(np.median(intervals))
    if shift is None:
        pace = BenamouBrenier(
            0.0, 2 * _STRIDE * float(np.median(intervals)) / max(stride, spacing.max()) ** 2
        )
        steps = grid.Steps.build(pace, intervals, spacing, nodes.shape, reach)
        found = [_opening(field, rent, steps, most) for field in fields]
    else:
        # A slow source crosses a large cell bit by bit, and so more cheaply than in one step.
        ease = min(stride / spacing.max(), 1.0) if nodes.pooled else 1.0
        steps = grid.Steps.build(
            _eased(landscape.penalty_in(unit), ease), intervals, spacing, nodes.shape, reach
        )
        found = [
            field.places(_trace(field.values, 1 / unit, rent / unit, steps, shift, most, rng))
            for field in fields
        ]
    positions = np.concatenate(found).swapaxes(0, 1).copy()
    if len(starts) < problem.frames:
        place = np.interp(problem.time, times, np.arange(len(times)))
        before = np.minimum(place.astype(int), len(times) - 2)
        share = (place - before)[:, None, None]
        positions = (1 - share) * positions[before] + share * positions[before + 1]
    return positions, np.repeat(problem.signs, [len(paths) for paths in found])


def _natural_speed(landscape: Landscape) -> float:
    """Return the speed at which moving costs as much as the mass itself, or the limit if that is less."""
    return min(float(np.sqrt(2 * landscape.alpha / landscape.beta)), landscape.problem.max_speed or np.inf)


def _eased(penalty: Transport, factor: float) -> Transport:
    """Return the penalty with motion so many times as dear, and changes of mass as they were."""
    if isinstance(penalty, WassersteinFisherRao):
        penalty = replace(penalty, delta=penalty.delta / factor**0.5)
    return replace(penalty, beta=penalty.beta * factor)


def _opening(field: Field, rent: np.ndarray, steps: grid.Steps, most: int) -> np.ndarray:
    """Return paths (path, layer, axis) that keep to one source each, however bright its neighbours are."""
    costs = field.values + rent.astype(np.float32).reshape(-1, *[1] * (field.values.ndim - 1))
    peaks = -costs.reshape(len(costs), -1).min(axis=1)
    costs /= np.float32(max(np.quantile(peaks, 0.75), rent.mean()))
    steps = replace(steps, kappa=np.full(len(costs) - 1, -_MEMORY))
    run = parallel_map if costs.size >= _THREADED_NODES else map
    (forward, _), (backward, _) = run(partial(grid.traverse, costs, steps), (False, True))
    layers = np.unique(np.linspace(0, len(costs) - 1, 2 * _SEED_FRAMES // 3 + 2).astype(int)[1:-1])
    scores = forward[layers] + backward[layers] - costs[layers]
    bright = costs[layers] <= max(-_FAINTEST, 0.7 * costs[layers].min())
    seeds = np.flatnonzero(grid.local_minima(scores) & bright)
    # The sidelobe of a bright source has a fine score, from the frames before and after. It has no height.
    seeds = seeds[np.argsort((costs[layers] * np.abs(scores)).ravel()[seeds], kind="stable")[: 50 * most]]
    layer, node = np.divmod(seeds, scores[0].size)
    cells = grid.trace(forward, backward, steps, np.stack([layers[layer], node], axis=1), 3 * most)
    shared = (cells[:, None] == cells).mean(axis=2)
    return field.places(cells[~np.tril(shared > 0.5, -1).any(axis=1)][:most])


def _layer_starts(landscape: Landscape, spacing: float, rng: np.random.Generator) -> np.ndarray:
    """Return the first frame of each layer of the graph.

    Where frames are so close that a move by one node is dear, grid paths would not move at all.
    Such frames share a layer.
    """
    problem = landscape.problem
    layer = np.floor((problem.time - problem.time[0]) * _natural_speed(landscape) / spacing + rng.random())
    starts = np.flatnonzero(np.diff(layer, prepend=-1))
    if 2 * len(starts) > problem.frames or problem.frames < 2 * _SEED_FRAMES:
        return np.arange(problem.frames)
    if len(starts) < _SEED_FRAMES:
        return np.linspace(0, problem.frames, _SEED_FRAMES, endpoint=False).astype(int)
    return starts


def _trace(
    eta: np.ndarray,
    factor: float,
    rent: np.ndarray,
    steps: grid.Steps,
    shift: float,
    most: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return flat nodes (path, layer) of the best paths for the costs factor · η + rent."""
    rent = rent.astype(np.float32).reshape(-1, *[1] * (eta.ndim - 1))
    costs = eta * np.float32(factor)
    costs += rent * np.float32(1 - shift)
    while True:
        run = parallel_map if costs.size >= _THREADED_NODES else map
        (forward, flooded), (backward, _) = run(partial(grid.traverse, costs, steps), (False, True))
        if not flooded:
            break
        # Some curve gains more than `shift`, so the pivots are void: charge more for mass.
        costs += rent * np.float32(0.02 - shift)
        shift = 2 * shift - 0.02
    every = max(1, len(costs) // _SEED_FRAMES)
    layers = np.arange(rng.integers(every), len(costs), every)
    scores = forward[layers] + backward[layers] - costs[layers]
    minima = np.flatnonzero(grid.local_minima(scores))
    minima = minima[np.argsort(scores.ravel()[minima], kind="stable")[: 50 * most]]
    layer, node = np.divmod(minima, scores[0].size)
    return grid.trace(forward, backward, steps, np.stack([layers[layer], node], axis=1), most)
