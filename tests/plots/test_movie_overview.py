"""What a microscopist first sees of a movie's result: its overview, its printed evaluation and its repr."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from commands import here
from matplotlib.figure import Figure

import dpfw
from dpfw.core.curves import Curves
from dpfw.core.dataset import Dataset
from dpfw.core.tracks import Tracks
from dpfw.evaluation import assessment
from dpfw.plots import motion, plot

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def result():
    """Four tracks in every second frame, with pixels of 0.1 × 0.2 µm."""
    return dpfw.load(FIXTURES / "v2-movie-result.h5")


def overview(result, folder):
    plot([result], folder / "overview.svg")
    return (folder / "overview.svg").read_text()


def test_the_overview_shows_the_tracks_and_not_the_optimiser(result, tmp_path):
    drawn = overview(result, tmp_path)
    for text in ("4 tracks in 5 frames", "brightness", "track length", "step (µm)", "lag (s)", "residual"):
        assert text in drawn
    assert "energy" not in drawn and "iteration" not in drawn
    assert "iteration" in overview(replace(result, tracks=None), tmp_path)


def test_steps_are_between_measured_frames_of_one_track_and_in_the_calibrations_units(result):
    positions = np.array([[[0, 0], [3, 2], [9, 9], [6, 2], [6, 3]], [[20, 20]] * 2 + [[22, 20]] * 3], float)
    curves = Curves.from_dense(positions, np.array([[1.0] * 5, [1, 0, 1, 1, 0]]))
    details = {"measured": np.array([1, 1, 0, 1, 1, 1, 0, 1, 1]), "mass_error": np.ones(9)}
    steps, unit = motion.measured_steps(replace(result, tracks=replace(Tracks.of(curves), details=details)))
    np.testing.assert_allclose(steps, [0.5, 0.2, 0], atol=1e-12)
    assert unit == "µm"


def test_one_false_link_does_not_hide_the_other_steps(result):
    positions = np.cumsum(np.random.default_rng(0).normal(0, 0.1, (50, 5, 2)), axis=1)
    positions[0, -1] += 100
    axes = Figure().add_subplot()
    motion.draw_steps(axes, replace(result, tracks=Curves.from_dense(positions, np.ones((50, 5)))))
    counts = axes.patches[0].get_data().values
    assert counts.sum() == 199 and counts.max() < 70 and "1 beyond" in axes.get_title("left")


def test_the_graphs_hold_every_track_and_the_evaluations_displacements(result):
    lengths, spread = Figure().subplots(2)
    masses = (np.arange(100) < np.array([1, 2, 50, 99, 100])[:, None]).astype(float)
    motion.draw_lengths(lengths, replace(result, tracks=Curves.from_dense(np.zeros((5, 100, 2)), masses)))
    counts, edges, _ = lengths.patches[0].get_data()
    assert (counts.sum(), counts[-1], edges[-1]) == (5, 2, 100.5)
    motion.draw_msd(spread, result)
    reported = assessment.summarise(result)["motion"]
    np.testing.assert_allclose(spread.lines[0].get_data(), [reported["lags"], reported["msd"]])


@pytest.mark.parametrize(
    ("dim", "length", "said"), [(2, 0, "no tracks"), (1, 1, "no steps"), (3, 2, "too short")]
)
def test_the_overview_says_why_a_graph_is_empty(result, dim, length, said, tmp_path, caplog):
    tracks = Curves.from_dense(np.full((1, 5, dim), 3.0), 100.0 * (np.arange(5) < length)[None])
    data = Dataset(result.time, np.ones((5, *[8] * dim)))
    sparse = replace(result, curves=tracks, tracks=Tracks.of(tracks), data=data, calibration={})
    assert said in overview(sparse, tmp_path) and not caplog.text


def test_only_the_printed_evaluation_of_a_draft_goes_without_the_bound(result, tmp_path, capsys, monkeypatch):
    whole, draft = tmp_path / "whole.h5", tmp_path / "draft.h5"
    for path, solver in ((whole, {}), (draft, {"min_gain": 1})):
        dpfw.reconstruct(result.data.measurements, solver=solver).save(path)
    assert here("evaluate", whole) == 0 and "no measure has less energy" in capsys.readouterr().out
    assert here("evaluate", draft, "--json") == 0
    assert json.loads(capsys.readouterr().out)["lower_bound"] == dpfw.evaluate(draft)["lower_bound"] > 0
    monkeypatch.delattr(assessment, "assemble")
    assert here("evaluate", draft) == 0 and "--json computes it" in capsys.readouterr().out


def test_the_repr_leads_with_the_tracks(result):
    assert repr(result).startswith("<Result: 4 tracks in 5 frames") and "optimiser's" in repr(result)
    assert repr(replace(result, tracks=None)).startswith("<Result: no tracks")
