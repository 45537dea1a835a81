"""Movies that hold nothing, in all of their frames or in some."""

import numpy as np
import pytest
from commands import here

import dpfw


@pytest.mark.parametrize("options", [[], ["--set=windows.frames=12"]])
@pytest.mark.parametrize("level", [0, 7])
def test_a_constant_movie_has_no_tracks(tmp_path, options, level):
    np.save(tmp_path / "flat.npy", np.full((20, 16, 16), level, np.uint16))
    assert here("reconstruct", tmp_path / "flat.npy", "-o", tmp_path / "r.h5", *options) == 0
    assert here("export", tmp_path / "r.h5", "-o", tmp_path / "t.csv") == 0
    assert (tmp_path / "t.csv").read_text() == "frame,particle,x,y,mass\n"


def test_blank_frames_keep_the_numbers_of_the_others(tmp_path):
    frame, y, x = np.mgrid[:24, :20, :40]
    movie = np.random.default_rng(0).poisson(10 + 30 * np.exp(-((x - 8 - frame) ** 2 + (y - 9) ** 2) / 4.5))
    movie[:3] = movie[8:16] = 0
    np.save(tmp_path / "gaps.npy", movie)
    assert here("reconstruct", tmp_path / "gaps.npy", "-o", tmp_path / "r.h5") == 0
    table = dpfw.load(tmp_path / "r.h5").table()
    assert sorted(table.frame) == [*range(3, 8), *range(16, 24)]
    np.testing.assert_allclose(table.x, 8 + table.frame, atol=0.6)
