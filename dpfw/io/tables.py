"""Tracks as rows, and the shift between a crop's coordinates and those of the whole file."""

from dataclasses import replace

import numpy as np

from dpfw.config.data import DataConfig
from dpfw.core.curves import Curves
from dpfw.core.errors import notices
from dpfw.core.tracks import Tracks
from dpfw.io.record import Record


def tracks_of(result: Record, curves_only: bool = False) -> Curves:
    """Return a result's tracks, in the coordinates of its data. Without tracks, each curve is one."""
    if result.tracks is not None and not curves_only:
        return result.tracks
    curves = result.curves
    return _keep(curves, curves.masses != 0, curves.frame_of_point, curves.positions, curves.frames)


def exported_tracks(result: Record, curves_only: bool = False) -> Curves:
    """Return the tracks in the frame numbers and pixels of the file, before `frames` and `crop`."""
    tracks = tracks_of(result, curves_only)
    frame, corner = result.config.data.origin(tracks.dim)
    return replace(
        tracks, frames=tracks.frames + frame, first=tracks.first + frame, positions=tracks.positions + corner
    )


def into_crop(curves: Curves, config: DataConfig, frames: int, dim: int) -> Curves:
    """Move curves from the file's coordinates to those of the part read, dropping what is outside."""
    spans = [config.crop.x, config.crop.y, config.crop.z][: curves.dim]
    if not config.frames and not any(spans):
        return replace(curves, frames=frames)
    start, corner = config.origin(curves.dim)
    frame, positions = curves.frame_of_point - start, curves.positions - corner
    inside = (frame >= 0) & (frame < frames) & (curves.masses != 0)
    for span, coordinate in zip(spans, curves.positions.T, strict=True):
        if span:
            inside &= (coordinate >= span[0] - 0.5) & (coordinate <= (span[1] or np.inf) - 0.5)
    return _keep(curves, inside, frame, positions[:, :dim], frames)


def _keep(curves: Curves, kept: np.ndarray, frame: np.ndarray, positions: np.ndarray, frames: int) -> Curves:
    return Curves.from_points(
        frames, curves.curve_of_point[kept], frame[kept], positions[kept], curves.masses[kept]
    )


def columns(tracks: Curves) -> dict[str, np.ndarray]:
    """Return frame, particle, x[, y[, z]] and mass, by particle and then frame. Dark frames have no row."""
    lit = tracks.masses != 0
    return {
        "frame": tracks.frame_of_point[lit],
        "particle": tracks.curve_of_point[lit],
        **dict(zip("xyz", tracks.positions[lit].T, strict=False)),
        "mass": tracks.masses[lit],
    }


def table_of(result: Record, full: bool = False, curves_only: bool = False) -> dict[str, np.ndarray]:
    """Return the columns that are exported. Where a result has no errors, `full` gives NaN for them."""
    tracks = exported_tracks(result, curves_only)
    table, lit = columns(tracks), tracks.masses != 0
    if not full:
        return table
    details = Tracks.of(tracks).details
    if "mass_error" not in details and lit.any():
        notices.warning("these paths have no error bars, so those columns are NaN")
    shape = ("width_major", "width_minor", "angle") if result.config.is_movie else ()
    unknown = np.full(len(lit), np.nan)
    return table | {
        "time": result.time[table["frame"] - result.config.data.origin(tracks.dim)[0]],
        **{
            f"{name}_error": details.get(f"{name}_error", unknown)[lit]
            for name in (*"xyz"[: tracks.dim], "mass")
        },
        "measured": details.get("measured", lit)[lit].astype(np.int64),
        **{name: details.get(name, unknown)[lit] for name in shape},
    }


def napari_array(tracks: Curves) -> np.ndarray:
    """Return the rows (particle, frame, [z,] y, x). napari needs a y, so in 1-D it is 0."""
    table = columns(tracks)
    table.setdefault("y", np.zeros(len(table["x"])))
    return np.column_stack([table[name] for name in ("particle", "frame", "z", "y", "x") if name in table])
