"""Bound the linearised energy of every continuous curve in a movie, on even meshes.

The charges are those of `refinement`. But a movie has sources all over it, so no part of the mesh can stay
coarse, and its curves are short, so scores say little about the best shift. What is left is to traverse
forward at ever lower shifts until every pivot is positive, which holds only one float32 per node.
"""

from collections.abc import Callable, Iterator

import numpy as np

from dpfw.core.threads import parallel_map
from dpfw.model.penalties import Transport
from dpfw.model.problem import Problem
from dpfw.solver.certificate.mesh_traversal import Axes, carry
from dpfw.solver.certificate.refinement import Progress

_FIRST_NODES, _MOST_NODES = 2**25, 2**27  # over all frames
_MOST_PER_FRAME = 2**24  # a traversal holds several float64 arrays of this size
_RETREAT = 1.2  # from the first shift to the second; later steps grow
_USUAL_TRAVERSALS = 3  # on one mesh, counting those that fail early as fractions


def refine_evenly(
    problem: Problem, dual: np.ndarray, ceiling: float, check: Callable[[], None]
) -> Iterator[Progress]:
    """Yield ever better bounds for curves of positive mass. Bounds above `ceiling` are of no use."""
    assert isinstance(problem.penalty, Transport)

    def curvature(frame: int) -> np.ndarray | None:
        check()
        return problem.operator.curvature(frame, dual[frame])

    curvatures = np.array(parallel_map(curvature, range(problem.frames)))
    mesh, bound, attainable, work = _first_mesh(problem), -np.inf, ceiling, 0.0
    while True:
        squares = np.array([np.diff(axis).max() ** 2 for axis in mesh])
        sags = curvatures @ squares / 8
        jumps = problem.penalty.spring(problem.intervals) * squares.sum() / 8
        error = float((sags.sum() + jumps.sum()) / problem.charged.sum())
        found, traversals = _lowest(
            problem, _costs(problem, dual, mesh, sags, check), mesh, attainable, error, check
        )
        bound = max(bound, found)
        # For bb a traversal gives the mesh's own best; for wfr the shift may have retreated well past it.
        attainable = min(ceiling, bound + 2 * error if problem.penalty.balanced else bound / 2 + error)
        work += _nodes(mesh) * problem.frames * traversals
        mesh = [np.linspace(axis[0], axis[-1], 2 * len(axis) - 1) for axis in mesh]
        yield Progress(bound, attainable, work + _nodes(mesh) * problem.frames * _USUAL_TRAVERSALS)
        if _nodes(mesh) > min(_MOST_NODES / problem.frames, _MOST_PER_FRAME):
            return


def _first_mesh(problem: Problem) -> Axes:
    """Return a mesh that includes the boundary, with three nodes to two spot widths if affordable."""
    lower, upper = problem.operator._box
    affordable = float(np.prod(upper - lower) * problem.frames / _FIRST_NODES) ** (1 / problem.dim)
    spacing = max((problem.operator.feature_size or 1.0) / 1.5, affordable)
    return [
        np.linspace(low, high, int(np.ceil((high - low) / spacing)) + 1)
        for low, high in zip(lower, upper, strict=True)
    ]


def _nodes(mesh: Axes) -> float:
    return float(np.prod([len(axis) for axis in mesh], dtype=float))


def _costs(
    problem: Problem, dual: np.ndarray, mesh: Axes, sags: np.ndarray, check: Callable[[], None]
) -> list[np.ndarray]:
    """Return each frame's η + α τ less its sag, ([z,] [y,] x), rounded down to float32 in units of α τ."""
    assert isinstance(problem.penalty, Transport)
    units = problem.penalty.alpha * problem.charged

    def costs_of(frame: int) -> np.ndarray:
        check()
        exact = (problem.operator.adjoint_on_grid(frame, dual[frame], mesh) - sags[frame]) / units[frame] + 1
        return (exact - 2e-7 * np.abs(exact).max()).astype(np.float32)

    return parallel_map(costs_of, range(problem.frames))


def _lowest(
    problem: Problem,
    costs: list[np.ndarray],
    mesh: Axes,
    above: float,
    error: float,
    check: Callable[[], None],
) -> tuple[float, float]:
    """Return a bound per unit of ∫h dt, looking from `above` downwards, and the traversals that took."""
    penalty, dwell, traversed = problem.penalty, problem.charged, 0
    assert isinstance(penalty, Transport)

    def least_total(shift: float) -> float:
        """Return the least path's cost for bb. For wfr it is positive only if every pivot is."""
        nonlocal traversed
        carried: np.ndarray | float | None = 0.0
        for frame, cost in enumerate(costs):
            if carried is None:
                return -np.inf
            check()
            traversed += 1
            total = carried + dwell[frame] * (penalty.alpha * cost.astype(np.float64) - shift)
            if frame + 1 < len(costs):
                carried = carry(penalty, problem.intervals[frame], total, mesh, mesh)
        return float(total.min())

    # No step costs less than α ∫h dt.
    without_motion = penalty.alpha * min(float(cost.min()) for cost in costs)
    if penalty.balanced:
        return max(least_total(0.0) / float(dwell.sum()), without_motion), 1.0
    shift, retreat = above - error, _RETREAT
    while shift > without_motion and not least_total(shift) > 0:
        shift, retreat = retreat * shift - error / 8, 1.06 * retreat
    return max(shift, without_motion), traversed / problem.frames
