import math
import signal
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from commands import DPFW, here, started, wait_until

import dpfw
from dpfw.batch.plan import PIECE_PIXELS, cut, plan
from dpfw.batch.seams import join_tracks
from dpfw.config.windows import WindowsConfig
from dpfw.core.curves import Curves
from dpfw.evaluation.isbi import GATE, isbi_measures
from dpfw.pipeline import job
from dpfw.pipeline.assembly import assemble

pytestmark = pytest.mark.slow

MOVIE = """\
data: movie.h5
simulate:
  frames: 24
  movie: {size: [60, 32]}
  walks: {count: 5, step: 0.8, lifetime: 40, shortest: 10, mass: 600}
  noise: {kind: poisson}
"""
IN_PIECES = ["--set=windows.frames=16", "--set=windows.overlap=8", "--set=windows.tile=40"]


@pytest.mark.parametrize("seed", range(20))
def test_the_cores_partition_the_movie(seed):
    rng = np.random.default_rng(seed)
    shape = tuple(int(size) for size in rng.integers(2, 50, 2 + seed % 3))
    given = WindowsConfig(frames=int(rng.integers(4, 30)), tile=int(rng.integers(16, 40)))
    pieces, filled = plan(shape, given)
    owners = np.zeros(shape, int)
    for piece in pieces:
        owners[piece.box] += piece.core_mask()
        assert piece.frames <= given.frames
        assert max(side.stop - side.start for side in piece.box[1:][-2:]) <= given.tile
    assert (owners == 1).all()
    assert plan(shape, filled) == (pieces, filled)


@pytest.mark.parametrize(
    "shape", [(1000, 512, 512), (30, 2048, 2048), (500, 2048, 100), (200, 30, 256, 256), (10**6, 300)]
)
def test_a_large_movie_is_cut_into_pieces_of_bounded_size(shape):
    pieces, _ = plan(shape, WindowsConfig())
    sizes = [math.prod(side.stop - side.start for side in piece.box) for piece in pieces]
    assert PIECE_PIXELS / 4 < max(sizes) <= PIECE_PIXELS


def test_a_movie_of_usual_size_is_one_piece():
    assert len(plan((100, 512, 512), WindowsConfig())[0]) == 1
    assert len(plan((30, 1024, 1024), WindowsConfig())[0]) == 1


def test_too_much_overlap_is_refused():
    with pytest.raises(dpfw.InputError, match=r"windows\.overlap"):
        plan((100, 32, 32), WindowsConfig(frames=10, overlap=6))


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("seed", range(5))
def test_tracks_that_each_piece_sees_with_noise_are_joined_whole(dim, seed):
    rng = np.random.default_rng(seed)
    shape = (60, *[8, 90, 90][-dim:])
    pieces, _ = plan(shape, WindowsConfig(frames=24, overlap=10, tile=55, tile_overlap=20))
    # Well apart, and the second one wanders along the seams, crossing them again and again.
    homes = np.array([[10, 44.5, 4], [44.5, 44.5, 4], [70, 20, 4]])[:, None, :dim]
    masses = np.ones((3, 60))
    masses[0, :14] = masses[2, 50:] = masses[1, rng.integers(2, 58, 3)] = masses[2, 17:19] = 0
    truth = Curves.from_dense(homes + rng.uniform(-2, 2, (3, 60, dim)), masses)
    seen = [piece.to_movie(piece.from_movie(truth), 60) for piece in pieces]
    seen = [
        replace(each, positions=each.positions + rng.normal(0, 0.2, each.positions.shape)) for each in seen
    ]
    joined = join_tracks(pieces, seen, np.full(dim, 1.5))
    joined = joined.select(np.argsort(joined.positions[joined.offsets[:-1], 0]))
    np.testing.assert_array_equal(joined.dense_masses(), masses)
    np.testing.assert_allclose(joined.dense_positions(), truth.dense_positions(), atol=1)


def test_cut_splits_curves_and_drops_dark_parts():
    curves = Curves.from_dense(np.zeros((2, 5, 1)), np.array([[1.0, 2, 0, 4, 5], [6, 7, 8, 9, 10]]))
    parts = cut(curves, np.array([1, 0, 1, 0, 1, 1, 1, 0, 0, 0], bool))
    np.testing.assert_array_equal(parts.dense_masses(), [[1, 0, 0, 0, 0], [0, 0, 0, 0, 5], [6, 7, 0, 0, 0]])


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """A folder with a movie, solved in four pieces."""
    folder = tmp_path_factory.mktemp("windows")
    (folder / "movie.yaml").write_text(MOVIE)
    assert here("simulate", folder / "movie.yaml") == 0
    assert here("reconstruct", folder / "movie.h5", "-o", folder / "pieces.h5", *IN_PIECES) == 0
    return folder


@pytest.fixture
def joined(solved, monkeypatch):
    monkeypatch.chdir(solved)
    return dpfw.load("pieces.h5")


def assert_same(path, expected):
    result = dpfw.load(path)
    assert (result.energy, result.stop_reason) == (expected.energy, expected.stop_reason)
    np.testing.assert_array_equal(result.tracks.dense_positions(), expected.tracks.dense_positions())
    assert not Path(f"{path}.pieces").exists()


def test_a_result_of_pieces_says_what_it_is(joined):
    report = dpfw.evaluate(joined)
    assert joined.windowed
    assert report["lower_bound"] is None and "not one global optimum" in report["no_bound_reason"]
    assert (np.diff(joined.history.energy) <= 0).all() and joined.history.energy[-1] == joined.energy


def test_joined_tracks_keep_the_errors_and_shapes_of_their_points(joined):
    table = joined.table(full=True)
    assert (table[["x_error", "y_error", "mass_error", "width_minor"]] > 0).all(axis=None)
    assert table.x_error.median() < 0.5 and table.measured.mean() > 0.9


def test_pieces_come_near_a_whole_solve_in_score_and_energy(joined):
    whole = job.run(joined.data, joined.config)
    score, best = (isbi_measures(joined.data.truth, each.tracks, GATE)["beta"] for each in (joined, whole))
    assert not whole.windowed and score > max(0.8, best - 0.03)
    problem = assemble(joined.data, joined.config).problem
    assert joined.history.energy[0] == pytest.approx(problem.misfit(0 * problem.data), rel=0.03)
    assert joined.energy == pytest.approx(whole.energy, rel=0.02)
    assert joined.figures["penalty"] == pytest.approx(whole.figures["penalty"], rel=0.03)


def test_dask_gives_the_serial_result(joined):
    subprocess.run([*DPFW, "reconstruct", "movie.h5", "-o", "dask.h5", "--jobs", "2", *IN_PIECES], check=True)
    assert_same("dask.h5", joined)


def test_a_killed_run_solves_only_its_other_pieces(joined, caplog):
    command = ["reconstruct", "movie.h5", "-o", "killed.h5", *IN_PIECES]
    with started([*DPFW, *command], stderr=subprocess.DEVNULL) as process:
        wait_until(Path("killed.h5.pieces/piece-0.npz").exists, process)
        process.send_signal(signal.SIGKILL)
    assert here(*command, "--resume", "--set", "penalty.alpha=7") == 2
    caplog.clear()
    with caplog.at_level("INFO", "dpfw"):
        assert here(*command, "--resume") == 0
    assert "piece 1/4" not in caplog.text and "piece 4/4" in caplog.text
    assert_same("killed.h5", joined)
    assert here(*command, "--resume") == 0
    assert_same("killed.h5", joined)


def test_a_time_limit_is_for_the_whole_run_and_can_be_resumed(joined):
    command = ["reconstruct", "movie.h5", "-o", "limited.h5", *IN_PIECES]
    assert here(*command, "--set", "solver.time_limit=0.001") == 0
    limited = dpfw.load("limited.h5")
    assert limited.stop_reason == "time_limit" and len(limited.history.energy) < len(joined.history.energy)
    assert here(*command, "--resume") == 0
    assert dpfw.load("limited.h5").energy == pytest.approx(joined.energy, rel=1e-3)


def test_a_whole_movie_resumes_with_its_estimates_and_no_others(joined, caplog):
    command = ["reconstruct", "movie.h5", "-o", "whole.h5", "--resume", "--set=solver.max_iterations=1"]
    assert here(*command) == 0
    first = dpfw.load("whole.h5")
    for setting in ("movie.sensitivity", "movie.step", "operator.sigma", "penalty.alpha"):
        assert here(*command, f"--set={setting}=0.77") == 2
        assert f"cannot resume: {setting} is 0.77" in caplog.text
    assert here(*command, "--set=movie.max_gap=1") == 0
    second = dpfw.load("whole.h5")
    assert second.energy < first.energy and second.config.penalty.beta == first.config.penalty.beta
    np.testing.assert_array_equal(second.history.energy[:2], first.history.energy)
