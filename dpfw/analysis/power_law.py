"""The anomalous exponent: a power law of the lag, seen through an open shutter and errors of position.

    MSD(n) = K ⟨|n + u − v|^α − |u − v|^α⟩ + s × (the stated variances of both ends)

u and v are uniform over the exposure, which is a share of the interval between frames. A movie seldom states
that share, and its errors may be off by a factor s, so both are averaged over as far as the data allow them.
"""

from dataclasses import dataclass

import numpy as np

from dpfw.analysis.paths import Displacements

EXPONENTS = np.linspace(0.02, 2, 100)
EXPOSURES = np.linspace(0, 1, 5)
ERROR_FACTORS = np.exp(np.sinh(np.linspace(-3, 3, 25)) / 8)
_EXPOSURE_PRIOR = np.array([6, 1, 1, 1, 6])  # most cameras take brief snapshots, or never close the shutter
_ERROR_DOUBT = 0.06  # the scale of a long-tailed prior on log s
_LAW_DOUBT = 0.004  # of each lag's value: no real motion follows a power law more closely


@dataclass(frozen=True)
class PowerLaw:
    """The posterior over the grids (exponent, exposure, error factor), and the lags' `whitening` matrix."""

    posterior: np.ndarray
    whitening: np.ndarray

    @classmethod
    def fitted(cls, moves: Displacements, dim: int) -> "PowerLaw":
        """Fit all tracks together, by generalised least squares."""
        seen, noise = moves.mean(moves.squares), moves.mean(moves.noise)
        whitening = np.linalg.inv(np.linalg.cholesky(_covariance(moves, dim)))
        shapes = blurred_law(len(seen), EXPONENTS[:, None], EXPOSURES) @ whitening.T
        misfits = _misfits(shapes, (seen - ERROR_FACTORS[:, None] * noise) @ whitening.T)
        logs = np.log(ERROR_FACTORS)
        prior = _EXPOSURE_PRIOR[:, None] * np.gradient(logs) * (2 + (logs / _ERROR_DOUBT) ** 2) ** -1.5
        posterior = prior * np.exp(np.maximum(misfits.min() - misfits, -1200) / 2)
        return cls(posterior / posterior.sum(), whitening)

    @property
    def exponent(self) -> tuple[float, float]:
        """Its mean at the likeliest exposure, and its standard error, which allows for the others."""
        best = mean_and_deviation(EXPONENTS, self.posterior[:, self._likeliest_exposure].sum(axis=1))[0]
        mean, deviation = mean_and_deviation(EXPONENTS, self.posterior.sum(axis=(1, 2)))
        return best, float(np.hypot(deviation, mean - best))

    @property
    def _likeliest_exposure(self) -> int:
        return int(self.posterior.sum(axis=2).max(axis=0).argmax())

    def chance_below(self, exponent: float) -> float:
        return float(self.posterior[exponent > EXPONENTS].sum())

    def camera_if_diffusing(self) -> tuple[tuple[float, float], float]:
        """Return the exposure's mean and standard deviation, and the error factor, given that α is 1."""
        weights = self.posterior[np.abs(EXPONENTS - 1).argmin()]
        return (
            mean_and_deviation(EXPOSURES, weights.sum(axis=1)),
            mean_and_deviation(ERROR_FACTORS, weights.sum(axis=0))[0],
        )

    def exponent_of_each(self, moves: Displacements) -> np.ndarray:
        """Return (track,) the best exponent for the movie's camera. It is NaN where only errors show."""
        exposure = EXPOSURES[self._likeliest_exposure]
        factor = np.average(ERROR_FACTORS, weights=self.posterior[:, self._likeliest_exposure].sum(axis=0))
        shapes = blurred_law(moves.pairs.shape[1], EXPONENTS, np.array(exposure)) @ self.whitening.T
        targets = (moves.squares - factor * moves.noise) / moves.pairs @ self.whitening.T
        misfits = _misfits(shapes, targets)
        return np.where(np.ptp(misfits, axis=0) > 0, EXPONENTS[misfits.argmin(axis=0)], np.nan)


def blurred_law(lags: int, exponent: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """Return (..., lag) the mean squared displacement for K = 1, at lags of 1, 2, ... frames."""
    lag, power, span = np.arange(1, lags + 1), exponent[..., None] + 2, exposure[..., None]
    blurred = (lag + span) ** power + (lag - span) ** power - 2 * lag**power - 2 * span**power
    return np.where(
        span > 1e-3, blurred / (np.maximum(span, 1e-3) ** 2 * power * (power - 1)), lag ** (power - 2)
    )


def mean_and_deviation(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    mean = np.average(values, weights=weights)
    return float(mean), float(np.sqrt(np.average((values - mean) ** 2, weights=weights)))


def _misfits(shapes: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return (..., target) each target's squared distance from the nearest multiple ≥ 0 of each shape."""
    along = shapes @ targets.T / np.linalg.norm(shapes, axis=-1, keepdims=True)
    return np.square(targets).sum(axis=1) - np.maximum(along, 0) ** 2


def _covariance(moves: Displacements, dim: int) -> np.ndarray:
    """Return (lag, lag) that of the mean squares, for diffusion with errors that has about their size.

    By Isserlis' theorem, two squared Gaussian displacements have twice their covariance's square as theirs.
    """
    seen, pairs = moves.mean(moves.squares) + 1e-100, moves.pairs.sum(axis=0)
    lag = np.arange(1, len(seen) + 1)
    slope = np.clip((seen[-1] - seen[0]) / (len(seen) - 1), 0, seen[0])

    def msd(frames: np.ndarray) -> np.ndarray:
        return (frames != 0) * (seen[0] + slope * (np.abs(frames) - 1))

    j, k, shift = lag[:, None, None], lag[:, None], np.arange(-len(lag), len(lag) + 1)
    products = (msd(shift + k) + msd(shift - j) - msd(shift + k - j) - msd(shift)) / 2
    covariance = 2 * np.square(products).sum(axis=2) / (dim * pairs.mean())
    # Each lag lacks other pairs at the tracks' ends and gaps, so that part of their scatter is not shared.
    covariance += np.diag(seen**2 * (2 / dim * len(moves.tracks) / pairs**2 + _LAW_DOUBT**2))
    # Where tracks differ in speed, the fast ones make most of the sum, so fewer pairs count.
    return covariance * max(
        np.average((moves.squares / moves.pairs / seen)[:, 0] ** 2, weights=moves.pairs[:, 0]), 1
    )
