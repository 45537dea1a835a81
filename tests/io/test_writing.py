"""Data and result files, and how any output is written."""

import errno
import io
import shutil
import sys
import tracemalloc
from dataclasses import replace

import h5py
import numpy as np
import pytest
import xarray

from dpfw.config.parsing import config_from_mapping
from dpfw.core.curves import Curves
from dpfw.core.errors import InputError
from dpfw.core.history import History
from dpfw.io import data_file, result_file
from dpfw.io.atomic import check_output, replacing
from dpfw.io.reading import dataset_from_arrays, fingerprint, read_dataset
from dpfw.io.result_file import data_of
from dpfw.pipeline.result import Result, load

FRAMES = 70
RANDOM = np.random.default_rng(1)
MASSES = np.array([[1.0] * FRAMES, [0] * 30 + [2, 0, 3, 4] + [0] * 36])
CURVES = Curves.from_dense(RANDOM.uniform(size=(2, FRAMES, 2)), MASSES)
MOVIE = replace(dataset_from_arrays(RANDOM.integers(0, 9, (FRAMES, 4, 5))), truth=CURVES)
FOURIER = dataset_from_arrays(np.ones((FRAMES, 3)), None, np.ones((FRAMES, 3, 2)), np.ones(3))


def result_of(data, curves=CURVES, **fields):
    config = config_from_mapping({"data": {"path": data.path}})
    history = History().extended(2.0, 0.0, 0).extended(1.5, 0.1, 2)
    fields = {"data": data, "data_fingerprint": fingerprint(data)} | fields
    return Result(data.time, 1.5, "converged", history, curves, config, **fields)


@pytest.mark.parametrize("data", [MOVIE, FOURIER])
@pytest.mark.parametrize("curves", [CURVES, Curves.empty(FRAMES, 2)])
def test_xarray_names_every_dimension(tmp_path, data, curves):
    result_of(data, curves, tracks=curves).save(tmp_path / "result.h5")
    data_file.save(data, tmp_path / "data.h5")
    names = {}
    for file in ("result", "data"):
        with xarray.open_datatree(tmp_path / f"{file}.h5", engine="h5netcdf") as tree:
            for node in tree.subtree:
                names |= {f"{file}{node.path.rstrip('/')}/{k}": v.dims for k, v in node.data_vars.items()}
            if file == "result":
                assert np.array_equal(tree["masses"], curves.dense_masses())
    assert names["result/positions"] == ("curve", "time", "axis")
    assert names["result/tracks/masses"] == ("particle", "time")
    assert names["result/history/energy"] == ("iteration",)
    assert names["data/measurements"] == (("time", "y", "x") if data is MOVIE else ("time", "sample"))
    assert not any("phony" in name for dims in names.values() for name in dims)


def test_plain_h5py_sees_dense_arrays(tmp_path):
    result_of(FOURIER).save(tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5") as file:
        assert (file.attrs["format"], file.attrs["format_version"]) == ("dpfw-result", 1)
        assert (file.attrs["energy"], file.attrs["stop_reason"]) == (1.5, "converged")
        assert np.array_equal(file["masses"], MASSES) and np.isnan(file["positions"][1, :30]).all()
        assert np.array_equal(file["positions"][:][MASSES > 0], CURVES.dense_positions()[MASSES > 0])


def test_unreached_frames_take_neither_space_nor_memory(tmp_path):
    count, frames, length = 1000, 20_000, 20
    first = RANDOM.integers(0, frames - length, count)
    offsets = np.arange(count + 1) * length
    curves = Curves(frames, first, offsets, RANDOM.uniform(size=(offsets[-1], 2)), np.ones(offsets[-1]))
    result = result_of(dataset_from_arrays(np.zeros((frames, 1))), curves)
    tracemalloc.start()
    result.save(tmp_path / "r.h5")
    back = load(tmp_path / "r.h5").curves
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    dense_bytes = count * frames * 3 * 8
    assert (tmp_path / "r.h5").stat().st_size < dense_bytes / 200 and peak < dense_bytes / 20
    assert np.array_equal(back.first, first) and np.array_equal(back.positions, curves.positions)


def test_a_result_repacked_by_another_program_still_loads(tmp_path):
    result_of(FOURIER).save(tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5", "r+") as file:
        for name, values in (("positions", CURVES.dense_positions()), ("masses", MASSES)):
            del file[name]
            file.create_dataset(name, data=values, compression="gzip")
    assert np.array_equal(load(tmp_path / "r.h5").positions, CURVES.dense_positions(), equal_nan=True)


def test_files_pass_through_pipes_with_their_data_and_truth(monkeypatch, capsysbinary):
    def pipe():
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(capsysbinary.readouterr().out)))

    monkeypatch.setattr(result_file, "EMBEDDED_BYTES", 0)
    data_file.save(MOVIE, "-")
    pipe()
    result_of(read_dataset(config_from_mapping({"data": "-"}).data, lazy=True)).save("-")
    pipe()
    data = data_of(load("-"))
    assert fingerprint(data) == fingerprint(MOVIE) and np.array_equal(data.truth.dense_masses(), MASSES)
    pipe()
    with pytest.raises(InputError, match="piped input: is empty"):
        load("-")


@pytest.mark.parametrize("embedded", [True, False])
def test_a_moved_result_finds_its_data_or_says_why_not(tmp_path, monkeypatch, embedded):
    if not embedded:
        monkeypatch.setattr(result_file, "EMBEDDED_BYTES", 0)
    (tmp_path / "old" / "raw").mkdir(parents=True)
    data_file.save(MOVIE, tmp_path / "old/raw/d.h5")
    data = read_dataset(config_from_mapping({"data": tmp_path / "old/raw/d.h5"}).data)
    result_of(data).save(tmp_path / "old/r.h5")
    shutil.move(tmp_path / "old", tmp_path / "new")
    load(tmp_path / "new/r.h5").save(tmp_path / "again.h5")
    result = load(tmp_path / "again.h5")
    assert (result.data is not None) == embedded and fingerprint(data_of(result)) == fingerprint(MOVIE)
    if not embedded:
        data_file.save(replace(MOVIE, measurements=MOVIE.measurements + 1), tmp_path / "new/raw/d.h5")
        with pytest.raises(InputError, match="has changed"):
            data_of(result)
        (tmp_path / "new/raw/d.h5").unlink()
        with pytest.raises(InputError, match="is missing"):
            data_of(result)


def test_the_wrong_kind_or_a_newer_format_is_refused(tmp_path):
    data, result = tmp_path / "d.h5", tmp_path / "r.h5"
    data_file.save(MOVIE, data)
    result_of(MOVIE).save(result)

    def read(path):
        return read_dataset(config_from_mapping({"data": path}).data)

    for reader, own, other, message in (
        (load, result, data, "a data file"),
        (read, data, result, "a dpfw result"),
    ):
        with pytest.raises(InputError, match=message):
            reader(other)
        with h5py.File(shutil.copy(own, tmp_path / "newer.h5"), "r+") as file:
            file.attrs["format_version"] = 99
        with pytest.raises(InputError, match=r"version 99, newer .* upgrade dpfw"):
            reader(tmp_path / "newer.h5")


def test_an_output_that_cannot_be_written_is_refused_beforehand(tmp_path):
    (tmp_path / "locked").mkdir(mode=0o555)
    (tmp_path / "in.h5").touch()
    (tmp_path / "kept.h5").touch(0o444)
    (tmp_path / "link.h5").symlink_to(tmp_path / "in.h5")
    causes = {"absent/r.h5": "does not exist", "locked/r.h5": "read-only", "kept.h5": "read-only"}
    causes |= {
        "locked": "is a folder",
        "in.h5": "also an input",
        "link.h5": "also an input",
        "n" * 300: "long",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            check_output(tmp_path / name, [None, tmp_path / "in.h5"])
    check_output(tmp_path / "résultat 1.h5", [tmp_path / "in.h5"])


@pytest.mark.parametrize(
    ("call", "code"), [("os.fsync", errno.ENOSPC), ("pathlib.Path.replace", errno.EACCES)]
)
def test_a_full_disk_or_a_locked_file_leaves_the_old_one_whole(tmp_path, monkeypatch, call, code):
    def fail(*_):
        raise OSError(code, "refused")

    path = tmp_path / "r.h5"
    result_of(MOVIE).save(path)
    old = path.read_bytes()
    monkeypatch.setattr(call, fail)
    with pytest.raises(OSError, match=r"cannot write .*r\.h5"):
        result_of(FOURIER).save(path)
    assert path.read_bytes() == old and list(tmp_path.iterdir()) == [path]


def test_a_program_that_holds_the_output_open_keeps_the_old_file(tmp_path):
    result_of(MOVIE).save(tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5", "r+") as held:
        result_of(FOURIER).save(tmp_path / "r.h5")
        assert np.array_equal(held["data/measurements"], MOVIE.measurements)
    assert fingerprint(load(tmp_path / "r.h5").data) == fingerprint(FOURIER)


def test_a_link_is_written_through_and_keeps_its_permissions(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to(tmp_path / "real")
    with replacing(tmp_path / "link") as temporary:
        temporary.write_text("new")
    assert (tmp_path / "real").read_text() == "new" and (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600
