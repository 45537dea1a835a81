"""trackpy as the baseline of the movie benchmarks: locate spots in each frame, then link them."""

import itertools
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import trackpy
import trackpy.predict

from dpfw.core.curves import Curves
from dpfw.evaluation.isbi import isbi_measures

trackpy.quiet()
warnings.filterwarnings("ignore", "No maxima survived")  # an empty frame
warnings.filterwarnings("ignore", "Could not generate velocity field")


@dataclass(frozen=True)
class Settings:
    """The arguments of trackpy's `batch`, `link` and `filter_stubs`."""

    diameter: int
    noise_size: float
    minmass: float
    search_range: float
    memory: int
    shortest: int
    predict: bool = False  # whether to link from each spot's neighbours' last velocity


def locate(movie: np.ndarray, diameter: int, noise_size: float, minmass: float = 0.0) -> pd.DataFrame:
    """Find spots. trackpy ignores a margin, so the frames are padded for spots at the edge to count."""
    pad = diameter // 2 + 2
    padded = np.pad(
        movie.astype(np.float64), [(0, 0), *[(pad, pad)] * (movie.ndim - 1)], "median", stat_length=10
    )
    spots = trackpy.batch(
        padded,
        diameter,
        minmass=minmass,
        separation=diameter // 2 + 2,
        noise_size=noise_size,
        smoothing_size=diameter + 6,
        threshold=1e-3,
        characterize=False,
        processes=1,
    )
    spots[_axes(spots)] -= pad
    return spots[((spots[_axes(spots)] >= -1) & (spots[_axes(spots)] <= movie.shape[:0:-1])).all(axis=1)]


def _axes(spots: pd.DataFrame) -> list[str]:
    return [axis for axis in "xyz" if axis in spots]


def link(spots: pd.DataFrame, search_range: float, memory: int, predict: bool = False) -> pd.DataFrame:
    linker = trackpy.predict.NearestVelocityPredict().link_df if predict else trackpy.link
    return linker(spots, search_range, memory=memory, adaptive_stop=1.0, adaptive_step=0.9)


def tracks_of(linked: pd.DataFrame, frames: int, shortest: int) -> Curves:
    """Drop the stubs, and fill the gaps with straight lines, since a gap would score as misses."""
    kept = linked[linked.groupby("particle").frame.transform("size") >= shortest]
    label, frame = kept.particle.to_numpy(np.int64), kept.frame.to_numpy(np.int64)
    tracks = Curves.from_points(frames, label, frame, kept[_axes(kept)].to_numpy(), np.ones(len(kept)))
    seen = np.flatnonzero(tracks.masses)
    for axis in tracks.positions.T if len(seen) else ():
        axis[:] = np.interp(np.arange(len(axis)), seen, axis[seen])
    tracks.masses[:] = 1
    return tracks


def track(movie: np.ndarray, settings: Settings) -> Curves:
    spots = locate(movie, settings.diameter, settings.noise_size, settings.minmass)
    return tracks_of(
        link(spots, settings.search_range, settings.memory, settings.predict), len(movie), settings.shortest
    )


def tuned(movie: np.ndarray, truth: Curves, sigma: float, step: float) -> Settings:
    """Return the settings with the best score β, improving those for locating and for linking in turn."""
    diameters = sorted({2 * max(round(sigma * share), 1) + 1 for share in (1.4, 2.0, 2.7)})
    located = {
        (diameter, noise_size): locate(movie, diameter, noise_size)
        for diameter, noise_size in itertools.product(diameters, (0.65 * sigma, sigma))
    }
    scores: dict[Settings, float] = {}

    def attempt(
        diameter: int,
        noise_size: float,
        minmass: float,
        search_range: float,
        memory: int,
        predict: bool = False,
    ) -> None:
        spots = located[diameter, noise_size]
        linked = link(spots[spots.mass > minmass], search_range, memory, predict)
        for shortest in (1, 3, 5, 8):
            settings = Settings(diameter, noise_size, minmass, search_range, memory, shortest, predict)
            scores[settings] = isbi_measures(truth, tracks_of(linked, len(movie), shortest))["beta"] or 0.0

    # Thresholds are those that pass a given multiple of the true number of spots.
    for key, share in itertools.product(located, (0.8, 0.9, 1.0, 1.15, 1.5)):
        masses = np.sort(located[key].mass)[::-1]
        attempt(*key, float(masses[min(int(share * len(truth.masses)), len(masses) - 1)]), 3 * step + 1, 3)
    best = max(scores, key=scores.__getitem__)
    for reach, memory in itertools.product((1.5, 2.2, 3.0, 4.0), (0, 1, 3, 5)):
        attempt(best.diameter, best.noise_size, best.minmass, reach * step + 1, memory)
    for reach in (0.7, 1.5, 3.0):
        attempt(best.diameter, best.noise_size, best.minmass, reach * step + 1, 1, True)
    return max(scores, key=scores.__getitem__)
