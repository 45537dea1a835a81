"""`plot`: what is drawn, where, and in which files."""

import xml.etree.ElementTree as ET
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from dpfw.config.parsing import config_from_mapping
from dpfw.core.curves import Curves
from dpfw.core.errors import InputError
from dpfw.core.history import History
from dpfw.pipeline.result import Result
from dpfw.plots import plot
from dpfw.plots.bundles import bundled, mass_at_sources
from dpfw.plots.curves import draw_curves
from dpfw.plots.scene import scene_of
from dpfw.plots.series import draw_energy, draw_masses
from dpfw.plots.style import TIME_COLOURS
from dpfw.plots.sweep import sweep_figure
from dpfw.simulation import simulate

HISTORY = History(np.array([3.0, 1.5, 1.0]), np.array([0, 0.1, 0.3]), np.array([0, 2, 1]))
SUMMARY = """result,penalty.alpha,penalty.kind,solver.seed,status,energy,curves,seconds
a.h5,0.1,bb,0,done,1,3,0.5
b.h5,0.1,bb,1,done,2,3,0.5
c.h5,0.2,bb,0,done,4,2,0.5
d.h5,0.4,bb,0,failed,,,
e.h5,0.1,$w$,0,done,7,1,0.5
"""


def perfect(waypoints, masses=(1, 3), movie=None):
    """Return a result that equals its truth, without solving anything."""
    keys = {"frames": 5, "curves": [{"waypoints": waypoints, "masses": list(masses)}]}
    keys |= {"frequencies": {"count": 200, "highest": 4}} if movie is None else {"movie": {"size": movie}}
    operator = {"kind": "fourier" if movie is None else "gaussian"}
    config = config_from_mapping(
        {"simulate": keys, "operator": operator, "penalty": {"kind": "bb", "alpha": 1, "beta": 1}}
    )
    data = simulate(config)
    return Result(data.time, 1.0, "converged", HISTORY, data.truth, config, data=data)


@pytest.fixture(scope="module")
def moving():
    return perfect([[0.2, 0.3], [0.8, 0.6]])


def texts(path):
    return ["".join(node.itertext()) for node in ET.parse(path).iter("{http://www.w3.org/2000/svg}text")]


def test_colour_is_time_and_width_is_mass(moving):
    (panel,) = draw_curves(Figure(), scene_of(moving, "", "none", None, False))
    (band,) = panel.axes.collections
    time = (np.array(band.get_segments())[..., 0].mean(axis=1) - 0.2) / 0.6
    per_mass = np.array(band.get_linewidths()) / (1 + 2 * time)
    np.testing.assert_allclose(per_mass, per_mass[0])
    np.testing.assert_allclose(band.get_colors(), TIME_COLOURS(time), atol=0.02)


def still(positions, masses):
    return Curves.from_dense(np.array(positions, float)[:, None, None], np.array(masses, float)[:, None])


def test_curves_that_share_a_source_are_as_wide_as_their_sum():
    curves = still([0.5, 0.5, 0.55, 0.5, 0.9], [2, 1, 0.4, -0.5, 0.1])
    np.testing.assert_allclose(bundled(curves, 0.1).masses, [3.3, 1.3, 0.4, -0.5, 0.1])


def test_found_mass_is_shared_among_the_true_sources_near_it():
    truth = still([0.2, 0.2, 0.6, 0.6], [1, 3, 1, -1])
    found = still([0.21, 0.18, 0.6, 0.62, 0.9], [1.5, 0.5, 0.8, -0.7, 5])
    np.testing.assert_allclose(mass_at_sources(truth, found, 0.1).masses, [0.5, 1.5, 0.8, -0.7])


def test_a_crowd_of_tracks_is_summarised_by_its_median():
    masses = np.arange(1.0, 52)[:, None] ** 2 * np.array([5, 4, 3, 2, 1])
    result = perfect([[4, 8], [24, 8]], movie=[30, 16])
    result = replace(result, tracks=Curves.from_dense(np.full((51, 5, 2), 8.0), masses))
    axes = Figure().add_subplot()
    draw_masses(axes, [scene_of(result, "", "none", None, True)])
    np.testing.assert_allclose(axes.collections[0].get_segments()[0][:, 1], masses[25])


@pytest.mark.parametrize(
    ("point", "movie"),
    [([0.2, 0.7], None), ([0.2, 0.7, 0.45], None), ([20, 5], [30, 16]), ([20, 5, 9], [30, 16, 12])],
)
def test_the_backdrop_peaks_under_the_source_in_every_panel(point, movie):
    result = perfect([point, point], movie=movie)
    scene = scene_of(result, "", "movie" if movie else "backprojection", None, False)
    for panel in draw_curves(Figure(), scene)[:3]:
        (image,) = panel.axes.images
        values, (left, right, bottom, top) = image.get_array(), image.get_extent()
        row, column = (np.array(np.unravel_index(values.argmax(), values.shape)) + 0.5) / values.shape
        peak = [left + column * (right - left), bottom + row * (top - bottom)]
        np.testing.assert_allclose(peak, np.take(point, panel.columns), atol=0.03)
        np.testing.assert_allclose(panel.axes.collections[-1].get_offsets()[0], peak, atol=0.03)
        assert panel.axes.yaxis_inverted() == (movie is not None)


def test_energies_are_subtracted_only_within_one_problem(moving):
    worse = replace(moving, energy=2.0, history=replace(HISTORY, energy=HISTORY.energy + 1))
    other = replace(worse, config=moving.config.filled("penalty", alpha=2))
    for second, expected in ((worse, [3, 1.5, 1]), (other, [4, 2.5, 2])):
        axes = Figure().add_subplot()
        draw_energy(axes, [moving, second], "seconds")
        np.testing.assert_allclose(axes.lines[1].get_xydata().T, [HISTORY.seconds, expected])


@pytest.mark.parametrize("view", ["overview", "curves", "tracks", "masses", "convergence"])
def test_labels_stay_text_in_every_view(moving, view, tmp_path):
    labels = [r"$\nonsense{$ & <b>", "_µ\x01m"]
    plot([moving, moving], tmp_path / "figure.svg", view, labels=labels)
    assert {labels[0], "_µ m"} <= set(texts(tmp_path / "figure.svg"))
    assert not any("mathdefault" in text for text in texts(tmp_path / "figure.svg"))


@pytest.mark.parametrize(("dim", "movie"), [(1, None), (3, None), (1, [20])])
def test_a_result_with_no_curves_and_no_iterations_is_drawn(dim, movie, tmp_path):
    result = perfect([[0.2] * dim, [0.8] * dim], movie=movie)
    result = replace(result, curves=Curves.empty(5, dim), history=History().extended(1.0, 0.0, 0))
    plot([result], tmp_path / "figure.svg")
    assert any("0 curves" in text for text in texts(tmp_path / "figure.svg"))


@pytest.mark.parametrize(("name", "magic"), [("a.PNG", b"\x89PNG"), ("é b.pdf", b"%PDF")])
def test_the_suffix_chooses_the_format(moving, name, magic, tmp_path):
    plot([moving], tmp_path / name, "curves")
    assert (tmp_path / name).read_bytes().startswith(magic)
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_an_animation_follows_the_spot(tmp_path):
    plot([perfect([[4, 8], [24, 8]], (500, 500), movie=[30, 16])], tmp_path / "movie.gif")
    fronts = []
    with Image.open(tmp_path / "movie.gif") as animation:
        for frame in range(animation.n_frames):
            animation.seek(frame)
            coloured = np.ptp(np.asarray(animation.convert("RGB")), axis=2) > 0
            fronts.append(np.flatnonzero(coloured.any(axis=0)).max())
    assert len(fronts) == 5
    assert np.diff(fronts).min() > 50
    assert np.ptp(np.diff(fronts)) <= 2


@pytest.mark.parametrize(
    "table", [SUMMARY, SUMMARY.replace(",", ";").replace("0.", "0,")], ids=["plain", "excel"]
)
def test_a_sweep_is_drawn_by_its_keys_with_the_median_over_seeds(table, tmp_path):
    (tmp_path / "summary.csv").write_text(table)
    energy = sweep_figure(tmp_path / "summary.csv").axes[0]
    assert energy.get_xlabel() == "penalty.alpha"
    np.testing.assert_allclose(energy.lines[1].get_xydata(), [[0.1, 1.5], [0.2, 4]])
    plot([tmp_path], tmp_path / "sweep.svg")
    assert "$w$" in texts(tmp_path / "sweep.svg")
    assert any("4 of 5 runs done" in text for text in texts(tmp_path / "sweep.svg"))


@pytest.mark.parametrize("table", ["", "frame,x\n0,1\n"])
def test_another_table_is_refused(table, tmp_path):
    (tmp_path / "table.csv").write_text(table)
    with pytest.raises(InputError, match="not a sweep's summary"):
        plot([tmp_path / "table.csv"], tmp_path / "figure.png")


def test_without_its_data_a_result_is_drawn_with_a_notice(moving, tmp_path, caplog):
    plot([replace(moving, data=None)], tmp_path / "figure.png", "curves")
    assert "without its data" in caplog.text
    with pytest.raises(InputError, match="needs the data"):
        plot([replace(moving, data=None)], tmp_path / "figure.png", over="backprojection")


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("a.jpg", {}, "must end in"),
        ("a.gif", {"view": "convergence"}, "all frames at once"),
        ("a.png", {"frame": 5}, "0 to 4"),
        ("a.png", {"over": "movie"}, "not from a movie"),
        ("a.png", {"labels": ["a", "b"]}, "once for each"),
    ],
)
def test_refusals_name_the_cause_and_write_nothing(moving, name, options, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        plot([moving], tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
