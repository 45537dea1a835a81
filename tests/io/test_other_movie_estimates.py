"""A movie's result opens and resumes, whichever version of dpfw estimated its background and noise.

The checkpoints in `fixtures/` are runs that the two releases were stopped in. They are never made again.
"""

import shutil
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest
from commands import here

import dpfw
from dpfw.batch.reconstruction import reconstruct_to_file
from dpfw.cli.files import config_for
from dpfw.core.stopping import StopRequest
from dpfw.estimation.scene import Scene
from dpfw.io import data_file
from dpfw.pipeline import movie
from dpfw.plots.series import share_energy

FIXTURES = Path(__file__).parents[1] / "fixtures"
WINDOWS = ["windows.frames=8", "windows.overlap=4"]
RELEASED = [
    f"v{number}-{kind}.h5"
    for number in (1, 2)
    for kind in ("movie-result", "movie-checkpoint", "windows-checkpoint")
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Work beside `movie.h5`, the data of all the checkpoints."""
    monkeypatch.chdir(tmp_path)
    data_file.save(dpfw.load(FIXTURES / "v1-movie-checkpoint.h5").data, "movie.h5")


def change_estimator(monkeypatch, what="whitening"):
    """Stand in for a later version of dpfw."""
    whitened, unit, estimate = Scene.whitened, movie.PreparedMovie._counts_per_unit, movie.estimate

    def other_estimates(footage, known, signed):
        found = estimate(footage, known, signed)
        return replace(found, sigma=known.sigma or 1.3, background_time=known.background_time or 5.0)

    if what == "whitening":
        monkeypatch.setattr(Scene, "whitened", lambda *given: 0.9 * whitened(*given))
    elif what == "unit":  # leaves the energy of no curves as it was
        monkeypatch.setattr(movie.PreparedMovie, "_counts_per_unit", lambda *given: 1.2 * unit(*given))
    elif what == "keys":
        monkeypatch.setattr(movie, "estimate", other_estimates)


def reconstruct(*keys, flag="--resume", output="r.h5"):
    return here("reconstruct", "movie.h5", "-o", output, flag, *(f"--set={key}" for key in keys))


def interrupted(*keys, output="r.h5"):
    """Run or resume until the first iteration or piece is done."""
    stop = StopRequest()

    def report(unit, done, total, text):
        if unit in ("iteration", "piece") and done:
            stop.reason = "interrupted"

    reconstruct_to_file(config_for("movie.h5", None, keys), output, stop, resume=True, report=report)
    return dpfw.load(output)


def released(name, output="r.h5"):
    shutil.copy(FIXTURES / name, output)
    if "windows" in name:
        shutil.copytree(FIXTURES / f"{name}.pieces", f"{output}.pieces")
    return dpfw.load(output)


def warnings_in(caplog):
    """The sources of these movies run straight, and the warning about that is true."""
    said = [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
    return [each for each in said if "directed or superdiffusive" not in each]


def assert_finished(path, caplog):
    """Its energy is today's: the result is certified, or if windowed, near that of a new run."""
    result = dpfw.load(path)
    assert result.stop_reason == "converged" and result.tracks.lengths.tolist() == [12, 12]
    assert (np.diff(result.history.energy) <= 0).all() and not Path(f"{path}.pieces").exists()
    if result.windowed:
        reconstruct_to_file(result.config, "new.h5", StopRequest())
        new = dpfw.load("new.h5")
        assert result.energy == pytest.approx(new.energy, rel=1e-3)
        assert result.history.energy[0] == pytest.approx(new.history.energy[0], rel=1e-3)
    else:
        assert dpfw.evaluate(result)["lower_bound"] is not None
    assert not warnings_in(caplog)
    return result


@pytest.mark.parametrize("change", [None, "whitening"])
@pytest.mark.parametrize("name", RELEASED)
def test_a_released_result_is_evaluated_without_a_warning(name, change, monkeypatch, caplog):
    change_estimator(monkeypatch, change)
    result = dpfw.load(FIXTURES / name)
    report = dpfw.evaluate(result)
    assert report["energy"] == pytest.approx(result.energy, rel=1e-6) and not warnings_in(caplog)
    if change and not result.windowed:
        assert report["lower_bound"] is None and "another version" in report["no_bound_reason"]
        assert result.figures.items() <= report.items()


@pytest.mark.parametrize("name", ["v1-movie-result.h5", "v2-windows-checkpoint.h5"])
def test_a_released_result_is_drawn_without_a_warning(name, monkeypatch, caplog):
    change_estimator(monkeypatch)
    assert here("plot", FIXTURES / name, "-o", "r.svg") == 0 and not warnings_in(caplog)


@pytest.mark.parametrize("change", [None, "whitening"])
@pytest.mark.parametrize("name", [name for name in RELEASED if "checkpoint" in name])
def test_a_released_checkpoint_resumes_and_starts_a_run(name, change, monkeypatch, caplog):
    change_estimator(monkeypatch, change)
    old = released(name)
    keys = WINDOWS * old.windowed
    assert reconstruct(*keys, flag="--start=r.h5", output="started.h5") == 0
    assert len(dpfw.load("started.h5").tracks) == 2
    assert reconstruct(*keys) == 0
    new = assert_finished("r.h5", caplog)
    assert new.config.penalty == old.config.penalty
    if change and not old.windowed:
        assert new.history.curves[0] == len(old.curves) > 0
        assert not np.isin(old.history.energy, new.history.energy).any()


@pytest.mark.parametrize("number", [1, 2])
def test_released_pieces_resume_without_their_result_and_after_a_second_stop(number, monkeypatch, caplog):
    change_estimator(monkeypatch, "keys")
    released(f"v{number}-windows-checkpoint.h5")
    Path("r.h5").unlink()
    assert reconstruct(*WINDOWS, "movie.sensitivity=0.5") == 2 and "movie.sensitivity" in caplog.text
    # As if the run were stopped again before it had replaced the old piece.
    interrupted(*WINDOWS)
    shutil.copy(FIXTURES / f"v{number}-windows-checkpoint.h5.pieces/piece-0.npz", "r.h5.pieces")
    caplog.clear()
    assert reconstruct(*WINDOWS) == 0
    assert assert_finished("r.h5", caplog).config.operator.sigma == 1.3


def test_a_sweep_resumes_a_released_checkpoint(monkeypatch, caplog):
    change_estimator(monkeypatch)
    Path("c.yaml").write_text("data: movie.h5\nsweep: {solver.seed: [0]}")
    Path("out").mkdir()
    old = released("v1-movie-checkpoint.h5", "out/seed-0.result.h5")
    assert here("sweep", "c.yaml", "-o", "out", "--resume") == 0
    assert assert_finished("out/seed-0.result.h5", caplog).history.curves[0] == len(old.curves)


@pytest.mark.parametrize("change", ["whitening", "unit", "keys"])
def test_a_result_of_today_outlives_the_estimator(change, monkeypatch, caplog):
    old = interrupted()
    change_estimator(monkeypatch, change)
    caplog.clear()
    report = dpfw.evaluate(old)
    assert report["energy"] == old.energy and "another version" in report["no_bound_reason"]
    assert reconstruct() == 0
    new = assert_finished("r.h5", caplog)
    assert new.history.curves[0] == len(old.curves) and not share_energy([old, new])


@pytest.mark.parametrize("keys", [["fidelity.kind=poisson"], ["fidelity.kind=huber", "penalty.phi=1e-6"]])
def test_keys_that_came_from_the_noise_are_kept_on_resuming(keys, monkeypatch):
    keys = [*keys, "solver.max_iterations=0", "tracks=false"]
    assert reconstruct(*keys) == 0
    old, fit = dpfw.load("r.h5"), movie.fit_scene
    monkeypatch.setattr(
        movie,
        "fit_scene",
        lambda footage, imaging, signed: fit(footage, replace(imaging, background=14.0), signed),
    )
    assert reconstruct(*keys) == 0
    new = dpfw.load("r.h5")
    assert new.config.fidelity == old.config.fidelity and new.energy != pytest.approx(old.energy)


@pytest.mark.parametrize(("change", "again"), [(None, False), ("whitening", True)])
def test_a_piece_is_solved_again_only_under_other_estimates(change, again, monkeypatch, caplog):
    interrupted(*WINDOWS)
    change_estimator(monkeypatch, change)
    caplog.clear()
    with caplog.at_level("INFO", "dpfw"):
        assert reconstruct(*WINDOWS) == 0
    assert ("1 piece again" in caplog.text) == ("piece 1/2" in caplog.text) == again
    assert_finished("r.h5", caplog)


@pytest.mark.parametrize("edit", ["energy", "masses", "sigma", "data"])
def test_an_edited_result_of_today_is_warned_of_and_not_resumed(edit, caplog):
    old = interrupted()
    with h5py.File("r.h5", "r+") as file:
        if edit == "energy":
            file.attrs["energy"] *= 0.99
        elif edit == "sigma":
            sigma = f"sigma: {old.config.operator.sigma}"
            file.attrs["config"] = file.attrs["config"].replace(sigma, "sigma: 2.5")
        else:
            values = file["masses" if edit == "masses" else "data/measurements"]
            values[...] = 2 * values[...]
    assert dpfw.evaluate("r.h5")["lower_bound"] is not None and "its curves give" in caplog.text
    assert edit == "data" or (reconstruct() == 2 and "another energy" in caplog.text)


@pytest.mark.parametrize("name", ["v1-movie-checkpoint.h5", "v2-windows-checkpoint.h5"])
@pytest.mark.parametrize(
    ("key", "cause"),
    [
        *(
            (key, key.partition("=")[0])
            for key in (
                *("data.invert=true", "operator.kind=airy", "operator.sigma=2", "movie.repair=false"),
                *("fidelity.kind=huber", "fidelity.weight=2", "movie.background=none", "penalty.alpha=3"),
                *("penalty.kind=bb", "penalty.exact=true", "penalty.signed=true", "penalty.max_speed=0.1"),
            )
        ),
        ("data.crop.x=[0, 26]", "data has changed"),
        ("windows.frames=9", "windows"),
    ],
)
def test_other_settings_or_data_are_still_refused(name, key, cause, monkeypatch, caplog):
    change_estimator(monkeypatch)
    old = released(name)
    before = Path("r.h5").read_bytes()
    assert reconstruct(*WINDOWS * old.windowed, key) == 2 and Path("r.h5").read_bytes() == before
    assert "cannot resume" in caplog.text and cause in caplog.text


def test_a_result_of_windows_is_not_resumed_whole(caplog):
    released("v1-windows-checkpoint.h5")
    assert reconstruct() == 2 and "solved in windows" in caplog.text
