"""Bound the linearised energy of every continuous curve, on meshes refined where it is lowest.

Each node and each step is charged less than its true cost, by the most that rounding a curve to the mesh can
add. That makes the bound hold on any mesh, so choosing where to refine can only affect how tight it is.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise

import numpy as np

from dpfw.core.curves import Curves
from dpfw.core.threads import parallel_map
from dpfw.model.penalties import Transport
from dpfw.model.problem import Problem
from dpfw.solver.certificate.mesh_traversal import Axes, at_nodes, carry
from dpfw.solver.certificate.tangents import touching_points

_FIRST_NODES = 2**22  # over all frames
_MOST_NODES = 1.3e8  # three float32 arrays of this size are held: 1.6 GB
_MOST_LEVELS = 20
_GRADING = 0.3  # the share of the frames over which a cell's own error may add up
_TANGENT_NODES = 3e6  # each tangent costs a traversal, so only small meshes get many


@dataclass(frozen=True)
class _Traversal:
    """What one pair of traversals at a shift λ shows.

    Attributes:
        bound: on the linearised energy per unit of ∫h dt, over all curves.
        profiles: per frame and axis, the lowest score on each slice of the mesh across that axis.
    """

    bound: float
    profiles: list[list[np.ndarray]]


class _Level:
    """The nodes' costs on one set of meshes.

    Attributes:
        error: about the most that rounding to the finest cells adds, per unit of ∫h dt.
    """

    def __init__(
        self,
        problem: Problem,
        curves: Curves,
        dual: np.ndarray,
        curvatures: np.ndarray,
        meshes: list[Axes],
        check: Callable[[], None],
    ) -> None:
        assert isinstance(problem.penalty, Transport)
        self.problem, self.penalty, self.meshes, self.check = problem, problem.penalty, meshes, check
        self.traversals, self._unit = 0, problem.rent.sum()

        springs = self.penalty.spring(np.append(problem.intervals, problem.intervals[-1]))

        def costs_of(frame: int) -> tuple[np.ndarray, list[np.ndarray]]:
            check()
            costs = problem.operator.adjoint_on_grid(frame, dual[frame], meshes[frame]) + problem.rent[frame]
            errors = []
            for axis, coordinates in enumerate(meshes[frame]):
                squares = np.diff(coordinates) ** 2
                local = problem.operator._curvature_between(frame, dual[frame], axis, coordinates)
                sags = np.minimum(curvatures[frame, axis], local) * squares / 8
                costs -= at_nodes(sags).reshape(-1, *[1] * axis)
                errors.append(sags + springs[frame] * squares / 8)
            return self._packed(costs), errors

        self.costs, self._errors = zip(*parallel_map(costs_of, range(problem.frames)), strict=True)
        self.error = float(sum(each.min() for axes in self._errors for each in axes) / problem.charged.sum())
        most = int(np.clip(_TANGENT_NODES / _count(meshes), 3, 12))
        self.touching = touching_points(problem, curves, self.error / 2, most)

    def _packed(self, values: np.ndarray) -> np.ndarray:
        """Return float32 in units of the price of mass, rounded down so that every bound still holds."""
        single = np.multiply(
            values, 1 / self._unit, out=np.empty(values.shape, np.float32), casting="same_kind"
        )
        return single - np.float32(2**-22) * np.abs(single)

    def error_along(self, traversal: _Traversal) -> float:
        """Return what rounding adds where the scores are lowest, as in a taper, per unit of ∫h dt."""
        pairs = zip(chain(*self._errors), chain(*traversal.profiles), strict=True)
        return float(
            sum(at_nodes(errors)[scores.argmin()] for errors, scores in pairs) / self.problem.charged.sum()
        )

    def bound_without_motion(self) -> float:
        """Return the bound that holds because no step costs less than α ∫h dt."""
        return float(
            min(
                self._unit * cost.min() / dwell
                for cost, dwell in zip(self.costs, self.problem.charged, strict=True)
            )
        )

    def traverse(self, shift: float) -> _Traversal | None:
        """Return None if some wfr path on the mesh has an energy of `shift` or less per unit mass."""
        frames, dwell = self.problem.frames, self.problem.charged
        self.traversals += 1
        forward, backward = parallel_map(
            lambda order: self._carried(order, shift), (range(frames), range(frames)[::-1])
        )
        if forward is None or backward is None:
            return None

        def profile(frame: int) -> list[np.ndarray]:
            scores = np.add(self.costs[frame], forward[frame], dtype=np.float64)
            scores += backward[frame]
            others = [tuple(k for k in range(scores.ndim) if k != axis) for axis in range(scores.ndim)[::-1]]
            return [self._unit * scores.min(axis=axes) - shift * dwell[frame] for axes in others]

        profiles = parallel_map(profile, range(frames))
        lowest = np.array([profile[0].min() for profile in profiles])
        if self.penalty.balanced:
            return _Traversal(shift + float(lowest.min() / dwell.sum()), profiles)
        if lowest.min() <= 0:
            return None
        # The shifted energy is at least lowest_j h_j for each j, and so at least any mean of these.
        return _Traversal(shift + 1 / float(np.sum(dwell / lowest)), profiles)

    def _carried(self, order: range, shift: float) -> dict[int, np.ndarray] | None:
        """Return for each frame the least cost of the frames before it in this order."""
        problem = self.problem
        carried = {order[0]: np.zeros_like(self.costs[order[0]])}
        moved: np.ndarray | float | None = 0.0
        for frame, following in pairwise(order):
            self.check()
            s = np.multiply(self.costs[frame], self._unit, dtype=np.float64)
            s += moved
            s -= shift * problem.charged[frame]
            step, source, target = min(frame, following), self.meshes[frame], self.meshes[following]
            moved = carry(self.penalty, problem.intervals[step], s, source, target, self.touching[step])
            if moved is None:
                return None
            carried[following] = self._packed(moved)
        return carried

    def refined(self, traversal: _Traversal | None) -> list[Axes]:
        """Halve every interval that borders on a node whose score could hold the next bound down."""
        if traversal is None:
            return [[_halved(axis, slice(None)) for axis in mesh] for mesh in self.meshes]
        meshes: list[Axes] = []
        for mesh, profiles, errors in zip(self.meshes, traversal.profiles, self._errors, strict=True):
            lowest = profiles[0].min()
            threshold = (
                lowest
                + 0.8 * self.error * self.problem.charged.sum()
                + (0 if self.penalty.balanced else 2 * lowest)
            )
            # A curve may be dim where it crosses coarse cells, and still owe its low value to them.
            low = [
                np.minimum(profile[1:], profile[:-1]) <= threshold + _GRADING * len(self.meshes) * error
                for profile, error in zip(profiles, errors, strict=True)
            ]
            meshes.append([_halved(axis, which) for axis, which in zip(mesh, low, strict=True)])
        return meshes


@dataclass(frozen=True)
class Progress:
    """What is known of the lowest linearised energy per unit of ∫h dt over all curves.

    Attributes:
        bound: it is no lower than this.
        attainable: about the best bound that more refining could give.
        work: the nodes that will have been traversed in all, after one more level.
    """

    bound: float
    attainable: float
    work: float


def refine(
    problem: Problem, curves: Curves, dual: np.ndarray, ceiling: float, check: Callable[[], None]
) -> Iterator[Progress]:
    """Yield ever better bounds for curves of positive mass. Bounds above `ceiling` are of no use.

    The bounds are tightest if the lowest curves take steps like those of `curves`.
    """
    curvatures = np.array(
        parallel_map(lambda frame: problem.operator.curvature(frame, dual[frame]), range(problem.frames))
    )
    meshes, bound, attainable, work = _first_meshes(problem), -np.inf, ceiling, 0.0
    traversed = False
    for _ in range(_MOST_LEVELS):
        level = _Level(problem, curves, dual, curvatures, meshes, check)
        bound = max(bound, level.bound_without_motion())
        traversal, unsure = (
            (level.traverse(0.0), 0.0)
            if problem.penalty.balanced
            else _search_shifts(level, bound, attainable)
        )
        if traversal is not None:
            bound = max(bound, traversal.bound)
            attainable, traversed = min(ceiling, bound + unsure + 2 * level.error_along(traversal)), True
        elif traversed:  # this level cannot match the last, so what is left is not the mesh's error
            return
        passes = level.traversals * float(np.mean([len(points) for points in level.touching]))
        work += _count(meshes) * passes
        meshes = level.refined(traversal)
        del level
        yield Progress(bound, attainable, work + _count(meshes) * passes)
        if _count(meshes) > _MOST_NODES:
            return


def _search_shifts(level: _Level, floor: float, ceiling: float) -> tuple[_Traversal | None, float]:
    """Look between two shifts for a wfr bound within about the mesh's error of the mesh's best.

    Returns the last valid traversal, if any, and about how much higher the mesh's best may be.
    """
    shift = max(ceiling - 1.5 * level.error, floor)
    while (traversal := level.traverse(shift)) is None:
        if shift < floor:
            return None, np.inf
        retreat = max(3 * (ceiling - shift), (ceiling - floor) / 16, level.error)
        shift = ceiling - retreat if ceiling - retreat > floor else floor - level.error
    # Each traversal is a Newton step from below: it covers a good part of the distance that is left.
    while (
        traversal.bound - shift > max(level.error / 2, -0.02 * shift)
        and traversal.bound < ceiling
        and level.traversals < 10
    ):
        following = level.traverse(higher := shift + 0.999 * (traversal.bound - shift))
        if following is None:
            break
        traversal, shift = following, higher
    return traversal, 3 * (traversal.bound - shift)


def _halved(coordinates: np.ndarray, intervals: np.ndarray | slice) -> np.ndarray:
    return np.sort(np.concatenate([coordinates, (coordinates[1:] + coordinates[:-1])[intervals] / 2]))


def _first_meshes(problem: Problem) -> list[Axes]:
    """Return an even mesh that includes the domain's boundary, the same in every frame."""
    lower, upper = problem.operator._box
    size = (problem.operator.feature_size or float((upper - lower).max()) / 32) / 2
    size = max(size, float(np.prod(upper - lower) * problem.frames / _FIRST_NODES) ** (1 / problem.dim))
    axes = [
        np.linspace(low, high, int(np.ceil((high - low) / size)) + 1)
        for low, high in zip(lower, upper, strict=True)
    ]
    return [axes] * problem.frames


def _count(meshes: list[Axes]) -> float:
    return float(sum(np.prod([len(axis) for axis in mesh], dtype=float) for mesh in meshes))
