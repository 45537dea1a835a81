"""Graphs: mass against time, and the course of a run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FixedLocator, NullLocator

from dpfw.core.curves import Curves
from dpfw.core.neighbours import lit_points_by_frame
from dpfw.evaluation.assessment import RELATIVE_GATE
from dpfw.pipeline.marks import same_marks
from dpfw.pipeline.result import Result
from dpfw.plots.bundles import mass_at_sources
from dpfw.plots.curves import broken_path
from dpfw.plots.scene import Scene
from dpfw.plots.style import TRUTH_LINE, Canvas, pen, plain_log_ticks, whole_ticks

_CROWD = 40  # more tracks than these are a haze, in which bleaching shows only by their median
_RESOLUTION = 1e-9  # relative; smaller differences between energies are not drawn


def draw_masses(axes: Axes, scenes: Sequence[Scene]) -> None:
    """Draw each curve's mass against time, one colour per scene, over the truth's."""
    first, key = scenes[0], {}
    for index, scene in enumerate(scenes):
        opacity = float(np.clip(4 / np.sqrt(len(scene.curves) + 1), 0.08, 0.9))
        style = pen(index) | {"linewidth": 1.1, "alpha": opacity}
        if (summary := _summary(scene)) is not None:
            name, lines = summary
            style |= {"linewidth": 0.6, "alpha": opacity / 2}
            halo = [withStroke(linewidth=3, foreground="white")]
            _mass_lines(axes, lines, scene.time, linewidth=1.8, path_effects=halo, zorder=3, **pen(index))
            each = "each track" if scene.is_movie else "each curve"
            key = {each: pen(0) | {"linewidth": 0.6, "alpha": 0.6}, name: pen(0)}
        _mass_lines(axes, scene.curves, scene.time, **style)
    draw_true_masses(axes, first)
    if key:
        handles = [Line2D([], [], **style) for style in key.values()]
        axes.legend(handles, key, loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderpad=0, fontsize=8)
    label_masses(axes, scenes)


def draw_true_masses(axes: Axes, scene: Scene) -> None:
    if scene.truth is not None:
        _mass_lines(
            axes, scene.truth, scene.time, color=TRUTH_LINE, linewidth=0.7, linestyle=(0, (4, 3)), zorder=4
        )


def label_masses(axes: Axes, scenes: Sequence[Scene]) -> None:
    first = scenes[0]
    axes.set(xlabel=first.time_name, ylabel="mass (counts)" if first.is_movie else "mass")
    axes.set_xlim(min(scene.time[0] for scene in scenes), max(scene.time[-1] for scene in scenes))
    if first.is_movie:
        axes.xaxis.set_major_locator(whole_ticks())
    if not axes.dataLim.ymin < 0:
        axes.set_ylim(0, 1.08 * axes.dataLim.ymax if axes.dataLim.ymax > 0 else 1)
    axes.grid(True)


def _summary(scene: Scene) -> tuple[str, Curves] | None:
    """Return a name and the masses to draw in bold, where those of single curves would say little."""
    curves, truth = scene.curves, scene.truth
    if scene.is_movie and len(curves) > _CROWD:
        medians = [np.median(curves.masses[lit]) if len(lit) else 0 for lit in lit_points_by_frame(curves)]
        return "median", Curves.from_dense(np.zeros((1, curves.frames, 1)), np.array([medians]))
    if scene.is_movie or truth is None or len(curves) <= len(truth) or np.isnan(truth.masses).any():
        return None
    return "summed near each true source", mass_at_sources(truth, curves, RELATIVE_GATE * scene.width)


def _mass_lines(axes: Axes, curves: Curves, time: np.ndarray, **style: Any) -> None:
    path = broken_path(curves, np.column_stack([time[curves.frame_of_point], curves.masses]))
    lines = np.split(path, curves.offsets[1:-1] + np.arange(1, len(curves)))
    if np.isfinite(path[:, 1]).any():
        axes.add_collection(LineCollection(lines, rasterized=len(path) > 50_000, **style))
        axes.autoscale_view()


def share_energy(results: Sequence[Result]) -> bool:
    """Return whether the results minimise one and the same energy, so that theirs can be subtracted."""

    def energy(result: Result) -> tuple[Any, ...]:
        config = result.config
        return result.data_fingerprint, *(
            part.model_dump() for part in (config.operator, config.fidelity, config.penalty)
        )

    first = results[0]
    return all(
        energy(each) == energy(first) and same_marks(each.problem_mark, first.problem_mark)
        for each in results
    )


def draw_convergence(canvas: Canvas, results: Sequence[Result]) -> None:
    """Fill the canvas with energy (top) and number of curves, against iterations (left) and seconds."""
    grid = canvas.subplots(2, 2, sharex="col", sharey="row", height_ratios=[3, 2])
    for column, against in enumerate(("iteration", "seconds")):
        draw_energy(grid[0, column], results, against)
        draw_count(grid[1, column], results, against)
    for axes in grid.flat:
        axes.label_outer()


def draw_energy(axes: Axes, results: Sequence[Result], against: str) -> None:
    """Draw the energy above the lowest of all results, or itself where they solve different problems."""
    lowest = min(result.energy for result in results) if share_energy(results) else None
    _histories(axes, results, against, [result.history.energy - (lowest or 0) for result in results])
    if lowest is None:
        axes.set_ylabel("energy")
    else:
        excess_scale(axes, np.concatenate([result.history.energy for result in results]) - lowest, lowest)


def draw_count(axes: Axes, results: Sequence[Result], against: str) -> None:
    _histories(axes, results, against, [result.history.curves for result in results])
    axes.set_ylabel("curves")
    axes.set_ylim(0, 1.08 * max(1, *(result.history.curves.max(initial=0) for result in results)))
    axes.yaxis.set_major_locator(whole_ticks(5))


def excess_scale(axes: Axes, excess: np.ndarray, lowest: float) -> None:
    """Make the vertical axis logarithmic, with room at its foot for the 0 of the lowest energy."""
    positive = excess[excess > _RESOLUTION * abs(lowest)]
    bottom, top = (np.log10(positive.min()), np.log10(positive.max())) if len(positive) else (-1.0, 0.0)
    decades = np.arange(np.floor(bottom), np.ceil(top) + 1)
    stride = -(-len(decades) // 5)
    axes.set_yscale("symlog", linthresh=10 ** decades[0], linscale=0.7 * stride)
    axes.set_ylim(-0.25 * 10 ** decades[0], 2 * 10**top)
    axes.yaxis.set_major_locator(FixedLocator([0, *10 ** decades[::stride]]))
    axes.yaxis.set_minor_locator(NullLocator())
    plain_log_ticks(axes.yaxis)
    axes.set_ylabel(f"energy − {lowest:.8g}")


def _histories(axes: Axes, results: Sequence[Result], against: str, values: Sequence[np.ndarray]) -> None:
    clocks = [
        np.arange(len(each.history.energy)) if against == "iteration" else each.history.seconds
        for each in results
    ]
    # Runs of very different lengths can only be compared on a logarithmic axis.
    ends = [clock.max(initial=0) for clock in clocks]
    logarithmic = min(ends) > 0 and max(ends) > 5 * min(ends)
    for index, (clock, value) in enumerate(zip(clocks, values, strict=True)):
        shown = (clock > 0) | (not logarithmic)
        dots: dict[str, Any] = {
            "marker": "o",
            "markersize": 3,
            "markevery": None if len(clock) <= 30 else [-1],
        }
        axes.plot(clock[shown], value[shown], **dots, **pen(index))
    if logarithmic:
        axes.set_xscale("log")
        plain_log_ticks(axes.xaxis)
    elif against == "iteration":
        axes.xaxis.set_major_locator(whole_ticks(6))
    axes.set_xlabel(against)
    axes.grid(True)
