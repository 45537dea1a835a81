"""The movie solver's moves, each against brute force or differences."""

import itertools
import threading
from dataclasses import replace

import numba
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from spot_movies import movie_problem

from dpfw.core.curves import Curves
from dpfw.core.stopping import StopRequest
from dpfw.model.fidelities import Quadratic
from dpfw.model.operators.airy import AirySpot
from dpfw.model.operators.gaussian import GaussianSpot
from dpfw.solver.control import Run
from dpfw.solver.local import stamps
from dpfw.solver.local.linking import relink
from dpfw.solver.local.scene import Scene
from dpfw.solver.local.search import Mesh, Search, _spans

UNEVEN = np.array([0.0, 1.0, 1.6, 3.1])


def scene_of(problem, curves=None):
    curves = curves or Curves.empty(problem.frames, problem.dim)
    return Scene(problem, curves, problem.predict(curves), np.float64, lambda: None)


class TinyMesh:
    """A search with no floor and no cut-off, and every path on its nodes."""

    def __init__(self, problem, refinement):
        self.scene = scene_of(problem)
        mesh = Mesh(refinement, refinement > 1, depth=1e3, credit=np.inf, leap=1e3, margin=1e9, cutoff=0.0)
        run = Run(None, np.random.default_rng(0), StopRequest())
        self.search = Search(self.scene, mesh, run, threading.local())
        space = tuple(_spans(len(nodes), 10**6, 0)[0] for nodes in self.search.nodes)
        moves, volumes = self.search._traverse_tile(1.0, range(problem.frames), space)

        index = np.array(list(np.ndindex(moves.shape)))
        self.scores, self.forward, _ = volumes[:, :, index @ moves.stride] * self.scene.rent
        self.nodes = np.stack([self.search.nodes[a][index[:, a]] for a in range(problem.dim)], axis=1)
        self.paths = np.array(list(itertools.product(range(len(index)), repeat=problem.frames)))
        dual = problem.dual(np.zeros_like(problem.data))
        eta = problem.operator._adjoint(dual, np.array([self.nodes] * problem.frames), 0)[0]
        self.costs = eta[range(problem.frames), self.paths] + problem.penalty.alpha * problem.dwell
        self.jumps = np.diff(self.nodes[self.paths], axis=1)

    def least_through(self, frame, values):
        return [values[self.paths[:, frame] == node].min() for node in range(len(self.nodes))]


MESHES = [((7,), 1, GaussianSpot), ((5,), 2, AirySpot), ((3, 4), 1, AirySpot), ((2, 2, 3), 1, GaussianSpot)]


@pytest.mark.parametrize(("shape", "refinement", "spot"), MESHES)
def test_the_balanced_traversal_finds_the_best_of_all_paths_through_each_node(shape, refinement, spot):
    problem, _ = movie_problem(shape, "bb", spot=spot, sigma=0.8, frames=4, time=UNEVEN)
    mesh = TinyMesh(problem, refinement)
    motion = problem.penalty.beta * (mesh.jumps**2).sum(axis=2) / (2 * problem.intervals)
    energies = mesh.costs.sum(axis=1) + motion.sum(axis=1)
    for frame in range(problem.frames):
        np.testing.assert_allclose(mesh.scores[frame], mesh.least_through(frame, energies), atol=1e-4)
    traced = mesh.search.candidates(mesh.scene.stirred_since(0)).select(np.array([0]))
    np.testing.assert_allclose(traced.positions, mesh.nodes[mesh.paths[energies.argmin()]])


def test_the_traversal_leaves_out_steps_over_the_speed_limit():
    problem, _ = movie_problem((9,), "bb", sigma=0.8, frames=4, max_speed=1.0)
    problem = replace(problem, penalty=replace(problem.penalty, beta=1e-6))
    mesh = TinyMesh(problem, 1)
    energies = np.where((np.abs(mesh.jumps) <= 1).all(axis=(1, 2)), mesh.costs.sum(axis=1), np.inf)
    np.testing.assert_allclose(mesh.scores[2], mesh.least_through(2, energies), atol=1e-4)


@pytest.mark.parametrize(("shape", "refinement", "spot"), MESHES)
def test_the_unbalanced_traversal_finds_the_least_pivot_of_all_paths(shape, refinement, spot):
    problem, _ = movie_problem(shape, "wfr", spot=spot, sigma=0.8, frames=4, brightness=0.3, time=UNEVEN)
    mesh, kappa = TinyMesh(problem, refinement), problem.penalty.kappa(problem.intervals)
    # The traversal moves along one axis at a time, so its cosine is a product.
    cosines = np.cos(mesh.jumps / (2 * problem.penalty.delta)).prod(axis=2)
    forms, steps = np.zeros((len(mesh.paths), 4, 4)), np.arange(3)
    forms[:, range(4), range(4)] = mesh.costs + np.convolve(kappa, [1, 1])
    forms[:, steps, steps + 1] = forms[:, steps + 1, steps] = -kappa * cosines
    pivots = 1 / np.einsum("pjj->pj", np.linalg.inv(forms))  # with each frame eliminated last
    assert pivots.min() > 0
    np.testing.assert_allclose(mesh.forward[3], mesh.least_through(3, pivots[:, 3]), atol=1e-4)
    for frame in range(4):
        np.testing.assert_allclose(mesh.scores[frame], mesh.least_through(frame, pivots[:, frame]), atol=1e-4)


@numba.njit
def measure(canvas, taps, sheet):
    stamps.measure(canvas, taps, sheet, np.int64(0), len(sheet), 1.0, 0.0)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("shape", "spot"), [((30,), GaussianSpot), ((12, 25), AirySpot), ((5, 6, 21), GaussianSpot)]
)
def test_a_stamp_gives_the_change_in_fidelity_and_its_slope(shape, spot, weighted):
    problem, _ = movie_problem(shape, "wfr", spot=spot, frames=6)
    rng, dim = np.random.default_rng(1), len(shape)
    if weighted:
        problem = replace(problem, fidelity=Quadratic(rng.uniform(0, 20, problem.data.shape)))
    scene, sheet = scene_of(problem), np.zeros((6, stamps.COLUMNS))
    sheet[:, :dim] = rng.uniform(*problem.operator._box, (6, dim))
    sheet[:2, :dim] = np.array(problem.operator._box) + np.array([[0.01], [-0.01]])
    measure(scene.canvas, stamps.new_taps(scene.canvas), sheet)

    def fidelity(shift, mass=2.0):
        curve = Curves.from_dense(sheet[None, :, :dim] + shift, np.full((1, 6), mass * scene.mass_unit))
        return problem.misfit(problem.predict(curve)) / scene.energy_unit

    change = 2 * sheet[:, stamps.ETA] + 2 * sheet[:, stamps.NORM]
    assert change.sum() == pytest.approx(fidelity(0) - fidelity(0, mass=0), abs=1e-9)
    for axis, shift in enumerate(1e-5 * np.eye(dim)):
        slope = 2 * sheet[:, stamps.ETA_SLOPE + axis] + 4 * sheet[:, stamps.NORM_SLOPE + axis]
        assert slope.sum() == pytest.approx((fidelity(shift) - fidelity(-shift)) / 2e-5, abs=1e-6)


def test_relinking_loose_points_finds_the_best_matching():
    problem, truth = movie_problem((60, 60), "wfr", frames=2, sources=25)
    points = len(truth.masses)
    loose = Curves(2, truth.frame_of_point, np.arange(points + 1), truth.positions, truth.masses)
    scene = scene_of(problem, loose)
    relink(scene, 1e-9, 3.0, lambda: None)

    (x0, x1), (r0, r1) = truth.dense_positions().swapaxes(0, 1), np.sqrt(truth.dense_masses().T)
    costs = problem.penalty.cost(x0[:, None], r0[:, None], x1, r1, 1.0)
    assert problem.prices(scene.result()).sum() == pytest.approx(costs[linear_sum_assignment(costs)].sum())
    np.testing.assert_allclose(problem.predict(scene.result()), problem.predict(truth), atol=1e-12)
