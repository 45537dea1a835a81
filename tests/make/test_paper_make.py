"""`make paper`: what it redoes, and the figures' script."""

import runpy
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from dpfw.core.history import History
from dpfw.io import data_file
from dpfw.io.config_file import load_config
from dpfw.pipeline.result import Result
from dpfw.simulation import simulate

ROOT = Path(__file__).parents[2]
# Stands in for dpfw and for the figures' script: it logs its output's name and creates it.
RECORDER = """
output=$3
while [ $# -gt 0 ]; do [ "$1" = -o ] && output=$2; shift; done
basename "$output" >> "$(dirname "$0")/log"
touch "$output"
"""


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_only_what_a_setting_affects_is_redone(tmp_path):
    recorder, log = tmp_path / "recorder.sh", tmp_path / "log"
    recorder.write_text(RECORDER)

    def made(*settings):
        log.write_text("")
        tools = [f"DPFW=sh {recorder}", f"PYTHON=sh {recorder}", "ENV=", f"PAPER_OUT={tmp_path}/out"]
        subprocess.run(["make", "-j4", "paper", *tools, *settings], cwd=ROOT, check=True, capture_output=True)
        return set(log.read_text().split())

    assert made() > {"phantoms.png", "noise.png", "spread.png", "three-wfr.auto.h5.part"}
    assert made() == set()
    affected = {"three-wfr.random.h5.part", "unbalanced.png", "unbalanced-convergence.png", "energies.md"}
    assert made("PAPER_ITERATIONS_three-wfr=7") == affected
    assert made() == affected
    full = made("PAPER_SIZE=full")
    assert "three-bb-noise60.random.h5.part" in full
    assert "three-bb.auto.h5.part" not in full


def test_the_figures_show_what_the_results_hold(tmp_path):
    figures = runpy.run_path(str(ROOT / "paper/figures.py"))
    config = load_config(ROOT / "configs/crossing-bb.yaml")
    data = simulate(config)
    history = History(np.array([4.0, 2.001, 2.0]), np.array([0, 0.25, 0.5]), np.array([0, 1, 2]))
    best = Result(data.time, 2.0, "converged", history, data.truth, config, data=data)
    worse = replace(best, energy=3.0, history=replace(history, energy=history.energy + 1))
    paths = [tmp_path / "crossing.a.h5", tmp_path / "crossing.b.h5", tmp_path / "crossing.5/seed.h5"]
    paths[2].parent.mkdir()
    for result, path in zip((best, worse, worse), paths, strict=True):
        result.save(path)
    data_file.save(data, tmp_path / "phantom.h5")

    rows = [line.split(" | ") for line in figures["table"](paths[:2]).splitlines()[2:]]
    assert [row[6] for row in rows] == ["0.25", "never"]
    assert figures["phantoms"]([tmp_path / "phantom.h5"] * 4).axes[3].get_title() == "phantom"
    assert figures["reconstructions"](paths[:2]).axes[1].get_title() == "crossing\nauto, 2 curves"
    np.testing.assert_allclose(figures["convergence"](paths[:2]).axes[0].lines[1].get_ydata(), [3, 1.001, 1])
    median = figures["spread"]([paths[2].parent, paths[0]]).axes[0].lines[-1]
    np.testing.assert_allclose(median.get_xydata(), [[1, 1.001], [2, 1]])
