"""Many paths of low linearised energy, from one pair of traversals over a randomly shifted grid."""

from functools import partial

import numpy as np

from dpfw.core.threads import parallel_map
from dpfw.solver.joint.bundle import Landscape
from dpfw.solver.oracles import grid

_MOST_NODES = 2**25  # over all frames; three float32 arrays of this size are held at once
_MOST_ALONG_AXIS = 2**16  # a traversal's scratch grows with the square of this
_THREADED_NODES = 2**20  # below this, starting a thread costs more than it saves
_SEED_FRAMES = 12


def grid_spacing(landscape: Landscape, fineness: float, error: float) -> float:
    """Return a grid spacing with `fineness` nodes per feature of the operator, and per longest step.

    Rounding a path to it adds about `error` times the price of mass to its kinetic energy, or less.
    """
    problem = landscape.problem
    kinetic = landscape.beta * problem.dim * np.sum(1 / problem.intervals) / 12
    smallest = min(landscape.feature_size, float(problem.reach.mean()))
    return min(smallest / fineness, float(np.sqrt(error * landscape.rent.sum() / kinetic)))


def grid_paths(
    landscape: Landscape, dual: np.ndarray, size: float, shift: float, most: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return up to `most` paths (time, path, axis) for each sign, and their signs (path,).

    Args:
        size: the grid's spacing; it is widened if that would take too many nodes.
        shift: a guess at the lowest linearised energy per unit of α ∫h dt, at most 0.
    """
    problem = landscape.problem
    axes, spacing = _shifted_axes(landscape, size, rng)
    starts = _layer_starts(landscape, float(spacing.min()), rng)
    eta = problem.operator._adjoint_on_grids(dual, axes)
    rent, times = landscape.rent, problem.time
    if len(starts) < problem.frames:
        eta, rent = np.add.reduceat(eta, starts), np.add.reduceat(rent, starts)
        times = np.add.reduceat(times, starts) / np.diff(starts, append=problem.frames)
    # In units of the price of unit mass, so that float32 is safe at any scale of the data.
    unit, intervals = float(rent.sum()), np.diff(times)
    reach = None
    if problem.max_speed is not None:
        # The nodes within a ball fall short of its surface, by more in some directions than in others.
        reach = np.maximum(problem.max_speed * intervals + rng.uniform(0, 0.5) * spacing.min(), spacing.max())
    steps = grid.Steps.build(landscape.penalty_in(unit), intervals, spacing, eta.shape[1:], reach)
    found = [_trace(eta, sign / unit, rent / unit, steps, shift, most, rng) for sign in problem.signs]
    nodes = np.unravel_index(np.concatenate(found).T, eta.shape[1:])[::-1]
    positions = np.stack([axis[node] for axis, node in zip(axes, nodes, strict=True)], axis=-1)
    if len(starts) < problem.frames:
        place = np.interp(problem.time, times, np.arange(len(times)))
        before = np.minimum(place.astype(int), len(times) - 2)
        share = (place - before)[:, None, None]
        positions = (1 - share) * positions[before] + share * positions[before + 1]
    return positions, np.repeat(problem.signs, [len(paths) for paths in found])


def _shifted_axes(
    landscape: Landscape, size: float, rng: np.random.Generator
) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the coordinates on each axis, and their spacing (axis,)."""
    width = landscape.upper - landscape.lower
    while (counts := 8 * np.ceil(width / size / 8)).max() > 8:
        if counts.prod() * landscape.problem.frames <= _MOST_NODES and counts.max() <= _MOST_ALONG_AXIS:
            break
        size *= 1.1
    spacing = width / counts
    axes = [
        lower + step * (np.arange(count) + rng.random())
        for lower, step, count in zip(landscape.lower, spacing, counts, strict=True)
    ]
    return axes, spacing


def _layer_starts(landscape: Landscape, spacing: float, rng: np.random.Generator) -> np.ndarray:
    """Return the first frame of each layer of the graph.

    Where frames are so close that a move by one node is dear, grid paths would not move at all.
    Such frames share a layer.
    """
    problem = landscape.problem
    # Moving at this speed costs as much as the mass itself.
    speed = min(np.sqrt(2 * landscape.alpha / landscape.beta), problem.max_speed or np.inf)
    layer = np.floor((problem.time - problem.time[0]) * speed / spacing + rng.random())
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
