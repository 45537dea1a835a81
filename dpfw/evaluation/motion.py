"""What people compute first from a movie's tracks: their lengths, the drift, and the rate of diffusion."""

from typing import Any

import numpy as np

from dpfw.core.curves import Curves
from dpfw.io.calibration import pixel_sizes
from dpfw.io.record import Record

_MOST_LAGS = 10
_FEWEST = 10  # tracks in a usual frame, for their mean step to be a drift and not their own


def motion_of(result: Record) -> dict[str, Any]:
    """Return the `motion` part of an evaluation: in x and y, and in the calibration's units where known."""
    tracks, calibration = result.tracks, result.calibration
    assert tracks is not None
    dim = min(tracks.dim, 2)
    sizes, timed = (
        pixel_sizes(calibration, dim),
        "time_unit" in calibration and "frame_interval" in calibration,
    )
    time = result.time * (float(calibration["frame_interval"]) if timed else 1.0)
    positions = tracks.positions[:, :dim] * (sizes or 1.0)
    drift, voters = drift_of(tracks, positions)
    removed = bool(np.median(voters) >= _FEWEST)
    positions = positions - removed * drift[tracks.frame_of_point]
    # A longer lag than a quarter of a track adds little but noise.
    count = int(np.clip(np.median(tracks.lengths[tracks.curve_of_point]) // 4, 2, _MOST_LAGS))
    sums, pairs, spans = displacements(tracks, positions, time, count)
    lags = spans / np.maximum(pairs.sum(axis=0), 1)
    # Each track's own steps are part of the drift that was taken from it.
    kept = 1 - removed * np.count_nonzero(voters) / max(voters.sum(), 1)
    diffusion, error = _slope(sums, pairs, lags, 2 * dim * kept) if len(sums) else (None, None)
    return {
        "length_unit": calibration.get("length_unit", "units") if sizes else "pixel",
        "time_unit": calibration["time_unit"] if timed else "frame",
        "median_length": float(np.median(tracks.lengths)),
        "mean_length": float(tracks.lengths.mean()),
        "longest": int(tracks.lengths.max()),
        "drift": (drift[-1] / (np.diff(time) @ (voters > 0))).tolist() if voters.any() else None,
        "drift_removed": removed,
        "long_tracks": len(sums),
        "lags": lags.tolist() if len(sums) else [],
        "msd": (sums.sum(axis=0) / pairs.sum(axis=0)).tolist() if len(sums) else [],
        "diffusion": diffusion,
        "diffusion_error": error,
    }


def drift_of(tracks: Curves, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (time, axis) the sum of the mean steps so far, and (time − 1,) the steps in each mean."""
    starts = np.flatnonzero(np.diff(tracks.curve_of_point) == 0)
    frames, steps = tracks.frame_of_point[starts], np.diff(positions, axis=0)[starts]
    voters = np.bincount(frames, minlength=tracks.frames - 1)
    means = (
        np.column_stack([np.bincount(frames, each, len(voters)) for each in steps.T])
        / np.maximum(voters, 1)[:, None]
    )
    return np.cumsum(np.pad(means, ((1, 0), (0, 0))), axis=0), voters


def displacements(
    tracks: Curves, positions: np.ndarray, time: np.ndarray, count: int
) -> tuple[np.ndarray, ...]:
    """Return the sums of squared displacements and their numbers (track, lag), and (lag,) of their durations.

    Only tracks that reach every lag count, or each lag would be of other sources.
    """
    long, owner, clock = tracks.lengths > count, tracks.curve_of_point, time[tracks.frame_of_point]
    sums, pairs, spans = np.zeros((len(tracks), count)), np.zeros((len(tracks), count)), np.zeros(count)
    for lag in range(1, count + 1):
        starts = np.flatnonzero((owner[lag:] == owner[:-lag]) & long[owner[lag:]])
        squares = np.square(positions[starts + lag] - positions[starts]).sum(axis=1)
        sums[:, lag - 1], pairs[:, lag - 1] = (
            np.bincount(owner[starts], each, len(tracks)) for each in (squares, None)
        )
        spans[lag - 1] = np.sum(clock[starts + lag] - clock[starts])
    return sums[long], pairs[long], spans


def _slope(sums: np.ndarray, pairs: np.ndarray, lags: np.ndarray, unit: float) -> tuple[float, float | None]:
    """Return the MSD's slope in this unit, and its error by leaving out each track in turn.

    The line has a free intercept, which takes up the errors of position and the blur.
    """
    weights = (lags - lags.mean()) / np.sum((lags - lags.mean()) ** 2) / unit
    slope = float(sums.sum(axis=0) / pairs.sum(axis=0) @ weights)
    if len(sums) < 3:
        return slope, None
    others = (sums.sum(axis=0) - sums) / (pairs.sum(axis=0) - pairs) @ weights
    return slope, float(others.std() * np.sqrt(len(sums) - 1))
