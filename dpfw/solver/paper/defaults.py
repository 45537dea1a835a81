"""The defaults of the paper's methods, and the limits on their meshes."""

from dataclasses import dataclass, replace

from dpfw.core.limits import require
from dpfw.model.penalties import BenamouBrenier, Transport
from dpfw.model.problem import Problem
from dpfw.solver.control import Settings

MAX_NODES = 2**28
"""Over all frames. Each takes 8 to 16 bytes."""
MAX_RANDOM_POINTS = 2**25
"""Over all frames. Each takes about 80 bytes."""
MAX_EDGES = 1e15
"""Per traversal, for `bb` and `wfr`, which visit few of them."""
MAX_OWN_EDGES = 1e11
"""Per traversal, for a user's step cost, which is asked for every one."""

_DEFAULT_LEVELS, _DEFAULT_ITERATIONS = 10, 100
_DEFAULT_SHARE = 1 / 200  # of the limit on edges: a default mesh is halved until it needs no more


@dataclass(frozen=True)
class _Size:
    """A mesh's points, nodes and edges over all frames, and the limit on the edges."""

    points: int
    nodes: int
    edges: int
    edge_limit: float

    @classmethod
    def of(cls, problem: Problem, method: str, resolution: int, levels: int) -> "_Size":
        uniform = method == "uniform"
        points = (resolution + uniform) ** problem.dim
        nodes = points * max(levels + uniform, 1)
        separable = uniform and isinstance(problem.penalty, BenamouBrenier) and problem.max_speed is None
        edges = 0 if separable else nodes**2 * (problem.frames - 1)
        limit = MAX_EDGES if isinstance(problem.penalty, Transport) else MAX_OWN_EDGES
        return cls(0 if uniform else points * problem.frames, nodes * problem.frames, edges, limit)


def filled(settings: Settings, problem: Problem) -> Settings:
    """Return the settings with N, M and the number of iterations filled in. Refuse a mesh past the limits."""
    if settings.method == "auto":
        return settings
    levels = _DEFAULT_LEVELS if settings.mass_levels is None else settings.mass_levels
    levels = 0 if problem.penalty.balanced else levels
    resolution = settings.resolution or _default_resolution(problem, settings.method, levels)
    _refuse_oversize(problem, settings.method, resolution, levels)
    iterations = settings.max_iterations
    if settings.method == "random" and iterations is None and not (settings.tolerance or settings.time_limit):
        iterations = _DEFAULT_ITERATIONS
    return replace(settings, resolution=resolution, mass_levels=levels, max_iterations=iterations)


def _default_resolution(problem: Problem, method: str, levels: int) -> int:
    """Return the paper's N, made smaller for three dimensions, many frames or a user's step cost."""
    resolution = 25 if method == "random" else 128 if levels else 256
    if problem.dim == 3:
        resolution //= 2 if method == "random" else 4
    while resolution > 4:
        size = _Size.of(problem, method, resolution, levels)
        if size.nodes <= MAX_NODES / 4 and size.edges <= _DEFAULT_SHARE * size.edge_limit:
            break
        resolution //= 2
    return resolution


def _refuse_oversize(problem: Problem, method: str, resolution: int, levels: int) -> None:
    size = _Size.of(problem, method, min(resolution, 10**20), min(levels, 10**20))
    mesh = f"over {problem.frames} frames of the {method} mesh with N = {resolution} and M = {levels}"
    keys = "solver.resolution or solver.mass_levels" if levels else "solver.resolution"
    require(size.nodes, MAX_NODES, f"nodes {mesh}", keys)
    require(size.points, MAX_RANDOM_POINTS, f"points {mesh}", "solver.resolution")
    require(size.edges, size.edge_limit, f"edges {mesh}", keys)
