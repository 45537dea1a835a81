"""What people compute first from a movie's tracks: their lengths, the drift, and the rate of diffusion."""

from typing import Any

import numpy as np

from dpfw.analysis.diffusion import Diffusion
from dpfw.analysis.paths import Paths
from dpfw.core.tracks import Tracks
from dpfw.io.calibration import pixel_sizes
from dpfw.io.record import Record
from dpfw.io.tables import ONLY_SMOOTHED


def motion_of(result: Record) -> dict[str, Any]:
    """Return the `motion` part of an evaluation: in x and y, and in the calibration's units where known."""
    assert result.tracks is not None
    tracks, calibration = Tracks.of(result.tracks), result.calibration
    dim = min(tracks.dim, 2)
    sizes = pixel_sizes(calibration, dim)
    timed = "time_unit" in calibration and "frame_interval" in calibration
    time = result.time * (float(calibration["frame_interval"]) if timed else 1.0)
    paths = Paths.of(tracks, time, np.array(sizes or [1.0] * dim))
    diffusion, visits = Diffusion(paths), _visits(tracks)
    moves = diffusion.moves
    return {
        "length_unit": calibration.get("length_unit", "units") if sizes else "pixel",
        "time_unit": calibration["time_unit"] if timed else "frame",
        "median_length": float(np.median(tracks.lengths)),
        "mean_length": float(tracks.lengths.mean()),
        "longest": int(tracks.lengths.max()),
        "visits": len(visits),
        "median_dwell": float(np.median(visits)),
        "mean_dwell": float(visits.mean()),
        "drift": None if paths.drift is None else paths.drift.tolist(),
        "drift_removed": paths.drift_removed,
        "long_tracks": len(moves.tracks),
        "lags": moves.mean(moves.durations).tolist() if len(moves.tracks) else [],
        "msd": moves.msd.tolist() if len(moves.tracks) else [],
        **dict(zip(("diffusion", "diffusion_error"), diffusion.coefficient, strict=True)),
        **dict(zip(("exponent", "exponent_error"), diffusion.exponent, strict=True)),
        "warning": _warning(tracks, diffusion),
    }


def _visits(tracks: Tracks) -> np.ndarray:
    """Return the length of each unbroken run of measured frames. A track may bridge several."""
    points = np.flatnonzero(tracks.measured)
    begins = np.diff(points + tracks.curve_of_point[points], prepend=-2) > 1
    return np.diff(np.flatnonzero(begins), append=len(points))


def _warning(tracks: Tracks, diffusion: Diffusion) -> str | None:
    if not tracks.has_own_fits:
        return ONLY_SMOOTHED
    if 2 * len(diffusion.paths.track) < np.count_nonzero(tracks.measured):
        return "most spots are too faint for one frame to place, and are left out of D"
    objection = diffusion.anomaly() or diffusion.mixture()
    return objection and f"one D does not describe this movie: {objection}"
