"""The lower bound never exceeds the energy of any measure, and is tight at the optimum."""

from dataclasses import replace

import numpy as np
import pytest
from random_problems import PENALTIES, random_curves, random_problem

import dpfw
from dpfw.core.curves import Curves
from dpfw.model.fidelities import Huber
from dpfw.model.operators.fourier import Fourier
from dpfw.solver import certificate
from dpfw.solver.certificate import lower_bound, refinement
from dpfw.solver.certificate.mesh_traversal import carry
from dpfw.solver.certificate.tangents import tangent
from dpfw.solver.control import Settings
from dpfw.solver.joint.bundle import Bundle, Landscape
from dpfw.solver.joint.polish import polish
from dpfw.solver.loop import solve

OPTIONS = [
    {},
    {"window": 0.0},
    {"signed": True},
    {"mass_bound": 0.7},
    {"fidelity": Huber(0.03, 0.5)},
    {"max_speed": 0.2},
]


@pytest.mark.parametrize("seed", range(24))
def test_the_bound_from_any_curves_is_below_the_best_energy(seed, monkeypatch):
    monkeypatch.setattr(certificate, "_work_for", lambda *_: 3e5)
    rng, kind, dim = np.random.default_rng(seed), ("bb", "wfr")[seed % 2], (1, 2, 1, 3)[seed // 6]
    problem, truth = random_problem(seed, kind, dim, frames=rng.integers(2, 5), **OPTIONS[seed // 2 % 6])
    problem = replace(problem, penalty=replace(problem.penalty, beta=10 ** rng.uniform(-2.5, -0.5)))
    best, early = (solve(problem, Settings(max_iterations=count)) for count in (8, 1))
    stray = random_curves(rng, 2, problem.frames, dim, kind == "bb")
    for curves in (Curves.empty(problem.frames, dim), stray, truth, early.curves, best.curves):
        bound = lower_bound(problem, curves).value
        assert 0 <= bound <= best.energy
    assert bound > 0


@pytest.mark.parametrize("seed", range(12))
def test_even_a_very_coarse_mesh_bounds_every_continuous_curve(seed, monkeypatch):
    """Here the allowance for rounding is all that keeps the bound valid."""
    monkeypatch.setattr(refinement, "_FIRST_NODES", 40)
    problem, truth = random_problem(seed, ("bb", "wfr")[seed % 2], 1 + seed // 8, frames=5, sources=1)
    problem = replace(problem, penalty=replace(problem.penalty, beta=(0.01, 1.0)[seed // 2 % 2]))
    dual = problem.dual(0.8 * problem.predict(truth))
    _, values = polish(Landscape(problem), dual, Bundle.of(truth).positions, np.ones(1), 30, lambda: None)
    lowest = values[0] * problem.penalty.alpha
    levels = zip(range(7), refinement.refine(problem, truth, dual, 0.0, lambda: None), strict=False)
    bounds = [progress.bound for _, progress in levels]
    assert bounds[0] < bounds[-1] <= lowest


@pytest.mark.parametrize(("kind", "tolerance"), [("bb", 1e-6), ("wfr", 5e-3)])
def test_a_run_with_a_tolerance_ends_with_that_gap_certified(kind, tolerance):
    problem, _ = random_problem(0, kind)
    state = solve(problem, Settings(tolerance=tolerance))
    assert state.stop_reason == "tolerance"
    assert 0 <= state.energy - state.lower_bound <= tolerance * state.energy


def test_a_tolerance_out_of_reach_ends_as_stalled_with_the_bound_that_was_had():
    problem, _ = random_problem(0, "bb", dim=1, frames=3, max_speed=0.03)
    state = solve(problem, Settings(tolerance=1e-6))
    assert state.stop_reason == "stalled"
    assert 0 < state.lower_bound < state.energy * (1 - 1e-6)


@pytest.mark.parametrize("kind", PENALTIES)
def test_no_curves_are_certified_where_mass_is_too_dear(kind):
    problem, _ = random_problem(1, kind, penalty=replace(PENALTIES[kind], alpha=50.0))
    nothing = Curves.empty(problem.frames, problem.dim)
    assert lower_bound(problem, nothing).value == pytest.approx(problem.energy(nothing), rel=1e-11)


@pytest.mark.parametrize("touch", [0.0, 1e-9, 0.3, 2.0])
def test_a_tangent_gaussian_touches_the_squared_cosine_from_above(touch):
    offset, slope = tangent(touch)
    v = np.append(np.linspace(-2, 12, 500), touch)
    squared = np.where(v < np.pi**2 / 4, np.cos(np.emath.sqrt(v)).real ** 2, 0)
    assert (np.exp(-offset - slope * v) >= squared * (1 - 1e-14)).all()
    assert np.exp(-offset - slope * touch) == pytest.approx(squared[-1], rel=1e-13)


def test_a_huge_delta_loses_no_digits_and_gives_the_balanced_step():
    mesh, s = [np.linspace(0, 1, 9)], np.random.default_rng(0).normal(0, 0.01, 9)
    unbalanced = carry(replace(PENALTIES["wfr"], delta=1e7), 0.5, s, mesh, mesh, [1e-17])
    assert unbalanced == pytest.approx(carry(PENALTIES["bb"], 0.5, s, mesh, mesh), abs=1e-13)


@pytest.mark.parametrize("kind", ["bb", "wfr"])
def test_a_narrow_taper_does_not_end_the_refining(kind):
    time, frequencies = np.linspace(0, 1, 21), np.arange(-3.0, 4)[:, None]
    data = np.exp(
        -2j * np.pi * np.array([0.2 + 0.5 * time, 0.8 - 0.3 * time**2])[..., None] * frequencies[:, 0]
    ).sum(0)
    penalty = {"kind": kind, "alpha": 0.01, "beta": 0.1} | ({"delta": 0.1} if kind == "wfr" else {})
    result = dpfw.reconstruct(
        data, time=time, frequencies=frequencies, operator={"window": 0.005}, penalty=penalty
    )
    assert dpfw.evaluate(result)["relative_gap"] < 1e-4


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_sampled_bound_on_curvature_holds_between_its_nodes(dim):
    rng = np.random.default_rng(dim)
    operator, dual = Fourier(rng.uniform(-3, 3, (60, dim))), rng.normal(size=(1, 60, 2)) @ [1, 1j]
    bends = operator._adjoint(dual, rng.random((1, 20_000, dim)), 2)[2][0]
    for axis in range(dim):
        (bound,) = operator._curvature_between(0, dual[0], axis, np.array([0.0, 1.0]))
        assert bends[:, axis, axis].max() <= bound < 0.7 * operator.curvature(0, dual[0])[axis]
