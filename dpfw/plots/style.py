"""What all figures share: their look, and how they are written."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.style
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from dpfw.io.atomic import replacing
from dpfw.io.authorship import SOFTWARE

Canvas = Figure | SubFigure

# Without plasma's two ends, which vanish on a black movie and on white paper.
TIME_COLOURS = ListedColormap(mpl.colormaps["plasma"](range(16, 232)))
TRUTH_BAND, TRUTH_LINE = "0.84", "0.25"
_PALETTE = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933"]
_DASHES = ["-", "--", ":", "-."]
_LONGEST_LABEL = 60
_LOOK: dict[str, Any] = {
    # Labels come from users, so a dollar sign is only a dollar sign.
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "xtick.minor.pad": 5,  # so that its labels line up with the major ones
    "grid.color": "0.92",
    "axes.axisbelow": True,
    "lines.linewidth": 1.4,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "dpfw",
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@contextmanager
def house_style() -> Iterator[None]:
    """Draw in our style, whatever the user's matplotlibrc says."""
    with matplotlib.style.context(["default", _LOOK]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def pen(index: int) -> dict[str, Any]:
    """Return the colour and dashes of the index-th series."""
    lap, place = divmod(index, len(_PALETTE))
    return {"color": _PALETTE[place], "linestyle": _DASHES[lap % len(_DASHES)]}


def printable(text: object) -> str:
    """Return a user's text without control characters, which SVG cannot hold, and short enough to fit."""
    shown = "".join(letter if letter.isprintable() else " " for letter in str(text))
    half = _LONGEST_LABEL // 2
    return shown if len(shown) <= _LONGEST_LABEL else f"{shown[: half - 1]}…{shown[-half:]}"


def add_legend(canvas: Canvas, labels: Sequence[str], truth: bool = False, title: str | None = None) -> None:
    """Name the series drawn with `pen(0)`, `pen(1)`, ... below the panels."""
    handles = [Line2D([], [], linewidth=2, **pen(index)) for index in range(len(labels))]
    if truth:
        handles, labels = (
            [*handles, Line2D([], [], color=TRUTH_LINE, linestyle="--", linewidth=0.8)],
            [*labels, "truth"],
        )
    columns = max(1, min(6, 110 // (8 + max(map(len, labels)))))
    canvas.legend(handles, labels, loc="outside lower center", ncols=columns, title=title)


def whole_ticks(most: int = 8) -> MaxNLocator:
    """Return ticks for what is counted: frames, pixels, iterations or curves."""
    return MaxNLocator(most, steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)


def plain_log_ticks(axis: Any) -> None:
    """Label a logarithmic axis without mathtext, which is turned off."""
    low, high = sorted(axis.get_view_interval())

    def label(value: float, _: int | None = None) -> str:
        if value == 0 or (low >= 5e-4 and high <= 2e4) or 0 < high < 10 * low:
            return f"{value:g}"
        digit, exponent = f"{value:.0e}".split("e")
        return f"{'' if digit == '1' else digit + '×'}10{str(int(exponent)).translate(_SUPERSCRIPTS)}"

    axis.set_major_formatter(label)
    digits = "2357" if 0 < high < 5 * low else "3" if 0 < high < 100 * low else ""
    axis.set_minor_formatter(lambda value, _: label(value) if f"{value:e}"[0] in digits else "")


def save(figure: Figure, path: str | Path) -> None:
    """Write a PNG, PDF or SVG atomically, and with no date in it, so that equal figures are equal files."""
    kind = Path(path).suffix.lower()[1:]
    # `io.authorship` knows our figures by these.
    tags: dict[str, dict[str, str | None]] = {
        "png": {"Software": SOFTWARE},
        "pdf": {"CreationDate": None},
        "svg": {"Date": None},
    }
    with replacing(path) as temporary:
        figure.savefig(temporary, format=kind, metadata=tags[kind])
