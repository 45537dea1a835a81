"""The estimators of motion, on paths whose law is known."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scenes import fractional_walks
from scipy.stats import multivariate_normal

from dpfw.analysis.diffusion import Diffusion
from dpfw.analysis.paths import Paths
from dpfw.analysis.power_law import blurred_law
from dpfw.core.curves import Curves
from dpfw.core.tracks import Tracks

FRAMES = 40


def observed(paths, error=0.15, gaps=0.0, seed=0):
    """Return what is made of these paths, seen with known errors. A bridged point is put far off."""
    rng = np.random.default_rng(seed)
    tracks = Tracks.of(Curves.from_dense(paths, np.ones(paths.shape[:2])))
    errors, measured = (
        error * rng.uniform(0.7, 1.3, len(tracks.masses)),
        rng.random(len(tracks.masses)) >= gaps,
    )
    details = {"measured": measured}
    for axis, true in zip("xy", tracks.positions.T, strict=False):
        seen = np.where(measured, true + errors * rng.normal(size=len(true)), 1e3)
        details |= {f"{axis}_error": errors / 2, f"own_{axis}_error": errors, f"own_{axis}": seen}
    return Diffusion(Paths.of(replace(tracks, details=details), np.arange(1.0 * FRAMES), np.ones(tracks.dim)))


def walks(count, step, exponent=1.0, exposure=0.0, seed=0):
    return fractional_walks(np.zeros((count, 2)), FRAMES, step, exponent, exposure, seed).mean(axis=0)


def test_the_blurred_law_is_the_mean_over_both_exposures():
    u = (np.arange(400) + 0.5) / 400 * 0.7
    apart = u[:, None] - u
    means = [np.mean(np.abs(lag + apart) ** 0.6 - np.abs(apart) ** 0.6) for lag in (1, 2, 3)]
    assert_allclose(blurred_law(3, np.array(0.6), np.array(0.7)), means, rtol=1e-3)


def test_a_tracks_likelihood_is_that_of_its_dense_covariance():
    found = observed(walks(2, 0.4, exposure=1), gaps=0.2)
    (exposure, _), factor = found.law.camera_if_diffusing()
    own, expected = found.paths.track == 1, 0
    time, difference = found.paths.time[own], np.diff(np.eye(own.sum()), axis=0)
    for positions, variances in zip(found.paths.positions[own].T, found.paths.variances[own].T, strict=True):
        # The mean of a Brownian path over an exposure has less variance than its middle, by a sixth of that.
        points = 0.14 * np.minimum.outer(time, time) + np.diag(factor * variances - 0.14 * exposure / 6)
        expected += multivariate_normal(cov=difference @ points @ difference.T).logpdf(np.diff(positions))
    assert found.log_likelihoods(np.array([1, 0.07]))[1] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("step", "exposure", "gaps"), [(0.5, 0, 0), (0.5, 1, 0), (0.12, 1, 0), (0.5, 0, 0.2)]
)
def test_free_diffusion_is_unbiased_with_honest_errors_and_no_warning(step, exposure, gaps):
    found = observed(walks(400, step, exposure=exposure) + 0.4 * np.arange(FRAMES)[:, None], gaps=gaps)
    (each, errors), true = found.of_each, step**2 / 2
    assert found.coefficient[0] == pytest.approx(true, rel=0.06)
    assert each.mean() == pytest.approx(true, rel=0.06)
    assert 0.9 < np.mean(np.abs(each - true) < 1.96 * errors) < 0.99
    assert found.exponent[0] == pytest.approx(1, abs=0.06)
    assert found.moves.msd[0] == pytest.approx(step**2 * (2 - 2 * exposure / 3), rel=0.08)
    assert found.anomaly() is None and found.mixture() is None


@pytest.mark.parametrize(("exponent", "exposure"), [(0.3, 0), (0.6, 1), (0.8, 0), (1.5, 0), (1.5, 1)])
def test_an_anomalous_exponent_is_found_whatever_the_blur(exponent, exposure):
    found = observed(walks(300, 0.4, exponent, exposure))
    assert found.exponent[0] == pytest.approx(exponent, abs=0.06)
    assert np.median(found.exponent_of_each) == pytest.approx(exponent, abs=0.1)
    assert ("subdiffusive" if exponent < 1 else "superdiffusive") in found.anomaly()


def test_mixtures_are_noticed_and_fast_tracks_lend_bound_ones_no_drift():
    paths = walks(14, 2.0)
    paths[:7] *= 0.05
    found = observed(paths, error=0.05)
    assert "tracks differ" in found.mixture() and found.paths.drift_removed
    assert found.of_each[0][:7].mean() == pytest.approx(0.1**2 / 2, rel=0.35)
    steps = np.diff(walks(30, 1.0), axis=1, prepend=0) * np.where(np.arange(FRAMES) % 10 < 5, 1, 0.3)[:, None]
    assert "slow and fast steps" in observed(steps.cumsum(axis=1)).mixture()


def test_tracks_with_no_step_give_no_figure():
    found = observed(walks(3, 1.0), gaps=1)
    assert found.coefficient == found.exponent == (None, None) and np.isnan(found.of_each).all()
    assert found.anomaly() is None and found.mixture() is None
