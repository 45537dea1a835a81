"""Files of format version 2, which every later release must open."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import here

import dpfw

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize(("name", "tracks"), [("movie", 4), ("lines", 2)])
def test_a_result_opens_whole_and_is_exported(name, tracks, tmp_path):
    result = dpfw.load(path := FIXTURES / f"v2-{name}-result.h5")
    table = result.table(full=True)
    with h5py.File(path) as file:
        assert file.attrs["format_version"] == 2 and len(result.tracks) == tracks
        np.testing.assert_array_equal(result.tracks.dense_masses(), file["tracks/masses"])
        np.testing.assert_array_equal(table["x_error"], file["tracks/points/x_error"])
        np.testing.assert_array_equal(
            result.data.measurements, file["data"][{"movie": "measurements"}.get(name, name)]
        )
    assert here("export", path, "--physical", "-o", tmp_path / "t.csv") == 0
    rows = np.loadtxt(tmp_path / "t.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(rows[:, 2], table["x"] * (0.1 if name == "movie" else 1))
    assert name == "lines" or set(rows[:, 0]) == {1, 3, 5, 7, 9}
