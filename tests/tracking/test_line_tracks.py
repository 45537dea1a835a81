"""From lines of response to tracers, with no settings."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import ROOT, here
from numpy.testing import assert_allclose

import dpfw
from dpfw.config.parsing import config_from_mapping
from dpfw.io.reading import dataset_from_arrays
from dpfw.pipeline.assembly import assemble
from dpfw.tracking.lines import Intensity, LineGroup
from dpfw.tracking.samples.source import Source

pytestmark = pytest.mark.slow
MEASURED = Path(__file__).parents[3] / "shared/lines/sample_2p_42rpm.csv"


def circles(time):
    """Return (time, tracer, axis)."""
    angles = 5 * time[:, None] + [0, np.pi]
    return np.stack([60 * np.cos(angles), 60 * np.sin(angles), 20 * angles], axis=2)


def listed(count, scatter, seed=0):
    """Return lines in all directions, made without dpfw. The true ones miss by 2."""
    rng = np.random.default_rng(seed)
    time, along = np.sort(rng.random(count)), rng.normal(size=(count, 3))
    points = circles(time)[np.arange(count), rng.integers(2, size=count)] + rng.normal(0, 2, (count, 3))
    points = np.where(rng.random((count, 1)) < scatter, rng.uniform(-120, 200, (count, 3)), points)
    along *= 150 / np.linalg.norm(along, axis=1, keepdims=True)
    return np.c_[time, points - along, points + along]


def tracked(lines):
    return dpfw.reconstruct(lines, operator={"kind": "lines"})


def test_two_tracers_come_out_of_half_scatter_with_their_rates_and_errors():
    covered = []
    for seed in range(3):  # one path's errors are correlated, so one seed says little about their size
        result = tracked(listed(1500, 0.5, seed))
        table = result.table(full=True)
        misses = circles(table.time.to_numpy()) - table[["x", "y", "z"]].to_numpy()[:, None]
        misses = misses[np.arange(len(table)), np.square(misses).sum(axis=2).argmin(axis=1)]
        assert (
            result.tracks.lengths.tolist() == [len(result.time)] * 2 and np.sqrt(3 * np.mean(misses**2)) < 1.5
        )
        assert table.mass.mean() == pytest.approx(375, rel=0.1)
        assert result.tracks.figures["line_width"] == pytest.approx(2, rel=0.15)
        assert result.tracks.figures["unexplained_lines"] < 0.1
        covered.append(np.mean(np.abs(misses) < 1.96 * table[["x_error", "y_error", "z_error"]].to_numpy()))
    assert 0.9 < np.mean(covered) < 0.99


def test_other_units_give_the_same_tracers():
    lines = listed(600, 0.4)
    one, other = tracked(lines).table(), tracked(lines * [1e3, *[1e-3] * 6] + [1e9, *[0] * 6]).table()
    assert_allclose(*(np.sort(each[["x", "y", "z"]], axis=0) for each in (one, other * 1e3)), atol=1.5)


def test_scatter_alone_gives_no_track():
    assert len(tracked(listed(800, 1.0)).tracks) == 0


def test_the_likelihoods_slope_matches_differences():
    model = assemble(
        dataset_from_arrays(listed(400, 0.3)), config_from_mapping({"operator": {"kind": "lines"}})
    )
    intensity, paths = Intensity(model.problem, model.framed, model.found), circles(model.problem.time)
    sources = [Source(0, np.c_[paths[:, k], np.full(len(paths), 3.0)], 1.0) for k in (0, 1)]
    group = LineGroup(intensity, sources, intensity.values)
    state = group.start()[0]
    direction = np.random.default_rng(0).normal(size=state.shape)
    up, down = (group.expand(state + side * 1e-6 * direction).cost for side in (1, -1))
    assert np.vdot(group.expand(state).slope, direction) == pytest.approx((up - down) / 2e-6, rel=1e-4)


def test_the_example_is_simulated_solved_evaluated_and_drawn(tmp_path, capsys):
    data, result = tmp_path / "lines.h5", tmp_path / "result.h5"
    assert (
        here("simulate", ROOT / "configs/lines.yaml", "-o", data)
        == here("reconstruct", data, "-o", result)
        == 0
    )
    assert here("evaluate", result, "--json") == here("plot", result, "-o", tmp_path / "a.png") == 0
    report = json.loads(capsys.readouterr().out)
    assert report["tracks"] == 2 and report["truth"]["beta"] > 0.8 and report["truth"]["mass_error"] < 0.15
    assert 0 <= report["lower_bound"] <= report["energy"] == pytest.approx(dpfw.load(result).energy)


@pytest.mark.skipif(not MEASURED.exists(), reason="needs the measured lines")
def test_every_200th_measured_line_shows_two_tracers_on_their_circle(tmp_path):
    rows = MEASURED.read_text().splitlines(keepends=True)
    (tmp_path / "few.csv").write_text("".join(rows[:15] + rows[15::200]))
    assert here("reconstruct", tmp_path / "few.csv", "-o", tmp_path / "result.h5") == 0
    assert here("export", tmp_path / "result.h5", "-o", tmp_path / "tracks.csv") == 0
    table = pd.read_csv(tmp_path / "tracks.csv")
    assert table.particle.nunique() == 2 and np.abs(np.hypot(table.x - 290.5, table.y - 268.6) - 86).max() < 8
