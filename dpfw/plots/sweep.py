"""A sweep's summary table."""

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from dpfw.core.errors import InputError, notices
from dpfw.io.summary import read_summary
from dpfw.plots.style import add_legend, pen, printable, whole_ticks

if TYPE_CHECKING:
    import pandas as pd

_FIGURES = ("energy", "relative_residual", "curves", "tracks", "iterations", "seconds")
_MOST_SERIES, _MOST_TICKS = 16, 12


def sweep_figure(path: Path) -> Figure:
    """Draw each figure against one swept key, with a line for each combination of the others.

    Runs that differ only in their seed share a line, which goes through their median.
    """
    table, keys = _read(path)
    varied = [key for key in keys if table[key].nunique() > 1]
    settings = [key for key in varied if key != "solver.seed"] or varied or ["result"]
    across = max(settings, key=lambda key: table[key].nunique())
    others = [key for key in settings if key != across]
    places, ticks = _places(table[across])
    series = table[others].agg(", ".join, axis=1) if others else table["status"].map(lambda _: "")
    labels = list(series.unique())
    if len(labels) > _MOST_SERIES:
        notices.warning(
            f"{len(labels)} combinations of {', '.join(others)} are too many to name: all share a colour"
        )
        labels, others, series = [""], [], series.map(lambda _: "")
    names = [name for name in _FIGURES if name in table and table[name].notna().any()]
    names = [name for name in names if name != "iterations" or len(names) % 2 == 0]

    figure = Figure(figsize=(3.6 * -(-len(names) // 2) + 0.6, 6))
    for place, name in enumerate(names, 1):
        axes = figure.add_subplot(2, -(-len(names) // 2), place)
        for index, label in enumerate(labels):
            chosen = (series == label).to_numpy()
            _draw_series(axes, places[chosen], table[name].to_numpy()[chosen], index, joined=ticks is None)
        _label_axes(axes, printable(across), name, places, ticks)
    done = int((table["status"] == "done").sum())
    figure.suptitle(f"{printable(path.resolve().parent.name)}: {done} of {len(table)} runs done")
    if others:
        add_legend(figure, [printable(label) for label in labels], title=printable(", ".join(others)))
    return figure


def _read(path: Path) -> tuple["pd.DataFrame", list[str]]:
    """Return the table, with its figures as numbers and all else as text, and the swept keys."""
    import pandas as pd

    table = pd.DataFrame(read_summary(path), dtype=str)
    columns = list(table.columns)
    for name in set(_FIGURES) & set(columns):
        table[name] = pd.to_numeric(table[name], errors="coerce").where(table["status"] == "done")
    if table["energy"].isna().all():
        raise InputError(f"{path} has no finished run to draw")
    return table, columns[columns.index("result") + 1 : columns.index("status")]


def _places(values: "pd.Series") -> tuple[np.ndarray, list[str] | None]:
    """Return each run's place along the horizontal axis, and the places' names unless they are numbers."""
    import pandas as pd

    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float)
    if np.isfinite(numbers).all():
        return numbers, None
    places, names = pd.factorize(values)
    short = [Path(name).name for name in names]
    return places, [printable(name) for name in (short if len(set(short)) == len(short) else names)]


def _draw_series(axes: Axes, places: np.ndarray, values: np.ndarray, index: int, joined: bool) -> None:
    places, values = places[np.isfinite(values)], values[np.isfinite(values)]
    axes.plot(places, values, "o", markersize=4, alpha=0.8, color=pen(index)["color"])
    distinct = np.unique(places)
    medians = [np.median(values[places == place]) for place in distinct]
    axes.plot(distinct, medians, alpha=1 if joined else 0.25, **pen(index))


def _label_axes(axes: Axes, across: str, name: str, places: np.ndarray, ticks: list[str] | None) -> None:
    axes.set(xlabel=across, ylabel=name.replace("_", " "))
    axes.grid(True)
    distinct = np.unique(places)
    if ticks is not None:
        stride = -(-len(ticks) // _MOST_TICKS)
        axes.set_xticks(distinct[::stride], ticks[::stride], rotation=30, ha="right")
    else:
        geometric = (
            len(distinct) > 2 and distinct[0] > 0 and np.diff(distinct)[-1] > 1.9 * np.diff(distinct)[0]
        )
        if geometric:
            axes.set_xscale("log")
            axes.xaxis.set_minor_locator(NullLocator())
        shown = distinct[:: -(-len(distinct) // 7)]
        axes.set_xticks(shown, [f"{value:.4g}" for value in shown])
    if name in ("curves", "tracks", "iterations"):
        axes.yaxis.set_major_locator(whole_ticks(6))
