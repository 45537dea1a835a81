"""How far a prediction is from the data."""

from abc import ABC, abstractmethod

import numpy as np

from dpfw.core.threads import parallel_map

_BLOCK, _THREADED = 2**16, 2**21  # samples


def inner(first: np.ndarray, second: np.ndarray) -> float:
    """Return Re Σ conj(first) second, summed in double precision."""
    return float(np.vdot(_double(first), _double(second)).real)


def squared_distance(first: np.ndarray, second: np.ndarray, weights: np.ndarray | float = 1.0) -> float:
    """Return Σ weights |first − second|², in blocks, since a movie's temporaries would be large."""
    frames = max(1, _BLOCK * len(first) // first.size)

    def of_block(start: int) -> float:
        block = slice(start, start + frames)
        residual = _double(first[block]) - second[block]
        if isinstance(weights, np.ndarray):
            return inner(residual, np.broadcast_to(weights, first.shape)[block] * residual)
        return weights * inner(residual, residual)

    run = parallel_map if first.size > _THREADED else map
    return sum(run(of_block, range(0, len(first), frames)))


def _double(values: np.ndarray) -> np.ndarray:
    return values.astype(np.promote_types(values.dtype, np.float64), copy=False)


class Fidelity(ABC):
    """A smooth, convex function F ≥ 0 of the prediction. A subclass writes `value` and `gradient`.

    Both take arrays shaped like the measurements, complex if those are. A missing sample is 0 in
    both arrays, and its gradient is ignored.
    """

    @abstractmethod
    def value(self, prediction: np.ndarray, data: np.ndarray) -> float:
        """Return F, summed over frames and samples."""

    @abstractmethod
    def gradient(self, prediction: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Return ∂F/∂prediction; for complex samples, ∂F/∂Re + i ∂F/∂Im."""

    def _stiffness(self, prediction: np.ndarray, data: np.ndarray) -> np.ndarray | float:
        """Return F's second derivative in each sample, roughly: it only proposes steps."""
        step = 1e-3 * (float(np.abs(data).max()) or 1.0)
        change = (self.gradient(prediction + step, data) - self.gradient(prediction, data)).real / step
        return np.maximum(change, 1e-6 * (change.max() if change.max() > 0 else 1.0))

    def _information(self, prediction: np.ndarray, data: np.ndarray) -> np.ndarray | float:
        """Return about the mean of F'' over the noise, in each sample: the weight that it deserves."""
        step = float(np.sqrt(np.mean(np.abs(prediction - data) ** 2))) or 1.0
        slope = self.gradient(prediction, data)
        change = (self.gradient(prediction + step, data) - slope).real / step
        # A robust loss is flat at an outlier, which still pulls and so must keep some weight.
        return np.maximum(change, 0.3 * change.mean()) * ((change != 0) | (slope != 0))

    def _dual_value(self, prediction: np.ndarray, data: np.ndarray, theta: float) -> float:
        """Return a lower bound on −F*(θ ∇F(prediction)), for θ in [0, 1].

        F* is convex, F*(0) = −inf F ≤ 0, and Fenchel's equality gives F* at ∇F.
        """
        return theta * (self.value(prediction, data) - inner(self.gradient(prediction, data), prediction))


class Quadratic(Fidelity):
    """Σ w |prediction − data|² / 2, with one weight w > 0 or one w ≥ 0 per sample."""

    def __init__(self, weights: np.ndarray | float) -> None:
        self.weights = weights

    def value(self, prediction: np.ndarray, data: np.ndarray) -> float:
        return squared_distance(prediction, data, self.weights) / 2

    def gradient(self, prediction: np.ndarray, data: np.ndarray) -> np.ndarray:
        return self.weights * (prediction - data)

    def _stiffness(self, prediction: np.ndarray, data: np.ndarray) -> np.ndarray | float:
        return self.weights

    _information = _stiffness

    def _dual_value(self, prediction: np.ndarray, data: np.ndarray, theta: float) -> float:
        return -theta * inner(self.gradient(prediction, data), data) - theta**2 * self.value(prediction, data)


class Huber(Fidelity):
    """Σ w ρ(|prediction − data|), with ρ(r) = r²/2 up to the threshold c, and c (r − c/2) beyond."""

    def __init__(self, weights: np.ndarray | float, threshold: float) -> None:
        self.weights, self.threshold = weights, threshold

    def value(self, prediction: np.ndarray, data: np.ndarray) -> float:
        size = np.abs(prediction - data)
        clipped = np.minimum(size, self.threshold)
        return inner(self.weights * clipped, size - clipped / 2)

    def gradient(self, prediction: np.ndarray, data: np.ndarray) -> np.ndarray:
        return self._stiffness(prediction, data) * (prediction - data)

    def _stiffness(self, prediction: np.ndarray, data: np.ndarray) -> np.ndarray | float:
        # The parabola that touches ρ from above; the true second derivative vanishes beyond c.
        return self.weights * self.threshold / np.maximum(np.abs(prediction - data), self.threshold)

    def _information(self, prediction: np.ndarray, data: np.ndarray) -> np.ndarray | float:
        # One factor for all samples: the noise's variance must not be taken from each one's own residual.
        return self.weights * float(
            np.mean(self.threshold / np.maximum(np.abs(prediction - data), self.threshold))
        )


class Poisson(Fidelity):
    """Σ w (u − data + data log(data / u)), with u = prediction + background.

    Only negative sources can take u far below the background. Under a thousandth of it the
    logarithm continues as its Taylor parabola, so that F is finite and convex everywhere.
    """

    def __init__(self, weights: np.ndarray | float, background: np.ndarray | float) -> None:
        self.weights, self.background = weights, background

    def _split(self, prediction: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return u held at the floor, how far it is below the floor, and F'' there per unit weight."""
        mean = prediction + self.background
        held = np.maximum(mean, 1e-3 * self.background)
        # Where the count is 0 the loss is linear, so its continuation needs a bend of its own
        # to stay non-negative.
        return held, mean - held, np.maximum(data, held) / held**2

    def value(self, prediction: np.ndarray, data: np.ndarray) -> float:
        held, below, bend = self._split(prediction, data)
        loss = held - data + data * np.log(np.where(data > 0, data / held, 1))
        loss += (1 - data / held) * below + bend * below**2 / 2
        return float(np.sum(self.weights * loss, dtype=np.float64))

    def gradient(self, prediction: np.ndarray, data: np.ndarray) -> np.ndarray:
        held, below, bend = self._split(prediction, data)
        return self.weights * (1 - data / held + bend * below)

    def _stiffness(self, prediction: np.ndarray, data: np.ndarray) -> np.ndarray | float:
        held, below, bend = self._split(prediction, data)
        return self.weights * np.where(below < 0, bend, np.maximum(data / held, 0.01) / held)

    def _information(self, prediction: np.ndarray, data: np.ndarray) -> np.ndarray | float:
        return self.weights / np.maximum(prediction + self.background, self.background)


class ListMode(Fidelity):
    """Poisson's for a list of events: the total mass, less Σ log(prediction + background) over the events.

    The data is 1 for an event, and 0 for the sample that measures a frame's total mass. No event's prediction
    exceeds that, and a constant makes the least value that this allows 0.
    """

    def __init__(self, data: np.ndarray, background: float) -> None:
        counts = data.sum(axis=1)
        best = np.maximum(counts, background)
        self.background, self._least = background, float(np.sum(best - background - counts * np.log(best)))

    def value(self, prediction: np.ndarray, data: np.ndarray) -> float:
        return (
            float(np.where(data > 0, -np.log(prediction + self.background), prediction).sum()) - self._least
        )

    def gradient(self, prediction: np.ndarray, data: np.ndarray) -> np.ndarray:
        return np.where(data > 0, -1 / (prediction + self.background), 1.0)

    def _stiffness(self, prediction: np.ndarray, data: np.ndarray) -> np.ndarray | float:
        return data / (prediction + self.background) ** 2

    def _dual_value(self, prediction: np.ndarray, data: np.ndarray, theta: float) -> float:
        # The conjugate is taken over the predictions ≥ 0, where that of the total mass is 0.
        pulls = theta / (prediction[data > 0] + self.background)
        return float(np.sum(1 + np.log(pulls) - self.background * pulls)) - self._least
