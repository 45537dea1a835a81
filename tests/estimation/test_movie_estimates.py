"""What is estimated from a movie, and how a config overrides it."""

import logging

import numpy as np
import pytest
from scenes import expected_photons, film, lattice, walks
from scipy import ndimage
from scipy.spatial.distance import cdist

from dpfw.config.parsing import config_from_mapping
from dpfw.core.threads import limit_threads
from dpfw.estimation.footage import Footage
from dpfw.io.reading import dataset_from_arrays
from dpfw.pipeline.assembly import assemble
from dpfw.spots.filters import blur, matched_filter, regression_band
from dpfw.spots.peaks import peaks
from dpfw.spots.points import close_pairs

SHAPE = (80, 80)
PATHS = walks(lattice(80, 3), 24, 0.7)
HAZE = 10 + 60 * np.outer(np.hanning(80), np.hanning(80))
PHOTONS = film(SHAPE, PATHS, 800, background=HAZE)


def prepared(movie, /, **sections):
    with limit_threads(None):
        return assemble(dataset_from_arrays(movie, None, None, None), config_from_mapping(sections))


def test_the_camera_and_the_scene_are_estimated_and_announced(caplog):
    with caplog.at_level(logging.INFO, "dpfw"):
        model = prepared(4 * PHOTONS + 200)
    found = model.config.movie
    assert model.config.operator.sigma == pytest.approx(1.5, rel=0.04)
    assert found.gain == pytest.approx(4, rel=0.06)
    assert found.offset == pytest.approx(200, abs=6)
    assert found.step == pytest.approx(0.7, rel=0.2)
    assert found.clutter < 1.1
    error = (model.scene.background_counts(slice(None))[:, 0] - 200) / 4 - HAZE
    assert np.sqrt(np.mean(error**2)) < 0.6
    for key in ("operator.sigma", "movie.gain", "movie.step", "penalty.alpha"):
        assert key in caplog.text


def test_noise_that_does_not_grow_has_no_gain():
    movie = expected_photons(SHAPE, PATHS, 800, 1.5) + HAZE
    found = prepared(movie + np.random.default_rng(0).normal(0, 5, movie.shape)).config.movie
    assert (found.gain, found.noise) == pytest.approx((0, 5), rel=0.03)


def test_correlated_noise_counts_as_clutter():
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=PHOTONS.shape), (0, 1, 1))
    model = prepared(noise, operator={"sigma": 1.5})
    filtered = ndimage.gaussian_filter(noise, (0, 1.5, 1.5))[:, 8:-8, 8:-8] * 2 * np.sqrt(np.pi) * 1.5
    assert model.config.movie.clutter * model.config.movie.noise == pytest.approx(filtered.std(), rel=0.15)


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        ("operator", "sigma", 2.0),
        ("movie", "background", 12.0),
        ("movie", "background_scale", 9.0),
        ("movie", "noise", 5.0),
        ("movie", "gain", 2.0),
        ("movie", "offset", -20.0),
        ("movie", "clutter", 1.5),
    ],
)
def test_a_given_value_is_kept_and_shapes_the_problem(section, key, value):
    model = prepared(PHOTONS, **{section: {key: value}})
    assert getattr(getattr(model.config, section), key) == value
    assert not np.allclose(model.problem.data, prepared(PHOTONS).problem.data, atol=1e-3)


def test_step_and_sensitivity_set_the_penalty_unless_it_is_given():
    usual = prepared(PHOTONS, movie={"step": 1}).config.penalty
    eager = prepared(PHOTONS, movie={"step": 3, "sensitivity": 2}, penalty={"delta": 5}).config.penalty
    assert (eager.alpha, eager.beta, eager.delta) == pytest.approx((usual.alpha / 2, usual.beta / 9, 5))


@pytest.mark.parametrize(
    "movie",
    [
        film(SHAPE, PATHS, 5000, sigma=0.6),
        film(SHAPE, PATHS[:, :1].repeat(24, axis=1), 5000, sigma=0.6),
        film(SHAPE, PATHS, 800, background=0),
        expected_photons(SHAPE, PATHS, 800, 1.5).round(),
        np.maximum(PHOTONS, 25),
    ],
    ids=["sharp", "sharp and still", "dark", "noiseless", "clipped"],
)
def test_a_sound_movie_is_not_repaired(movie):
    footage = Footage(movie, invert=False, weights=None, repair=True)
    assert footage.missing is None
    np.testing.assert_array_equal(footage.counts[:, 0], movie)


def test_repairs_are_announced_and_can_be_turned_off(caplog):
    movie = PHOTONS + 100
    movie[:, 5, 7], movie[:, 0, 40], movie[3, 60, 2] = 900, 20, 5000
    with caplog.at_level(logging.INFO, "dpfw"):
        assert prepared(movie).scene.footage.counts[:, 0, 5, 7].max() < 130
    assert "hot or dead pixels (2), one-pixel spikes (1)" in caplog.text
    assert (movie[:, 5, 7] == 900).all()
    np.testing.assert_array_equal(prepared(movie, movie={"repair": False}).scene.footage.counts[:, 0], movie)


def test_filters_agree_with_scipy():
    stack = np.random.default_rng(0).random((2, 1, 70, 110), np.float32)
    inside = np.s_[..., 8:-8, 8:-8]
    expected = ndimage.gaussian_filter(stack, (0, 0, 2, 1.2))
    np.testing.assert_allclose(blur(stack, np.array([1.2, 2, 1]))[inside], expected[inside], atol=1e-3)
    highest = (stack == ndimage.maximum_filter(stack, (1, 1, 3, 3))) & (stack > 0.9)
    np.testing.assert_array_equal(peaks(stack, 0.9), np.nonzero(highest))


def test_peaks_in_volumes_are_scipys_and_a_plateau_has_one():
    stack = np.random.default_rng(0).random((2, 5, 9, 11), np.float32)
    stack[1, 2:4, 3:5, 9:] = 2
    highest = stack == ndimage.maximum_filter(stack, (1, 3, 3, 3))
    highest[stack == 2], highest[1, 2, 3, 9] = False, True
    np.testing.assert_array_equal(peaks(stack, 0.0), np.nonzero(highest))


def test_smoothing_keeps_a_parabola_up_to_the_ends():
    sources, targets = np.arange(1.0, 120, 3), np.arange(120.0)
    smooth = regression_band(sources, targets, 8, 2).apply(np.float32((sources / 60 - 0.7) ** 2), 0)
    np.testing.assert_allclose(smooth, (targets / 60 - 0.7) ** 2, atol=1e-3)


@pytest.mark.parametrize("lag", [0, 1])
def test_close_pairs_are_those_of_brute_force(lag):
    rng = np.random.default_rng(lag)
    frames, positions = rng.integers(0, 4, 200), rng.uniform(0, 30, (200, 2))
    close = (cdist(positions, positions) < 3) & (frames - frames[:, None] == lag)
    assert sorted(zip(*close_pairs(frames, positions, lag, 3), strict=True)) == list(
        map(tuple, np.argwhere(close))
    )


@pytest.mark.parametrize("shape", [(1, 1, 70), (1, 9, 5), (1, 40, 33), (4, 12, 64)])
def test_gaussian_filters_equal_dense_matrices(shape):
    stack, widths = np.random.default_rng(0).normal(size=(2, *shape)), np.array([1.4, 2.5, 0.9])
    for function, norm in ((blur, 1), (matched_filter, 2)):
        bells = (
            np.exp(-(np.subtract.outer(np.arange(size), np.arange(size)) ** 2) / (2 * width**2))
            for size, width in zip(shape, widths[::-1], strict=True)
        )
        matrices = (bell / np.linalg.norm(bell, norm, axis=1, keepdims=True) for bell in bells)
        expected = np.einsum("az,by,cx,tzyx->tabc", *matrices, stack, optimize=True)
        np.testing.assert_allclose(function(stack, widths), expected, atol=2e-3 * np.abs(expected).max())
