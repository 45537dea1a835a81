"""The linear step: many good curves from one pair of sweeps over a randomly shifted grid."""

import numpy as np

from dpfw.oracles import grid
from dpfw.solver.joint.bundle import Landscape
from dpfw.threads import parallel_map

MOST_NODES = 2**25  # over all frames; three float32 arrays of this size are held at once
_THREADED_NODES = 2**20  # below this, starting a thread costs more than it saves
_SEED_FRAMES = 12


class Search:
    """Finds grid paths of low linearised energy, on grids of a chosen fineness."""

    def __init__(self, landscape: Landscape, rng: np.random.Generator) -> None:
        self.landscape, self.rng = landscape, rng

    def spacing(self, fineness: float, error: float) -> float:
        """Return a grid spacing with `fineness` nodes per feature of the operator or more.

        Rounding a path to it adds about `error` times the price of mass to its kinetic energy, or less.
        """
        landscape, problem = self.landscape, self.landscape.problem
        kinetic = landscape.beta * problem.dim * np.sum(1 / problem.intervals) / 12
        return min(landscape.feature_size / fineness, float(np.sqrt(error * landscape.rent.sum() / kinetic)))

    def paths(self, dual: np.ndarray, size: float, shift: float, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return up to `most` paths (time, curve, axis) for each sign, and their signs (curve,).

        Args:
            size: the grid's spacing; it is widened if that would take too many nodes.
            shift: a guess at the lowest linearised energy per unit of α ∫h dt, at most 0.
        """
        landscape, problem = self.landscape, self.landscape.problem
        axes, spacing, starts = self._mesh(size)
        eta = problem.operator._adjoint_on_grids(dual, axes)
        rent, times = landscape.rent, problem.time
        if len(starts) < problem.frames:
            eta, rent = np.add.reduceat(eta, starts), np.add.reduceat(rent, starts)
            times = np.add.reduceat(times, starts) / np.diff(starts, append=problem.frames)
        # In units of the price of unit mass, so that float32 is safe at any scale of the data.
        unit = float(rent.sum())
        reach = None if problem.max_speed is None else np.maximum(problem.max_speed * np.diff(times), spacing.max())
        steps = grid.Steps.build(landscape.penalty_in(unit), np.diff(times), spacing, eta.shape[1:], reach)
        found = [self._trace(eta, sign / unit, rent / unit, steps, shift, most) for sign in problem.signs]
        nodes = np.unravel_index(np.concatenate(found).T, eta.shape[1:])[::-1]
        positions = np.stack([axis[node] for axis, node in zip(axes, nodes, strict=True)], axis=-1)
        if len(starts) < problem.frames:
            place = np.interp(problem.time, times, np.arange(len(times)))
            before = np.minimum(place.astype(int), len(times) - 2)
            share = (place - before)[:, None, None]
            positions = (1 - share) * positions[before] + share * positions[before + 1]
        return positions, np.repeat(problem.signs, [len(paths) for paths in found])

    def _mesh(self, size: float) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """Return the coordinates on each axis, their spacing, and the first frame of each layer.

        Where frames are so close that a move by one node is dear, grid paths would not move at
        all. Such frames share a layer.
        """
        landscape, problem = self.landscape, self.landscape.problem
        width = landscape.upper - landscape.lower
        # Moving at this speed costs as much as the mass itself.
        speed = min(np.sqrt(2 * landscape.alpha / landscape.beta), problem.max_speed or np.inf)
        while True:
            counts = 8 * np.ceil(width / size / 8).astype(int)
            spacing = width / counts
            layer = np.floor((problem.time - problem.time[0]) * speed / spacing.min() + self.rng.random())
            starts = np.flatnonzero(np.diff(layer, prepend=-1))
            if np.prod(counts.astype(float)) * problem.frames <= MOST_NODES or counts.max() == 8:
                break
            size *= 1.1
        if 2 * len(starts) > problem.frames or problem.frames < 2 * _SEED_FRAMES:
            starts = np.arange(problem.frames)
        elif len(starts) < _SEED_FRAMES:
            starts = np.unique(np.linspace(0, problem.frames, _SEED_FRAMES, endpoint=False).astype(int))
        axes = [
            lower + step * (np.arange(count) + self.rng.random())
            for lower, step, count in zip(landscape.lower, spacing, counts, strict=True)
        ]
        return axes, spacing, starts

    def _trace(
        self, eta: np.ndarray, factor: float, rent: np.ndarray, steps: grid.Steps, shift: float, most: int
    ) -> np.ndarray:
        """Return flat nodes (path, layer) of the best paths for the costs factor · η + rent."""
        rent = rent.astype(np.float32).reshape(-1, *[1] * (eta.ndim - 1))
        costs = eta * np.float32(factor)
        costs += rent * np.float32(1 - shift)
        while True:
            run = parallel_map if costs.size >= _THREADED_NODES else map
            (forward, flooded), (backward, _) = run(lambda back: grid.sweep(costs, steps, back), (False, True))
            if not flooded:
                break
            # Some curve gains more than `shift`, so the pivots are void: charge more for mass.
            costs += rent * np.float32(0.02 - shift)
            shift = 2 * shift - 0.02
        every = max(1, len(costs) // _SEED_FRAMES)
        layers = np.arange(self.rng.integers(every), len(costs), every)
        scores = forward[layers] + backward[layers] - costs[layers]
        minima = np.flatnonzero(grid.local_minima(scores))
        minima = minima[np.argsort(scores.ravel()[minima], kind="stable")[: 50 * most]]
        layer, node = np.divmod(minima, scores[0].size)
        return grid.trace(forward, backward, steps, np.stack([layers[layer], node], axis=1), most)
