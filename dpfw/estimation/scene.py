"""A movie, split into its background and the signal on it."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from dpfw.estimation.background import MEMORIES, Background
from dpfw.estimation.footage import Footage
from dpfw.estimation.imaging import Imaging
from dpfw.estimation.noise import Noise
from dpfw.estimation.survey import fit_background
from dpfw.spots.batches import map_batches
from dpfw.spots.points import spot_norm
from dpfw.spots.profile import Profile


@dataclass(frozen=True, eq=False)
class Scene:
    """A movie, and what was estimated from it."""

    footage: Footage
    background: Background
    noise: Noise
    widths: np.ndarray
    profile: Profile = field(default_factory=Profile.gaussian)

    @property
    def norm(self) -> float:
        return spot_norm(self.widths, self.footage.extent)

    def fill(self, dtype: type, compute: Callable[[slice], np.ndarray]) -> np.ndarray:
        """Return a movie (frame, z, y, x) that is computed a batch of frames at a time."""
        movie: np.ndarray = np.empty(self.footage.counts.shape, dtype)

        def fill_batch(run: slice) -> None:
            movie[run] = compute(run)

        map_batches(fill_batch, len(movie), self.footage.pixels)
        return movie

    def signal(self, run: slice, background: np.ndarray | None = None) -> np.ndarray:
        """Return these frames less their background, in levels. Blank frames and missing pixels are 0."""
        levels = self.footage.evened(run)
        levels -= self.background.levels(run) if background is None else background
        levels[self.footage.blank[run]] = 0
        if self.footage.missing is not None:
            levels[self.footage.missing[run]] = 0
        return levels

    def whitened(self, run: slice) -> np.ndarray:
        """Return these frames scaled so that a source's mass is its z-score."""
        background = self.background.levels(run)
        signal = self.signal(run, background)
        signal *= self.norm
        return np.divide(signal, self.noise.deviation(background), out=signal)

    def background_counts(self, run: slice) -> np.ndarray:
        return self.footage.origin + self.footage.scale * self.background.levels(run).astype(np.float64)


def fit_scene(footage: Footage, imaging: Imaging, signed: bool) -> Scene:
    """Fit the background of a movie whose `imaging` is filled in."""
    noise, widths = Noise.known_from(imaging, footage), imaging.widths
    if imaging.background is not None or not len(footage.live):
        level = 0.0 if imaging.background is None else footage.level_of(imaging.background)
        return Scene(footage, Background.constant(footage.shape, widths, level, len(footage)), noise, widths)
    assert imaging.background_scale is not None
    memory = imaging.background_time or MEMORIES[0]
    background, profile = fit_background(
        footage, widths, imaging.background_scale, memory, bool(imaging.texture), noise, signed
    )
    return Scene(footage, background, noise, widths, profile)
