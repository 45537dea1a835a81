"""The positions that estimators of motion may use: each frame's own, in x and y, less the drift."""

from dataclasses import dataclass

import numpy as np

from dpfw.core.tracks import Tracks

_FEWEST_VOTERS = 10  # tracks in a usual frame, for their mean step to be a drift and not their own
_MOST_LAGS = 10


@dataclass(frozen=True)
class Paths:
    """Points sorted by track and then frame. Bridged points are left out, since they are not measurements.

    Attributes:
        count: the number of tracks, of which some may have no point.
        positions, variances: (point, axis). The variances are 0 where the errors are not each frame's own.
        interval: the usual time from one frame to the next.
        drift: (axis,) the mean velocity, or None if there is no step.
    """

    count: int
    track: np.ndarray
    frame: np.ndarray
    time: np.ndarray
    positions: np.ndarray
    variances: np.ndarray
    interval: float
    drift: np.ndarray | None
    drift_removed: bool

    @classmethod
    def of(cls, tracks: Tracks, time: np.ndarray, pixel: np.ndarray) -> "Paths":
        """Take the frames' (time,) times and the (axis,) sides of a pixel, for x or for x and y."""
        kept, own, dim = tracks.independent, tracks.unsmoothed(), len(pixel)
        track, frame = tracks.curve_of_point[kept], tracks.frame_of_point[kept]
        positions, errors = own.positions[kept, :dim] * pixel, own.position_errors
        variances = np.zeros_like(positions)
        if tracks.has_own_fits and errors is not None:
            variances = (errors[kept, :dim] * pixel) ** 2
        starts = np.flatnonzero((np.diff(track) == 0) & (np.diff(frame) == 1))
        voters = np.bincount(frame[starts], minlength=len(time) - 1)
        steps = np.diff(positions, axis=0)[starts]
        drift = (1 / voters[frame[starts]]) @ steps / (np.diff(time) @ (voters > 0)) if len(starts) else None
        if removed := bool(np.median(voters) >= _FEWEST_VOTERS):
            means, shares = _mean_steps(steps, track[starts], frame[starts], len(tracks), len(voters))
            positions -= np.cumsum(np.pad(means, ((1, 0), (0, 0))), axis=0)[frame]
            # A track's own steps are part of the drift, so taking that out shortens them.
            positions /= np.sqrt(np.maximum(1 - shares, 0.5))[track, None]
        interval = float(np.median(np.diff(time)))
        return cls(len(tracks), track, frame, time[frame], positions, variances, interval, drift, removed)

    @property
    def dim(self) -> int:
        return self.positions.shape[1]

    def pairs(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the earlier and the later point of all pairs that lie `lag` frames apart in one track."""
        keys = self.track << 32 | self.frame
        later = np.minimum(np.searchsorted(keys, keys + lag), len(keys) - 1)
        earlier = np.flatnonzero(keys[later] == keys + lag)
        return earlier, later[earlier]

    def squares(self, earlier: np.ndarray, later: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the squared displacement of these pairs, and what errors of position add to it."""
        return (
            np.square(self.positions[later] - self.positions[earlier]).sum(axis=1),
            (self.variances[earlier] + self.variances[later]).sum(axis=1),
        )


def _mean_steps(
    steps: np.ndarray, track: np.ndarray, frame: np.ndarray, tracks: int, frames: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return (frame, axis) the mean step, and (track,) each track's usual share in that mean.

    Each track counts by the inverse of its scatter, or fast sources would lend their steps to bound ones.
    """
    counts, weights = np.bincount(track, minlength=tracks), np.ones(tracks)
    for _ in range(3):
        shares = weights[track] / np.bincount(frame, weights[track], frames)[frame]
        means = np.column_stack([np.bincount(frame, shares * each, frames) for each in steps.T])
        squares = np.bincount(track, np.square(steps - means[frame]).sum(axis=1), tracks)
        # One imagined step of the usual size keeps a short track from seeming still by chance.
        weights = (counts + 1) / (squares + squares.sum() / max(len(steps), 1) + 1e-300)
    return means, np.bincount(track, shares, tracks) / np.maximum(counts, 1)


@dataclass(frozen=True)
class Displacements:
    """Sums over the pairs of points that lie 1, 2, ... frames apart, each (track, lag).

    Only tracks that reach every lag count, or each lag would be of other sources.

    Attributes:
        tracks: (track,) the numbers of those.
        squares, noise: the squared displacements, and what errors of position add to them.
    """

    tracks: np.ndarray
    pairs: np.ndarray
    durations: np.ndarray
    squares: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, paths: Paths) -> "Displacements":
        lengths = np.bincount(paths.track)[paths.track]
        # A longer lag than a quarter of a track adds little but noise.
        lags = int(np.clip(np.median(lengths) // 4, 2, _MOST_LAGS)) if len(lengths) else 2
        sums = np.zeros((4, paths.count, lags))
        for lag in range(lags):
            earlier, later = paths.pairs(lag + 1)
            values = None, paths.time[later] - paths.time[earlier], *paths.squares(earlier, later)
            sums[..., lag] = [np.bincount(paths.track[earlier], each, paths.count) for each in values]
        long = np.flatnonzero(sums[0].all(axis=1))
        return cls(long, *sums[:, long])

    def mean(self, sums: np.ndarray) -> np.ndarray:
        """Return (lag,) the mean over all pairs of one of the sums."""
        return sums.sum(axis=0) / self.pairs.sum(axis=0)

    @property
    def msd(self) -> np.ndarray:
        """(lag,) the mean squared displacement, less the errors of position."""
        return self.mean(self.squares - self.noise)
