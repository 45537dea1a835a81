"""What programs were written against. Additions pass; a removal or a change of order or default does not."""

import inspect
from pathlib import Path

import pytest
from commands import here

import dpfw
from dpfw.cli.commands import dpfw as command_line
from dpfw.config.keys import all_keys
from dpfw.config.parsing import config_from_mapping

FIXTURES = Path(__file__).with_name("fixtures")

SIGNATURES = {
    "reconstruct": "measurements, *, time=None, frequencies=None, weights=None, invert=False, operator=None, "
    "fidelity=None, penalty=None, solver=None, movie=None, start=None, threads=None",
    "check": "part, measurements=None, *, time=None, bounds=None",
    "evaluate": "result, truth=None",
    "load": "path",
    "Result.at": "self, times",
    "Result.table": "self",
    "Result.napari_tracks": "self",
    "Result.save": "self, path",
    "Operator.response": "self, frame, positions",
    "Operator.gradient": "self, frame, positions",
    "Operator.curvature": "self, frame, dual",
    "Fidelity.value": "self, prediction, data",
    "Fidelity.gradient": "self, prediction, data",
    "StepCost.cost": "self, x0, r0, x1, r1, dt",
    "StepCost.gradient": "self, x0, r0, x1, r1, dt",
}
FLAGS = {
    "simulate": "-o --output --set --threads",
    "reconstruct": "-o --output --data --resume --start --set --jobs --scheduler --threads",
    "evaluate": "--truth --json --threads",
    "plot": "-o --output --view --over --truth --frame --label --threads",
    "export": "-o --output",
    "sweep": "-o --output --resume --set --jobs --scheduler --threads",
    "examples": "",
}
CHOICES = {
    "view": "overview curves tracks masses convergence",
    "over": "auto truth backprojection movie none",
}
KEYS = """
data.path data.dataset data.time data.frequencies data.weights data.frequency_unit data.field_of_view
data.axes data.frequency_axes data.channel data.position data.frames data.crop.x data.crop.y data.crop.z
data.invert data.follow_links output operator.kind operator.window operator.sigma operator.sigma_z
operator.options fidelity.kind fidelity.weight fidelity.background fidelity.threshold fidelity.options
penalty.kind penalty.alpha penalty.beta penalty.delta penalty.signed penalty.max_speed penalty.phi
penalty.options solver.method solver.multistart solver.resolution solver.mass_levels solver.importance
solver.max_iterations solver.time_limit solver.tolerance solver.seed movie.background movie.background_scale
movie.noise movie.gain movie.offset movie.clutter movie.step movie.sensitivity movie.max_gap movie.repair
windows.frames windows.overlap windows.tile windows.tile_overlap simulate.seed simulate.frames simulate.time
simulate.dimensions simulate.phantom simulate.unbalanced simulate.curves.waypoints simulate.curves.masses
simulate.curves.times simulate.walks.count simulate.walks.step simulate.walks.speed simulate.walks.drift
simulate.walks.lifetime simulate.walks.shortest simulate.walks.mass simulate.walks.mass_spread
simulate.walks.edges simulate.frequencies.pattern simulate.frequencies.count simulate.frequencies.highest
simulate.frequencies.changing simulate.frequencies.values simulate.movie.size simulate.movie.spot
simulate.movie.sigma simulate.movie.sigma_z simulate.movie.background simulate.movie.haze
simulate.movie.fading simulate.movie.gain simulate.movie.offset simulate.movie.read_noise
simulate.noise.kind simulate.noise.level sweep
"""
DEFAULTS = {
    "data": {"frequency_unit": "cycles", "field_of_view": 1, "invert": False, "follow_links": False},
    "operator": {"window": 0},
    "fidelity": {"kind": "quadratic"},
    "penalty": {"kind": "wfr", "signed": False},
    "solver": {"method": "auto", "multistart": 1, "importance": False, "seed": 0},
    "movie": {"background": "auto", "sensitivity": 1, "max_gap": 4, "repair": True},
}
REPORT = """energy fidelity penalty relative_residual lower_bound relative_gap no_bound_reason curves tracks
iterations seconds stop_reason truth"""


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_released_call_still_binds(name):
    function = dpfw
    for part in name.split("."):
        function = getattr(function, part)
    now = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    positional, _, named = (part.strip(", ").split(", ") for part in SIGNATURES[name].partition("*"))
    assert [str(each) for each in now if each.kind != each.KEYWORD_ONLY][: len(positional)] == positional
    assert set(named) - {""} <= set(map(str, now))
    assert all(each.default is not each.empty for each in now[len(positional) :])


def test_the_released_names_and_what_a_subclass_must_write():
    assert {name.split(".")[0] for name in SIGNATURES} | {"InputError"} <= set(dpfw.__all__)
    assert issubclass(dpfw.InputError, ValueError)
    assert dpfw.Operator.__abstractmethods__ == {"response", "gradient"}
    assert dpfw.Fidelity.__abstractmethods__ == {"value", "gradient"}
    assert dpfw.StepCost.__abstractmethods__ == {"cost", "gradient"}
    assert dpfw.Operator.feature_size is None and dpfw.StepCost.balanced is False


@pytest.mark.parametrize("command", FLAGS)
def test_the_released_flags(command):
    parameters = command_line.commands[command].params
    assert set(FLAGS[command].split()) <= {flag for each in parameters for flag in each.opts}
    for each in parameters:
        if each.name in CHOICES:
            assert set(CHOICES[each.name].split()) <= set(each.type.choices)


def test_the_released_keys_and_their_defaults():
    assert set(KEYS.split()) <= dict(all_keys()).keys()
    config = config_from_mapping({})
    for section, defaults in DEFAULTS.items():
        assert defaults.items() <= vars(getattr(config, section)).items()


def test_the_released_attributes_columns_and_report(tmp_path):
    path, columns = FIXTURES / "v1-fourier-result.h5", ["frame", "particle", "x", "y", "mass"]
    result = dpfw.load(path)
    assert result.positions.shape == (*result.masses.shape, 2) and result.masses.shape[1] == len(result.time)
    assert result.history.energy[-1] == result.energy and isinstance(result.stop_reason, str)
    assert result.history.seconds.shape == result.history.curves.shape
    assert list(result.table()) == columns
    assert here("export", path, "-o", tmp_path / "tracks.csv") == 0
    assert (tmp_path / "tracks.csv").read_text().splitlines()[0] == ",".join(columns)
    assert set(REPORT.split()) <= dpfw.evaluate(result).keys()
