"""Graphs of how a movie's sources move: the tracks' lengths, their steps, and their spread with time."""

import numpy as np
from matplotlib.axes import Axes

from dpfw.core.tracks import Tracks
from dpfw.evaluation.motion import motion_of
from dpfw.io.calibration import pixel_sizes
from dpfw.io.record import Record
from dpfw.io.tables import table_of
from dpfw.plots.style import pen, printable, whole_ticks

_MOST_BINS = 30


def draw_lengths(axes: Axes, result: Record) -> None:
    """Draw a histogram of the frames that each track spans."""
    assert result.tracks is not None
    lengths = result.tracks.lengths
    axes.set(xlabel="track length (frames)", ylabel="tracks")
    if not len(lengths):
        return say_instead(axes, "no tracks")
    # Each bin holds the same number of whole lengths, and the last ends at the longest.
    width = -(-lengths.max() // _MOST_BINS)
    _histogram(axes, lengths, np.arange(lengths.max() + 0.5, 0.5 - width, -width)[::-1])
    axes.xaxis.set_major_locator(whole_ticks(5))
    _remark(axes, f"median {np.median(lengths):g}, longest {lengths.max()}")


def measured_steps(result: Record) -> tuple[np.ndarray, str]:
    """Return the distances in x and y between successive measured frames, and their unit."""
    assert result.tracks is not None
    # Format 1 does not say which points bridge a gap, and asking would warn of its missing error bars.
    table = table_of(result, full="measured" in Tracks.of(result.tracks).details)
    measured = table.get("measured", np.ones(len(table["x"]))) == 1
    successive = (np.diff(table["particle"]) == 0) & (
        np.diff(table["frame"]) == result.config.data.kept(1).step
    )
    names = "xy"[: result.tracks.dim]
    sizes = pixel_sizes(result.calibration, len(names))
    steps = np.diff(np.column_stack([table[name] for name in names]), axis=0) * (sizes or 1.0)
    unit = str(result.calibration.get("length_unit", "units")) if sizes else "pixel"
    return np.linalg.norm(steps[successive & measured[1:] & measured[:-1]], axis=1), unit


def draw_steps(axes: Axes, result: Record) -> None:
    """Draw a histogram of the steps' lengths, in which a second population shows."""
    steps, unit = measured_steps(result)
    plane = " in x and y" * (result.curves.dim == 3)
    axes.set(xlabel=f"step{plane} ({_plural(unit)})", ylabel="steps")
    if not len(steps):
        return say_instead(axes, "no steps between\nmeasured frames")
    bins = int(np.clip(2 * np.sqrt(len(steps)), 5, _MOST_BINS))
    # One false link must not squeeze all other steps into the first bin.
    end = min(steps.max(), 3 * np.quantile(steps, 0.98)) or steps.max() or 1.0
    _histogram(axes, steps, np.linspace(0, end, bins + 1))
    axes.locator_params(axis="x", nbins=5)
    beyond = f"\n{count} beyond the axis" if (count := np.count_nonzero(steps > end)) else ""
    _remark(axes, f"median {np.median(steps):.3g}, longest {steps.max():.3g}{beyond}")


def draw_msd(axes: Axes, result: Record) -> None:
    """Draw the mean squared displacement that `evaluate` reports."""
    assert result.tracks is not None
    motion = motion_of(result) if len(result.tracks) else None
    if motion is None or not motion["msd"]:
        axes.set(xlabel="lag", ylabel="mean squared displacement")
        return say_instead(axes, "no tracks" if motion is None else "the tracks are too short")
    length, time = printable(motion["length_unit"]), printable(motion["time_unit"])
    lags, msd = np.array(motion["lags"], float), np.array(motion["msd"], float)
    axes.plot(lags, msd, marker="o", markersize=3.5, **pen(0))
    axes.update_datalim([(0, 0)])
    axes.autoscale_view()
    axes.set(xlabel=f"lag ({_plural(time)})", ylabel=f"mean squared displacement ({length}²)")
    axes.set_xlim(left=0)
    axes.set_ylim(bottom=np.nanmin(msd, initial=0) * 1.1)
    if time == "frame":
        axes.xaxis.set_major_locator(whole_ticks(6))
    axes.grid(True)
    figures = [] if motion["diffusion"] is None else [f"D = {motion['diffusion']:.3g} {length}²/{time}"]
    if motion.get("exponent") is not None:
        figures.append(f"exponent {motion['exponent']:.2f}")
    _remark(axes, ", ".join(figures) + "\nwith the drift taken out" * bool(motion.get("drift_removed")))


def say_instead(axes: Axes, text: str) -> None:
    """Say why there is nothing to draw. Ticks would only show made-up numbers."""
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", va="center", color="0.4")


def _histogram(axes: Axes, values: np.ndarray, edges: np.ndarray) -> None:
    axes.stairs(np.histogram(values, edges)[0], edges, fill=True, color=pen(0)["color"], alpha=0.8)
    axes.set_xlim(left=0)
    axes.yaxis.set_major_locator(whole_ticks(5))
    axes.grid(True)


def _remark(axes: Axes, text: str) -> None:
    axes.set_title(text, fontsize=8, loc="left")


def _plural(unit: str) -> str:
    return f"{unit}s" if unit in ("pixel", "frame") else printable(unit)
