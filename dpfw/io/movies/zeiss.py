"""Zeiss's CZI, through the package czifile."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import czifile
import numpy as np

from dpfw.config.data import DataConfig
from dpfw.core.errors import InputError, notices
from dpfw.io.calibration import SIZES, calibration_from
from dpfw.io.movies.series import chosen
from dpfw.io.stored import PlaneReader, Stored

_ZSTD, _ZSTD_WITH_HEADER = 5, 6


def open_movie(path: Path, config: DataConfig) -> Stored:
    with czifile.CziFile(path) as file:
        blocks = [
            (entry, dict(zip(entry.axes, entry.start, strict=True))) for entry in file.subblock_directory
        ]
        # The smaller copies of a pyramid are left out. Each scene or tile is a series.
        series: dict[tuple[int, int], list[tuple[Any, dict[str, int]]]] = {}
        for entry, start in blocks:
            if entry.stored_shape == entry.shape:
                series.setdefault((start.get("S", 0), entry.mosaic_index or 0), []).append((entry, start))
        names = sorted(series)
        blocks = series[names[chosen([f"of scene {scene}, tile {tile}" for scene, tile in names], config)]]
        first, metadata = blocks[0][0], ElementTree.fromstring(file.metadata() or "<none/>")
        sizes = dict(zip(first.axes, first.shape, strict=True))
        plane = {axis: size for axis, size in sizes.items() if size > 1}
        values = {
            axis: sorted({start[axis] for _, start in blocks})
            for axis in sizes
            if axis not in (*plane, *"YX0")
        }
        values = {axis: each for axis, each in values.items() if len(each) > 1}
        if any(entry.shape != first.shape or entry.dtype != first.dtype for entry, _ in blocks):
            raise InputError("its planes differ in size or type; export one channel as OME-TIFF")
        offsets = _offsets(path, blocks, values)
        attached = file.attachments() if file.header.attachment_directory_position else []
        stamps = [each.data() for each in attached if each.attachment_entry.name == "TimeStamps"]
    stated = {
        name: (round(1e6 * float(text), 12), "µm")
        for name, axis in zip(SIZES, "XYZ", strict=True)
        if (text := metadata.findtext(f".//Scaling//Distance[@Id='{axis}']/Value")) and float(text)
    }
    if interval := metadata.findtext(".//Dimensions/T//Interval/Increment"):
        stated |= {"frame_interval": (float(interval), "s")} if float(interval) else {}
    shape, dtype = tuple(plane.values()), np.dtype(first.dtype).base
    labels = "".join(axis if axis in "TCZYX" else "S" if axis == "0" else "Q" for axis in (*values, *plane))
    frames = (*offsets.shape, *shape)[labels.index("T")] if "T" in labels else 0
    return Stored(
        path,
        "the image",
        (*offsets.shape, *shape),
        dtype,
        PlaneReader(partial(_opened, path, offsets, shape), len(shape), dtype),
        labels,
        calibration_from(stated, path),
        picked=True,
        channels=tuple(each.get("Name", "") for each in metadata.findall(".//Dimensions/Channels/Channel")),
        times=partial(np.array, stamps[0][:frames]) if stamps and 1 < frames <= len(stamps[0]) else None,
    )


def _offsets(
    path: Path, blocks: list[tuple[Any, dict[str, int]]], values: dict[str, list[int]]
) -> np.ndarray:
    """Return where in the file each plane is, along the axes that take these values."""
    offsets = np.full([len(each) for each in values.values()], -1)
    ranks = {axis: {value: rank for rank, value in enumerate(each)} for axis, each in values.items()}
    for entry, start in blocks:
        offsets[tuple(rank[start[axis]] for axis, rank in ranks.items())] = entry.file_position
    if "T" in values and (offsets.take(-1, axis := [*values].index("T")) < 0).any():
        notices.warning(f"{path}: its last frame is unfinished, and is left out")
        offsets = np.delete(offsets, -1, axis)
    if (offsets < 0).any():
        raise InputError("some planes were not recorded; export one channel as OME-TIFF")
    if len(blocks) > np.prod([len(each) for each in values.values()]):
        raise InputError("its planes are in tiles; stitch them, and export them as OME-TIFF")
    return offsets


@contextmanager
def _opened(path: Path, offsets: np.ndarray, shape: tuple[int, ...]) -> Iterator[Callable[..., np.ndarray]]:
    with czifile.CziFile(path) as file:
        entries = {entry.file_position: entry for entry in file.subblock_directory}
        yield lambda index: _pixels(entries[offsets[index]]).reshape(shape)


def _pixels(entry: Any) -> np.ndarray:
    if entry.compression not in (_ZSTD, _ZSTD_WITH_HEADER):
        return entry.data_segment().data()
    # ZEN's default compression, which this czifile predates.
    from imagecodecs import zstd_decode

    raw = entry.data_segment().data(raw=True)
    header = raw[0] if entry.compression == _ZSTD_WITH_HEADER else 0
    octets = np.frombuffer(zstd_decode(raw[header:]), np.uint8)
    if header == 3 and raw[2] & 1:  # all low bytes come before all high ones
        octets = octets.reshape(2, -1).T.ravel()
    pixels = octets.view(np.dtype(entry.dtype).base).reshape(entry.stored_shape)
    return pixels[..., ::-1] if entry.stored_shape[-1] == 3 else pixels  # colours are stored blue first
