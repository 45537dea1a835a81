"""The fast path for movies as a whole, against joint Newton steps, the certificate and the truth."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from spot_movies import iterates, movie_problem

from dpfw.core.curves import Curves
from dpfw.core.stopping import Stopped, StopRequest
from dpfw.core.threads import limit_threads
from dpfw.model.fidelities import Fidelity, Huber, Poisson, Quadratic
from dpfw.model.operators.airy import AirySpot
from dpfw.solver import joint, local
from dpfw.solver.control import Run, Settings
from dpfw.solver.loop import solve
from dpfw.solver.mass_bound import bounded
from dpfw.solver.warm_start import admissible

SHAPE = (10, 12)
both_penalties = pytest.mark.parametrize("kind", ["bb", "wfr"])


class LogCosh(Fidelity):
    def value(self, prediction, data):
        residual = 4 * (prediction - data)
        return float(np.sum(np.logaddexp(residual, -residual) - np.log(2)))

    def gradient(self, prediction, data):
        return 4 * np.tanh(4 * (prediction - data))


def variant(name, kind):
    rng = np.random.default_rng(5)
    options = {
        "1-D": {"shape": (30,)},
        "3-D": {"shape": (4, 5, 6)},
        "uneven times": {"time": rng.uniform(0.3, 2.5, 6).cumsum()},
        "signed": {"signed": True},
        "airy": {"spot": AirySpot},
    }
    problem, truth = movie_problem(kind=kind, frames=6, sources=2, **{"shape": SHAPE} | options.get(name, {}))
    weight, present = problem.fidelity.weights, rng.random(problem.data.shape) > 0.2
    present[2] = False
    changes = {
        "missing samples": {"present": present, "data": problem.data * present},
        "weights": {"fidelity": Quadratic(weight * rng.uniform(0, 2, present.shape))},
        "huber": {"fidelity": Huber(weight, weight**-0.5)},
        "own fidelity": {"fidelity": LogCosh()},
        "poisson": {
            "fidelity": Poisson(1.0, 2.0),
            "data": rng.poisson(2 + 10 * np.abs(problem.predict(truth))).astype(float),
            "penalty": replace(problem.penalty, alpha=0.4, beta=0.04),
        },
    }
    assert name in {"plain", *options, *changes}
    return replace(problem, **changes.get(name, {}))


def checked(problem, seen):
    """Return the last iterate, after checking that all report their own energy and none rises."""
    energies = [energy for _, energy in seen]
    np.testing.assert_allclose(energies, [problem.energy(curves) for curves, _ in seen], rtol=1e-12)
    assert (np.diff(energies) <= 0).all()
    lower, upper = problem.operator._box
    assert ((lower <= seen[-1][0].positions) & (seen[-1][0].positions <= upper)).all()
    return seen[-1]


VARIANTS = ["plain", "1-D", "3-D", "uneven times", "missing samples", "weights", "huber", "poisson"]


@both_penalties
@pytest.mark.parametrize("name", [*VARIANTS, "own fidelity", "signed", "airy"])
def test_a_small_movie_is_solved_so_that_the_joint_solver_finds_no_more(name, kind):
    problem = variant(name, kind)
    seen, reason = iterates(problem)
    curves, energy = checked(problem, seen)
    gain = problem.energy(Curves.empty(problem.frames, problem.dim)) - energy
    assert reason == "converged"
    assert energy - iterates(problem, curves, method=joint.iterate)[0][-1][1] < 1e-4 * gain
    assert (curves.masses < 0).any() == problem.signed
    if kind == "bb":
        np.testing.assert_allclose(np.ptp(curves.dense_masses(), axis=1), 0, atol=1e-12)


@both_penalties
def test_the_speed_limit_holds_and_does_better_than_slowing_the_free_optimum(kind):
    free = variant("uneven times", kind)
    problem = replace(free, max_speed=0.3)
    curves, energy = checked(problem, iterates(problem)[0])
    speeds = np.linalg.norm(np.diff(curves.dense_positions(), axis=1), axis=2) / problem.intervals
    assert np.nanmax(speeds) == pytest.approx(0.3, rel=1e-6) and np.nanmax(speeds) <= 0.3
    unlimited, least = iterates(free)[0][-1]
    assert least < energy < problem.energy(admissible(problem, unlimited))


@both_penalties
def test_a_mass_bound_is_met_exactly(kind):
    problem = replace(variant("plain", kind), mass_bound=5.0)
    state = solve(problem, Settings())
    assert problem.mean_mass(state.curves) == pytest.approx(5.0, rel=1e-4)
    others = [energy for _, energy in iterates(problem, method=bounded(joint.iterate))[0]]
    assert state.energy == pytest.approx(min(others), rel=1e-5)


@both_penalties
def test_more_effort_goes_on_from_the_curves_to_a_lower_energy(kind):
    problem = variant("plain", kind)
    curves, energy = iterates(problem)[0][-1]
    seen, _ = iterates(problem, curves, effort=1)
    assert seen[0][1] <= energy * (1 + 1e-14)
    assert energy * (1 - 1e-4) < checked(problem, seen)[1] < energy


def test_a_tolerance_is_reached():
    state = solve(movie_problem((30,), "bb")[0], Settings(tolerance=1e-4))
    assert state.stop_reason == "tolerance"
    assert state.energy - state.lower_bound <= 1e-4 * state.energy


def test_a_start_with_dark_frames_and_useless_curves_leads_to_the_same_optimum():
    problem, rng = variant("plain", "wfr"), np.random.default_rng(0)
    masses = rng.uniform(1, 5, (4, 6)) * [1, 1, 0, 1, 0, 1]
    start = Curves.from_dense(rng.uniform(0, 9, (4, 6, 2)), masses)
    kept = start.positions.copy(), start.masses.copy()
    assert checked(problem, iterates(problem, start)[0])[1] == pytest.approx(
        iterates(problem)[0][-1][1], 1e-4
    )
    assert np.array_equal(start.positions, kept[0]) and np.array_equal(start.masses, kept[1])


@both_penalties
def test_a_clean_movie_with_a_weak_penalty_ends_near_the_energy_of_its_truth(kind):
    problem, truth = movie_problem((16, 18), kind)
    weak = replace(problem.penalty, alpha=1e-3, beta=1e-4)
    problem = replace(problem, data=problem.predict(truth), penalty=weak)
    assert iterates(problem)[0][-1][1] < 1.001 * problem.energy(truth)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_scale_of_the_data_does_not_matter(scale):
    problem = variant("plain", "wfr")
    penalty = replace(problem.penalty, alpha=problem.penalty.alpha / scale, beta=problem.penalty.beta / scale)
    fidelity = Quadratic(problem.fidelity.weights / scale**2)
    scaled = replace(problem, data=problem.data * scale, fidelity=fidelity, penalty=penalty)
    assert iterates(scaled)[0][-1][1] == pytest.approx(iterates(problem)[0][-1][1], rel=1e-5)


@both_penalties
def test_a_blank_movie_has_no_curves(kind):
    problem = variant("plain", kind)
    seen, reason = iterates(replace(problem, data=np.zeros_like(problem.data)))
    assert (len(seen[-1][0]), seen[-1][1], reason) == (0, 0.0, "converged")


@pytest.fixture(scope="module")
def large():
    """A movie in single precision with several tiles and strips."""
    problem, truth = movie_problem((150, 280), "wfr", frames=24, sources=150, brightness=25.0)
    # Sources that appear late, each on the shoulder of another.
    positions, masses = truth.held_positions(), truth.dense_masses() * (np.arange(24) >= 21)
    late = Curves.from_dense(np.clip(positions[:40] + 2.7, *problem.operator._box), 0.6 * masses[:40])
    data = (problem.data + problem.predict(late)).astype(np.float32)
    return replace(problem, data=data), Curves.concatenate([truth, late])


@pytest.mark.slow
def test_a_large_movie_beats_its_truth_and_leaves_no_source_out(large):
    problem, truth = large
    curves, energy = iterates(problem)[0][-1]
    assert energy == pytest.approx(problem.energy(curves), rel=1e-7)
    assert energy < problem.energy(truth)
    dual = problem.dual(problem.predict(curves))
    (eta,) = problem.operator._adjoint(dual, truth.held_positions().swapaxes(0, 1), 0)
    assert eta.min() > -4 * problem.penalty.alpha


def test_the_number_of_threads_changes_no_bit(large):
    results = []
    for threads in (1, 3):
        with limit_threads(threads):
            results.append(iterates(large[0])[0][-1])
    (one, energy), (other, same) = results
    assert energy == same
    assert np.array_equal(one.positions, other.positions) and np.array_equal(one.masses, other.masses)


def test_a_stop_request_is_heard_inside_a_round(large, monkeypatch):
    problem, stop, calls = large[0], StopRequest(), itertools.count()
    check = Run.check

    def check_and_count(run):
        stop.reason = "interrupted" if next(calls) > 20 else None
        check(run)

    monkeypatch.setattr(Run, "check", check_and_count)
    run = Run(Settings(), np.random.default_rng(0), stop)
    with pytest.raises(Stopped, match="interrupted"):
        next(local.iterate(problem, Curves.empty(problem.frames, 2), run))
