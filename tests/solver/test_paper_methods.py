"""The steps of `random` and `uniform`, their stopping rules, and their results."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from commands import here, tiny_problem
from own_parts import Bell, Drift, Sensors, Soft

import dpfw
from dpfw.core.curves import Curves
from dpfw.core.stopping import StopRequest
from dpfw.model.fidelities import Huber, Poisson, Quadratic
from dpfw.model.operators.fourier import Fourier
from dpfw.model.operators.gaussian import GaussianSpot
from dpfw.model.penalties import BenamouBrenier, WassersteinFisherRao
from dpfw.model.problem import Problem
from dpfw.solver.control import Run, Settings
from dpfw.solver.paper.atoms import tidied
from dpfw.solver.paper.defaults import filled
from dpfw.solver.paper.line_search import extreme_mass, frank_wolfe_step
from dpfw.solver.paper.meshes import choose_meshes
from dpfw.solver.paper.sliding import Variables

RNG = np.random.default_rng(0)
TIME = np.array([0, 0.2, 0.7, 1])
FREQUENCIES = RNG.uniform(-3, 3, (4, 9, 2))
SAMPLES = Fourier(FREQUENCIES, 0.1)._forward(
    Curves.from_dense(RNG.uniform(0.2, 0.8, (2, 4, 2)), np.ones((2, 4)))
)
BB, WFR = BenamouBrenier(0.1, 0.2), WassersteinFisherRao(0.1, 0.2, 0.15)
FOURIER = Problem(TIME, SAMPLES, Fourier(FREQUENCIES, 0.1), Quadratic(0.1), BB)
PROBLEMS = {
    "bb": FOURIER,
    "wfr, huber, gaps": replace(FOURIER, penalty=WFR, fidelity=Huber(0.1, 0.5), present=SAMPLES.real < 1),
    "poisson movie": Problem(
        TIME, 1.0 * RNG.poisson(9, (4, 3, 4)), GaussianSpot((3, 4), 1), Poisson(1, 4), WFR
    ),
    "own": Problem(TIME, RNG.random((4, 6)) + 1, Sensors(), Soft(), Bell()),
    "own balanced": Problem(TIME, RNG.random((4, 6)) + 1, Sensors(), Soft(), Drift()),
}


def random_curves(problem, signs, rng):
    masses = rng.uniform(0.2, 1, (len(signs), 1 if problem.penalty.balanced else 4)) * np.c_[signs]
    positions = rng.uniform(*problem.operator._box, (len(signs), 4, problem.dim))
    return Curves.from_dense(positions, np.broadcast_to(masses, (len(signs), 4)))


@pytest.mark.parametrize("name", PROBLEMS)
def test_both_sliding_steps_have_the_gradients_of_differences(name):
    problem, rng = PROBLEMS[name], np.random.default_rng(1)
    curves = random_curves(problem, [1, -1, 1], rng)
    variables, weights, positions = Variables.of(problem, curves)
    assert variables.energy(weights, positions)[0] == pytest.approx(problem.energy(curves), rel=1e-12)
    dual = problem.dual(problem.predict(curves))
    for objective in (variables.energy, partial(variables.linearised_energy, dual)):
        _, by_weight, by_position = objective(weights, positions)
        for _ in range(3):
            more, move = 1e-6 * rng.normal(size=weights.shape), 1e-6 * rng.normal(size=positions.shape)
            rise = (
                objective(weights + more, positions + move)[0]
                - objective(weights - more, positions - move)[0]
            )
            assert rise / 2 == pytest.approx((by_weight * more).sum() + (by_position * move).sum(), rel=1e-5)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_line_search_is_exact(name):
    problem, rng, descents = PROBLEMS[name], np.random.default_rng(2), 0
    for _ in range(12):
        curves = random_curves(problem, [1], rng).scaled(0.05)
        atom = Curves.from_dense(rng.uniform(0.2, 0.8, problem.dim) * np.ones((1, 4, 1)), np.ones((1, 4)))
        stepped = frank_wolfe_step(problem, curves, atom)
        if stepped is not curves:
            descents += 1
            extreme = atom.scaled(extreme_mass(problem, 1.0))
            line = [
                Curves.concatenate([curves.scaled(1 - s), extreme.scaled(s)])
                for s in np.geomspace(1e-6, 1, 40)
            ]
            assert problem.energy(stepped) <= min(map(problem.energy, line)) + 1e-12
    assert descents


def test_a_jump_that_costs_more_than_a_death_and_a_birth_is_cut():
    problem = replace(FOURIER, penalty=WFR)
    curve = Curves.from_dense(np.array([[[0.2, 0.2], [0.3, 0.2], [0.8, 0.8], [0.8, 0.7]]]), np.ones((1, 4)))
    energy = problem.energy(curve)
    cut = tidied(problem, curve, energy, energy, Run(Settings(), RNG, StopRequest()))
    assert cut.dense_masses().tolist() == [[1, 1, 0, 0], [0, 0, 1, 1]]
    assert problem.energy(cut) < energy


def meshes_for(problem, **settings):
    return choose_meshes(problem, Run(Settings(**settings), np.random.default_rng(0), StopRequest()))


def test_the_uniform_mesh_doubles_at_each_stall_and_ends_past_its_resolution():
    meshes, sizes = (
        meshes_for(replace(FOURIER, penalty=WFR), method="uniform", resolution=100, mass_levels=4),
        [],
    )
    for gain in (0.1, 0, 0.1, 0.1, 0, 0):
        assert not meshes.exhausted
        mesh = meshes.draw(SAMPLES)
        sizes.append(len(mesh.axes[0]) - 1)
        meshes.advance(gain)
    assert sizes == [16, 16, 32, 32, 32, 64]
    assert meshes.exhausted
    assert mesh.roots[0] ** 2 == pytest.approx([0, 0.25, 0.5, 0.75, 1])


def test_the_random_mesh_is_new_in_every_frame_and_iteration():
    meshes = meshes_for(replace(FOURIER, penalty=WFR), method="random", resolution=5, mass_levels=3)
    first, second = meshes.draw(SAMPLES), meshes.draw(SAMPLES)
    assert first.points.shape == (4, 25, 2)
    assert len(np.unique([first.points, second.points])) == 2 * 4 * 25 * 2
    assert len(np.unique([first.roots, second.roots])) == 2 * 4 * 3


def test_the_importance_sampled_mesh_lies_where_eta_is_low():
    def eta(importance):
        mesh = meshes_for(FOURIER, method="random", importance=importance).draw(-SAMPLES)
        return FOURIER.operator._adjoint(-SAMPLES, mesh.points, 0)[0]

    assert np.median(eta(True)) < np.quantile(eta(False), 0.15)


@pytest.mark.parametrize(
    ("keys", "iterations"), [({}, 100), ({"time_limit": 9}, None), ({"tolerance": 0.1}, None)]
)
def test_random_needs_a_limit_of_some_kind(keys, iterations):
    assert filled(Settings(method="random", **keys), FOURIER).max_iterations == iterations


def solved(**solver):
    penalty = {"kind": "wfr", "alpha": 0.1, "beta": 0.01, "delta": 0.3}
    return dpfw.reconstruct(SAMPLES, time=TIME, frequencies=FREQUENCIES, penalty=penalty, **solver)


@pytest.mark.parametrize(
    "keys", [{"method": "random"}, {"method": "random", "importance": True}, {"method": "uniform"}]
)
def test_a_seed_fixes_the_result_whatever_the_threads(keys):
    keys = keys | {"max_iterations": 3, "multistart": 2, "resolution": 36, "mass_levels": 2}
    first, again, other = (
        solved(solver=keys | {"seed": seed}, threads=n) for seed, n in ((1, 1), (1, 2), (2, 1))
    )
    assert np.array_equal(first.history.energy, again.history.energy)
    assert np.array_equal(first.positions, again.positions, equal_nan=True)
    assert (first.energy == other.energy) == (keys["method"] == "uniform")


def test_a_mesh_past_the_limits_is_refused():
    with pytest.raises(dpfw.InputError, match=r"solver\.resolution"):
        solved(solver={"method": "uniform", "resolution": 10**6})


def test_every_method_agrees_on_the_crossing_phantom(tmp_path):
    tiny_problem(tmp_path)
    energies = []
    for method in ("auto", "random", "uniform"):
        solver = ["--set", f"solver.method={method}", "--set", "solver.max_iterations=20"]
        assert here("reconstruct", tmp_path / "tiny.yaml", "-o", tmp_path / f"{method}.h5", *solver) == 0
        energies.append(dpfw.load(tmp_path / f"{method}.h5").energy)
    assert energies == pytest.approx([energies[0]] * 3, rel=1e-6)
