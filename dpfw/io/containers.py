"""Files that hold named arrays: HDF5, MATLAB's two formats, .npz and .npy."""

import math
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from dpfw.core import limits
from dpfw.core.errors import InputError
from dpfw.io import hdf5
from dpfw.io.sources import Source
from dpfw.io.stored import Box, Stored, blocks

_COMPLEX_FIELDS = ({"real", "imag"}, {"r", "i"}, {"re", "im"}, {"real", "imaginary"})
_MATLAB_NUMBERS = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_READ_WHOLE = "a format that is read whole (HDF5, TIFF and .npy are not)"
_AXIS_LETTERS = {"time": "T", "frame": "T", "channel": "C", "sample": "K"} | {c: c.upper() for c in "tczyx"}


@dataclass
class Container:
    """The numeric arrays of one file, and for any other name the reason that it cannot be read."""

    arrays: dict[str, Stored] = field(default_factory=dict)
    unusable: dict[str, str] = field(default_factory=dict)
    native: bool = False  # written by dpfw


def list_hdf5(source: Source, file: h5py.File, named: list[str], follow_links: bool) -> Container:
    """List a file's datasets, and those `named` in the config, which may lie behind links."""
    found = Container(native=hdf5.format_name(file) == hdf5.DATA)
    names: list[bytes] = []
    file.id.links.visit(names.append)
    for name in dict.fromkeys([*(name.decode(errors="replace") for name in names), *named]):
        if name.startswith("#"):  # MATLAB's own bookkeeping
            continue
        try:
            node = hdf5.member(file, name, follow_links)
        except InputError as error:
            found.unusable[name] = str(error)
            continue
        if isinstance(node, h5py.Dataset):
            _add_dataset(found, source, name, node)
    return found


def _add_dataset(found: Container, source: Source, name: str, node: h5py.Dataset) -> None:
    matlab_class = hdf5.attribute(node, "MATLAB_class")
    parts = {part.lower() for part in node.dtype.names or ()}
    dtype = np.dtype(complex) if parts in _COMPLEX_FIELDS else node.dtype
    numeric = dtype.kind in "biufc" and matlab_class in (None, *_MATLAB_NUMBERS)
    if not numeric or not node.shape or "MATLAB_empty" in node.attrs:
        found.unusable[name] = f"{name} is not an array of numbers"
        return
    matlab = matlab_class is not None or _has_matlab_header(source)
    shape = node.shape[::-1] if matlab else node.shape
    fills = _fill_values(node)
    dtype = np.promote_types(dtype, np.float32) if len(fills) else dtype
    read = partial(_read_hdf5, source, name, matlab, fills)
    labels = "" if matlab or found.native else _axis_labels(node)
    found.arrays[name] = Stored(source, name, shape, dtype, read, labels, matlab=matlab)


def _fill_values(node: h5py.Dataset) -> np.ndarray:
    """Return netCDF's marks for missing samples; none for whole numbers that hold no mark."""
    marks = [np.ravel(node.attrs[key]) for key in ("_FillValue", "missing_value") if key in node.attrs]
    fills = np.array([mark for each in marks if each.dtype.kind in "iuf" for mark in each if mark == mark])
    if not len(fills) or node.dtype.kind not in "iuf":
        return fills[:0]
    fills = fills.astype(node.dtype)
    return (
        fills
        if node.dtype.kind == "f" or any(np.isin(block, fills).any() for block in blocks(node))
        else fills[:0]
    )


def _has_matlab_header(source: Source) -> bool:
    if not isinstance(source, Path):
        return source.getbuffer()[:6] == b"MATLAB"
    with source.open("rb") as stream:
        return stream.read(6) == b"MATLAB"


def _axis_labels(node: h5py.Dataset) -> str:
    """Return the axes' letters, if labels or dimension scales name them all."""
    try:
        names = [axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "") for axis in node.dims]
    except (RuntimeError, OSError, KeyError, AttributeError):  # scales that were deleted
        return ""
    letters = "".join(_AXIS_LETTERS.get(name.lower(), "Q") for name in names)
    return letters if "T" in letters and "Q" not in letters else ""


def _read_hdf5(source: Source, name: str, reverse: bool, fills: np.ndarray, box: Box) -> np.ndarray:
    with hdf5.opened(source) as file:
        values = file[name][box[::-1]].T if reverse else file[name][box]
    if values.dtype.names:
        imaginary, real = sorted(values.dtype.names, key=str.lower)
        joined = values[real].astype(complex)
        joined.imag = values[imaginary]
        return joined
    return np.where(np.isin(values, fills), np.float32(np.nan), values) if len(fills) else values


def list_npy(path: Path) -> Container:
    with path.open("rb") as stream:
        shape, dtype = _npy_header(stream)
        if dtype.hasobject:
            raise InputError("holds pickled Python objects, which dpfw never loads")
        if path.stat().st_size < stream.tell() + math.prod(shape) * dtype.itemsize:
            raise InputError(f"is truncated: too short for its shape {shape}")
    return Container({"measurements": Stored(path, "the array", shape, dtype, partial(_read_npy, path))})


def _npy_header(stream: Any) -> tuple[tuple[int, ...], np.dtype]:
    old = np.lib.format.read_magic(stream) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    return shape, dtype


def _read_npy(path: Path, box: Box) -> np.ndarray:
    return np.array(np.load(path, mmap_mode="r")[box])


def list_npz(path: Path) -> Container:
    found = Container()
    with zipfile.ZipFile(path) as archive:
        for entry in archive.namelist():
            if not entry.endswith(".npy"):
                continue
            name = entry.removesuffix(".npy")
            with archive.open(entry) as stream:
                shape, dtype = _npy_header(stream)
            if dtype.kind in "biufc" and shape:
                read = _Whole(partial(_load_npz, path, name), shape, dtype)
                found.arrays[name] = Stored(path, name, shape, dtype, read)
            else:
                found.unusable[name] = f"{name} is not an array of numbers"
    return found


def _load_npz(path: Path, name: str) -> np.ndarray:
    with np.load(path, allow_pickle=False) as archive:
        return archive[name]


class _Whole:
    """Read from a format that cannot be sliced: load the array on first use, and keep it."""

    def __init__(self, load: Callable[[], np.ndarray], shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.load, self.shape, self.dtype = load, shape, dtype
        self.values: np.ndarray | None = None

    def __call__(self, box: Box) -> np.ndarray:
        if self.values is None:
            limits.require_loadable(math.prod(self.shape), self.dtype.itemsize, _READ_WHOLE)
            self.values = self.load()
        return self.values[box]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"values": None}


def list_mat(path: Path) -> Container:
    """List a MATLAB file older than v7.3, with the fields of its structs as `struct/field`."""
    from scipy.io import loadmat, whosmat

    try:
        sizes = [math.prod(shape) for _, shape, _ in whosmat(path, appendmat=False)]
    except TypeError:  # an object, such as a string, has no shape. Loading passes over it
        sizes = [path.stat().st_size // 8]
    limits.require_loadable(sum(sizes), np.dtype(float).itemsize, _READ_WHOLE)
    found = Container()
    pending = [item for item in loadmat(path, appendmat=False).items() if not item[0].startswith("__")]
    for name, values in pending:
        if isinstance(values, np.ndarray) and values.dtype.names and values.size == 1:
            pending.extend((f"{name}/{part}", values[part].item()) for part in values.dtype.names)
        elif isinstance(values, np.ndarray) and values.dtype.kind in "biufc" and values.size:
            found.arrays[name] = replace(Stored.of(values, name, path), matlab=True)
        else:
            found.unusable[name] = f"{name} is not an array of numbers"
    return found
