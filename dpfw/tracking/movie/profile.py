"""What all spots share beyond a Gaussian, such as rings or a halo, and how far they stray from that."""

from dataclasses import dataclass

import numpy as np

from dpfw.core.threads import parallel_map
from dpfw.tracking.movie import drawing
from dpfw.tracking.movie.drawing import RING
from dpfw.tracking.movie.spots import Spots

_RINGS = 24
_PIXELS = 4_000_000  # that are read around spots
_BRIGHT, _FEWEST = 15.0, 10  # a z-score, and a number of spots
_RUN = 200  # spots that a thread takes at a time
_SURE = 4.0  # standard errors by which a ring must stand out


@dataclass(frozen=True)
class Profile:
    """Values at radii of 0, 1, 2, ... rings, in units of a spot's height.

    Attributes:
        halo: the light to add to the Gaussian.
        glare: the variance of what is still left. Without it, bright spots would be given companions.
    """

    halo: np.ndarray
    glare: np.ndarray

    @classmethod
    def gaussian(cls) -> "Profile":
        return cls(np.zeros(_RINGS + 1), np.zeros(_RINGS + 1))

    def apply(self, residual: np.ndarray, variance: np.ndarray, spots: Spots, dim: int) -> None:
        used = np.flatnonzero((self.halo != 0) | (self.glare != 0))
        if len(used):
            table = np.array([self.halo, self.glare])[:, : used[-1] + 1]
            bends = np.diff(np.pad(table, ((0, 0), (0, 2))), 2).astype(np.float32)
            drawing.draw_profile(residual, variance, spots.frame, spots.values, spots.sign, dim, bends)

    def mass(self, dim: int) -> float:
        """Return the whole spot's mass over its Gaussian's. A dark ring takes none away."""
        radii = np.linspace(0, _RINGS * RING, 20 * _RINGS)
        halo = np.interp(radii, RING * np.arange(_RINGS + 1), self.halo)
        return float(1 + max(halo @ radii ** (dim - 1), 0) / (np.exp(-(radii**2) / 2) @ radii ** (dim - 1)))


def measure_profile(
    drawn: Profile, residual: np.ndarray, variance: np.ndarray, spots: Spots, dim: int, slope: float
) -> Profile:
    """Improve the profile that has been drawn, from the residual around the clearer half of the spots."""
    clear = np.flatnonzero(spots.scores > max(np.median(spots.scores), 6))
    most = _PIXELS // min((3 * _RINGS * RING) ** dim, residual[0].size)
    spots = spots[clear[:: int(1 + len(clear) // max(most, 200))]]
    if len(spots) < _FEWEST:
        return drawn
    sums = np.zeros((len(spots), _RINGS + 1, 4))

    def read(run: slice) -> None:
        own = spots.frame[run], spots.values[run], spots.sign[run]
        drawing.sum_rings(residual, variance, *own, dim, slope, sums[run])

    parallel_map(read, [slice(start, start + _RUN) for start in range(0, len(spots), _RUN)])
    # A faint spot's excess is the error of the noise's own model, and a rare bright one may be two.
    bright = spots.scores > _BRIGHT
    sums[..., 2:] *= (bright & (bright.sum() >= _FEWEST))[:, None, None]
    (change, error), (excess, doubt) = _ratio(sums[..., 0], sums[..., 1]), _ratio(sums[..., 2], sums[..., 3])
    # What reaches the outermost rings belongs to the background.
    halo = _significant(drawn.halo + change - change[-5:].mean(), error, dim)
    glare = drawn.glare + excess - max(excess[-5:].mean(), 0) - (halo - drawn.halo) ** 2
    glare = np.where(glare > _SURE * doubt, glare, 0)
    glare[-1] = 0
    # Where a lobe of the halo happens to change sign, its neighbours' scatter is the safer guide.
    return Profile(halo, np.maximum.accumulate(glare[::-1])[::-1])


def _ratio(totals: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return (ring,) a weighted mean over the spots, and its standard error from their own scatter."""
    weight = weights.sum(axis=0) + 1e-30
    mean = totals.sum(axis=0) / weight
    return mean, np.sqrt(np.square(totals - mean * weights).sum(axis=0)) / weight + 1e-30


def _significant(values: np.ndarray, errors: np.ndarray, dim: int) -> np.ndarray:
    """Return what no Gaussian could explain of a profile, out to where it fades into its errors."""
    radii = RING * np.arange(len(values))
    gaussians, roots = (
        (np.exp(-(radii**2) / 2) * [radii**0, radii**2]).T,
        np.maximum(radii, RING / 8) ** ((dim - 1) / 2),
    )
    values = values - gaussians @ np.linalg.lstsq(gaussians * roots[:, None], values * roots)[0]
    scores = np.abs(values) / errors
    sure = np.flatnonzero(scores[:-4] > _SURE)
    if not len(sure):
        return np.zeros_like(values)
    faded = sure[-1] + np.argmax(np.append(scores[sure[-1] : -1], 0) < 1)
    return np.where(np.arange(len(values)) < faded, values, 0)
