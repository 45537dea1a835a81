"""Penalties, fidelities and geodesics against closed forms and differences."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_problems import PENALTIES, differences, random_problem
from scipy.optimize import minimize

from dpfw.config.parsing import config_from_mapping
from dpfw.core.curves import Curves
from dpfw.core.errors import InputError
from dpfw.model.fidelities import Huber, Poisson, Quadratic, inner, squared_distance
from dpfw.model.geodesics import interpolate
from dpfw.model.operators.fourier import Fourier
from dpfw.pipeline.parts import build_problem

WEIGHTS = np.linspace(0.5, 2, 6).reshape(2, 3)
COUNTS = np.array([[0.0, 1, 7], [3, 0, 2]])
FIDELITIES = [Quadratic(0.3), Quadratic(WEIGHTS), Huber(WEIGHTS, 0.8), Poisson(WEIGHTS, 2.0)]


def test_the_energy_of_curves_with_dark_frames_is_the_formula():
    problem, truth = random_problem(0, "wfr", sources=3)
    x, h = truth.held_positions(), truth.dense_masses()
    h[0, :2] = h[1, 3] = h[2, -1] = 0
    x[1, 1] = 1 - x[1, 0]
    problem = replace(problem, penalty=replace(problem.penalty, delta=0.05))  # so that a step passes π
    alpha, beta, delta, dt = 0.1, 0.08, 0.05, np.diff(problem.time)
    kappa, u = 2 * beta * delta**2 / dt, np.linalg.norm(np.diff(x, axis=1), axis=2) / (2 * delta)
    steps = (alpha * dt / 2 + kappa) * (h[:, 1:] + h[:, :-1])
    steps -= 2 * kappa * np.sqrt(h[:, 1:] * h[:, :-1]) * np.cos(np.minimum(u, np.pi))
    prediction = np.array([h[:, j] @ problem.operator.response(j, x[:, j]) for j in range(problem.frames)])
    expected = np.mean(np.abs(prediction - problem.data) ** 2) / 2 + steps.sum()
    assert u.max() > np.pi
    assert problem.energy(Curves.from_dense(x, h)) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("kind", PENALTIES)
@pytest.mark.parametrize("jump", [0.0, 0.1, 0.6, 2.0])
def test_step_gradients_match_differences(kind, jump):
    def unpacked(v):
        return v[:2], v[2], v[3:5], v[5], np.array(0.3)

    at = np.array([0.2, 0.4, 0.9, 0.2 + jump, 0.4 - jump / 2, 1.2])
    expected = differences(lambda v: PENALTIES[kind].cost(*unpacked(v)), at)
    assert_allclose(np.hstack(PENALTIES[kind].gradient(*unpacked(at))), expected, atol=1e-8)


@pytest.mark.parametrize("fidelity", FIDELITIES, ids=lambda fidelity: type(fidelity).__name__)
def test_fidelity_gradients_match_differences(fidelity):
    prediction = np.array([[0.3, -2.5, 4.0], [3.1, -2.2, -1.0]])  # two are under Poisson's floor
    expected = differences(lambda y: fidelity.value(y, COUNTS), prediction)
    assert_allclose(fidelity.gradient(prediction, COUNTS), expected, rtol=1e-5)


@pytest.mark.parametrize("fidelity", FIDELITIES, ids=lambda fidelity: type(fidelity).__name__)
@pytest.mark.parametrize("theta", [0.0, 0.4, 1.0])
def test_dual_values_are_below_the_conjugate_found_by_search(fidelity, theta):
    prediction = np.array([[0.3, 0.5, 4.0], [3.1, 1.2, 1.0]])
    slope = theta * fidelity.gradient(prediction, COUNTS)

    def tilted(y):
        return fidelity.value(y.reshape(2, 3), COUNTS) - inner(slope, y.reshape(2, 3))

    least = minimize(tilted, prediction.ravel()).fun
    found = fidelity._dual_value(prediction, COUNTS, theta)
    assert found <= least + 1e-9
    if theta == 1 or isinstance(fidelity, Quadratic):
        assert found == pytest.approx(least, abs=1e-6)


def test_a_large_single_precision_distance_is_summed_in_double():
    first, second, weights = np.random.default_rng(0).random((3, 7, 150, 150), np.float32)
    squares = (first.astype(float) - second) ** 2
    assert squared_distance(first, second, 2.0) == pytest.approx(2 * squares.sum(), rel=1e-13)
    assert squared_distance(first, second, weights) == pytest.approx((weights * squares).sum(), rel=1e-13)


@pytest.mark.parametrize("kind", PENALTIES)
def test_a_geodesic_cut_into_pieces_costs_what_its_whole_step_does(kind):
    """Only along the true geodesic does the transport cost not grow when frames are added."""
    penalty, time = replace(PENALTIES[kind], alpha=0.0), np.array([1.0, 3.0])
    x, h = np.array([[[0.1, 0.2], [0.4, 0.45]]]), np.array([[2.0, 2.0 if kind == "bb" else 0.3]])
    times = np.array([1.0, 1.2, 1.9, 2.5, 3.0])
    (path,), (masses,) = interpolate(
        Curves.from_dense(x, h), time, times, kind, getattr(penalty, "delta", None)
    )
    r = np.sqrt(masses)
    pieces = penalty.cost(path[:-1], r[:-1], path[1:], r[1:], np.diff(times))
    assert_allclose(path[[0, -1]], x[0])
    assert_allclose(masses[[0, -1]], h[0])
    assert pieces.sum() == pytest.approx(penalty.cost(path[0], r[0], path[-1], r[-1], np.array(2.0)))


def test_a_source_that_is_born_grows_in_place():
    curves = Curves.from_dense(np.array([[[np.nan], [0.7]]]), np.array([[0.0, -4.0]]))
    time = np.array([0.0, 1.0])
    positions, masses = interpolate(curves, time, [0.0, 0.5], "wfr", 0.1)
    assert_allclose(positions[0, :, 0], [np.nan, 0.7])
    assert_allclose(masses[0], [0, -1])
    with pytest.raises(InputError, match="from 0 to 1"):
        interpolate(curves, time, [1.5], "wfr", 0.1)


@pytest.mark.parametrize("kind", ["quadratic", "huber", "poisson"])
def test_a_missing_sample_costs_nothing(kind):
    config = config_from_mapping(
        {
            "fidelity": {"kind": kind, "weight": 1.0, "background": 5.0, "threshold": 1.0},
            "penalty": {"kind": "bb", "alpha": 1, "beta": 1},
        }
    )
    holed, operator = np.column_stack([COUNTS, [np.nan, np.nan]]), Fourier(np.zeros((4, 1)))
    whole, partial = (build_problem(np.arange(2.0), data, config, operator) for data in (COUNTS, holed))
    assert partial.misfit(np.ones((2, 4))) == pytest.approx(whole.misfit(np.ones((2, 3))))
