"""Read true tracks from CSV, ISBI 2012 XML or HDF5."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dpfw.config.data import DataConfig
from dpfw.core import limits
from dpfw.core.curves import Curves
from dpfw.core.errors import InputError
from dpfw.io import hdf5
from dpfw.io.curve_arrays import gathered, read_curves
from dpfw.io.sources import Source, format_of, open_source, reading
from dpfw.io.tables import into_crop
from dpfw.io.text import read_text
from dpfw.io.track_text import Detections, read_csv, read_isbi


def read_truth(path: str | Path, frames: int, dim: int, config: DataConfig | None = None) -> Curves:
    """Return the truth for data of `frames` frames and `dim` axes, that was read with `config`.

    The file counts frames and pixels as the whole data file does, and the curves as the part
    that was read does. Masses are NaN where the file has none, and 0 in gaps.
    """
    config = config or DataConfig()
    source = open_source(path)
    with reading(source):
        kind = format_of(source)
        if kind == "hdf5":
            truth = _from_hdf5(source, None if config.frames else frames, config.follow_links)
        elif kind == "text":
            text = read_text(source, limits.TABLE_BYTES)
            found = read_isbi(text) if text.lstrip().startswith("<") else read_csv(text)
            truth = _from_text(found, None if config.frames else frames, dim)
        else:
            raise InputError("is not CSV, ISBI 2012 XML or HDF5; a spreadsheet must be saved as CSV")
        if truth.dim < dim:
            raise InputError(f"has no {'xyz'[truth.dim]}, but the result has {dim} axes")
        truth = into_crop(truth, config, frames, truth.dim)
        if len(truth) and not config.crop.z and np.ptp(truth.positions[:, dim:], axis=0).any():
            raise InputError(
                f"varies in {' or '.join('xyz'[dim : truth.dim])}, which the result does not have"
            )
    return replace(truth, positions=np.ascontiguousarray(truth.positions[:, :dim]))


def _from_hdf5(source: Source, frames: int | None, follow_links: bool) -> Curves:
    """Take a data file's truth, a result's tracks, or the curves at the top of any file."""
    with hdf5.opened(source) as file:
        for name in ("truth", "tracks"):
            if (group := hdf5.member(file, name, follow_links)) is not None:
                return read_curves(group, frames)
        if "positions" not in file:
            raise InputError("has no truth: neither truth/positions nor positions")
        return read_curves(file, frames)


def _from_text(found: Detections, frames: int | None, dim: int) -> Curves:
    if not found.lines:
        return Curves.empty(frames or 0, dim)
    table = found.numbers()
    names = [name for name in "xyz" if name in table and not (name != "x" and np.isnan(table[name]).all())]
    if names == ["x", "z"]:
        raise InputError("has z but no y")
    positions = np.column_stack([table[name] for name in names])
    frame, masses = table["frame"], table.get("mass", np.full(len(positions), np.nan))
    placed = ~np.isnan(positions[:, :dim]).all(axis=1)  # a row with no position is a gap
    last = (frames or limits.FRAMES) - 1
    for wrong, cause in (
        (np.array([not label for label in found.cells["particle"]]), "particle is empty"),
        (~(frame == np.floor(frame)), "frame should be a whole number"),
        ((frame < 0) | (frame > last), f"the frame is outside 0 to {last}; frames count from 0"),
        (~np.isfinite(positions).all(axis=1), "a coordinate is missing or infinite"),
        (np.isinf(masses), "mass is infinite"),
    ):
        if (wrong & placed).any():
            raise found.refusal(int(np.argmax(wrong & placed)), cause)
    rows, labels = np.flatnonzero(placed), _labels(found.cells["particle"])
    rows = rows[np.lexsort((frame[rows], labels[rows]))]
    repeats = rows[1:][(np.diff(labels[rows]) == 0) & (np.diff(frame[rows]) == 0)]
    if len(repeats):
        row = int(repeats.min())
        raise found.refusal(
            row, f"particle {found.cells['particle'][row]} is in frame {frame[row]:.0f} twice"
        )
    return gathered(last + 1, (labels[rows], frame[rows], positions[rows], masses[rows]))


def _labels(cells: list[str]) -> np.ndarray:
    """Number the particles in the order of their labels: shorter first, so that 9 precedes 10."""
    ranks = {label: rank for rank, label in enumerate(sorted(set(cells), key=lambda cell: (len(cell), cell)))}
    return np.array([ranks[cell] for cell in cells])
