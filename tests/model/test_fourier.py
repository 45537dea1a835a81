"""The Fourier operator against its definition, its adjoint and differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_problems import differences, plain_response, random_curves

from dpfw.model.fidelities import inner
from dpfw.model.operators.base import Operator
from dpfw.model.operators.fourier import Fourier

FRAMES, SAMPLES = 3, 11


@pytest.fixture(params=[(1, 0.0), (1, 0.3), (2, 0.1), (3, 0.4)], ids=str)
def case(request):
    dim, window = request.param
    rng = np.random.default_rng(dim)
    frequencies = rng.uniform(-6, 6, (FRAMES, SAMPLES, dim))
    dual = rng.normal(size=(FRAMES, SAMPLES, 2)) @ [1, 1j]
    return Fourier(frequencies, window), frequencies, dual, rng.uniform(0, 1, (FRAMES, 7, dim))


def test_responses_and_gradients_follow_the_definition(case):
    operator, frequencies, _, points = case

    def plain(shift):
        return plain_response(frequencies[1], operator.window, points[1] + shift)

    origin = np.zeros(points.shape[2])
    assert_allclose(operator.response(1, points[1]), plain(origin), atol=1e-13)
    assert_allclose(operator.gradient(1, points[1]), differences(plain, origin).swapaxes(1, 2), atol=1e-6)


def test_the_adjoint_is_the_adjoint(case):
    operator, _, dual, points = case
    curves = random_curves(np.random.default_rng(0), 4, FRAMES, points.shape[2], constant=False, signed=True)
    (eta,) = operator._adjoint(dual, curves.held_positions().swapaxes(0, 1), 0)
    assert inner(operator._forward(curves), dual) == pytest.approx(np.sum(eta.T * curves.dense_masses()))


@pytest.mark.parametrize("implementation", [Fourier, Operator])
def test_the_derivatives_of_eta_match_differences(case, implementation):
    operator, _, dual, points = case
    _, slope, bend = implementation._adjoint(operator, dual, points, 2)
    origin = np.zeros(points.shape[2])
    assert_allclose(
        slope, differences(lambda d: operator._adjoint(dual, points + d, 0)[0], origin), atol=1e-6
    )
    assert_allclose(bend, differences(lambda d: operator._adjoint(dual, points + d, 1)[1], origin), atol=1.0)


def test_grids_hold_eta_at_their_nodes(case):
    operator, _, dual, points = case
    axes = [np.linspace(0, 1, 4 + axis) for axis in range(points.shape[2])]
    expected = np.array(
        [Operator.adjoint_on_grid(operator, frame, dual[frame], axes) for frame in range(FRAMES)]
    )
    assert expected.shape[1:] == tuple(len(axis) for axis in axes[::-1])
    assert_allclose(operator.adjoint_on_grid(2, dual[2], axes), expected[2], atol=1e-12)
    assert_allclose(operator._adjoint_on_grids(dual, axes), expected, atol=1e-4)


@pytest.mark.parametrize("lone_sample", [False, True])
def test_curvature_bounds_hold_everywhere(case, lone_sample):
    operator, _, dual, points = case
    dual = dual * (np.arange(SAMPLES) == 0) if lone_sample else dual  # with one sample a bound can be sharp
    dense = np.random.default_rng(0).uniform(0, 1, (FRAMES, 5000, points.shape[2]))
    bends, edges = np.abs(operator._adjoint(dual, dense, 2)[2][0]), np.linspace(0, 1, 21)
    for axis, bound in enumerate(operator.curvature(0, dual[0])):
        local = np.minimum(bound, operator._curvature_between(0, dual[0], axis, edges))
        assert (bends[:, axis, axis] <= local[np.digitize(dense[0, :, axis], edges) - 1] * (1 + 1e-12)).all()
        assert bends[:, axis, axis].max() > bound / 20


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_single_precision_keeps_the_phase_of_high_frequencies(dim):
    rng = np.random.default_rng(dim)
    operator, points = Fourier(rng.uniform(-500, 500, (2, 21, dim)), 0.3), rng.random((2, 5, dim))
    dual = 1e-45 * (rng.normal(size=(2, 21, 2)) @ [1, 1j])
    for rough, exact in zip(
        operator._rough_adjoint(dual, points), operator._adjoint(dual, points, 2), strict=True
    ):
        assert_allclose(rough, exact, atol=1e-5 * np.abs(exact).max())
    jets, exact = np.ones((2, 5, 64), np.float32), operator._responses(points)
    operator._fill_jets(points, jets, True)
    assert_allclose(jets.view(np.complex64)[..., :21], exact, rtol=1e-5, atol=1e-12)
    assert not jets[..., 42:].any()
