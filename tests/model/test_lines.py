"""The operator and the fidelity of lines of response, against geometry and differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import dpfw
from dpfw.model.fidelities import ListMode
from dpfw.model.operators.lines import Framed, Lines

RNG = np.random.default_rng(0)
LINES = np.c_[np.sort(RNG.random(40)), RNG.uniform(0, 10, (40, 6))]
FRAMED = Framed.of(LINES, 3)
OPERATOR = Lines(FRAMED, 0.8)
POINTS, DUAL = RNG.uniform(1, 9, (3, 5, 3)), RNG.normal(size=(3, 1 + FRAMED.counts.max()))


def test_a_response_falls_with_the_distance_from_each_line():
    first = LINES[: FRAMED.counts[0]]
    along = first[:, 4:] - first[:, 1:4]
    distances = np.linalg.norm(np.cross(POINTS[0, :, None] - first[:, 1:4], along), axis=2) / np.linalg.norm(
        along, axis=1
    )
    responses = OPERATOR.response(0, POINTS[0])
    assert_allclose(responses[:, 1 : 1 + len(first)], np.exp(-(distances**2) / (2 * 0.8**2)), atol=1e-15)
    assert (responses[:, 0] == 1).all()


def test_its_gradient_curvature_and_grids_pass_the_public_check():
    dpfw.check(OPERATOR, DUAL)
    axes = [np.linspace(0, 10, count) for count in (9, 12, 15)]
    exact = [dpfw.Operator.adjoint_on_grid(OPERATOR, frame, DUAL[frame], axes) for frame in (1, 2)]
    assert_allclose(OPERATOR._adjoint_on_grids(DUAL[1:], axes, 1), exact, atol=0.05)
    for found, expected in zip(
        OPERATOR._adjoint(DUAL, POINTS, 2), dpfw.Operator._adjoint(OPERATOR, DUAL, POINTS, 2), strict=True
    ):
        assert_allclose(found, expected, atol=1e-3)


def test_the_fidelity_is_poissons_and_its_dual_value_lies_below_it():
    data = np.array([[0.0, 1, 1, 1], [0, 1, 1, 0]])
    fidelity, prediction = ListMode(data, 0.5), np.array([[2.0, 1, 0, 2], [1, 0.5, 1, 0]])
    assert fidelity.value(np.array([[2.5] * 4, [1.5, 1.5, 1.5, 0]]), data) == pytest.approx(0)
    change = fidelity.value(prediction, data) - fidelity.value(0 * data, data)
    assert change == pytest.approx(3 - np.log1p(prediction[data > 0] / 0.5).sum())
    slope = fidelity.gradient(prediction, data)
    assert fidelity._dual_value(prediction, data, 1.0) == pytest.approx(
        fidelity.value(prediction, data) - np.vdot(slope, prediction)
    )
    for other in RNG.uniform(0, 5, (200, 2, 4)):
        assert fidelity._dual_value(prediction, data, 0.6) <= fidelity.value(other, data) - 0.6 * np.vdot(
            slope, other
        )
