"""Which mesh each iteration searches, and when to stop."""

from abc import ABC, abstractmethod

import numpy as np

from dpfw.core.curves import Curves
from dpfw.model.problem import Problem
from dpfw.solver.control import Run
from dpfw.solver.oracles.graph import Mesh
from dpfw.solver.oracles.mesh import eta_at
from dpfw.solver.paper.defaults import filled
from dpfw.solver.paper.lbfgs import feature_size
from dpfw.solver.paper.proposals import proposed_paths

_COARSEST = 16  # the first uniform mesh's N
_STALLED = 1e-7  # an iteration with a smaller relative gain has left the energy unchanged
_PLAIN_SHARE = 0.25  # of an importance-sampled mesh, drawn uniformly so that it still converges
_POOL, _LARGEST_POOL = 8, 2**16  # candidates per mesh point, and at most per frame for a wide domain


class Meshes(ABC):
    """A sequence of meshes, which may depend on how the iterations go.

    Attributes:
        multistart: the paper's k.
        hints: paths to try besides the last mesh's best. The paper's methods have none.
        exhausted: whether the run has converged.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        self._problem, self._run, self._stalls = problem, run, 0
        self.multistart = run.settings.multistart
        self.hints: list[Curves] = []

    @abstractmethod
    def draw(self, dual: np.ndarray) -> Mesh:
        """Return the next iteration's mesh."""

    @property
    def exhausted(self) -> bool:
        return False

    def advance(self, gain: float) -> None:
        """Take note of an iteration's relative gain in energy."""
        self._stalls += gain <= _STALLED / 100**self._run.effort


def choose_meshes(problem: Problem, run: Run) -> Meshes:
    settings = filled(run.settings, problem)
    if settings.method == "auto":
        return _Automatic(problem, run)
    assert settings.resolution is not None and settings.mass_levels is not None
    family = _Random if settings.method == "random" else _Uniform
    return family(problem, run, settings.resolution, settings.mass_levels)


class _Sized(Meshes, ABC):
    def __init__(self, problem: Problem, run: Run, resolution: int, levels: int) -> None:
        super().__init__(problem, run)
        self._resolution, self._levels = resolution, levels


class _Random(_Sized):
    """The (k, N, M)-random meshes: N^dim points and M masses, drawn afresh for every frame."""

    def draw(self, dual: np.ndarray) -> Mesh:
        problem, run = self._problem, self._run
        count = self._resolution**problem.dim
        points = (
            important_points(problem, dual, count, run)
            if run.settings.importance
            else random_points(problem, count, run.rng)
        )
        if self._levels == 0:
            return Mesh(points, np.ones((problem.frames, 1)))
        return Mesh(points, np.sqrt(run.rng.random((problem.frames, self._levels))))


class _Uniform(_Sized):
    """The (k, N, M)-uniform meshes: Ñ doubles whenever the energy stalls, until it exceeds N."""

    @property
    def _intervals(self) -> int:
        return min(_COARSEST, self._resolution) << self._stalls

    @property
    def exhausted(self) -> bool:
        return self._intervals > self._resolution

    def draw(self, dual: np.ndarray) -> Mesh:
        return uniform_mesh(self._problem, self._intervals, self._levels)


class _Automatic(Meshes):
    """For a user's step cost, whose edges are dear: small meshes, with their points where they matter.

    Half the points lie on proposed paths, the best of which are also tried as they are. Each stall
    in a row moves on to the next stage, and a stall at the last one ends the run.
    """

    # (points, M, hints). Constant masses find lasting sources cheaply; levels, those that come and go.
    _STAGES = ((64, 0, 3), (64, 3, 6), (128, 0, 12), (128, 3, 12), (256, 2, 24), (512, 0, 24))

    @property
    def exhausted(self) -> bool:
        return self._stalls >= len(self._STAGES)

    def advance(self, gain: float) -> None:
        self._stalls = self._stalls + 1 if gain <= 10 * _STALLED / 100**self._run.effort else 0

    def draw(self, dual: np.ndarray) -> Mesh:
        problem, (count, levels, hints) = self._problem, self._STAGES[self._stalls]
        paths = proposed_paths(problem, dual, count // 2, self._run)
        self.hints = [paths.select(np.array([index])) for index in range(min(hints, len(paths)))]
        others = important_points(problem, dual, count // 2, self._run)
        points = np.concatenate([paths.held_positions().swapaxes(0, 1), others], axis=1)
        return Mesh(points, _even_roots(problem, 0 if problem.penalty.balanced else levels))


def uniform_mesh(problem: Problem, intervals: int, levels: int) -> Mesh:
    """Return the grid with this many intervals along each axis, and the masses 0, 1/M, ..., 1."""
    axes = tuple(np.linspace(lower, upper, intervals + 1) for lower, upper in problem.operator.bounds)
    points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(-1, problem.dim)
    return Mesh(np.broadcast_to(points, (problem.frames, *points.shape)), _even_roots(problem, levels), axes)


def _even_roots(problem: Problem, levels: int) -> np.ndarray:
    return np.tile(np.sqrt(np.linspace(0, 1, levels + 1)) if levels else [1.0], (problem.frames, 1))


def random_points(problem: Problem, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return (time, count, axis), uniform on the domain in every frame.

    Under a speed limit independent frames might leave no path at all, so each point then takes a
    random walk within the limit, reflected at the domain's faces.
    """
    lower, upper = problem.operator._box
    unit = rng.random((problem.frames, count, problem.dim))
    if problem.max_speed is not None:
        unit[1:] = (
            (2 * unit[1:] - 1) * problem.reach[:, None, None] / (np.sqrt(problem.dim) * (upper - lower))
        )
        unit = 1 - np.abs(1 - np.cumsum(unit, axis=0) % 2)
    return lower + (upper - lower) * unit


def important_points(problem: Problem, dual: np.ndarray, count: int, run: Run) -> np.ndarray:
    """Return (time, count, axis): some uniform points, and those of a larger pool where η is lowest."""
    lower, upper = problem.operator._box
    features = np.prod((upper - lower) / feature_size(problem))
    plain = int(np.ceil(_PLAIN_SHARE * count))
    size = max(_POOL * count, int(min(2 * features, _LARGEST_POOL)))
    pool = run.rng.uniform(lower, upper, (problem.frames, size, problem.dim))
    eta = eta_at(problem, dual, pool, run.check)
    best = np.argpartition(-np.abs(eta) if problem.signed else eta, count - plain, axis=1)[:, : count - plain]
    chosen = np.take_along_axis(pool, best[..., None], axis=1)
    return np.concatenate([random_points(problem, plain, run.rng), chosen], axis=1)
