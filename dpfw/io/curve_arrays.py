"""Curves as the HDF5 datasets `positions` and `masses`, without ever holding them densely."""

from collections.abc import Iterator

import h5py
import numpy as np

from dpfw.core import limits
from dpfw.core.curves import Curves
from dpfw.core.errors import InputError
from dpfw.io import hdf5

_CHUNK_FRAMES = 32
_BLOCK_POINTS = 2**20

Points = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""(point,) curve, (point,) frame, (point, axis) position and (point,) mass."""


def gathered(frames: int, points: Points) -> Curves:
    """Join points that are sorted by curve and then frame, unless their gaps would take too much room."""
    curve, frame, positions, masses = points
    reach = np.diff(frame)[np.diff(curve) == 0].sum(dtype=np.float64)
    limits.require(reach, limits.CURVE_POINTS, "points on curves, gaps included,")
    return Curves.from_points(frames, curve, frame.astype(np.int64), positions, masses)


def write_curves(
    group: h5py.Group, curves: Curves, time: h5py.Dataset, axis: h5py.Dataset, label: str = "curve"
) -> None:
    """Write only the chunks that a curve reaches. The rest read as NaN positions and zero masses."""
    scales = [hdf5.scale(group, label, len(curves)), time, axis]
    span = min(_CHUNK_FRAMES, curves.frames)
    column, slot = np.divmod(curves.frame_of_point, span)
    begins = (np.diff(curves.curve_of_point, prepend=-1) != 0) | (slot == 0)
    chunk = np.cumsum(begins) - 1
    corners = list(zip(curves.curve_of_point[begins].tolist(), (column[begins] * span).tolist(), strict=True))
    for name, values, fill in (("positions", curves.positions, np.nan), ("masses", curves.masses, 0.0)):
        rest = values.shape[1:]
        made = hdf5.add(
            group,
            name,
            scales[: 2 + len(rest)],
            shape=(len(curves), curves.frames, *rest),
            dtype="<f8",
            chunks=(1, span, *rest) if len(curves) else None,
            fillvalue=fill,
        )
        chunks = np.full((len(corners), span, *rest), fill, "<f8")
        chunks[chunk, slot] = values
        write, tail = made.id.write_direct_chunk, (0,) * len(rest)
        for corner, contents in zip(corners, chunks, strict=True):
            write(corner + tail, contents)


def read_curves(group: h5py.Group, frames: int | None = None) -> Curves:
    """Read a group's `positions` and `masses`, which must have `frames` frames if that is given."""
    positions, masses = hdf5.dataset(group, "positions"), hdf5.dataset(group, "masses")
    shape = positions.shape
    if len(shape) != 3 or masses.shape != shape[:2] or frames not in (None, shape[1]) or not 0 < shape[2] < 4:
        raise InputError(
            f"{positions.name} {shape} and {masses.name} {masses.shape} should be (curve, time, axis) "
            f"and (curve, time){f', with {frames} frames' if frames else ''}"
        )
    if not masses.size:
        return Curves.empty(shape[1], shape[2])
    parts = [_present(*block) for block in _blocks(positions, masses)]
    curve, frame, places, amounts = (np.concatenate(column) for column in zip(*parts, strict=True))
    return gathered(shape[1], (curve, frame, places, amounts))


def _present(curve: np.ndarray, frame: np.ndarray, positions: np.ndarray, masses: np.ndarray) -> Points:
    """Keep the points of a block that have a position. `curve` and `frame` broadcast to `masses`."""
    placed = np.isfinite(positions).all(axis=-1)
    if np.nan_to_num(masses[~placed]).any() or np.isinf(masses).any():
        raise InputError("a curve has an infinite mass, or a mass where it has no position")
    curve, frame = np.broadcast_arrays(curve, frame)
    return curve[placed], frame[placed], positions[placed], masses[placed]


def _blocks(positions: h5py.Dataset, masses: h5py.Dataset) -> Iterator[Points]:
    count, frames, _ = positions.shape
    corners = _stored_chunks(masses, 0.0)
    if corners and corners == _stored_chunks(positions, np.nan) and positions.chunks[:2] == masses.chunks:
        curve, start = np.array(corners).T[..., None]
        frame = start + np.arange(masses.chunks[1])
        places = _read_chunks(positions, [(*corner, 0) for corner in corners])
        amounts = _read_chunks(masses, corners)
        places[frame >= frames], amounts[frame >= frames] = np.nan, 0
        yield curve, frame, places, amounts
        return
    limits.require(count * frames, limits.LOADED_SAMPLES, f"values in {masses.name}")
    step = max(1, _BLOCK_POINTS // frames)
    for begin in range(0, count, step):
        rows = slice(begin, min(begin + step, count))
        yield np.r_[rows][:, None], np.arange(frames), positions[rows], masses[rows]


def _stored_chunks(array: h5py.Dataset, fill: float) -> list[tuple[int, ...]] | None:
    """Return the (curve, frame) at which each chunk starts, if the layout is that of `write_curves`."""
    ours = array.chunks and array.chunks[0] == 1 and array.chunks[2:] == array.shape[2:]
    raw = array.dtype == "<f8" and not array.id.get_create_plist().get_nfilters()
    if not (ours and raw and hasattr(array.id, "chunk_iter")):
        return None
    if not np.array_equal(array.fillvalue, fill, equal_nan=True):
        return None
    corners: list[tuple[int, ...]] = []
    array.id.chunk_iter(lambda chunk: corners.append(chunk.chunk_offset[:2]))
    return sorted(corners)


def _read_chunks(array: h5py.Dataset, corners: list[tuple[int, ...]]) -> np.ndarray:
    read = array.id.read_direct_chunk
    contents = bytearray().join(read(corner)[1] for corner in corners)
    return np.frombuffer(contents, "<f8").reshape(len(corners), *array.chunks[1:])
