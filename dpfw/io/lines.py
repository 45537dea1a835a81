"""Lines of response: a table t, x1, y1, z1, x2, y2, z2, or Birmingham's t, x1, y1, x2, y2."""

import re
from itertools import pairwise

import numpy as np

from dpfw.config.data import DataConfig
from dpfw.core import limits
from dpfw.core.dataset import Dataset
from dpfw.core.errors import InputError, notices
from dpfw.io.text import rows_of
from dpfw.io.track_text import Detections, column_name

_LAYOUTS = {7: ("t", "x1", "y1", "z1", "x2", "y2", "z2"), 5: ("t", "x1", "y1", "x2", "y2")}
_NUMBER = r"[-+−]?(?:\d[\d.,'’\u00a0\u202f]*(?<!,)|[.,]\d+)(?:[eE][-+]?\d+)?"
_SEPARATION = re.compile(r"separat\w*\s*(?:[(\[]\w+[)\]]\s*)?[=:][\s\"';]*(\d+(?:[.,]\d+)?)", re.I)
_DELIMITERS = ";\t| ,"  # a comma may be a decimal one, so it comes last
_MOST_TITLE_LINES, _FEWEST = 300, 20


def is_table_of_lines(head: str) -> bool:
    """Say whether a text begins as such a table does, and not as a config."""
    return (
        not re.search(r"^\W*(data|operator|simulate)\W*:\s*([{\[]|\S*$)", head, re.M)
        and _first_row(head) is not None
    )


def _first_row(text: str) -> tuple[int, str] | None:
    """Return the index of the table's first row of numbers, and their delimiter.

    A row that is mostly numbers counts if the next is like it, or a damaged one would pass for a title.
    """
    lines = text.split("\n", _MOST_TITLE_LINES)[:_MOST_TITLE_LINES]
    for index, (line, below) in enumerate(pairwise([*lines, ""])):
        for delimiter in _DELIMITERS:
            numbers, cells = _counts(line, delimiter)
            if numbers == cells >= 5:
                return index, delimiter
            if numbers >= max(4, 0.7 * cells):
                numbers_below, cells_below = _counts(below, delimiter)
                if numbers_below >= 5 and cells_below - cells in (0, numbers == cells):
                    return index, delimiter
    return None


def _counts(line: str, delimiter: str) -> tuple[int, int]:
    """Return how many of a line's cells are numbers, and how many are not empty."""
    cells = [cell for _, row in rows_of(line[:1000], delimiter) for cell in row if cell]
    return sum(bool(re.fullmatch(_NUMBER, cell)) for cell in cells), len(cells)


def read_lines(text: str, config: DataConfig) -> Dataset:
    """Read a table below any title rows. A row of names just above it may give the columns in any order."""
    if (found := _first_row(text)) is None:
        raise InputError(
            "is text, but not lines of response: no row holds t, x1, y1, z1, x2, y2, z2 as numbers"
        )
    *titles, body = text.split("\n", found[0])
    delimiter = found[1]
    if delimiter in "\t ":
        delimiter, body = " ", body.replace("\t", " ")
    names = _names(titles, found[1])
    table = _numbers(body, delimiter, found[0], names)
    stated = _SEPARATION.search("\n".join(titles))
    separation = config.separation or (float(stated[1].replace(",", ".")) if stated else None)
    return listed(checked_lines(table, separation), config)


def listed(lines: np.ndarray, config: DataConfig) -> Dataset:
    if config.frames or config.crop.x or config.crop.y or config.crop.z or config.mask:
        raise InputError(
            "data.frames, data.crop and data.mask do not apply to lines of response: cut the table"
        )
    return Dataset(lines[[0, -1], 0], lines, listed=True)


def _names(titles: list[str], delimiter: str) -> list[str] | None:
    for title in titles[::-1][:3]:
        bare = re.sub(r"\s*[(\[].*?[)\]]", "", title.lstrip("#% "))
        names = [column_name(cell) for _, row in rows_of(bare, delimiter) for cell in row if cell]
        names = ["t" if name in ("time", "times") else name for name in names]
        if set(names) >= set(_LAYOUTS[7 if {"z1", "z2"} & set(names) else 5]):
            return names
    return None


def _wanted(names: list[str] | None, columns: int) -> list[int]:
    """Return the indices of the columns to read, in the layout's order."""
    if names is None or len(names) != columns:
        return list(range(columns))
    return [names.index(name) for name in _LAYOUTS[7 if "z1" in names else 5]]


def _numbers(body: str, delimiter: str, skipped: int, names: list[str] | None) -> np.ndarray:
    """Return (row, column). `skipped` lines come before the body, for messages."""
    try:
        if delimiter != ";":  # there a point may set off thousands
            table = np.loadtxt(body.splitlines(), delimiter=delimiter.strip() or None, ndmin=2, comments=None)
            return table[:, _wanted(names, table.shape[1])]
    except ValueError:
        pass  # decimal commas, quotes, or a mistake to be found
    found = Detections({}, [], "," if delimiter == ";" else ".")
    for line, row in rows_of(body, delimiter):
        while not row[-1] and len(row) > len(found.cells):
            row.pop()
        row = [cell for cell in row if cell] if delimiter == " " else row
        if re.match(r"#(?![A-Z/0]+[!?]|N/A)", row[0]):  # a comment, and not a spreadsheet's error
            continue
        found.cells = found.cells or {f"column {index + 1}": [] for index in range(len(row))}
        found.lines.append(skipped + line)
        if len(row) != len(found.cells):
            raise found.refusal(-1, f"{len(row)} values, where the first row has {len(found.cells)}")
        for cells, cell in zip(found.cells.values(), row, strict=True):
            cells.append(cell)
    columns = list(found.cells.items())
    found.cells = dict(columns[index] for index in _wanted(names, len(columns)))
    return np.column_stack(list(found.numbers().values()))


def checked_lines(table: np.ndarray, separation: float | None) -> np.ndarray:
    """Return float64 (line, 7) in the order of time, from a table of either layout."""
    table = np.asarray(table)
    if table.ndim != 2 or table.shape[1] not in _LAYOUTS or table.dtype.kind not in "iuf":
        raise InputError(
            "lines of response have the columns t, x1, y1, z1, x2, y2, z2, or t, x1, y1, x2, y2; "
            f"these have the shape {table.shape}"
        )
    limits.require(len(table), limits.LINES, "lines of response")
    lines = table.astype(np.float64)
    if lines.shape[1] == 5:
        if not separation:
            raise InputError("t, x1, y1, x2, y2 needs the distance between the screens: set data.separation")
        lines = np.insert(lines, [3, 5], [0.0, separation], axis=1)
    if not (finite := np.isfinite(lines).all(axis=1)).all():
        raise InputError(f"row {np.argmin(finite) + 1} of the lines has a value that is missing or infinite")
    if (points := (lines[:, 1:4] == lines[:, 4:]).all(axis=1)).any():
        notices.warning(f"{points.sum()} lines have both ends in one place, and are left out")
        lines = lines[~points]
    if len(lines) < _FEWEST or not np.ptp(lines[:, 0]):
        raise InputError(
            f"tracking needs {_FEWEST} or more lines at differing times, and there are {len(lines)}"
        )
    if (falls := np.count_nonzero(np.diff(lines[:, 0]) < 0)) > len(lines) / 4:
        notices.warning(
            f"the lines' times fall {falls} times; they are sorted, but check that t is the first column"
        )
    return lines[np.argsort(lines[:, 0], kind="stable")]
