"""Nikon's ND2, through the package nd2."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import nd2
import numpy as np

from dpfw.config.data import DataConfig
from dpfw.core.errors import InputError, notices
from dpfw.io.calibration import SIZES, calibration_from
from dpfw.io.stored import PlaneReader, Stored


def open_movie(path: Path, config: DataConfig) -> Stored:
    with nd2.ND2File(path) as file:
        sizes = dict(file.sizes)
        # A frame of the file holds all channels. The other axes are loops of the experiment.
        loops = {axis: size for axis, size in sizes.items() if axis not in "CYXS"}
        planned, recorded = int(np.prod([*loops.values()])), int(file.attributes.sequenceCount)
        numbers = np.arange(planned).reshape([*loops.values()])
        if recorded < planned:
            numbers = numbers[: recorded // numbers[0].size]
            if not len(numbers):
                raise InputError("is truncated: not one pass of its experiment is whole")
            notices.warning(
                f"{path}: the acquisition stopped early, so {numbers.size} of {planned} planes are read"
            )
        plane = tuple(size for axis, size in sizes.items() if axis not in loops)
        channels = file.metadata.channels or []
        known = channels[0].volume.axesCalibrated if channels else (False,) * 3
        stated = {
            name: (size, "µm") for name, size, ok in zip(SIZES, file.voxel_size(), known, strict=True) if ok
        }
        times = None
        if "T" in loops and not file.is_legacy:
            first = tuple(slice(None) if axis == "T" else 0 for axis in loops)
            times = partial(_times, path, numbers[first].tolist())
        return Stored(
            path,
            "the image",
            (*numbers.shape, *plane),
            file.dtype,
            PlaneReader(partial(_opened, path, numbers, plane), len(plane), file.dtype),
            "".join(sizes).replace("U", "Q"),
            calibration_from(stated, path),
            channels=tuple(each.channel.name for each in channels),
            times=times,
        )


@contextmanager
def _opened(path: Path, numbers: np.ndarray, plane: tuple[int, ...]) -> Iterator[Callable[..., np.ndarray]]:
    with nd2.ND2File(path) as file:
        # A copy, since a frame is a view of the file's memory map.
        yield lambda index: np.array(file.read_frame(int(numbers[index]))).reshape(plane)


def _times(path: Path, numbers: list[int]) -> np.ndarray:
    with nd2.ND2File(path) as file:
        frames = (file.frame_metadata(number) for number in numbers)
        return np.array([frame.channels[0].time.relativeTimeMs / 1000 for frame in frames])  # type: ignore[union-attr]
