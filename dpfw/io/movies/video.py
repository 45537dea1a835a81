"""MP4, MOV, AVI and whatever else FFmpeg decodes, through the package av."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from dpfw.config.data import DataConfig
from dpfw.core.errors import InputError, notices
from dpfw.io.calibration import calibration_from
from dpfw.io.stored import PlaneReader, Stored

_NEAR = 30  # frames that are decoded and dropped, in place of a seek


def import_av(purpose: str) -> Any:
    try:
        import av
    except ImportError:
        raise InputError(f"{purpose} needs the package av: pip install av") from None
    return av


@contextmanager
def _container(path: Path) -> Iterator[Any]:
    # A file object, and no protocols, so that a playlist in disguise can open nothing else.
    with (
        path.open("rb") as stream,
        import_av("reading video").open(stream, options={"protocol_whitelist": ""}) as file,
    ):
        if not file.streams.video:
            raise InputError("holds no video")
        yield file


def open_movie(path: Path, config: DataConfig) -> Stored:
    """Return the brightness, or with `data.channel` red, green and blue."""
    with _container(path) as file:
        stream = file.streams.video[0]
        stamps = [packet.pts for packet in file.demux(stream) if packet.size and not packet.is_discard]
        deep, rate = max(part.bits for part in stream.format.components) > 8, stream.guessed_rate
        # An AVI's stamps count the packets, which need not be in the order in which they are shown.
        timed = None not in stamps and len(set(stamps)) == len(stamps)
        timed &= not (file.format.name == "avi" and stream.codec_context.has_b_frames)
        ticks = np.sort(stamps) if timed else None
        if stream.frames and 1 < len(stamps) < 0.99 * stream.frames - 5 and file.format.name != "avi":
            notices.warning(f"{path}: holds {len(stamps)} of the {stream.frames} frames that it lists")
        colours, size, tick = (
            config.channel is not None,
            (stream.height, stream.width),
            float(stream.time_base),
        )
    layout = (("gray", "gray16le"), ("rgb24", "rgb48le"))[colours][deep]
    dtype, plane = np.dtype(np.uint16 if deep else np.uint8), size + (3,) * colours
    # Stamps that are rounded to the container's tick would make an even rate look uneven.
    even = ticks is None or len(ticks) < 2 or np.ptp(np.diff(ticks)) <= (np.diff(ticks).min() > 4)
    return Stored(
        path,
        "the video",
        (len(stamps), *plane),
        dtype,
        PlaneReader(_Decoder(path, ticks, layout), len(plane), dtype),
        "TYX" + "S" * colours,
        calibration_from({"frame_interval": (float(1 / rate), "s")} if rate else {}, path),
        times=None if even or ticks is None else partial(np.multiply, ticks, tick),
    )


class _Decoder:
    """Keeps its place from one read to the next, since a frame can only be decoded from earlier ones."""

    def __init__(self, path: Path, ticks: np.ndarray | None, layout: str) -> None:
        self._path, self._ticks, self._layout = path, ticks, layout
        self._lock, self._next = threading.Lock(), 0
        self._frames: Iterator[Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Decoder, (self._path, self._ticks, self._layout)

    @contextmanager
    def __call__(self) -> Iterator[Callable[..., np.ndarray]]:
        with self._lock:
            yield self._frame

    def _frame(self, index: tuple[int, ...]) -> np.ndarray:
        (wanted,) = index
        if (
            self._frames is None
            or wanted < self._next
            or (self._ticks is not None and wanted > self._next + _NEAR)
        ):
            self._next = 0 if self._ticks is None else wanted
            self._frames = _decoded(self._path, None if self._ticks is None else self._ticks[wanted:])
        frames, self._frames = self._frames, None  # until it has worked
        frame = next(islice(frames, wanted - self._next, None), None)
        if frame is None:
            raise InputError(f"is truncated or damaged: frame {wanted} cannot be decoded")
        self._frames, self._next = frames, wanted + 1
        return frame.to_ndarray(format=self._layout)


def _decoded(path: Path, ticks: np.ndarray | None) -> Iterator[Any]:
    """Yield the frames with these stamps until one is missing, or else all frames."""
    with _container(path) as file:
        stream = file.streams.video[0]
        if ticks is None:
            yield from file.decode(stream)
            return
        file.seek(int(ticks[0]), stream=stream)
        for frame, tick in zip(
            (each for each in file.decode(stream) if each.pts >= ticks[0]), ticks, strict=False
        ):
            if frame.pts != tick:
                return
            yield frame
