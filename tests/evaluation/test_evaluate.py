"""`evaluate` and its measures, against closed forms, a dual program and brute force."""

import json
import runpy
from dataclasses import replace
from itertools import permutations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import dpfw
from dpfw.config.parsing import config_from_mapping
from dpfw.core.curves import Curves
from dpfw.evaluation.isbi import isbi_measures
from dpfw.evaluation.report import format_report
from dpfw.evaluation.transport import flat_distances, match
from dpfw.io.config_file import load_config
from dpfw.io.tables import columns
from dpfw.pipeline import job
from dpfw.simulation import simulate

ROOT = Path(__file__).parents[2]
SCORER = ROOT / "../shared/tools/score_tracks.py"


def one_frame(positions, masses):
    return Curves.from_dense(np.array(positions, float)[:, None], np.array(masses, float)[:, None])


def confusing_tracks(rng, count, frames=12, width=15):
    """Return walks, and as many estimates of them that are noisy, gappy and swap identities."""
    positions = rng.uniform(0, width, (count, 1, 2)) + rng.normal(size=(count, frames, 2)).cumsum(axis=1)
    masses = (np.arange(frames) >= rng.integers(0, frames // 2, (count, 1))).astype(float)
    found = positions + rng.normal(0, 1.5, positions.shape)
    found[:, frames // 2 :] = found[np.argsort(np.arange(count) + rng.normal(size=count)), frames // 2 :]
    lit = (rng.random((count, frames)) < 0.8).astype(float)
    return Curves.from_dense(positions, masses), Curves.from_dense(found, lit)


@pytest.mark.parametrize(
    ("position", "mass", "expected"), [(0.3, 2, 0.6), (0.3, 0.5, 1.65), (5, 3, 5), (0, 2, 0), (0.1, -1, 3)]
)
def test_flat_distance_between_two_points(position, mass, expected):
    assert flat_distances(one_frame([[0]], [2]), one_frame([[position]], [mass])) == pytest.approx([expected])


@pytest.mark.parametrize("seed", range(12))
def test_flat_distance_equals_its_dual_program(seed):
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 1 + seed % 4, (11, 1 + seed % 3))
    masses = rng.uniform(-1 if seed % 2 else 0.1, 2, 11)
    i, j = np.nonzero(~np.eye(11, dtype=bool))
    difference = np.concatenate([masses[:5], -masses[5:]])
    lengths = np.linalg.norm(points[i] - points[j], axis=1)
    dual = linprog(-difference, np.eye(11)[i] - np.eye(11)[j], lengths, bounds=(-1, 1))
    unit = 10.0 ** (3 * seed - 15)
    truth, found = one_frame(points[:5], unit * masses[:5]), one_frame(points[5:], unit * masses[5:])
    assert flat_distances(truth, found) / unit == pytest.approx([-dual.fun], rel=1e-8)


def test_errors_do_not_depend_on_how_a_measure_is_cut_into_curves():
    truth = one_frame([[0.5, 0.5]], [1])
    matching = match(truth, one_frame([[0.53, 0.54], [0.53, 0.54], [0.9, 0.9]], [0.5, 0.3, 0.1]), 0.1)
    assert np.sqrt(matching.squared_distance / matching.moved) == pytest.approx([0.05])
    assert (matching.missed[0], matching.spurious[0]) == pytest.approx((0.2, 0.1))


@pytest.mark.parametrize("seed", range(6))
def test_alpha_is_that_of_the_best_of_all_pairings(seed):
    truth, found = confusing_tracks(np.random.default_rng(seed), 4, width=6)
    true = truth.dense_positions()
    others = np.concatenate([found.dense_positions(), np.full_like(true, np.nan)])
    either = ~(np.isnan(true[:, None, :, 0]) & np.isnan(others[None, :, :, 0]))
    cost = (np.fmin(np.linalg.norm(true[:, None] - others, axis=3), 5) * either).sum(axis=2)
    least = min(cost[range(4), choice].sum() for choice in permutations(range(len(others)), 4))
    assert isbi_measures(truth, found)["alpha"] == pytest.approx(1 - least / cost[:, -1].sum())


def test_isbi_measures_of_a_case_worked_by_hand():
    truth = Curves.from_dense(np.zeros((1, 4, 2)), np.ones((1, 4)))
    positions = np.array([[[1.0, 0]] * 4, [[40, 0]] * 4])
    found = Curves.from_dense(positions, np.array([[1.0, 1, 0, 1], [1, 1, 0, 0]]))
    expected = {"alpha": 12 / 20, "beta": 12 / 30, "jsc": 3 / 6, "jsc_tracks": 1 / 2, "rmse": 1}
    assert isbi_measures(truth, found) == pytest.approx(expected)
    nothing = {"alpha": 0, "beta": 0, "jsc": 0, "jsc_tracks": 0, "rmse": None}
    assert isbi_measures(truth, Curves.empty(4, 2)) == nothing == isbi_measures(Curves.empty(4, 2), found)


@pytest.mark.skipif(not SCORER.exists(), reason="needs the independent scorer")
@pytest.mark.parametrize(("count", "width"), [(10, 10), (60, 30), (300, 200)])
def test_isbi_measures_agree_with_an_independent_scorer(count, width):
    tracks = confusing_tracks(np.random.default_rng(count), count, 20, width)
    expected = runpy.run_path(str(SCORER))["score"](*(pd.DataFrame(columns(each)) for each in tracks))
    assert isbi_measures(*tracks) == pytest.approx(expected, rel=1e-10)


@pytest.fixture(scope="module")
def crossing():
    config = load_config(ROOT / "configs/crossing-bb.yaml")
    return job.run(simulate(config), config)


def test_a_solved_phantom_is_certified_and_near_its_truth(crossing, tmp_path):
    crossing.save(tmp_path / "result.h5")
    report = dpfw.evaluate(tmp_path / "result.h5")
    assert json.loads(json.dumps(report, allow_nan=False)) == report
    assert report["energy"] == pytest.approx(crossing.energy) == report["fidelity"] + report["penalty"]
    assert report["relative_gap"] == pytest.approx(1 - report["lower_bound"] / report["energy"])
    assert 0 <= report["relative_gap"] <= 1e-3
    assert (report["curves"], report["no_bound_reason"]) == (2, None)
    assert len(report["truth"]["flat_distance_per_frame"]) == 21
    assert report["truth"]["missed_mass"] == pytest.approx(1 - crossing.masses.mean(), abs=0.05)
    assert f"{report['lower_bound']:.10g}" in format_report(report)


def test_the_energy_is_that_of_the_curves_and_not_what_the_file_says(crossing, caplog):
    report = dpfw.evaluate(replace(crossing, curves=Curves.empty(21, 2)))
    assert report["energy"] == pytest.approx(np.mean(np.abs(crossing.data.measurements) ** 2) / 2)
    assert report["lower_bound"] <= crossing.energy
    assert report["truth"]["flat_distance"] == pytest.approx(2)
    assert report["truth"]["position_error"] is None
    assert "its curves give" in caplog.text


def test_without_a_bound_the_reason_is_given(crossing):
    cases = {
        "windows": replace(crossing, windowed=True),
        "missing": replace(crossing, data=None, config=crossing.config.filled("data", path="gone.h5")),
        "Python object": replace(crossing, config=crossing.config.filled("penalty", kind="custom")),
    }
    for reason, result in cases.items():
        report = dpfw.evaluate(result)
        assert (report["lower_bound"], report["relative_gap"]) == (None, None)
        assert report["fidelity"] + report["penalty"] == pytest.approx(crossing.energy)
        assert reason in report["no_bound_reason"]
        assert reason in format_report(report)


def test_a_movie_is_judged_by_its_tracks_against_csv_or_xml(crossing, tmp_path):
    tracks = Curves.from_dense(np.full((1, 21, 2), 10.0), np.full((1, 21), 90.0))
    config = config_from_mapping({"operator": {"kind": "gaussian"}})
    result = replace(crossing, config=config, tracks=tracks, data=None)
    rows = "".join(f"{frame},7,10.6,10.8,100\n" for frame in range(21))
    (tmp_path / "truth.csv").write_text("frame,particle,x,y,mass\n" + rows)
    spots = "".join(f'<detection t="{frame}" x="10.6" y="10.8" z="0"/>' for frame in range(21))
    (tmp_path / "truth.xml").write_text(
        f"<root><TrackContestISBI2012><particle>{spots}</particle></TrackContestISBI2012></root>"
    )
    weighed, unweighed = (dpfw.evaluate(result, tmp_path / name) for name in ("truth.csv", "truth.xml"))
    for errors in (weighed["truth"], unweighed["truth"]):
        assert (errors["beta"], errors["rmse"], errors["position_error"]) == pytest.approx((0.8, 1, 1))
    assert (weighed["truth"]["flat_distance"], weighed["truth"]["mass_error"]) == pytest.approx((100, 0.1))
    assert (unweighed["truth"]["flat_distance"], unweighed["truth"]["mass_error"]) == (None, None)
    assert "no masses" in format_report(unweighed)
