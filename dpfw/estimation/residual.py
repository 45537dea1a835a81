"""What is left of the data, in a form in which every fidelity is plain least squares."""

from functools import cached_property

import numpy as np

from dpfw.estimation.likelihood import Likelihood, Path, log_odds
from dpfw.model.problem import Problem

_PROBES = 6  # points along each axis at which the operator is sampled
CLEAR = 4.0  # a z-score in one frame that leaves no doubt
_LEAST_NOISE = 1e-3  # of the data's root mean square: no model of an instrument is better than this


class Residual(Likelihood):
    """The data less the sources found so far, whitened, with complex samples as pairs of reals.

    The fidelity F counts as a negative log-likelihood times an unknown `variance`. Near a prediction
    it is a weighted sum of squares, and those weights whiten both the data and the responses.

    Attributes:
        values: (time, real sample).
        weight: the samples' mean weight. Whitening evens them out, and leaves this factor to the fidelity.
        seen: a mask of the values that have any weight.
        variance: of the noise in `values`. Until sources are taken out, all of the data counts as noise.
        least_variance: below which the residual is taken for rounding.
    """

    additive = True

    def __init__(self, problem: Problem, prediction: np.ndarray | None = None) -> None:
        self.problem = problem
        prediction = np.zeros_like(problem.data) if prediction is None else prediction
        self.expand_at(prediction)
        self.values += self.whitened(prediction.reshape(problem.frames, 1, -1), 0)[:, 0]
        self.variance = float(np.vdot(self.values, self.values)) / self.count
        self.least_variance = _LEAST_NOISE**2 * self.variance

    def expand_at(self, prediction: np.ndarray) -> None:
        """Take the weights and the values from the fidelity's second-order expansion at a prediction."""
        problem, shape = self.problem, (self.problem.frames, -1)
        weights = problem.masked(
            np.asarray(problem.fidelity._information(problem.masked(prediction), problem.data))
        )
        self.weight, self._even = float(np.mean(weights)), np.ndim(weights) == 0
        self._roots = np.sqrt(np.broadcast_to(weights / self.weight, problem.data.shape)).reshape(shape)
        slopes = problem.dual(prediction).astype(problem.data.dtype, copy=False).reshape(shape)
        self.values = (-slopes / np.where(self._roots > 0, self.weight * self._roots, np.inf)).view(
            np.float64
        )
        self.seen = np.repeat(self._roots > 0, self.values.shape[1] // slopes.shape[1], axis=1)
        self.live = np.asarray(self.seen.any(axis=1))
        self.count = max(int(self.seen.sum()), 1)

    def whitened(self, samples: np.ndarray, first: int) -> np.ndarray:
        """Return samples (time, ..., sample) of the frames from `first` on, in the form of `values`."""
        if not self._even:
            roots = self._roots[first : first + len(samples)]
            samples = samples * roots.reshape(len(roots), *[1] * (samples.ndim - 2), -1)
        return np.ascontiguousarray(samples, self.problem.data.dtype).view(np.float64)

    def responses(self, positions: np.ndarray, first: int) -> np.ndarray:
        """Return whitened φ (time, point, real sample) at positions (time, point, axis)."""
        return self.whitened(self.problem.operator._responses(self.inside(positions), first), first)

    def jets(self, positions: np.ndarray, first: int) -> np.ndarray:
        """Return whitened φ and ∂φ/∂x, (time, point, 1 + axis, real sample), inside the domain."""
        return self.whitened(self.problem.operator._jets(positions, first), first)

    def dual(self) -> np.ndarray:
        data = self.problem.data
        dual = self.values.view(data.dtype) * self._roots / np.sqrt(self.variance * self.sensitivity.max())
        return dual.reshape(data.shape)

    def z_scores(self, path: Path, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        responses = self.responses(path.positions[:, None], path.first)[:, 0]
        return self._scored(responses, values[path.first : path.first + len(responses)], path.sign)

    def odds_at(self, frame: int, places: np.ndarray, mass: float) -> np.ndarray:
        scores, unit = self._scored(self.responses(places[None], frame)[0], self.values[frame], np.sign(mass))
        expected = abs(mass) * unit
        return log_odds(scores, np.minimum(expected, np.maximum(CLEAR, expected / 4)))

    def _scored(
        self, responses: np.ndarray, values: np.ndarray, sign: float
    ) -> tuple[np.ndarray, np.ndarray]:
        unit = np.sqrt(np.vecdot(responses, responses) / self.variance)
        return sign * np.vecdot(responses, values) / (self.variance * np.where(unit > 0, unit, 1)), unit

    def noise(self) -> float:
        """Return the root mean square of the noise's modulus, in a sample of the mean weight."""
        return float(np.sqrt(self.variance * self.count / np.sum(self._roots**2)))

    @cached_property
    def _probes(self) -> np.ndarray:
        """(point, axis) the centres of a coarse grid's cells, with x running fastest."""
        lower, upper = self.box
        cells = np.indices([_PROBES] * len(lower)).reshape(len(lower), -1)[::-1].T
        return lower + (cells + 0.5) * (upper - lower) / _PROBES

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """‖φ‖² on a coarse grid, (time, [z,] [y,] x)."""
        norms = [
            np.square(self.responses(self._probes[None], frame)).sum(axis=2)
            for frame in range(self.problem.frames)
        ]
        return np.reshape(norms, (-1, *[_PROBES] * self.problem.dim))

    @cached_property
    def resolution(self) -> np.ndarray:
        """(axis,) ‖φ‖ / ‖∂φ/∂x‖: about the half-width of a source's peak in the back-projection."""
        live = np.flatnonzero(self.live)
        frames = np.random.default_rng(0).permutation(live)[:24]  # no stride, which a rotation could match
        jets = (self.jets(self._probes[None], frame)[0] for frame in frames)
        squares = np.sum([np.square(each).sum(axis=(0, 2)) for each in jets], axis=0)
        widest = (self.box[1] - self.box[0]) / 4
        if not squares[0]:  # responses so narrow that they fall between the probes
            return np.minimum(self.problem.operator.feature_size or widest / 8, widest)
        return np.sqrt(squares[0] / np.maximum(squares[1:], squares[0] / widest**2))
