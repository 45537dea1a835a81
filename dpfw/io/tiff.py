"""TIFF stacks and folders of frames, read one plane at a time."""

import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from dpfw.core.errors import InputError, notices
from dpfw.io.sources import reading
from dpfw.io.stored import Box, Stored
from dpfw.io.tiff_calibration import calibration_of

_SUFFIXES = {".tif", ".tiff", ".btf"}
_MOST_LISTED = 6


@dataclass(frozen=True)
class _Planes:
    """Reads a box from pages. Each page holds the array's last `plane_ndim` axes.

    Attributes:
        files: the files that hold pages.
        pages: (..., 2) over the leading axes: an index into `files`, and the page's offset in it.
    """

    files: list[Path]
    pages: np.ndarray
    plane_shape: tuple[int, ...]
    dtype: np.dtype

    def __call__(self, box: Box) -> np.ndarray:
        leading = self.pages.ndim - 1
        wanted = self.pages[box[:leading]]
        values = np.empty([part.stop - part.start for part in box], self.dtype)
        planes = iter(values.reshape(-1, *values.shape[leading:]))
        for index, rows in groupby(wanted.reshape(-1, 2).tolist(), key=lambda row: row[0]):
            with _opened(self.files[index], plain=True) as file:
                for _, offset in rows:
                    file.filehandle.seek(offset)
                    page = tifffile.TiffPage(file, index=0)
                    _check_complete(page, file)
                    next(planes)[...] = page.asarray(maxworkers=1).reshape(self.plane_shape)[box[leading:]]
        return values


@dataclass(frozen=True)
class _Contiguous:
    """Reads a box from uncompressed planes that lie end to end, as in ImageJ's files past 4 GB."""

    path: Path
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __call__(self, box: Box) -> np.ndarray:
        return np.array(np.memmap(self.path, self.dtype, "r", self.offset, self.shape)[box])


@dataclass(frozen=True)
class _Frames:
    """Reads a box from one TIFF file per frame."""

    files: list[Path]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __call__(self, box: Box) -> np.ndarray:
        values = np.empty([part.stop - part.start for part in box], self.dtype)
        for frame, path in zip(values, self.files[box[0]], strict=True):
            with reading(path):
                stored = _one_frame(path)
                if (stored.shape, stored.dtype) != (self.shape, self.dtype):
                    first = f"{self.files[0].name} is {self.shape} {self.dtype}"
                    raise InputError(f"is {stored.shape} {stored.dtype}, but {first}")
                frame[...] = stored.read(box[1:])
        return values


@contextmanager
def _opened(path: Path, plain: bool = False, **flags: Any) -> Iterator[tifffile.TiffFile]:
    """Open a file, and refuse it where tifffile would log that pages are lost and carry on."""
    thread, complaints = threading.get_ident(), []

    def intercept(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            complaints.append(record.getMessage())
        return record.thread != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(intercept)
    options: dict[str, Any] = flags | ({"is_ome": False} if plain else {})
    try:
        with tifffile.TiffFile(path, **options) as file:
            yield file
    finally:
        logger.removeFilter(intercept)
    for complaint in complaints:
        if re.search(r"invalid page offset|corrupted|is missing|invalid offset|circular", complaint):
            raise InputError(f"is truncated or damaged ({re.sub(r'^<.*?> ', '', complaint)})")


def _check_complete(page: Any, file: tifffile.TiffFile) -> None:
    ends = [offset + count for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True)]
    if not ends or max(ends) > file.filehandle.size or not all(page.databytecounts):
        raise InputError("is truncated: the pixels of a page are missing")


def open_tiff(path: Path, position: int | None) -> tuple[Stored, bool]:
    """Return a file's image, and whether `position` chose it from among several."""
    with _opened(path) as file:
        series = [one for one in file.series if not one.keyframe.is_reduced] or file.series
        if not series:
            raise InputError("is truncated: it holds no image")
        appended = not (file.is_ome or file.is_micromanager) and position is None
        if len(series) > 1 and appended and _alike(series):
            notices.warning(f"{path}: its {len(series)} separately written images are read as time")
            return _joined(path, file, series), False
        if len(series) > 1:
            if position is None or position >= len(series):
                listing = ", ".join(f"{one.axes} {one.shape}" for one in series[:_MOST_LISTED])
                raise InputError(
                    f"holds {len(series)} stage positions or series, with the axes {listing}; "
                    f"choose one with data.position, from 0 to {len(series) - 1}"
                )
            return _stored(path, file, series[position]), True
        if not _has_unlisted_pages(file, series[0]):
            stored = _stored(path, file, series[0])
            # Handed a plain stack of 3 or 4 frames, tifffile writes them as the colours of one.
            plain = file.shaped_metadata and "axes" not in file.shaped_metadata[0]
            return replace(stored, labels="IYX") if plain and stored.labels == "SYX" else stored, False
    # The metadata was written with the first page, and knows nothing of those appended later.
    with _opened(path, is_imagej=False, is_ome=False, is_shaped=False) as file:
        if len(file.series) > 1:
            raise InputError("its pages disagree with its metadata and with each other in shape")
        notices.warning(
            f"{path}: has more pages than its metadata lists; all {len(file.pages)} are read as time"
        )
        return _stored(path, file, file.series[0]), False


def _alike(series: list[Any]) -> bool:
    return len({(one.shape, one.dtype, one.axes) for one in series}) == 1 or (
        len({(one.keyframe.shape, one.dtype) for one in series}) == 1
        and all(one.ndim <= one.keyframe.ndim + 1 and "Z" not in one.axes for one in series)
    )


def _has_unlisted_pages(file: tifffile.TiffFile, series: Any) -> bool:
    listed = series.size // max(1, series.keyframe.size)
    described = series.kind in ("imagej", "ome", "shaped")
    return described and len(file.pages) > listed and not file.pages[listed].keyframe.is_reduced


def _joined(path: Path, file: tifffile.TiffFile, series: list[Any]) -> Stored:
    """Stack images that were appended one at a time, or blocks of frames of differing lengths."""
    first = series[0]
    pages = [page for one in series for page in one]
    if len({one.shape for one in series}) > 1 or first.axes.startswith("T"):
        shape, labels = (len(pages), *first.keyframe.shape), "T" + first.keyframe.axes
    else:
        shape, labels = (len(series), *first.shape), "T" + first.axes
        if labels.startswith(("TQ", "TI")):  # blocks of frames, or one stack in z for each frame?
            labels = "TE" + labels[2:]
    read = _planes(path, pages, shape, first)
    return Stored(path, "the image", shape, read.dtype, read, labels, calibration_of(file, path))


def _stored(path: Path, file: tifffile.TiffFile, series: Any, calibrated: bool = True) -> Stored:
    shape, dtype = tuple(series.shape), np.dtype(series.dtype)
    read: _Contiguous | _Planes
    if series.dataoffset is not None and series.keyframe.is_memmappable and not series.is_multifile:
        if series.dataoffset + series.nbytes > file.filehandle.size:
            raise InputError(f"is truncated: too short for its shape {shape}")
        read = _Contiguous(path, series.dataoffset, shape, dtype.newbyteorder(file.byteorder))
    else:
        read = _planes(path, list(series), shape, series)
    calibration = calibration_of(file, path) if calibrated else {}
    return Stored(path, "the image", shape, dtype, read, series.axes, calibration)


def _planes(path: Path, pages: list[Any], shape: tuple[int, ...], series: Any) -> _Planes:
    size = series.keyframe.size
    if any(page is None for page in pages) or len(pages) * size != math.prod(shape):
        raise InputError(f"is truncated, or a file of its set is absent: pages are missing from {shape}")
    _check_complete(pages[-1], pages[-1].parent)
    files: dict[str, int] = {}
    table = [(files.setdefault(page.parent.filehandle.path, len(files)), page.offset) for page in pages]
    if len({Path(name).parent for name in files}) > 1:
        raise InputError("refers to files outside its own folder")
    leading = next(count for count in range(len(shape) + 1) if math.prod(shape[count:]) <= size)
    if math.prod(shape[leading:]) != size:
        raise InputError(f"its pages {series.keyframe.shape} do not divide its shape {shape}")
    located = np.array(table).reshape(*shape[:leading], 2)
    return _Planes([Path(name) for name in files], located, shape[leading:], np.dtype(series.dtype))


def _one_frame(path: Path, calibrated: bool = False) -> Stored:
    # Each file stands alone, even if OME metadata ties it to the others.
    with _opened(path, plain=True) as file:
        if len(file.series) != 1:
            raise InputError(f"holds {len(file.series)} images, but each file of a folder is one frame")
        return _stored(path, file, file.series[0], calibrated)


def open_folder(folder: Path) -> Stored:
    """Return the TIFF files of a folder as frames, in the order of the numbers in their names."""
    files = [path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES and path.name[0] != "."]
    if not files:
        raise InputError("is a folder with no TIFF frames in it")
    files = _in_order(files)
    with reading(files[0]):
        first = _one_frame(files[0], calibrated=True)
    if "T" in first.labels:
        raise InputError(f"{files[0].name} is a movie and not one frame; name one file, or sweep over them")
    shape, read = (len(files), *first.shape), _Frames(files, first.shape, first.dtype)
    labels = "T" + first.labels.replace("I", "Q")
    return Stored(folder, "the folder", shape, first.dtype, read, labels, first.calibration)


def _in_order(files: list[Path]) -> list[Path]:
    """Sort by the one number that changes. Two would interleave channels or positions with time."""
    parts = {path: re.split(r"([0-9]+)", path.stem.lower()) for path in files}
    files = sorted(files, key=lambda path: ([int(number) for number in parts[path][1::2]], path.name))
    numbers = [[int(number) for number in parts[path][1::2]] for path in files]
    stray = next((path for path in files if parts[path][::2] != parts[files[-1]][::2]), None)
    if stray is not None:
        raise InputError(
            f"{stray.name} and {files[-1].name} are not of one numbered series; keep one per folder"
        )
    changing = [column for column in zip(*numbers, strict=True) if len(set(column)) > 1]
    counter = next((column for column in changing if len(set(column)) == len(files)), None)
    if counter is None and len(files) > 1:
        raise InputError(
            f"no number in the names ({files[0].name}, {files[1].name}, ...) counts the frames; "
            "keep one channel, slice and position per folder"
        )
    steps = np.diff(np.array(counter or [], dtype=object))
    if len(changing) == 1 and len(set(steps)) > 1:
        after = files[int(np.argmax(steps))].name
        notices.warning(f"{files[0].parent}: the numbers skip after {after}; frames are taken as consecutive")
    return files
