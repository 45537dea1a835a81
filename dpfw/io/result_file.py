"""dpfw's result file."""

import math
import os
from pathlib import Path

import h5py
import numpy as np

from dpfw.config.data import STREAM
from dpfw.config.parsing import dump_config, parse_config
from dpfw.config.schema import Config
from dpfw.config.versions import format_version, unused_keys
from dpfw.core.dataset import Dataset
from dpfw.core.errors import InputError
from dpfw.core.history import History
from dpfw.core.tracks import Tracks
from dpfw.io import data_file, hdf5
from dpfw.io.curve_arrays import read_curves, write_curves
from dpfw.io.reading import as_it_was_read, fingerprint, read_dataset
from dpfw.io.record import Record
from dpfw.io.sources import Source, open_source
from dpfw.io.track_arrays import read_tracks, write_tracks

EMBEDDED_BYTES = 32 * 2**20
UNFINISHED = ("running", "interrupted", "terminated")  # the stop reasons that no setting asked for
_HISTORY = ("energy", "seconds", "curves")


def save(result: Record, path: str | Path) -> None:
    """Write a result file, atomically; "-" is standard output."""
    with hdf5.created(path, hdf5.RESULT, format_version(result.config)) as file:
        file.attrs.update(
            energy=float(result.energy),
            stop_reason=result.stop_reason,
            config=dump_config(result.config, unused_keys(result.config)),
            windowed=int(result.windowed),
        )
        if result.problem_mark:
            file.attrs["problem_mark"] = np.array(result.problem_mark)
        data_file.write_calibration(file, result.calibration)
        time, axis = hdf5.scale(file, "time", result.time), hdf5.axis_scale(file, result.curves.dim)
        write_curves(file, result.curves, time, axis)
        if result.tracks is not None:
            write_tracks(file.create_group("tracks"), Tracks.of(result.tracks), time, axis)
        history = file.create_group("history")
        iteration = hdf5.scale(history, "iteration", len(result.history.energy))
        for name in _HISTORY:
            hdf5.add(history, name, [iteration], data=getattr(result.history, name))
        figures = {name: float(value) for name, value in result.figures.items() if value is not None}
        file.create_group("figures").attrs.update(figures)
        _write_data(file, result, Path(path))


def _write_data(file: h5py.File, result: Record, path: Path) -> None:
    """Embed the data if it is modest or has no file. Otherwise say where it is."""
    data = result.data
    file.attrs["data_fingerprint"] = result.data_fingerprint or (fingerprint(data) if data else "")
    if data is not None and (data.path is None or _bytes(data) <= EMBEDDED_BYTES):
        data_file.write_group(file.create_group("data"), data)
    elif source := (data.path if data else result.config.data.path):
        file.attrs["data_path"] = hdf5.storable(str(source))
        if str(path) != STREAM and Path(source).drive == path.absolute().drive:
            file.attrs["data_relative_path"] = hdf5.storable(os.path.relpath(source, path.absolute().parent))


def _bytes(data: Dataset) -> int:
    arrays = (data.measurements, data.frequencies, data.weights)
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays if array is not None)


def read(path: str | Path) -> Record:
    """Read a result file; "-" is standard input."""
    source = open_source(path)
    with hdf5.opened(source) as file:
        kind = hdf5.format_name(file)
        if kind != hdf5.RESULT:
            raise InputError(f"is {'a data file, ' if kind == hdf5.DATA else ''}not a dpfw result")
        for name in ("energy", "stop_reason", "config"):
            if name not in file.attrs:
                raise InputError(f"has no attribute {name}")
        time = hdf5.array(file, "time").astype(np.float64)
        tracks, data, figures = (hdf5.member(file, name) for name in ("tracks", "data", "figures"))
        return Record(
            time=time,
            energy=float(hdf5.attribute(file, "energy")),
            stop_reason=str(hdf5.attribute(file, "stop_reason")),
            history=History(*(hdf5.array(file, f"history/{name}") for name in _HISTORY)),
            curves=read_curves(file, len(time)),
            config=_config(file, source),
            figures={} if figures is None else {name: float(value) for name, value in figures.attrs.items()},
            tracks=None if tracks is None else read_tracks(tracks, len(time)),
            data=None if data is None else data_file.read_group(data),
            data_fingerprint=hdf5.attribute(file, "data_fingerprint", ""),
            calibration=data_file.read_calibration(file),
            windowed=bool(hdf5.attribute(file, "windowed", 0)),
            problem_mark=tuple(map(float, file.attrs.get("problem_mark", ()))),
        )


def read_config(path: Path) -> Config:
    """Read only a result's config."""
    with hdf5.opened(path) as file:
        return _config(file, path)


def _config(file: h5py.File, source: Source) -> Config:
    """Return the stored config, pointing at the data even if both files have moved together."""
    config = parse_config(hdf5.attribute(file, "config"), "its config")
    known = hdf5.attribute(file, "data_path", config.data.path)
    if "data" in file or not known:
        return config
    places = [Path(known)]
    if isinstance(source, Path):
        nearby = (hdf5.attribute(file, "data_relative_path", known), Path(known).name)
        places += [source.absolute().parent / name for name in nearby]
    return config.filled("data", path=str(next((place for place in places if place.exists()), known)))


def data_of(result: Record, lazy: bool = False) -> Dataset:
    """Return a result's data: its own copy, or else the file that it was made from, if unchanged."""
    if result.data is not None:
        return result.data
    path = result.config.data.path
    if not path or path == STREAM:
        raise InputError("the result holds no data, and names no data file")
    if not Path(path).exists():
        raise InputError(f"the result's data file {path} is missing; put it there, or beside the result")
    data = as_it_was_read(read_dataset(result.config.data, lazy), result.time, result.data_fingerprint)
    if result.data_fingerprint and fingerprint(data) != result.data_fingerprint:
        raise InputError(f"{path} has changed since the result was made from it")
    return data
