"""The worked example of docs/extending.md, run as it is written, and plug-ins that go wrong."""

import json
import re
import sys
import tomllib

import h5py
import numpy as np
import pytest
from commands import ROOT, here
from own_parts import Drift, Sensors

import dpfw

BLOCKS = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/extending.md").read_text("utf-8"), re.DOTALL)
MODULE, SCRIPT, PYPROJECT, CONFIG = (text for _, text in BLOCKS)


def install(folder, name, groups):
    """Write the metadata that pip would for these entry points."""
    metadata = folder / f"{name}-1.0.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    (metadata / "entry_points.txt").write_text(
        "".join(f"[{group}]\n{key} = {value}\n" for group in groups for key, value in groups[group].items())
    )


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "channel.py").write_text(MODULE, "utf-8")
    (tmp_path / "channel.yaml").write_text(CONFIG, "utf-8")
    install(tmp_path, "channel", tomllib.loads(PYPROJECT)["project"]["entry-points"])
    np.savez(tmp_path / "readings.npz", measurements=np.ones((2, 16)))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    sys.modules.pop("channel", None)


def test_the_worked_example_finds_its_sources_from_python_and_from_a_config(folder, capsys):
    names = {}
    exec(SCRIPT, names)
    result = names["result"]
    heavy_first = np.argsort(-result.masses[:, 0])
    assert result.stop_reason == "converged"
    assert result.positions[heavy_first, :, 0] == pytest.approx(names["paths"], abs=0.02)
    assert result.masses[heavy_first, 0] == pytest.approx([0.99, 0.59], abs=0.01)

    for method in ("uniform", "random", "auto"):
        solver = ["--set", f"solver.method={method}", "--set", "solver.max_iterations=10"]
        assert here("reconstruct", "channel.yaml", "-o", f"{method}.h5", *solver) == 0
        assert dpfw.load(f"{method}.h5").energy == pytest.approx(result.energy, rel=1e-6)
    capsys.readouterr()
    assert here("evaluate", "auto.h5", "--json") == 0
    report = json.loads(capsys.readouterr().out)
    assert report["energy"] == pytest.approx(result.energy, rel=1e-6)
    assert report["lower_bound"] is None

    result.save("objects.h5")
    assert dpfw.evaluate("objects.h5")["energy"] == pytest.approx(result.energy)


def test_a_plug_in_operator_simulates(folder):
    keys = ["--set", "simulate={frames: 4, walks: {count: 1}}"]
    assert here("simulate", "channel.yaml", "-o", "walk.h5", *keys) == 0
    with h5py.File("walk.h5") as file:
        place, mass = file["truth/positions"][0, 2, 0], file["truth/masses"][0, 2]
        expected = mass * np.exp(-((np.linspace(0, 10, 16) - place) ** 2) / (2 * 0.6**2))
        assert file["measurements"][2] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("operator.kind=sensor", "did you mean sensors"),
        ("operator.kind=channel:Sensors", "unknown operator.kind"),
        ("operator.options.colour=3", "cannot be built from operator.options"),
        ("operator.kind=absent", "cannot load nowhere:Sensors"),
        ("fidelity.kind=misplaced", "not a subclass of dpfw.Fidelity"),
        ("penalty.kind=current", "registered as both"),
    ],
)
def test_a_plug_in_that_cannot_be_used_is_named(folder, caplog, setting, cause):
    groups = {
        "dpfw.operators": {"absent": "nowhere:Sensors"},
        "dpfw.fidelities": {"misplaced": "channel:Sensors"},
        "dpfw.penalties": {"current": "own_parts:Drift"},
    }
    install(folder, "rival", groups)
    assert here("reconstruct", "channel.yaml", "--set", setting) == 2
    assert cause in caplog.text


@pytest.mark.parametrize("mass", [0.0, 1.0])
def test_auto_stops_even_if_the_cost_is_nothing_and_the_fit_exact(mass):
    data = np.array([mass * Sensors().response(frame, np.array([[0.3 * frame]]))[0] for frame in range(3)])
    result = dpfw.reconstruct(data, operator=Sensors(), penalty=Drift(0, 0), solver={"max_iterations": 200})
    assert result.stop_reason == "converged"
    assert result.energy < 1e-10


def test_weights_that_a_step_cost_cannot_see_get_a_notice(caplog):
    penalty = {"kind": Drift(), "alpha": 0.3}
    dpfw.reconstruct(
        np.zeros((3, len(Sensors().response(0, np.zeros((1, 1)))[0]))), operator=Sensors(), penalty=penalty
    )
    assert "does not see penalty.alpha" in caplog.text
