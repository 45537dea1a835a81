"""A movie's result in its user's units: exports, diffusion, napari's layers and video."""

from dataclasses import replace
from importlib import import_module, resources

import av
import numpy as np
import pandas as pd
import pytest
import tifffile
import trackpy
from commands import ROOT, here
from numpy.testing import assert_allclose
from ruamel.yaml import YAML
from scenes import film, lattice, walks

import dpfw
from dpfw.core.curves import Curves
from dpfw.core.stopping import Stopped
from dpfw.core.tracks import Tracks
from dpfw.evaluation.motion import motion_of
from dpfw.io.tables import _stretched
from dpfw.napari_plugin.reader import reader_for
from dpfw.napari_plugin.runs import Run

PATHS = walks(lattice(48, 2), 16, 0.4)
MOVIE = film((48, 48), PATHS, 900)
KEYS = {
    "frames": [1, None, 2],
    "crop": {"x": [3, 48]},
    "pixel_size": [0.1, 0.2],
    "frame_interval": 0.5,
    "mask": "mask.tif",
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    """The result for every other frame of a cropped movie, with the last source masked out."""
    folder, mask = tmp_path_factory.mktemp("units"), np.ones((48, 48), np.uint8)
    mask[26:, 26:] = 0
    tifffile.imwrite(folder / "movie.tif", MOVIE)
    tifffile.imwrite(folder / "mask.tif", mask)
    YAML().dump({"data": {"path": "movie.tif", **KEYS}}, folder / "movie.yaml")
    assert here("reconstruct", folder / "movie.yaml", "-o", folder / "result.h5") == 0
    return folder / "result.h5"


def test_exports_keep_the_files_frames_and_take_each_axis_own_size(path):
    result = dpfw.load(path)
    pixels = result.table(full=True)
    assert pixels.frame.tolist() == list(range(1, 16, 2)) * 3
    assert (
        np.linalg.norm(PATHS[:3, pixels.frame] - pixels[["x", "y"]].to_numpy(), axis=2).min(axis=0).max()
        < 0.5
    )
    assert here("export", path, "--physical", "--full", "-o", path.with_suffix(".csv")) == 0
    names = ["frame", "time", "x", "x_error", "y", "y_error", "mass"]
    assert_allclose(
        pd.read_csv(path.with_suffix(".csv"))[names], pixels[names] * [1, 0.5, 0.1, 0.1, 0.2, 0.2, 1]
    )
    with pytest.raises(dpfw.InputError, match=r"data\.pixel_size"):
        replace(result, calibration={}).table(physical=True)


def test_a_truth_is_compared_in_the_frames_that_were_kept(path):
    rows = [(frame, source, *PATHS[source, frame]) for source in range(3) for frame in range(16)]
    table = pd.DataFrame(rows, columns=["frame", "TRACK_ID", "x", "y"]).set_index("frame", drop=False)
    path.with_name("truth.csv").write_text(table.to_csv() + "3,3,,9.0,9.0\n")
    assert dpfw.evaluate(path, path.with_name("truth.csv"))["truth"]["beta"] > 0.95


def test_geff_carries_errors_and_shapes(path):
    import zarr

    assert here("export", path, "--physical", "-o", path.with_suffix(".geff")) == 0
    group, table = (
        zarr.open_group(path.with_suffix(".geff"), mode="r"),
        dpfw.load(path).table(full=True, physical=True),
    )
    for name in ("y", "y_error", "width_major"):
        assert_allclose(group[f"nodes/props/{name}/values"][:], table[name])
    assert [axis["unit"] for axis in group.attrs["geff"]["axes"]] == ["frame", "micrometer", "micrometer"]


def test_a_shape_is_stretched_as_its_covariance_is():
    turn, stretch = np.array([[np.cos(0.7), -np.sin(0.7)], [np.sin(0.7), np.cos(0.7)]]), np.diag([0.1, 0.3])
    variances, axes = np.linalg.eigh(stretch @ turn @ np.diag([4.0, 1.0]) @ turn.T @ stretch)
    found = _stretched(
        {"width_major": np.array(2.0), "width_minor": np.array(1.0), "angle": np.array(0.7)}, 0.1, 0.3
    )
    assert_allclose(list(found.values()), [*variances[::-1] ** 0.5, np.arctan(axes[1, 1] / axes[0, 1])])


def diffusing(result, seed):
    paths = walks(np.zeros((30, 2)), 60, 0.8, seed) + np.arange(60)[:, None] * [0.3, -0.1]
    paths += np.random.default_rng(seed).normal(0, 0.3, paths.shape)
    tracks = Tracks.of(Curves.from_dense(paths, np.ones((30, 60))))
    calibration = {"pixel_size": 0.5, "length_unit": "µm", "frame_interval": 0.1, "time_unit": "s"}
    return replace(
        result,
        tracks=tracks,
        time=np.arange(60.0),
        calibration=calibration,
        config=result.config.filled("data", frames=None),
    )


def test_drift_and_msd_are_trackpys(path):
    result = diffusing(dpfw.load(path), 0)
    motion, table = motion_of(result), result.table()
    drift = trackpy.compute_drift(table)
    msd = trackpy.emsd(trackpy.subtract_drift(table, drift).reset_index(drop=True), 0.5, 10, 10)
    # trackpy's drift holds a thirtieth of each track's own steps, and weighs all tracks alike.
    assert_allclose([motion["lags"], motion["msd"]], [msd.index, msd * 30 / 29], rtol=0.005)
    assert_allclose(motion["drift"], drift.iloc[-1][["x", "y"]] * 0.5 / 5.9)


def test_the_diffusion_coefficient_is_unbiased_and_its_error_is_its_scatter(path):
    result = dpfw.load(path)
    found = pd.DataFrame([motion_of(diffusing(result, seed)) for seed in range(150)])
    assert found.diffusion.mean() == pytest.approx(0.4**2 / 2 / 0.1, rel=0.02)
    assert found.diffusion_error.mean() == pytest.approx(found.diffusion.std(), rel=0.2)


def test_evaluate_prints_the_motion(path, capsys):
    assert here("evaluate", path) == 0
    assert "µm²/s" in capsys.readouterr().out


def test_napari_gets_the_movie_the_residual_and_the_tracks_aligned(path):
    movie, residual, tracks = reader_for(str(path))(str(path))
    assert [layer[2] for layer in (movie, residual, tracks)] == ["image", "image", "tracks"]
    assert (
        len({str([layer[1][key] for key in ("scale", "translate")]) for layer in (movie, residual, tracks)})
        == 1
    )
    placed = tracks[0][:, 1:] * tracks[1]["scale"] + tracks[1]["translate"]
    assert_allclose(placed, dpfw.load(path).napari_tracks()[:, 1:])
    assert_allclose(movie[0][2, :20].compute(), MOVIE[5, :20, 3:])
    assert np.nanstd(residual[0][2].compute()) < 4.5 < np.nanstd(movie[0][2].compute())
    assert (
        reader_for(str(ROOT / "data/three-wfr.h5")) is None
        and reader_for(str(path.with_name("movie.tif"))) is None
    )


def test_napari_finds_the_plug_ins_commands():
    manifest = YAML().load(resources.files("dpfw.napari_plugin").joinpath("napari.yaml").read_text())
    module, name = manifest["contributions"]["commands"][0]["python_name"].split(":")
    assert getattr(import_module(module), name) is reader_for


def test_a_run_for_a_window_ends_with_tracks_or_is_cancelled():
    assert len(Run(MOVIE[:6], {}).outcome.result().tracks) == 4
    run = Run(MOVIE, {})
    run.cancel()
    assert isinstance(run.outcome.exception(), Stopped)


def test_an_overlay_can_be_a_video(path):
    assert here("plot", path, "-o", path.with_suffix(".mp4")) == 0
    with av.open(path.with_suffix(".mp4")) as file:
        pictures = [frame.to_ndarray(format="gray") for frame in file.decode(video=0)]
    assert len(pictures) == 8 and np.abs(pictures[0].astype(int) - pictures[-1]).max() > 50


@pytest.mark.parametrize("subtracted", [0, 20])
def test_a_movie_that_was_multiplied_by_a_round_mask_keeps_its_tracks(subtracted):
    y, x = np.indices((64, 64)) - 31.5
    movie = (film((64, 64), PATHS + 8, 600, background=30) - float(subtracted)) * (np.hypot(x, y) < 28)
    assert len(dpfw.reconstruct(movie).tracks) == 4


def test_channels_in_alternate_frames_are_noticed(caplog):
    haze = np.linspace(10, 60, 48) * np.ones((48, 1))
    movie = film((48, 48), PATHS, 600, background=np.array([haze, haze.T] * 8))
    dpfw.reconstruct(movie, solver={"max_iterations": 0}, tracks=False)
    assert "data.frames=[0, null, 2]" in caplog.text
