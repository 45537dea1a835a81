"""The camera's noise, and how much of it looks like spots."""

from dataclasses import dataclass

import numpy as np

from dpfw.estimation.footage import Footage
from dpfw.estimation.imaging import Imaging
from dpfw.spots.batches import map_batches, thinned
from dpfw.spots.filters import blur

_BINS = 24
_AROUND = 1.0
_CLIP = 16
K=1
_MOST_SAMPLES = 250_000
_LEAST_NOISE = 1e-3  # of the movie's range: no model of a spot is better than this
_LEAST_PHOTONS = 0.5  # on a darker background, single photons would pass for spots


@dataclass(frozen=True)
class Noise:
    """A pixel's variance is max(floor², intercept + slope × level), in the units of `Footage`."""

    floor: float
    slope: float = 0.0
    intercept: float = 0.0
    clutter: float = 1.0

    @classmethod
    def known_from(cls, known: Imaging, footage: Footage) -> "Noise":
        assert known.noise and known.clutter and known.gain is not None and known.offset is not None
        slope = known.gain / footage.scale
        values = (
            known.noise / abs(footage.scale),
            slope,
            -slope * footage.level_of(known.offset),
            known.clutter,
        )
        # Single precision hides the rounding of the trip through the camera's units.
        return cls(*(float(np.float32(value)) for value in values))

    def keys(self, footage: Footage) -> dict[str, float]:
        """Return the values of an `Imaging`, in counts."""
        offset = footage.origin - footage.scale * self.intercept / self.slope if self.slope else 0.0
        gain = abs(self.slope * footage.scale)
        return {
            "noise": self.floor * abs(footage.scale),
            "gain": gain,
            "offset": offset,
            "clutter": self.clutter,
        }

    def variance(self, level: np.ndarray) -> np.ndarray:
        variance = np.asarray(self.slope * level)
        variance += self.intercept
        return np.maximum(variance, self.floor**2, out=variance)

    def deviation(self, level: np.ndarray) -> np.ndarray:
        """Return the standard deviation of the matched filter's output on this background."""
        variance = self.variance(level)
        return np.multiply(np.sqrt(variance, out=variance), self.clutter, out=variance)


def lower_spread(values: np.ndarray, signed: bool = False) -> float:
    """Return the standard deviation of the noise in values, from the side that spots do not reach."""
    if signed:
        return float(np.diff(np.quantile(thinned(values, 100_000), [0.25, 0.75]))[0] / 1.349)
    return float(np.diff(np.quantile(thinned(values, 100_000), [0.02, 0.3]))[0] / 1.529)


def texture(scores: np.ndarray, levels: np.ndarray, signed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return rising background levels, and by what factor of 1 or more the z-scores there scatter."""
    scores, levels = thinned(scores, 100_000), thinned(levels, 100_000)
    parts = [part for part in np.array_split(np.argsort(levels, kind="stable"), 10) if len(part)]
    spreads = [lower_spread(scores[part], signed) for part in parts]
    return np.array([levels[part].mean() for part in parts]), np.maximum(spreads, 1.0)


def _differences(
    stack: np.ndarray, residual: np.ndarray, taps: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return for blocks of pixels a squared difference whose mean is the variance, and two mean levels.

    The first level weighs the pixels as the square does. For photon noise the square then grows with it by
    the gain, even on a flat background, because the photons of a block fall on its pixels at random.
    The second is that of the block and its surroundings.
    """
    unit = np.float32(taps) / np.float32(np.linalg.norm(taps))
    level, around = stack, blur(stack, np.array([_AROUND, _AROUND, 0.01]))
    for axis in (2, 3):
        if (size := stack.shape[axis]) >= len(taps):
            parts = [(slice(None),) * axis + (slice(i, size - len(taps) + i + 1, 2),) for i in range(len(taps))]
            level, around, residual = (
                sum(weight * each[part] for weight, part in zip(weights, parts, strict=True))
                for each, weights in ((level, unit**2), (around, unit**2), (residual, unit))
            )
    known = np.isfinite(residual)
    return residual[known].astype(np.float64) ** 2, level[known].astype(np.float64), around[known]


def _binned(square: np.ndarray, level: np.ndarray, around: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    ranks = 1 / (1 + np.exp(-np.linspace(-7, 7, _BINS - 1)))
    bins = np.searchsorted(np.unique(np.quantile(thinned(around, 50_000), ranks)) + 1e-6, around)
    counts = np.bincount(bins)
    means = np.bincount(bins, square) / np.maximum(counts, 1)
    for _ in range(2):  # hot pixels and sharp edges are not noise
        means = np.bincount(bins, np.minimum(square, _CLIP * means[bins])) / np.maximum(counts, 1)
    used = counts > 0
    return np.bincount(bins, level)[used] / counts[used], means[used], counts[used]


def _line(level: np.ndarray, variance: np.ndarray, counts: np.ndarray) -> tuple[float, float]:
    """Fit variance against level, robustly. Return the slope and its standard error."""
    mean = np.average(variance, weights=counts)
    fitted, trust = np.full(len(level), mean), np.ones(len(level))
    for _ in range(6):
        error = fitted * np.sqrt(2 / counts + 0.01**2)
        weights = trust / error**2
        centred = level - np.average(level, weights=weights)
        leverage = weights @ centred**2 + 1e-30
        slope = weights @ (centred * variance) / leverage
        line = np.average(variance, weights=weights) + slope * centred
        fitted, trust = np.maximum(line, max(mean / 4, K*slope**2)), 1 / (1 + ((variance - line) / (3 * error)) ** 2)
    return float(slope), float(leverage**-0.5)


def estimate_noise(
    stack: np.ndarray, residual: np.ndarray, background: np.ndarray, footage: Footage, known: Imaging
) -> Noise:
    """Fit the pixels' noise, keeping what is known. The residual is NaN at missing pixels."""
    def blocks(taps: tuple[int, ...]) -> list[np.ndarray]:
        parts = map_batches(lambda run: _differences(stack[run], residual[run], taps), len(stack), footage.pixels)
        return [thinned(np.concatenate(part), _MOST_SAMPLES) for part in zip(*parts, strict=True)]

    square, level, around = blocks((1, -3, 3, -1))
    if not square.any():
        square, level, around = np.full(1, _LEAST_NOISE**2), np.zeros(1), np.zeros(1)
    level, variance, counts = _binned(square, level, around)
    centre, typical = np.average(level, weights=counts), np.average(variance, weights=counts)
    if known.gain is not None:
        slope = known.gain / footage.scale
    elif known.offset is not None:
        slope = typical / ((centre - footage.level_of(known.offset)) or np.inf)
    else:
        slope, error = _line(level, variance, counts)
        slope *= abs(slope) > 4 * error and known.noise is None
    slope *= slope * footage.scale > 0  # noise never falls as counts rise
    intercept = typical - slope * centre if known.offset is None else -slope * footage.level_of(known.offset)
    if known.noise is not None:
        return Noise(known.noise / abs(footage.scale), float(slope), float(intercept))
    darkest = (
        np.quantile(intercept + slope * thinned(background, 20_000).astype(np.float64), 0.02)
        if slope
        else typical
    )
    floor = np.sqrt(max(darkest, typical / 4, _LEAST_PHOTONS * slope**2, _LEAST_NOISE**2))
    return Noise(float(floor), float(slope), float(intercept))
