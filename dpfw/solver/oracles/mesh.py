"""Shortest paths on the layered graph of a mesh, for any step cost.

A node is a mass level and a point of one frame. With r the root of a mass, the least linearised
energy of a path that ends at a node obeys

    V_j(r, x) = r² η_j(x) + min over (r', x') of [V_{j−1}(r', x') + step_j(x', r', x, r)].

Only values are kept. The few paths that are wanted are traced back from them afterwards.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from dpfw.core.stopping import Check
from dpfw.model.penalties import BenamouBrenier, Transport
from dpfw.model.problem import Problem
from dpfw.solver.oracles.graph import Mesh, longest_squared

_BLOCK_EDGES = 2**17  # per call of a user's `cost`, so that its temporaries stay in the cache
_BLOCK_SAMPLES = 2**22  # of φ that an operator may hold at once


def eta_at(problem: Problem, dual: np.ndarray, points: np.ndarray, check: Check) -> np.ndarray:
    """Return η (time, point) at points (time, point, axis)."""
    block = max(16, _BLOCK_SAMPLES // dual.size)
    eta = np.empty(points.shape[:2])
    for start in range(0, points.shape[1], block):
        check()
        part = np.ascontiguousarray(points[:, start : start + block])
        eta[:, start : start + block] = problem.operator._adjoint(dual, part, 0)[0]
    return eta


def eta_on(problem: Problem, dual: np.ndarray, mesh: Mesh, check: Check) -> np.ndarray:
    """Return η (time, point) on a mesh."""
    if mesh.axes is None:
        return eta_at(problem, dual, mesh.points, check)
    eta = np.empty(mesh.points.shape[:2])
    for frame in range(problem.frames):
        check()
        eta[frame] = problem.operator.adjoint_on_grid(frame, dual[frame], mesh.axes).ravel()
    return eta


def shortest_paths(
    problem: Problem, mesh: Mesh, eta: np.ndarray, count: int, check: Check
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best paths to the `count` best end nodes: positions (path, time, axis), roots (path, time).

    The best comes first. End nodes without mass differ only in a position that means nothing, so
    they count as one. A speed limit may leave fewer paths than `count`.
    """
    separable = mesh.axes is not None and problem.max_speed is None and bool((mesh.roots == 1).all())
    if separable and isinstance(problem.penalty, BenamouBrenier):
        points = _by_distance_transform(problem, problem.penalty, mesh, eta, count, check)
        levels = np.zeros_like(points)
    else:
        values = _traverse(problem, mesh, eta, check)
        ends = values[-1].copy()
        for level in np.flatnonzero(mesh.roots[-1] == 0):
            ends[level, np.arange(ends.shape[1]) != ends[level].argmin()] = np.inf
        paths = [_trace(problem, mesh, eta, values, end, check) for end in _lowest(ends.ravel(), count)]
        levels, points = np.divmod(np.array(paths, np.int64).reshape(-1, problem.frames), eta.shape[1])
    frames = np.arange(problem.frames)
    return mesh.points[frames, points], mesh.roots[frames, levels]


def _lowest(values: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of the lowest finite values, in order."""
    order = np.argsort(values, kind="stable")[:count]
    return order[np.isfinite(values[order])]


def _by_distance_transform(
    problem: Problem, penalty: BenamouBrenier, mesh: Mesh, eta: np.ndarray, count: int, check: Check
) -> np.ndarray:
    """Return the paths' points (path, time), in time linear in the grid's nodes."""
    from dpfw.solver.oracles import grid

    assert mesh.axes is not None
    shape = tuple(len(axis) for axis in mesh.axes[::-1])
    spacing = np.array([axis[1] - axis[0] for axis in mesh.axes])
    steps = grid.Steps.build(penalty, problem.intervals, spacing, shape)
    # Every path pays the same for its mass, so α plays no part.
    values = grid.traverse(eta.astype(np.float32).reshape(-1, *shape), steps)[0]
    paths = []
    for end in _lowest(values[-1].ravel(), count):
        check()
        paths.append(grid.trace(values, values, steps, np.array([[problem.frames - 1, end]]), 1))
    return np.concatenate(paths)


def _traverse(problem: Problem, mesh: Mesh, eta: np.ndarray, check: Check) -> np.ndarray:
    """Return V (time, level, point), infinite at the nodes that no path reaches."""
    arrivals: Callable[[int, np.ndarray], np.ndarray]
    if isinstance(problem.penalty, Transport):
        from dpfw.solver.oracles.tiles import TiledSteps

        arrivals = TiledSteps(problem, problem.penalty, mesh, check).arrivals
    else:
        arrivals = partial(_arrivals_by_blocks, problem, mesh, check)
    values = mesh.roots[:, :, None] ** 2 * eta[:, None]
    for step in range(problem.frames - 1):
        values[step + 1] += arrivals(step, values[step])
    return values


def _edge_costs(
    problem: Problem, step: int, x0: np.ndarray, r0: np.ndarray, x1: np.ndarray, r1: np.ndarray
) -> np.ndarray:
    """Return the step's cost, infinite where it is too fast."""
    costs = problem.penalty.cost(x0, r0, x1, r1, *problem.timing((step, ...)))
    if problem.max_speed is None:
        return costs
    too_far = sum((x1[..., axis] - x0[..., axis]) ** 2 for axis in range(problem.dim)) > longest_squared(
        problem, step
    )
    return np.where(too_far & (r0 * r1 > 0), np.inf, costs)


def _arrivals_by_blocks(
    problem: Problem, mesh: Mesh, check: Check, step: int, values: np.ndarray
) -> np.ndarray:
    """Return the least cost (level, point) of reaching each node after a step, from values (level, point)."""
    # A cost matrix has the axes (target level, source level, target point, source point), so
    # that the part of a cost that depends on positions alone is computed once for all levels.
    r0, r1 = mesh.roots[step][None, :, None, None], mesh.roots[step + 1][:, None, None, None]
    sources, targets = mesh.points[step], mesh.points[step + 1]
    block = max(1, _BLOCK_EDGES // (values.size * len(values)))
    arrivals = np.empty_like(values)
    for start in range(0, len(targets), block):
        check()
        x1 = targets[start : start + block]
        near = (
            slice(None)
            if problem.max_speed is None or not r0.all() or not r1.all()
            else _within(sources, x1, longest_squared(problem, step))
        )
        costs = _edge_costs(problem, step, sources[near][None, None, None], r0, x1[None, None, :, None], r1)
        costs = np.broadcast_to(costs, (len(values), len(values), len(x1), len(sources[near])))
        totals = costs + values[None, :, None, near]
        arrivals[:, start : start + block] = totals.min(axis=3, initial=np.inf).min(axis=1)
    return arrivals


def _within(sources: np.ndarray, targets: np.ndarray, squared: float) -> np.ndarray:
    """Return the sources that are near enough to the targets' bounding box, and one in any case."""
    gaps = ((sources - np.clip(sources, targets.min(axis=0), targets.max(axis=0))) ** 2).sum(axis=1)
    return np.flatnonzero(gaps <= max(squared, gaps.min()))


def _trace(
    problem: Problem, mesh: Mesh, eta: np.ndarray, values: np.ndarray, end: int, check: Check
) -> list[int]:
    """Return the best path to an end node, as one flat (level, point) index per frame."""
    check()
    path, size = [end], eta.shape[1]
    for step in reversed(range(problem.frames - 1)):
        level, point = divmod(path[-1], size)
        root, value = mesh.roots[step + 1, level, ...], values[step + 1, level, point]
        # Steps never cost less than 0, which rules out the nodes of higher value.
        own, before = root**2 * eta[step + 1, point], values[step].ravel()
        nodes = np.flatnonzero(before <= max(value - own + 1e-9 * (abs(value) + abs(own)), before.min()))
        x0, r0 = mesh.points[step, nodes % size], mesh.roots[step, nodes // size]
        costs = _edge_costs(problem, step, x0, r0, mesh.points[step + 1, point], root)
        path.append(nodes[np.argmin(before[nodes] + costs)])
    return path[::-1]
