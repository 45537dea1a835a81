"""Named arrays as other programs write them: HDF5, MATLAB and numpy."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from dpfw.config.data import DataConfig
from dpfw.core import limits
from dpfw.core.errors import InputError
from dpfw.io.reading import dataset_from_arrays, fingerprint, read_dataset

RANDOM = np.random.default_rng(0)
MOVIE = RANDOM.integers(0, 200, (6, 7, 9)).astype(np.uint16)
TIME = np.array([10.0, 10.5, 12.0, 15.0])
SAMPLES = RANDOM.normal(size=(4, 5)) + 1j * RANDOM.normal(size=(4, 5))
FREQUENCIES = RANDOM.normal(size=(4, 5, 2))
FOURIER = {"measurements": SAMPLES, "time": TIME, "frequencies": FREQUENCIES}
NAMES = {"dataset": "y", "time": "stamps", "frequencies": "k"}
SHARED = Path(__file__).parents[3] / "shared" / "files"


def read(path, lazy=False, **keys):
    return read_dataset(DataConfig(path=str(path), **keys), lazy)


def write_hdf5(path, arrays, **options):
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file.create_dataset(name, data=values, **options)
    return path


def write_matlab_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            values = np.atleast_2d(values).T
            if np.iscomplexobj(values):
                values = np.rec.fromarrays([values.real, values.imag], names="real,imag")
            file.create_dataset(name, data=values).attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "a.h5": write_hdf5,
    "new.mat": write_matlab_73,
    "old.mat": scipy.io.savemat,
    "a.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
}


@pytest.fixture
def hdf5(tmp_path):
    return lambda arrays, **options: write_hdf5(tmp_path / "mes données.h5", arrays, **options)


@pytest.mark.parametrize("dtype", ["<f4", ">f8", ">i2", "u1", "i8", "f2"])
def test_a_movie_of_any_name_and_type_is_read(hdf5, dtype):
    data = read(hdf5({"run 1/film": MOVIE.astype(dtype), "notes": np.arange(3)}, compression="gzip"))
    assert np.array_equal(data.measurements, MOVIE) and data.measurements.dtype.isnative
    assert data.time.tolist() == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    "frequencies", [FREQUENCIES, FREQUENCIES[0], FREQUENCIES[..., 0], FREQUENCIES[0, :, 0]]
)
def test_fourier_data_is_the_same_from_every_program(tmp_path, name, frequencies):
    WRITERS[name](tmp_path / name, {"y": SAMPLES, "stamps": TIME, "k": frequencies})
    data = read(tmp_path / name, **NAMES)
    assert np.array_equal(data.measurements, SAMPLES) and np.array_equal(data.time, TIME)
    assert np.array_equal(data.frequencies.squeeze(), frequencies)
    assert fingerprint(data) == fingerprint(dataset_from_arrays(SAMPLES, TIME, frequencies))


@pytest.mark.parametrize("name", WRITERS)
def test_a_movie_is_the_same_from_every_program(tmp_path, name):
    WRITERS[name](tmp_path / name, {"first": MOVIE, "last": MOVIE.transpose(1, 2, 0)})
    assert np.array_equal(read(tmp_path / name, dataset="first").measurements, MOVIE)
    assert np.array_equal(read(tmp_path / name, dataset="last", axes="yxt").measurements, MOVIE)
    with pytest.raises(InputError, match=r"first \(6, 7, 9\), last \(7, 9, 6\); choose with data.dataset"):
        read(tmp_path / name)


def test_the_fields_of_a_matlab_struct_are_found(tmp_path):
    scipy.io.savemat(tmp_path / "s.mat", {"scan": {"y": SAMPLES, "t": TIME, "freq": FREQUENCIES}})
    assert fingerprint(read(tmp_path / "s.mat", dataset="scan.y")) == fingerprint(
        dataset_from_arrays(**FOURIER)
    )


@pytest.mark.skipif(not SHARED.exists(), reason="needs files written by MATLAB itself")
def test_files_written_by_matlab():
    assert read(SHARED / "array.mat", dataset="a2x2").measurements.tolist() == [[1, 3], [4, 2]]
    column = read(SHARED / "complex.mat", axes="XT").measurements
    assert column[:, 0].tolist() == [1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]


def test_frequencies_in_other_units_and_orders(hdf5):
    per_millimetre = 2 * np.pi * FREQUENCIES.transpose(2, 1, 0) / 200
    path = hdf5({"y": SAMPLES.T, "stamps": TIME, "k": per_millimetre})
    data = read(path, **NAMES, axes="KT", frequency_axes="AKT", frequency_unit="radians", field_of_view=200)
    assert np.allclose(data.frequencies, FREQUENCIES, rtol=1e-15) and np.array_equal(
        data.measurements, SAMPLES
    )


def test_labelled_axes_are_put_in_order(tmp_path):
    xarray = pytest.importorskip("xarray")
    movie = xarray.DataArray(MOVIE, dims=("time", "y", "x"), coords={"time": 5 + 0.04 * np.r_[0:5, 6]})
    movie.transpose("x", "time", "y").to_dataset(name="film").to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    data = read(tmp_path / "a.nc")
    assert np.array_equal(data.measurements, MOVIE) and data.time.tolist() == [0, 1, 2, 3, 4, 6]
    assert data.calibration == {"frame_interval": pytest.approx(0.04)}


def test_unnamed_arrays_that_may_matter_get_a_notice(hdf5, caplog):
    data = read(hdf5({"y": SAMPLES.real, "k": FREQUENCIES, "weights": np.ones(5)}), dataset="y")
    assert data.weights is None and data.frequencies is None
    assert "data.frequencies" in caplog.text and "data.weights" in caplog.text


def test_frames_of_differing_length_are_padded(hdf5):
    counts = [5, 2, 0, 4]
    ragged = [[frame[:count] for frame, count in zip(a, counts, strict=True)] for a in (SAMPLES, FREQUENCIES)]
    present = np.arange(5) < np.c_[counts]
    padded = {
        "measurements": SAMPLES * present,
        "frequencies": np.where(present[..., None], FREQUENCIES, np.nan),
    }
    for data in (dataset_from_arrays(ragged[0], TIME, ragged[1]), read(hdf5(FOURIER | padded))):
        assert np.array_equal(data.measurements, np.where(present, SAMPLES, np.nan), equal_nan=True)
        assert np.array_equal(data.frequencies, FREQUENCIES * present[..., None])


@pytest.mark.parametrize("weights", [MOVIE / 7, MOVIE[0] / 7])
@pytest.mark.parametrize("lazy", [False, True])
def test_weights_are_cropped_with_the_movie(hdf5, weights, lazy):
    path = hdf5({"film": MOVIE, "w": weights})
    data = read(path, lazy, weights="w", frames=(1, 4), crop={"x": (2, 5)})
    assert np.array_equal(data.weights, np.broadcast_to(weights, MOVIE.shape)[1:4, :, 2:5])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": TIME[::-1]}, "unsorted: time is 15 at frame 0 and 12 at frame 1"),
        ({"time": [0, 1, 1, 2]}, "repeated"),
        ({"time": [0, 1, np.nan, 2]}, "NaN"),
        ({"time": TIME[:3]}, r"\(3,\), but the measurements have 4 frames"),
        ({"frequencies": FREQUENCIES[:, :4]}, r"\(4, 4, 2\), but 4 frames of 5 samples"),
        ({"frequencies": FREQUENCIES * 1j}, "real numbers"),
        ({"frequencies": FREQUENCIES * np.inf}, "infinity"),
        ({"measurements": SAMPLES.real * np.inf}, "infinity"),
        ({"measurements": SAMPLES[:1], "time": TIME[:1]}, "one frame"),
        ({"measurements": np.full((4, 5), b"a")}, "numbers"),
        ({"weights": -np.ones(5)}, "negative"),
        ({"weights": np.zeros(5)}, "every weight"),
        ({"weights": np.ones(6)}, "shaped like"),
    ],
)
def test_bad_arrays_are_refused_from_a_file_and_from_python(hdf5, change, message):
    with pytest.raises(InputError, match=message):
        dataset_from_arrays(**FOURIER | change)
    with pytest.raises(InputError, match=r"mes données\.h5: .*" + message):
        read(hdf5(FOURIER | change), weights="weights" if "weights" in change else None)


@pytest.mark.parametrize("name", [*WRITERS, "a.npy"])
def test_a_truncated_file_is_refused(tmp_path, name):
    path = tmp_path / name
    np.save(path, MOVIE) if name == "a.npy" else WRITERS[name](path, {"film": MOVIE})
    os.truncate(path, path.stat().st_size - 100)
    with pytest.raises(InputError, match="truncated"):
        read(path, lazy=True)


def test_pickles_are_never_loaded(tmp_path):
    objects = np.array([[{}, {}], [{}, {}]])
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", measurements=objects)
    for name, message in (("a.npy", "pickled"), ("a.npz", "not an array of numbers")):
        with pytest.raises(InputError, match=message):
            read(tmp_path / name)


@pytest.mark.parametrize("kind", ["link", "group", "soft", "virtual", "raw"])
def test_other_files_are_read_only_when_asked(tmp_path, kind):
    other = str(write_hdf5(tmp_path / "other.h5", {"g/film": MOVIE}))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        if kind == "link":
            file["g/film"] = h5py.ExternalLink(other, "g/film")
        elif kind == "group":
            file["g"] = h5py.ExternalLink(other, "g")
        elif kind == "soft":
            file["far"], file["g/film"] = h5py.ExternalLink(other, "g"), h5py.SoftLink("/far/film")
        elif kind == "virtual":
            layout = h5py.VirtualLayout(MOVIE.shape, MOVIE.dtype)
            layout[:] = h5py.VirtualSource(other, "g/film", MOVIE.shape)
            file.create_virtual_dataset("g/film", layout)
        else:
            file.create_dataset("g/film", data=MOVIE, external=str(tmp_path / "raw"))
    for name in (None, "g/film"):
        with pytest.raises(InputError, match=r"data\.follow_links"):
            read(tmp_path / "a.h5", dataset=name)
    assert np.array_equal(read(tmp_path / "a.h5", dataset="g/film", follow_links=True).measurements, MOVIE)


def test_a_movie_too_large_to_load_can_be_read_lazily(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("long", (100_000, 512, 512), "u2", chunks=(1, 64, 64))[-1, :7, :9] = MOVIE[0]
        file.create_dataset("absurd", (10**6, 10**4, 10**4), "u2", chunks=(1, 64, 64))
    assert np.array_equal(read(tmp_path / "a.h5", True, dataset="long").measurements[-1, :7, :9], MOVIE[0])
    with pytest.raises(InputError, match=f"26,214,400,000 .* {limits.LOADED_SAMPLES:,}; change data.frames"):
        read(tmp_path / "a.h5", dataset="long")
    with pytest.raises(InputError, match=r"1\.0e\+14 samples .* change data\.frames"):
        read(tmp_path / "a.h5", True, dataset="absurd")


@pytest.mark.parametrize("name", ["measurements", "time", "frequencies", "weights"])
def test_the_fingerprint_notices_one_changed_value(name):
    arrays = FOURIER | {"weights": np.ones((4, 5))}
    changed = arrays[name].copy()
    changed.flat[-1] += 1e-9
    assert fingerprint(dataset_from_arrays(**arrays | {name: changed})) != fingerprint(
        dataset_from_arrays(**arrays)
    )
