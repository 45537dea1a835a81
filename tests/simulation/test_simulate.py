"""`simulate` against closed forms, the paper's data, and the statistics that it promises."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy.special import erf

from dpfw.config.parsing import config_from_mapping, dump_config
from dpfw.core.errors import InputError
from dpfw.io import data_file
from dpfw.io.config_file import load_config
from dpfw.io.reading import read_dataset
from dpfw.simulation import simulate

ROOT = Path(__file__).parents[2]
REFERENCE = ROOT / "../shared/reference"
CONFIGS = sorted(path.stem for path in (ROOT / "configs").glob("*.yaml"))
STILL = [{"waypoints": [[0.5, 0.5]]}]


def simulated(**keys):
    return simulate(config_from_mapping({"simulate": keys}))


def example(name, *overrides):
    return load_config(ROOT / "configs" / f"{name}.yaml", overrides)


@pytest.mark.skipif(not REFERENCE.exists(), reason="needs the paper's data")
@pytest.mark.parametrize("name", ["crossing-bb", "crossing-wfr", "three-bb", "three-wfr"])
def test_phantoms_match_the_papers_data(name):
    data = simulate(example(name))
    with h5py.File(REFERENCE / f"{name}.h5") as paper:
        frequencies = np.broadcast_to(data.frequencies, paper["frequencies"].shape)
        # One of the paper's frames lists its samples backwards, so pair them by frequency.
        apart = np.linalg.norm(paper["frequencies"][:][:, :, None] - frequencies[:, None], axis=3)
        assert apart.min(axis=2).max() < 1e-12
        paired = np.take_along_axis(data.measurements, apart.argmin(axis=2), axis=1)
        np.testing.assert_allclose(paired, paper["measurements"], atol=1e-11)
        np.testing.assert_allclose(data.truth.dense_masses(), paper["truth/masses"], atol=1e-12)


@pytest.mark.parametrize("name", CONFIGS)
def test_examples_name_a_file_beside_them_and_survive_a_round_trip(name, tmp_path):
    config = example(name)
    assert Path(config.data.path).resolve() == (ROOT / "configs" / f"{name}.h5").resolve()
    (tmp_path / "again.yaml").write_text(dump_config(config), encoding="utf-8")
    data_file.save(simulate(load_config(tmp_path / "again.yaml")), tmp_path / "data.h5")
    read = read_dataset(config_from_mapping({"data": str(tmp_path / "data.h5")}).data)
    np.testing.assert_array_equal(read.measurements, simulate(config).measurements)


@pytest.mark.parametrize("name", ["crossing-bb", "three-wfr"])
def test_the_stored_phantoms_are_those_of_their_configs(name):
    with h5py.File(ROOT / "data" / f"{name}.h5") as stored:
        np.testing.assert_allclose(stored["measurements"], simulate(example(name)).measurements, atol=1e-12)


def test_the_stored_movie_is_brightest_under_its_stored_truth():
    movie, truth = tifffile.imread(ROOT / "data/movie.tif"), pd.read_csv(ROOT / "data/movie-truth.csv")
    x, y = truth[["x", "y"]].round().to_numpy(int).T
    peak = truth.mass.mean() / (2 * np.pi * example("movie").simulate.movie.sigma ** 2)
    assert (movie - np.median(movie, axis=0))[truth.frame, y, x].mean() > peak / 2


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_waypoints_at_uneven_times_follow_the_formula(dim):
    time = [0.0, 0.5, 2.0, 3.0, 7.0]
    curve = {"waypoints": [[0.2] * dim, [0.7] * dim], "masses": [1, 6], "times": [0.5, 3]}
    data = simulated(time=time, curves=[curve], frequencies={"count": 7, "highest": 3})
    x, h = np.array([0, 0.2, 0.5, 0.7, 0]), np.array([0, 1, 4, 6, 0])
    expected = h[:, None] * np.exp(-2j * np.pi * x[:, None] * data.frequencies.sum(axis=2))
    assert data.frequencies.shape == (5, 7, dim)
    assert np.linalg.norm(data.frequencies, axis=2).max() <= 3
    np.testing.assert_allclose(data.measurements, expected, atol=1e-12)


def test_listed_frequencies_in_one_dimension_may_be_plain_numbers():
    data = simulated(frames=2, curves=[{"waypoints": [0.25, 0.5]}], frequencies={"values": [0, 1, 2]})
    np.testing.assert_allclose(data.measurements, [[1, -1j, -1], [1, -1, 1]], atol=1e-12)


def test_gaussian_noise_is_complex_and_of_the_exact_level():
    clean = simulate(example("three-bb")).measurements
    noise = simulate(example("three-bb-noise60")).measurements - clean
    assert np.linalg.norm(noise) == pytest.approx(0.6 * np.linalg.norm(clean))
    assert noise.imag.std() == pytest.approx(noise.real.std(), rel=0.15)


def test_the_seed_decides_and_noise_leaves_the_sources_alone():
    keys = {"walks": {"count": 3}, "noise": {"level": 0.1}}
    first, quiet = simulated(**keys), simulated(walks={"count": 3})
    np.testing.assert_array_equal(first.measurements, simulated(**keys).measurements)
    np.testing.assert_array_equal(first.truth.positions, quiet.truth.positions)
    assert not np.allclose(first.truth.positions, simulated(**keys, seed=1).truth.positions)


def test_walks_have_their_step_drift_and_population():
    walks = {"count": 300, "step": 1e-4, "drift": [2e-4, 0], "lifetime": 10, "shortest": 4}
    truth = simulated(frames=60, walks=walks, frequencies={"count": 1}).truth
    steps = np.diff(truth.positions, axis=0)[np.diff(truth.curve_of_point) == 0]
    np.testing.assert_allclose(steps.mean(axis=0), [2e-4, 0], atol=4e-6)
    np.testing.assert_allclose(steps.std(axis=0), 1e-4, rtol=0.03)
    assert np.bincount(truth.frame_of_point)[20:].mean() == pytest.approx(300, rel=0.1)
    assert truth.lengths[truth.first < 50].min() == 4


@pytest.mark.parametrize("edges", ["bounce", "leave"])
def test_walks_stay_in_the_movie(edges):
    truth = simulated(
        frames=40, movie={"size": [12, 7]}, walks={"count": 20, "speed": 2, "edges": edges}
    ).truth
    assert (truth.positions >= 0).all()
    assert (truth.positions <= [11, 6]).all()
    assert (truth.lengths == 40).all() == (edges == "bounce")


@pytest.mark.parametrize("size", [[24], [24, 20], [24, 20, 16]])
def test_a_clean_movie_is_a_gaussian_integrated_over_pixels(size):
    centre, widths = [11.3, 8.6, 7.2][: len(size)], [1.5, 1.5, 1.1]
    camera = {"size": size, "sigma_z": 1.1, "background": 3, "gain": 2, "offset": 50}
    data = simulated(frames=2, movie=camera, curves=[{"waypoints": [centre], "masses": 100}])
    spot = np.ones(())
    for pixels, x, sigma in zip(size, centre, widths, strict=False):
        spot = np.multiply.outer(np.diff(erf((np.arange(pixels + 1) - 0.5 - x) / (sigma * 2**0.5))) / 2, spot)
    np.testing.assert_allclose(data.measurements[1], 2 * (100 * spot + 3) + 50, atol=0.05)
    np.testing.assert_allclose(data.truth.masses, 200)


def test_camera_noise_has_the_variance_of_gain_and_read_noise():
    camera = {"size": [100, 100], "background": 20, "gain": 3, "offset": 100, "read_noise": 5}
    movie = simulated(frames=5, movie=camera, walks={"count": 0}, noise={"kind": "poisson"}).measurements
    assert movie.dtype == np.uint16
    assert movie.mean() == pytest.approx(160, rel=0.005)
    assert movie.var() == pytest.approx(9 * 20 + 25, rel=0.03)


def test_counts_beyond_sixteen_bits_do_not_wrap():
    camera = {"size": [8, 8], "background": 1e5, "fading": 0.5}
    movie = simulated(frames=2, movie=camera, walks={"count": 0}, noise={"kind": "poisson"}).measurements
    np.testing.assert_allclose(movie.mean(axis=(1, 2)), [1e5, 5e4], rtol=0.01)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({}, "nothing to simulate"),
        ({"curves": STILL, "frames": 10**12}, "simulate.frames"),
        ({"curves": STILL, "frequencies": {"count": 10**12}}, "simulate.frequencies.count"),
        ({"walks": {"count": 10**12}}, "simulate.walks.count"),
        ({"curves": STILL, "movie": {"size": [10**6, 10**6]}}, "simulate.movie.size"),
        ({"curves": STILL, "dimensions": 3}, "3-D, but a waypoint"),
        ({"curves": [{"waypoints": [[0.5, 1.5]]}]}, "leaves the domain"),
        ({"curves": [{"waypoints": [0.5, 0.6], "times": [4, 5]}]}, "dark in every frame"),
        ({"curves": [{"waypoints": [0.5, 0.6], "masses": [1]}]}, "2 waypoints but 1 masses"),
        ({"curves": [{"waypoints": [[3, 3]], "masses": 1e300}], "movie": {"size": [8, 8]}}, "overflows"),
        ({"curves": STILL, "time": [0, 1, 1]}, "must increase"),
        ({"curves": STILL, "noise": {"kind": "poisson"}}, "simulate.noise.kind"),
        ({"curves": STILL, "frequencies": {"values": [[1, 2], [1]]}}, "equal length"),
        ({"walks": {"count": 1}, "dimensions": 3, "frequencies": {"pattern": "spiral"}}, "is 2-D"),
    ],
)
def test_refusals_name_the_cause(keys, cause):
    with pytest.raises(InputError, match=cause):
        simulated(**keys)
