"""Notices for input that can be read, but perhaps not as it was meant."""

import logging

import numpy as np
import pytest
from commands import here
from scipy.ndimage import gaussian_filter

import dpfw

BB = {"kind": "bb", "alpha": 0.1, "beta": 0.1}
FREQUENCIES = np.arange(4.0)[:, None]


@pytest.fixture(autouse=True)
def every_notice(caplog):
    caplog.set_level(logging.INFO, "dpfw")


@pytest.mark.parametrize(
    ("shape", "status", "words"),
    [
        ((20, 24, 6), 0, "data.axes=YXT"),
        ((20, 24), 0, "as a kymograph"),
        ((6, 20, 24), 0, "data.invert=true"),
        ((6, 20, 24, 2), 2, "data.channel"),
    ],
)
def test_a_doubtful_movie_names_the_key_that_settles_it(shape, status, words, tmp_path, caplog):
    np.save(tmp_path / "movie.npy", np.random.default_rng(0).poisson(20, shape))
    assert here("reconstruct", tmp_path / "movie.npy", "-o", tmp_path / "result.h5") == status
    assert words in caplog.text


def test_real_fourier_samples_and_a_price_too_high_are_remarked_on(caplog):
    result = dpfw.reconstruct(np.full((3, 4), 1e-3), frequencies=FREQUENCIES, penalty=BB)
    assert not len(result.masses)
    assert "imaginary parts" in caplog.text
    assert "lower penalty.alpha" in caplog.text


@pytest.mark.parametrize(("time", "remarked"), [([0, 1, 2], False), ([0, 1, 5], True)])
def test_an_export_says_when_frame_numbers_hide_uneven_times(time, remarked, tmp_path, caplog):
    dpfw.reconstruct(np.full((3, 4), 1 + 1j), time=time, frequencies=FREQUENCIES, penalty=BB).save(
        tmp_path / "r.h5"
    )
    assert here("export", tmp_path / "r.h5", "-o", tmp_path / "tracks.csv") == 0
    assert ("unevenly spaced" in caplog.text) == remarked


@pytest.mark.slow
def test_the_sharp_edge_of_a_cell_does_not_hide_spots_elsewhere():
    rng, (y, x) = np.random.default_rng(0), np.mgrid[:96, :96]
    cell = 40 * gaussian_filter((np.hypot(x - 48, y - 48) < 33).astype(float), 1.5)
    paths = np.array([[9.0, 9], [86, 9], [9, 86], [48, 48]]) + rng.normal(0, 0.8, (30, 4, 2)).cumsum(axis=0)
    squares = (x - paths[..., 0, None, None]) ** 2 + (y - paths[..., 1, None, None]) ** 2
    table = dpfw.reconstruct(rng.poisson(10 + cell + 24 * np.exp(-squares / 4.5).sum(axis=1))).table()
    misses = np.linalg.norm(table[["x", "y"]].to_numpy()[:, None] - paths[table["frame"]], axis=2).min(axis=1)
    assert (misses < 2).sum() > 100
    assert (misses >= 2).sum() < 12
