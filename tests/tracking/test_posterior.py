"""The banded posterior of a few sources, against dense linear algebra and differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scans import ARCS, CLOCK, scan
from scipy.stats import multivariate_normal

from dpfw.estimation.residual import Residual
from dpfw.model.fidelities import Quadratic
from dpfw.model.operators.fourier import Fourier
from dpfw.model.problem import Problem
from dpfw.tracking.samples import banded, kernels
from dpfw.tracking.samples.source import Source
from dpfw.tracking.samples.squares import SquaresGroup


@pytest.mark.parametrize("width", [1, 7, 8, 19])
def test_a_band_is_solved_and_inverted_as_its_dense_matrix_is(width):
    rng, size = np.random.default_rng(width), 40
    lower = np.triu(np.tril(rng.normal(size=(size, size))), -width) + 4 * np.eye(size)
    dense, band, vector = lower @ lower.T, banded.empty_band(size, width), rng.normal(size=size)
    for k in range(width + 1):
        band[: size - k, k] = dense.diagonal(k)
    expected = np.linalg.solve(dense, vector)
    assert banded.factor_and_solve(band, vector) == pytest.approx(np.linalg.slogdet(dense)[1] / 2)
    assert_allclose(vector, expected, rtol=1e-7)
    inverse = banded.inverse_in_band(band)
    for k in range(-width, width + 1):
        rows = slice(max(-k, 0), size - max(k, 0))
        assert_allclose(inverse[rows, width + k], np.linalg.inv(dense).diagonal(k), rtol=1e-7, atol=1e-12)


class Linear:
    """Two sources of two coordinates at uneven times, whose values are seen through random mixtures."""

    spans = np.array([[0, 5], [2, 6]])

    def __init__(self):
        rng = np.random.default_rng(0)
        self.intervals, self.variances = rng.uniform(0.5, 2, 5), rng.uniform(0.1, 1, (2, 2, 3))
        self.origins = rng.uniform(1, 2, (2, 2, 2))
        alive = (self.spans[:, 0] <= np.arange(6)[:, None]) & (np.arange(6)[:, None] < self.spans[:, 1])
        self.mixtures = rng.normal(size=(6, 3, 4)) * np.repeat(alive, 2, axis=1)[:, None]
        self.data = rng.normal(size=(6, 3))

    def closed_form(self, variances):
        """Return log p(data), from the covariance of a random walk plus an integrated one."""
        clock, mean, covariance = np.r_[0, np.cumsum(self.intervals)], np.zeros((6, 3)), np.eye(18)
        for source, c in np.ndindex(2, 2):
            age = np.maximum(clock - clock[self.spans[source, 0]], 0)
            early, late = np.minimum.outer(age, age), np.maximum.outer(age, age)
            (step, turn, rate), (centre, spread) = variances[source, c], self.origins[source, c]
            process = spread + step * early + rate * early * late + turn * early**2 * (late / 2 - early / 6)
            column = self.mixtures[:, :, 2 * source + c]
            mean += centre * column
            covariance += np.einsum("ta,ts,sb->tasb", column, process, column).reshape(18, 18)
        return multivariate_normal(mean.ravel(), covariance).logpdf(self.data.ravel())

    def by_kernels(self):
        """Return log p(data), the posterior's mean and its band of covariances."""
        state, band, gradient = np.zeros((6, 2, 2, 2)), banded.empty_band(48, 9), np.zeros(48)
        cost = kernels.add_prior(
            state, self.spans, self.intervals, self.variances, self.origins, gradient, band
        )
        slope = -np.einsum("tka,tk->ta", self.mixtures, self.data)
        kernels.add_likelihood(slope, self.mixtures.swapaxes(1, 2) @ self.mixtures, gradient, band)
        mean = -gradient
        logs = banded.factor_and_solve(band, mean)
        evidence = -cost - np.sum(self.data**2) / 2 - gradient @ mean / 2 - logs - 9 * np.log(2 * np.pi)
        return evidence, mean.reshape(state.shape), banded.inverse_in_band(band)


def test_the_evidence_is_the_marginal_likelihood_of_the_stated_process():
    case = Linear()
    assert case.by_kernels()[0] == pytest.approx(case.closed_form(case.variances))


def test_mackays_sums_are_the_evidences_derivatives():
    case, sums = Linear(), np.zeros((2, 2, 2, 3))
    _, mean, inverse = case.by_kernels()
    kernels.weigh_variances(mean, case.spans, case.intervals, case.variances, inverse, *sums)
    for index in np.ndindex(2, 2, 3):
        nudge = np.zeros((2, 2, 3))
        nudge[index] = 1e-5
        up, down = (case.closed_form(case.variances * np.exp(side * nudge)) for side in (1, -1))
        assert (sums[0][index] - sums[1][index]) / 2 == pytest.approx((up - down) / 2e-5, abs=1e-6)


def test_the_likelihoods_slope_and_hessian_match_differences():
    data, frequencies = scan(masses=1.0, noise=0)
    residual = Residual(Problem(CLOCK, data, Fourier(frequencies), Quadratic(1.0), None))
    sources = [Source(0, np.c_[path, np.ones(len(path))], 1.0) for path in ARCS]
    group = SquaresGroup(residual, sources, residual.values)
    truth, direction = group.start()[0], np.random.default_rng(0).normal(size=(len(CLOCK), 2, 3, 2))
    flat = direction[..., 0].reshape(len(CLOCK), -1)
    up, down = (group.expand(truth + (0.01 + side * 1e-6) * direction).cost for side in (1, -1))
    assert np.vdot(group.expand(truth + 0.01 * direction).slope, flat) == pytest.approx(
        (up - down) / 2e-6, rel=1e-5
    )
    # With no residual, Gauss-Newton's Hessian is the true one.
    up, down = (group.expand(truth + side * 1e-6 * direction).slope for side in (1, -1))
    assert_allclose(
        (SquaresGroup(residual, sources, residual.values).expand(truth).gram @ flat[..., None])[..., 0],
        (up - down) / 2e-6,
        rtol=1e-4,
        atol=1e-2,
    )
