"""Draw one of the paper's figures from the files that `make paper` computes.

Usage: figures.py KIND OUTPUT INPUT..., where each input's name starts with its problem and a dot.
"""

import argparse
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from dpfw import Result, load
from dpfw.config.data import DataConfig
from dpfw.io.atomic import write_bytes
from dpfw.io.reading import read_dataset
from dpfw.plots import curves, series, style
from dpfw.plots.panels import Panel, label_panel
from dpfw.plots.scene import Scene, scene_of

UNIT_SQUARE = np.array([[0.0, 1.0], [0.0, 1.0]])
CLOSE = 1e-3  # a run has arrived when its energy is within this share of the lowest


def by_problem(paths: Sequence[Path]) -> dict[str, list[Path]]:
    groups = defaultdict(list)
    for path in paths:
        groups[path.name.split(".")[0]].append(path)
    return groups


def method_name(result: Result) -> str:
    """Return the paper's name for the algorithm."""
    solver = result.config.solver
    if solver.method == "auto":
        return "auto"
    return f"({solver.multistart}, {solver.resolution}, {solver.mass_levels})-{solver.method}"


def gallery(rows: Sequence[Sequence[Scene]]) -> Figure:
    """Draw a grid of scenes with one scale for mass and one for time."""
    figure = Figure(figsize=(2.9 * len(rows[0]) + 0.9, 3.2 * len(rows)))
    grid = figure.subplots(len(rows), len(rows[0]), squeeze=False)
    scenes = [scene for row in rows for scene in row]
    heaviest = max(scene.heaviest for scene in scenes)
    for axes, scene in zip(grid.flat, scenes, strict=True):
        panels = [Panel(axes, (0, 1))]
        label_panel(panels[0], scene)
        curves.draw_truth(panels, scene, heaviest)
        curves.draw_bands(panels, scene, heaviest)
        axes.set_title(scene.label, fontsize=9)
        axes.label_outer()
    curves.add_time_bar(figure, scenes[0], list(grid.flat))
    return figure


def phantoms(paths: Sequence[Path]) -> Figure:
    scenes = []
    for path in paths:
        data = read_dataset(DataConfig(path=str(path)))
        scenes.append(Scene(path.stem, data.time, data.truth, UNIT_SQUARE))
    return gallery([scenes[:2], scenes[2:]])


def reconstructions(paths: Sequence[Path]) -> Figure:
    def scene(problem: str, result: Result) -> Scene:
        label = f"{problem}\n{method_name(result)}, {len(result.curves)} curves"
        return scene_of(result, label, over="truth", truth=None, tracks=False)

    return gallery([[scene(name, load(path)) for path in group] for name, group in by_problem(paths).items()])


def convergence(paths: Sequence[Path]) -> Figure:
    groups = by_problem(paths)
    figure = Figure(figsize=(10.5, 2.6 * len(groups) + 0.4))
    for row, (problem, group) in zip(
        figure.subplots(len(groups), 3, squeeze=False), groups.items(), strict=True
    ):
        results = [load(path) for path in group]
        series.draw_energy(row[0], results, "iteration")
        series.draw_energy(row[1], results, "seconds")
        series.draw_count(row[2], results, "iteration")
        row[0].set_title(problem, loc="left")
    style.add_legend(figure, [method_name(result) for result in results])
    return figure


def spread(paths: Sequence[Path]) -> Figure:
    """Draw the sweeps over seeds. A result file among the paths only lends its energy as the lowest known."""
    groups = by_problem(paths)
    figure = Figure(figsize=(9, 3.2 * len(groups) + 0.4))
    for row, (problem, group) in zip(
        figure.subplots(len(groups), 2, squeeze=False), groups.items(), strict=True
    ):
        sweeps = [[load(path) for path in sorted(folder.glob("*.h5"))] for folder in group if folder.is_dir()]
        energies = np.concatenate([result.history.energy for runs in sweeps for result in runs])
        lowest = min(energies.min(), *(load(path).energy for path in group if path.is_file()))
        for axes, against in zip(row, ("iteration", "seconds"), strict=True):
            for index, runs in enumerate(sweeps):
                draw_runs(axes, runs, against, lowest, style.pen(index)["color"])
            series.excess_scale(axes, energies - lowest, lowest)
            axes.set(xlabel=against, xscale="log")
            style.plain_log_ticks(axes.xaxis)
            axes.grid(True)
        row[0].set_title(f"{problem}, {len(sweeps[0])} seeds", loc="left")
    style.add_legend(figure, [f"N = {runs[0].config.solver.resolution}" for runs in sweeps])
    return figure


def draw_runs(axes: Axes, runs: Sequence[Result], against: str, lowest: float, colour: str) -> None:
    """Draw each run thin and, until the first of them ends, their median and quartiles."""
    excesses = [run.history.energy - lowest for run in runs]
    clocks = [
        run.history.seconds if against == "seconds" else np.arange(len(run.history.energy)) for run in runs
    ]
    for clock, excess in zip(clocks, excesses, strict=True):
        axes.plot(clock[1:], excess[1:], color=colour, linewidth=0.4, alpha=0.5)
    common = np.unique(np.concatenate(clocks))
    began, ended = min(clock[:2][-1] for clock in clocks), min(clock[-1] for clock in clocks)
    common = common[(common >= began) & (common <= ended) & (common > 0)]
    reached = [
        excess[np.searchsorted(clock, common, "right") - 1]
        for clock, excess in zip(clocks, excesses, strict=True)
    ]
    low, median, high = np.quantile(reached, [0.25, 0.5, 0.75], axis=0)
    axes.fill_between(common, low, high, color=colour, alpha=0.2, linewidth=0)
    axes.plot(common, median, color=colour, linewidth=2)


def table(paths: Sequence[Path]) -> str:
    lines = [
        "| problem | method | energy | curves | iterations | seconds | seconds to 0.1 % | stopped |",
        "|---|---|--:|--:|--:|--:|--:|---|",
    ]
    for problem, group in by_problem(paths).items():
        results = [load(path) for path in group]
        target = (1 + CLOSE) * min(result.energy for result in results)
        for result in results:
            seconds = result.history.seconds
            arrival = seconds[result.history.energy <= target]
            cells = [
                problem,
                method_name(result),
                f"{result.energy:.8f}",
                len(result.curves),
                len(seconds) - 1,
            ]
            cells += [
                f"{seconds[-1]:.2f}",
                f"{arrival[0]:.2f}" if len(arrival) else "never",
                result.stop_reason,
            ]
            lines.append(f"| {' | '.join(map(str, cells))} |")
    return "\n".join(lines) + "\n"


def publish(paths: Sequence[Path], folder: Path) -> None:
    """Copy figures into the docs. All but the overview get 256 colours, to keep the repository small."""
    for path in paths:
        with Image.open(path) as file:
            picture = file.convert("RGB")
        if path.stem == "overview":
            picture.save(folder / path.name, optimize=True)
        else:
            small = picture.quantize(method=Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
            small.save(folder / f"paper-{path.name}", optimize=True)


def main() -> None:
    figures = {draw.__name__: draw for draw in (phantoms, reconstructions, convergence, spread)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=[*figures, "table", "publish"])
    parser.add_argument("output", type=Path)
    parser.add_argument("inputs", type=Path, nargs="+")
    arguments = parser.parse_args()
    if arguments.kind == "table":
        write_bytes(arguments.output, table(arguments.inputs).encode())
    elif arguments.kind == "publish":
        publish(arguments.inputs, arguments.output)
    else:
        with style.house_style():
            style.save(figures[arguments.kind](arguments.inputs), arguments.output)


if __name__ == "__main__":
    main()
