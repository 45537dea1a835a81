"""Paths to try for a user's step cost: those that a built-in penalty like it would take.

The grid oracle finds them on a grid far finer than a mesh whose every edge is priced in numpy.
They are only proposals: the user's cost slides and judges them.
"""

import numpy as np

from dpfw.core.curves import Curves
from dpfw.model.penalties import BenamouBrenier, Transport, WassersteinFisherRao
from dpfw.model.problem import Problem
from dpfw.solver.control import Run
from dpfw.solver.oracles import grid
from dpfw.solver.paper.lbfgs import feature_size
from dpfw.solver.paper.sliding import penalty_bends

_NODES_PER_FEATURE = 8
_MOST_NODES = 2**22  # over all frames
_SEED_FRAMES = 16


def proposed_paths(problem: Problem, dual: np.ndarray, count: int, run: Run) -> Curves:
    """Return at most `count` paths of unit mass that differ from each other, the most promising first."""
    axes, spacing = _shifted_grid(problem, run.rng)
    eta = problem.operator._adjoint_on_grids(dual, axes)
    penalty = _stand_in(problem, run.rng)
    rent = (penalty.alpha * problem.dwell).astype(np.float32).reshape(-1, *(1,) * problem.dim)
    reach = None if problem.max_speed is None else problem.reach / np.sqrt(problem.dim)
    steps = grid.Steps.build(penalty, problem.intervals, spacing, eta.shape[1:], reach)
    nodes = []
    for sign in problem.signs:
        run.check()
        nodes.append(
            _distinct_paths(np.float32(sign) * eta + rent, steps, count // len(problem.signs), run.rng)
        )
    # The two signs take turns.
    order = np.argsort(np.concatenate([np.arange(len(part)) for part in nodes]), kind="stable")
    signs = np.repeat(problem.signs, [len(part) for part in nodes])[order]
    indices = np.unravel_index(np.concatenate(nodes)[order], eta.shape[1:])[::-1]
    positions = np.stack([axis[index] for axis, index in zip(axes, indices, strict=True)], axis=-1)
    return Curves.from_dense(positions, signs[:, None] * np.ones(problem.frames))


def _distinct_paths(costs: np.ndarray, steps: grid.Steps, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return the best paths (path, time) through the local minima of some frames, as flat nodes."""
    forward, backward = grid.traverse(costs, steps)[0], grid.traverse(costs, steps, backward=True)[0]
    frames = rng.permutation(len(costs))[:_SEED_FRAMES]
    scores = forward[frames] + backward[frames] - costs[frames]
    row, node = np.nonzero(grid.local_minima(scores).reshape(len(frames), -1))
    order = np.argsort(scores.reshape(len(frames), -1)[row, node], kind="stable")
    return grid.trace(forward, backward, steps, np.stack([frames[row], node], axis=1)[order], count)


def _shifted_grid(problem: Problem, rng: np.random.Generator) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the coordinates x[, y[, z]] of a grid with a random offset, and its spacing (axis,)."""
    lower, upper = problem.operator._box
    sizes = _NODES_PER_FEATURE * (upper - lower) / feature_size(problem)
    sizes /= max(1, (sizes.prod() * problem.frames / _MOST_NODES) ** (1 / problem.dim))
    counts = np.maximum(sizes.astype(int), 2)
    spacing = (upper - lower) / counts
    starts = lower + spacing * rng.random(problem.dim)
    return [
        start + gap * np.arange(n) for start, gap, n in zip(starts, spacing, counts, strict=True)
    ], spacing


def _stand_in(problem: Problem, rng: np.random.Generator) -> Transport:
    """Return the built-in penalty that is like the user's cost near a source at rest in a random place."""
    place = rng.uniform(*problem.operator._box)
    rest = Curves.from_dense(np.tile(place, (1, problem.frames, 1)), np.ones((1, problem.frames)))
    alpha = float(problem.prices(rest)[0] / problem.dwell.sum())
    by_root, by_place = penalty_bends(problem, place)
    pace = 2 * float((1 / problem.intervals).sum())
    beta = max(float(by_place.mean(axis=1).sum()) / pace, 1e-20)
    if problem.penalty.balanced:
        return BenamouBrenier(alpha, beta)
    # The curvature by √h is α dt + 4βδ² / dt at each end of a step.
    delta = np.sqrt(max(by_root.sum() - 2 * alpha * problem.dwell.sum(), 0) / (4 * beta * pace))
    return WassersteinFisherRao(
        alpha, beta, float(np.clip(delta / feature_size(problem), 0.1, 100)) * feature_size(problem)
    )
