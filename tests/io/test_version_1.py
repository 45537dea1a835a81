"""Files of format version 1, which every release must open. They are never made again."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import here
from ruamel.yaml import YAML

import dpfw
from dpfw.config.data import DataConfig
from dpfw.io.reading import fingerprint, read_dataset

FIXTURES = Path(__file__).parents[1] / "fixtures"
DATA, FOURIER, MOVIE = (FIXTURES / f"v1-{name}.h5" for name in ("data", "fourier-result", "movie-result"))


def assert_curves_as_stored(curves, group):
    masses = group["masses"][:]
    assert masses.any()
    np.testing.assert_array_equal(curves.dense_masses(), masses)
    np.testing.assert_array_equal(curves.dense_positions()[masses != 0], group["positions"][:][masses != 0])


def assert_data_as_stored(data, group):
    for name in {"time", "measurements", "frequencies"} & set(group):
        np.testing.assert_array_equal(getattr(data, name), group[name])
    assert_curves_as_stored(data.truth, group["truth"])


def assert_keys_as_stored(section, stored):
    """A later release may have more keys, but none fewer."""
    for key, value in stored.items():
        if isinstance(value, dict):
            assert_keys_as_stored(section[key], value)
        else:
            assert section[key] == value, key


def test_the_data_file_opens_whole():
    with h5py.File(DATA) as file:
        assert file.attrs["format_version"] == 1
        assert_data_as_stored(read_dataset(DataConfig(path=str(DATA))), file)


@pytest.mark.parametrize("path", [FOURIER, MOVIE])
def test_a_result_opens_whole(path):
    result = dpfw.load(path)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 1
        assert (result.energy, result.stop_reason) == (file.attrs["energy"], file.attrs["stop_reason"])
        assert result.figures == dict(file["figures"].attrs)
        assert_keys_as_stored(result.config.model_dump(mode="json"), YAML().load(file.attrs["config"]))
        assert_curves_as_stored(result.curves, file)
        if path == MOVIE:
            assert_curves_as_stored(result.tracks, file["tracks"])
        for name in ("energy", "seconds", "curves"):
            np.testing.assert_array_equal(getattr(result.history, name), file["history"][name])
        assert_data_as_stored(result.data, file["data"])
        assert fingerprint(result.data) == file.attrs["data_fingerprint"]


@pytest.mark.parametrize("path", [FOURIER, MOVIE])
def test_a_result_is_evaluated_and_exported(path, tmp_path):
    assert dpfw.evaluate(path)["truth"]["mass_error"] < 0.3
    assert here("export", path, "-o", tmp_path / "tracks.csv") == 0
    with h5py.File(path) as file:
        points = np.count_nonzero(file.get("tracks", file)["masses"])
    assert len((tmp_path / "tracks.csv").read_text().splitlines()) == 1 + points


def test_a_result_resumes_from_its_own_config(tmp_path):
    old, config, output = dpfw.load(FOURIER), tmp_path / "c.yaml", shutil.copy(FOURIER, tmp_path / "r.h5")
    with h5py.File(FOURIER) as file:
        config.write_text(file.attrs["config"])
    assert here("reconstruct", config, "--data", DATA, "-o", output, "--resume") == 0
    new = dpfw.load(output)
    np.testing.assert_array_equal(new.history.energy[: len(old.history.energy)], old.history.energy)
    assert new.energy == pytest.approx(old.energy, rel=1e-4)
