"""The mesh oracle against every path of tiny meshes, and its pruning against pricing every edge."""

from itertools import product

import numpy as np
import pytest
from own_parts import Bell, Drift, Sensors

from dpfw.model.fidelities import Quadratic
from dpfw.model.penalties import BenamouBrenier, WassersteinFisherRao
from dpfw.model.problem import Problem
from dpfw.solver.oracles.graph import Mesh
from dpfw.solver.oracles.mesh import eta_on, shortest_paths
from dpfw.solver.paper.meshes import random_points, uniform_mesh

PENALTIES = [BenamouBrenier(0.3, 0.2), WassersteinFisherRao(0.3, 0.5, 0.3), Drift(), Bell(0.1, 0.1, 1.0)]
EACH_PENALTY = pytest.mark.parametrize("penalty", PENALTIES, ids=lambda penalty: type(penalty).__name__)


def posed(penalty, dim, max_speed, rng):
    """Return a problem of three uneven frames on [−1, 2]^dim."""
    sensors, time = Sensors(rng.uniform(-1, 2, (4, dim))), np.array([0, 0.6, 1.6])
    return Problem(time, np.zeros((3, 4)), sensors, Quadratic(1.0), penalty, max_speed=max_speed)


def mesh_of(problem, kind, resolution, rng):
    levels = 0 if problem.penalty.balanced else 2
    if kind == "uniform":
        return uniform_mesh(problem, resolution, levels)
    roots = rng.random((3, levels)) if levels else np.ones((3, 1))
    return Mesh(random_points(problem, (resolution + 1) ** problem.dim, rng), roots)


def graph(problem, mesh, eta):
    """Return each frame's nodes as rows (root, position), their costs, and each step's matrix of costs."""
    nodes = [
        np.array([[r, *x] for r, x in product(*frame)]) for frame in zip(mesh.roots, mesh.points, strict=True)
    ]
    costs = [np.outer(roots**2, values).ravel() for roots, values in zip(mesh.roots, eta, strict=True)]
    edges = []
    for dt, start, end in zip(problem.intervals, nodes, nodes[1:], strict=False):
        r0, x0, r1, x1 = start[:, None, 0], start[:, None, 1:], end[None, :, 0], end[None, :, 1:]
        fast = np.linalg.norm(x1 - x0, axis=2) > (problem.max_speed or np.inf) * dt
        edges.append(
            np.where(fast & (r0 * r1 > 0), np.inf, problem.penalty.cost(x0, r0, x1, r1, np.array(dt)))
        )
    return nodes, costs, edges


def assert_best(problem, mesh, eta, best_by_end):
    """The oracle's three paths must have the energies of the three best ends. Dark ends count as one."""
    nodes, costs, edges = graph(problem, mesh, eta)
    ends, dark = best_by_end(costs, edges), nodes[-1][:, 0] == 0
    expected = np.sort(np.append(ends[~dark], ends[dark].min(initial=np.inf)))[:3]
    energies = []
    for positions, roots in zip(*shortest_paths(problem, mesh, eta, 3, lambda: None), strict=True):
        a, b, c = ((nodes[j] == [roots[j], *positions[j]]).all(axis=1).argmax() for j in range(3))
        energies.append(costs[0][a] + edges[0][a, b] + costs[1][b] + edges[1][b, c] + costs[2][c])
    assert energies == pytest.approx(expected[np.isfinite(expected)], abs=1e-6)


@EACH_PENALTY
@pytest.mark.parametrize("kind", ["random", "uniform"])
def test_the_best_paths_are_those_of_enumeration(penalty, kind):
    def every_path(costs, edges):
        first = costs[0][:, None] + edges[0] + costs[1]
        return (first[:, :, None] + edges[1] + costs[2]).min(axis=(0, 1))

    rng = np.random.default_rng(0)
    for (dim, resolution), max_speed, _ in product([(1, 19), (2, 4), (3, 2)], [None, 1.7], range(2)):
        problem = posed(penalty, dim, max_speed, rng)
        mesh = mesh_of(problem, kind, resolution, rng)
        assert_best(problem, mesh, rng.normal(size=mesh.points.shape[:2]), every_path)


@EACH_PENALTY
@pytest.mark.parametrize("kind", ["random", "uniform"])
def test_pruning_loses_no_path_on_a_mesh_of_many_tiles(penalty, kind):
    def every_edge(costs, edges):
        middle = (costs[0][:, None] + edges[0]).min(axis=0) + costs[1]
        return (middle[:, None] + edges[1]).min(axis=0) + costs[2]

    rng = np.random.default_rng(1)
    for dim, resolution, max_speed, size in [
        (1, 150, 0.31, 1),
        (2, 14, None, 0.1),
        (2, 14, 0.7, 1),
        (3, 5, None, 9),
    ]:
        problem = posed(penalty, dim, max_speed, rng)
        mesh = mesh_of(problem, kind, resolution, rng)
        assert_best(problem, mesh, size * rng.normal(size=mesh.points.shape[:2]), every_edge)


@pytest.mark.parametrize("kind", ["random", "uniform"])
def test_eta_belongs_to_the_mesh_points(kind):
    rng = np.random.default_rng(2)
    problem, dual = posed(PENALTIES[0], 3, None, rng), rng.normal(size=(3, 4))
    mesh = mesh_of(problem, kind, 3, rng)
    expected = [problem.operator.response(frame, mesh.points[frame]) @ dual[frame] for frame in range(3)]
    assert eta_on(problem, dual, mesh, lambda: None) == pytest.approx(np.array(expected))
