"""The fast path for Fourier samples. test_framework.py checks its optima against a convex solver."""

import json
from dataclasses import replace
from pathlib import Path

import numba
import numpy as np
import pytest
from commands import here
from numpy.testing import assert_allclose, assert_array_equal
from random_problems import PENALTIES, differences, random_problem
from scipy.linalg import eigh
from scipy.optimize import nnls

import dpfw
from dpfw.core.curves import Curves
from dpfw.core.jit import fixed
from dpfw.core.threads import limit_threads
from dpfw.model.fidelities import Quadratic
from dpfw.model.operators.fourier import Fourier
from dpfw.solver.control import Settings
from dpfw.solver.joint import linear
from dpfw.solver.joint.bundle import Bundle, Landscape
from dpfw.solver.joint.folding import folded
from dpfw.solver.joint.nonnegative import nonnegative_step
from dpfw.solver.joint.polish import polish
from dpfw.solver.joint.sliding import NewtonSystem
from dpfw.solver.joint.weights import Fit, reweight
from dpfw.solver.loop import solve
from dpfw.solver.speed_limit import clip_steps

SHARED = Path(__file__).parents[3] / "shared"
REFERENCES = sorted(path.stem for path in SHARED.glob("reference/*.yaml"))


@numba.njit
def multiply(band, drag, rows, waves, slopes, scale, echo, sources, vector, out, diagonals):
    linear.multiply(band, drag, rows, waves, slopes, scale, echo, sources, vector, out, diagonals)


@pytest.mark.parametrize("kind", PENALTIES)
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("max_speed", [None, 4.0])
def test_the_newton_system_matches_differences_of_the_energy(kind, dim, max_speed):
    problem, truth = random_problem(dim, kind, dim, frames=3, signed=True, max_speed=max_speed)
    landscape, bundle = Landscape(problem, 0.1), Bundle.of(truth)
    prediction = problem.predict(truth)
    system = NewtonSystem(landscape, Fit(bundle, prediction, 0.0, np.eye(2)), exact=True)

    def energy(move):
        moved = system.moved(move)
        return problem.misfit(problem.predict(moved.curves())) + landscape.prices(moved).sum()

    direction = np.random.default_rng(0).normal(size=system.shape)
    if kind == "bb":
        direction[:, 0] = direction[0, 0]
    direction, step = direction.reshape(system.gradient.shape), 1e-5
    ahead, level, behind = (energy(k * step * direction) for k in (1, 0, -1))
    assert (ahead - behind) / (2 * step) == pytest.approx(np.vdot(system.gradient, direction), rel=1e-5)
    pushed = np.empty_like(direction)
    multiply(system.band, 0 * direction, *system.coupling, direction, pushed, fixed(2 + 2 * dim))
    bend = np.vdot(direction, pushed)
    assert (ahead - 2 * level + behind) / step**2 == pytest.approx(bend, rel=1e-4)
    if max_speed is None:
        assert level == pytest.approx(problem.energy(truth))
    if kind == "wfr":
        assert_allclose(system.gradient, differences(energy, 0 * direction), atol=1e-7)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_plane_waves_give_the_newton_system_of_any_operator(dim, monkeypatch):
    problem, _ = random_problem(dim, "wfr", dim, frames=3)
    rng = np.random.default_rng(0)
    problem = replace(problem, present=rng.random(problem.data.shape) < 0.7)
    bundle = Bundle(rng.uniform(0.01, 0.99, (3, 7, dim)), rng.random((3, 7)), np.ones(7))
    bundle.positions[0, 0, 0] = 1e-20
    fit, direction = Fit(bundle, problem.data / 2, 0.0, np.eye(7)), rng.normal(size=(3 * (1 + dim), 7))
    found = []
    for _ in range(2):
        system, pushed = NewtonSystem(Landscape(problem), fit, exact=True), np.empty_like(direction)
        multiply(0 * system.band, 0 * direction, *system.coupling, direction, pushed, fixed(2 + 2 * dim))
        found.append((pushed, system.own, system.coupling[1] is None))
        for name in ("_plane_waves", "_fill_jets"):
            monkeypatch.setattr(type(problem.operator), name, getattr(dpfw.Operator, name))
    assert problem.operator.window and [each[2] for each in found] == [False, True]
    assert_allclose(found[0][0], found[1][0], atol=1e-5 * np.abs(found[1][0]).max())
    assert_allclose(found[0][1], found[1][1], rtol=1e-4, atol=1e-5 * np.median(found[1][1][:, 0]))


def test_band_solves_match_dense_ones_and_damp_only_what_is_indefinite():
    rng = np.random.default_rng(0)
    band, vector, damping = rng.normal(size=(9, 4, 3)), rng.normal(size=(9, 3)), np.full(3, 0.01)
    band[:, 0, :2] += 12
    solution = vector.copy()
    linear.solve(linear.damped_factors(band, np.ones((9, 3)), damping), solution)
    assert damping[0] == damping[1] == 0.01 < damping[2]
    for curve in range(3):
        lower = sum(np.diag(band[: 9 - k, k, curve], -k) for k in range(4))
        dense = lower + np.tril(lower, -1).T
        assert_allclose((dense + damping[curve] * np.eye(9)) @ solution[:, curve], vector[:, curve])


@pytest.mark.parametrize("seed", range(30))
def test_weights_fit_as_well_as_scipys_from_any_start(seed):
    """With more columns than rows, duplicates, and columns of very different sizes."""
    rng = np.random.default_rng(seed)
    count, target = rng.integers(1, 40), rng.normal(size=20)
    columns = (rng.normal(size=(20, count)) + rng.choice([0, 3]))[:, rng.integers(count, size=count)]
    columns *= 10.0 ** rng.uniform(-3, 3, count)
    start = rng.random(count) * (rng.random(count) < rng.random()) / np.linalg.norm(columns, axis=0)
    residual = columns @ start - target
    weights = nonnegative_step(columns.T @ columns, columns.T @ residual, start, residual @ residual / 2)
    assert weights.min() >= 0
    assert np.linalg.norm(columns @ weights - target) == pytest.approx(nnls(columns, target)[1], abs=1e-6)


def test_a_polished_curve_has_the_lowest_mass_profile_and_its_stated_energy():
    problem, truth = random_problem(1, "wfr")
    landscape, dual = Landscape(problem), problem.dual(0 * problem.data)
    found, values = polish(landscape, dual, Bundle.of(truth).positions, np.ones(2), 20, lambda: None)
    kappa, (eta,) = (
        problem.penalty.kappa(problem.intervals),
        problem.operator._adjoint(dual, found.positions, 0),
    )
    for curve, value in enumerate(values):
        bonds = kappa * np.cos(problem.penalty.angle(np.diff(found.positions[:, curve], axis=0)))
        diagonal = eta[:, curve] + landscape.rent + np.convolve(kappa, [1, 1])
        form = np.diag(diagonal) - np.diag(bonds, 1) - np.diag(bonds, -1)
        assert value == pytest.approx(eigh(form, np.diag(landscape.rent))[0][0], abs=1e-5)


@pytest.mark.parametrize("edge", [0.0, 1e-12])
def test_a_curve_that_the_window_hides_does_not_spoil_the_other_weights(edge):
    problem, truth = random_problem(2, "bb")
    landscape, bundle = Landscape(problem), Bundle.of(truth)
    hidden = replace(bundle.select([0]), positions=np.full((problem.frames, 1, 2), edge))
    fit = reweight(landscape, hidden.joined(bundle), np.ones(3))
    assert len(fit.bundle) == 2
    assert fit.energy == pytest.approx(reweight(landscape, bundle, np.ones(2)).energy, rel=1e-12)


@pytest.mark.parametrize("kind", PENALTIES)
def test_a_still_source_loses_alpha_times_the_duration(kind):
    """A closed form. With wfr the end frames, whose trapezoid weights are halved, can keep more."""
    frequencies = np.random.default_rng(0).uniform(-4, 4, (30, 2))
    data = np.tile(3 * np.exp(-2j * np.pi * frequencies @ [0.3, 0.6]), (2 if kind == "wfr" else 7, 1))
    penalty = {"kind": kind, "alpha": 0.2, "beta": 0.1} | ({"delta": 0.1} if kind == "wfr" else {})
    result = dpfw.reconstruct(
        data, time=np.linspace(5, 7, len(data)), frequencies=frequencies, penalty=penalty
    )
    assert result.stop_reason == "converged"
    assert_allclose(result.masses, np.full((1, len(data)), 3 - 0.2 * 2), rtol=1e-6)
    assert_allclose(result.positions[0], [[0.3, 0.6]] * len(data), atol=1e-6)
    assert result.energy == pytest.approx(0.4**2 / 2 + 0.4 * 2.6, rel=1e-10)


@pytest.mark.parametrize("kind", PENALTIES)
def test_runs_descend_repeat_themselves_and_agree_across_seeds(kind):
    problem, _ = random_problem(3, kind, frames=30, samples=6, sources=3)
    runs = []
    for seed, threads in [(0, 1), (0, 2), (1, 1), (2, 1)]:
        with limit_threads(threads):
            runs.append(solve(problem, Settings(seed=seed)))
    assert_array_equal(runs[0].curves.positions, runs[1].curves.positions)
    for run in runs:
        assert run.stop_reason == "converged"
        assert (np.diff(run.history.energy) <= 0).all()
        assert run.energy == pytest.approx(problem.energy(run.curves), rel=1e-12)
        assert run.energy == pytest.approx(runs[0].energy, rel=2e-6)


@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_units_of_the_data_do_not_matter(scale):
    problem, _ = random_problem(4, "wfr")
    penalty = replace(problem.penalty, alpha=0.1 * scale, beta=0.08 * scale)
    scaled = solve(replace(problem, data=scale * problem.data, penalty=penalty), Settings())
    assert scaled.energy == pytest.approx(scale**2 * solve(problem, Settings()).energy, rel=1e-6)


def test_frames_that_share_layers_still_reach_the_optimum():
    time = np.linspace(0, 1, 400)
    path = np.stack([0.2 + 0.6 * time, 0.5 + 0.2 * np.sin(3 * time)], axis=1)[None]
    problem, _ = random_problem(5, "bb", frames=400, samples=2)
    truth = Curves.from_dense(path, np.ones((1, 400)))
    problem = replace(problem, time=time, data=problem.operator._forward(truth))
    from_truth = solve(problem, Settings(max_iterations=3), truth)
    assert solve(problem, Settings(max_iterations=6)).energy <= from_truth.energy * (1 + 1e-4)


@pytest.mark.parametrize("kind", PENALTIES)
def test_every_iterate_obeys_a_speed_limit_that_binds(kind):
    problem, truth = random_problem(6, kind, frames=4, max_speed=0.2)
    speeds = []

    def observe(state):
        lengths = np.linalg.norm(np.diff(state.curves.held_positions(), axis=1), axis=2)
        speeds.append((lengths / problem.intervals).max(initial=0))

    first = solve(problem, Settings(), observe=observe)
    assert 0.1999 < max(speeds) <= 0.2
    start = Curves.from_dense(clip_steps(truth.held_positions(), problem.reach), truth.dense_masses())
    assert solve(problem, Settings(seed=1), start).energy == pytest.approx(first.energy, rel=1e-5)


def test_data_of_zeros_gives_no_curves():
    problem, _ = random_problem(7, "wfr")
    state = solve(replace(problem, data=0 * problem.data), Settings())
    assert (len(state.curves), state.energy, state.stop_reason) == (0, 0.0, "converged")


@pytest.mark.parametrize(
    "name", REFERENCES or [pytest.param(None, marks=pytest.mark.skip("no reference data"))]
)
def test_the_papers_problems_reach_their_best_known_energies(name, tmp_path):
    assert here("reconstruct", SHARED / f"reference/{name}.yaml", "-o", tmp_path / "result.h5") == 0
    best = json.loads((SHARED / "reference/energies.json").read_text())[name]["best_known"]
    assert dpfw.load(tmp_path / "result.h5").energy == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_folding_mirrored_and_repeated_samples_keeps_the_energy(dim):
    problem, truth = random_problem(dim, "wfr", dim, frames=3)
    rng = np.random.default_rng(0)
    spokes = rng.normal(size=(3, 4, 1, dim))
    spokes[:, 0, :, 0] *= dim == 1
    operator = Fourier((spokes * np.linspace(-4, 4, 21)[:, None]).reshape(3, 84, dim), 0.1)
    present = rng.random((3, 84)) < 0.8
    data = (rng.normal(size=(3, 84, 2)) @ [1, 1j]) * present
    problem = replace(
        problem, operator=operator, data=data, present=present, fidelity=Quadratic(rng.random((3, 84)))
    )
    assert folded(problem).data.shape == (3, 41)
    assert folded(problem).energy(truth) == pytest.approx(problem.energy(truth), rel=1e-12)
