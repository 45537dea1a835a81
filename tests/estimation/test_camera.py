"""Each pixel's own offset and noise, and the law of the noise, against simulated cameras."""

import logging

import numpy as np
import pytest
from scenes import expected_photons, film, lattice, score, walks

import dpfw
from dpfw.config.parsing import config_from_mapping
from dpfw.core.threads import limit_threads
from dpfw.estimation.footage import Footage
from dpfw.estimation.shrinkage import shrunk, shrunk_ratio
from dpfw.io.reading import dataset_from_arrays
from dpfw.pipeline.assembly import assemble

SHAPE, FRAMES = (96, 96), 32
PATHS = walks(lattice(96, 3), FRAMES, 1.0)
STILL = walks(lattice(96, 4) + np.random.default_rng(0).uniform(-3, 3, (16, 2)), FRAMES, 0)
PHOTONS = film(SHAPE, PATHS, 400, 1.3)


def pattern(shape=SHAPE, seed=1):
    return np.random.default_rng(seed).normal(0, 6, shape)


def read_noise(shape, share, seed=2):
    """Return noise (frame, ...) of 1 count, or of 15 in a share of the pixels, and a mask of those."""
    rng = np.random.default_rng(seed)
    noisy = rng.random(shape[1:]) < share
    return rng.normal(size=shape) * np.where(noisy, 15, 1), noisy


def emccd(paths, photons, background, gain=25.0):
    rng = np.random.default_rng(3)
    counts = rng.gamma(film(SHAPE, paths, photons, 1.3, background), gain)
    return counts + rng.normal(100, 4, counts.shape)


def uneven(photons):
    return photons + 100 + pattern(photons.shape[1:]) + read_noise(photons.shape, 0.03)[0]


def footage_of(movie, invert=False):
    with limit_threads(None):
        return Footage(movie, invert, weights=None, repair=True)


def corrected(footage):
    """Return the movie less its offsets, in counts."""
    return (footage.origin + footage.scale * footage.levels(slice(None)).astype(float)).squeeze()


def prepared(movie, /, **sections):
    with limit_threads(None):
        return assemble(dataset_from_arrays(movie, None, None, None), config_from_mapping(sections))


SOUND = {
    "moving": lambda: PHOTONS,
    "empty": lambda: film(SHAPE, PATHS, 0),
    "still and narrow": lambda: film(SHAPE, STILL, 2000, 0.6),
    "still and faint": lambda: film(SHAPE, STILL, 30, 0.6),
    "a crowded grid": lambda: film(SHAPE, walks(lattice(96, 16), FRAMES, 0), 600, 0.9),
    "still, narrow and crowded": lambda: film(
        SHAPE, walks(lattice(96, 22), 1, 1.2).repeat(FRAMES, 1), 600, 0.7
    ),
    "dark": lambda: film(SHAPE, PATHS, 100, background=0.05),
    "single photons": lambda: emccd(PATHS, 60, 0.05),
    "flickering": lambda: PHOTONS * np.random.default_rng(0).uniform(0.7, 1.3, (FRAMES, 1, 1)),
    "kymograph": lambda: film((200,), walks(np.arange(10, 200, 12)[:, None], 60, 0.02), 300, 1.0),
    "three frames": lambda: PHOTONS[:3],
}


@pytest.mark.parametrize("kind", SOUND)
def test_a_camera_whose_pixels_are_alike_gets_no_correction(kind):
    camera = footage_of(SOUND[kind]()).camera
    assert camera.offset is None and camera.excess_variance is None and not camera.banding


PATTERNS = {
    "pixels": lambda rng: pattern(),
    "columns": lambda rng: pattern(96),
    "rows and pixels": lambda rng: pattern((96, 1)) + pattern(seed=5),
    "one column": lambda rng: 20.0 * (np.arange(96) == 40),
    "many warm pixels": lambda rng: (rng.random(SHAPE) < 0.04) * rng.uniform(10, 60, SHAPE),
    "rows in each frame": lambda rng: pattern((FRAMES, 96, 1)),
}


@pytest.mark.parametrize("invert", [False, True])
@pytest.mark.parametrize("kind", PATTERNS)
def test_offsets_are_taken_out(kind, invert):
    clean = 1000 + (-1.0 if invert else 1.0) * PHOTONS
    offsets = PATTERNS[kind](np.random.default_rng(4))
    left = corrected(footage_of(clean + offsets, invert)) - clean
    assert left.std() < 0.3 * offsets.std()


@pytest.mark.parametrize(
    ("shape", "starts"), [((300,), [[60], [150], [240]]), ((6, 40, 40), [[10, 10, 2], [30, 28, 3]])]
)
def test_kymographs_and_volumes_are_calibrated(shape, starts):
    photons = film(shape, walks(starts, 40, 0.5), 400, 1.3)
    noise, noisy = read_noise(photons.shape, 0.05)
    footage = footage_of(photons + noise + pattern(shape))
    assert (corrected(footage) - photons - noise).std() < 2.5
    assert np.mean((footage.camera.noise_ratio.squeeze() > 2) == noisy) > 0.99


def test_a_large_frame_is_calibrated_beyond_the_part_that_is_tried():
    clean = np.random.default_rng(0).normal(100, 1, (5, 200, 260))
    assert (corrected(footage_of(clean + pattern((200, 260)))) - clean).std() < 0.8


def test_missing_pixels_do_not_spoil_the_rest():
    movie = PHOTONS + pattern()
    movie[:, :, :50] = movie[::7, 60] = np.nan
    assert np.nanstd(np.where(np.isnan(movie), np.nan, corrected(footage_of(movie)) - PHOTONS)) < 1.5


@pytest.mark.parametrize("sigma", [0.6, 1.3, 2.5])
def test_a_source_that_stays_put_is_not_taken_for_the_pattern(sigma):
    light = expected_photons(SHAPE, STILL, 900 * sigma, sigma)[0]
    photons = film(SHAPE, STILL, 900 * sigma, sigma)
    left = (corrected(footage_of(photons + pattern())) - photons).mean(axis=0)
    assert abs(np.sum((left - np.median(left)) * light)) < 0.06 * np.sum(light**2)


@pytest.mark.parametrize("share", [0.0005, 0.02, 0.15])
def test_noisy_pixels_get_their_variance_and_are_evened(share):
    noise, noisy = read_noise(PHOTONS.shape, share)
    footage = footage_of(PHOTONS + noise)
    excess = footage.excess_variance[0] * footage.scale**2
    assert footage.excess_variance.dtype == np.float32
    assert np.median(excess[noisy]) == pytest.approx(224, rel=0.3)
    assert np.median(excess[~noisy]) < 1
    evened = footage.evened(slice(None))[:, 0] * footage.scale - expected_photons(SHAPE, PATHS, 400, 1.3)
    assert np.median(evened.std(axis=0)[noisy]) == pytest.approx(11**0.5, rel=0.3)


def test_the_units_of_the_counts_do_not_matter():
    one, other = (footage_of(uneven(PHOTONS) * gain + offset).camera for gain, offset in ((1, 0), (0.01, -7)))
    np.testing.assert_allclose(one.offset, other.offset, atol=1e-5)
    np.testing.assert_allclose(one.noise_ratio, other.noise_ratio, rtol=1e-3)


def test_shrinking_keeps_the_few_that_are_far_off():
    rng, everywhere = np.random.default_rng(0), np.ones(5000, bool)
    truth = np.where(np.arange(5000) < 50, 12.0, 0.0)
    found = shrunk(truth + rng.normal(size=5000), np.ones(5000), everywhere)
    assert found[:50].mean() == pytest.approx(12, rel=0.05) and found[50:].std() < 0.15
    found = shrunk_ratio((1 + truth) * rng.chisquare(30, 5000) / 30, np.full(5000, 30), everywhere)
    assert np.median(found[:50]) == pytest.approx(13, rel=0.2) and found[50:].mean() < 1.05


def test_the_calibration_is_announced_and_can_be_turned_off(caplog):
    movie = uneven(PHOTONS[:12])
    with caplog.at_level(logging.INFO, "dpfw"):
        prepared(movie)
    assert "fixed pattern, the excess noise of single pixels" in caplog.text
    for sections in ({"movie": {"repair": False}}, {"fidelity": {"weight": 1.0}}):
        footage = prepared(movie, operator={"sigma": 1.3}, **sections).scene.footage
        assert footage.excess_variance is None
        np.testing.assert_allclose(corrected(footage), movie, atol=1e-3)


def test_the_peaks_of_very_sharp_spots_are_not_strikes():
    movie = film(SHAPE, PATHS, 3000, 0.35, background=100)
    assert footage_of(movie).struck == 0


@pytest.mark.parametrize("background", [0.02, 0.2])
def test_the_gain_of_a_dark_emccd(background):
    found = prepared(emccd(PATHS, 80, background)).config.movie
    assert found.gain == pytest.approx(50, rel=0.25)  # multiplication doubles the variance
    assert found.offset == pytest.approx(100, abs=3)


def test_the_gain_beside_narrow_bright_spots():
    paths = walks(lattice(96, 8), 60, 0.3)
    assert prepared(film(SHAPE, paths, 1500, 0.8, 100)).config.movie.gain == pytest.approx(1, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["moving", "still", "emccd"])
def test_tracks_and_masses_survive_the_camera(kind):
    paths = STILL if kind == "still" else PATHS
    movie, mass = (
        (emccd(paths, 80, 0.1), 2000) if kind == "emccd" else (uneven(film(SHAPE, paths, 600, 1.3)), 600)
    )
    found = dpfw.reconstruct(movie)
    assert score(found, paths) > 0.88
    assert np.median(found.tracks.masses) == pytest.approx(mass, rel=0.12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "movie", [uneven(film(SHAPE, PATHS, 0)), emccd(PATHS, 0, 0.02)], ids=["cmos", "emccd"]
)
def test_an_empty_movie_stays_empty(movie):
    assert len(dpfw.reconstruct(movie).tracks) == 0


@pytest.mark.slow
def test_the_stored_config_gives_the_same_tracks():
    first = dpfw.reconstruct(uneven(PHOTONS))
    stored = first.config.model_dump(include={"operator", "movie", "penalty"}, exclude_none=True)
    np.testing.assert_array_equal(
        dpfw.reconstruct(uneven(PHOTONS), **stored).tracks.positions, first.tracks.positions
    )
