"""Which of many paths explains most of the residual, as that changes."""

import heapq
from collections.abc import Iterable
from itertools import count

import numpy as np

from dpfw.estimation.paths import Path, stretches
from dpfw.estimation.residual import Residual

_SIZES = (1.0, 3.0)  # z-scores in one frame, for which a path's stretches are looked for
# A free path gains from the sidelobes of other sources as well as from noise. At this toll it counts half.
_SUSPICION = 10.0


def z_scores(residual: Residual, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return (time,) the residual's z-score along a path, and the z-score that a unit mass would give."""
    responses = residual.responses(path.positions[:, None], path.first)[:, 0]
    unit = np.sqrt(np.vecdot(responses, responses) / residual.variance)
    overlaps = np.vecdot(responses, residual.values[path.first : path.first + len(unit)])
    return path.sign * overlaps / (residual.variance * np.where(unit > 0, unit, 1)), unit


def log_odds(scores: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Return the log-likelihood ratio of z-scores for a source that should give `expected`, against none."""
    return expected * (scores - expected / 2)


class Proposals:
    """A queue of paths. Taking a source out of the residual seldom makes another path worth more,
    so only the front of the queue is weighed again."""

    def __init__(self, residual: Residual) -> None:
        self._residual, self._order = residual, count()
        self._heap: list[tuple[float, int, Path]] = []

    def extend(self, paths: Iterable[Path]) -> None:
        for path in paths:
            heapq.heappush(self._heap, (-np.inf, next(self._order), path))

    def clear(self) -> None:
        self._heap.clear()

    def pop(self) -> tuple[Path, float] | None:
        """Return the best stretch of any path with its mass, or None if none is worth a closer look."""
        while self._heap:
            _, order, path = heapq.heappop(self._heap)
            if (best := self._best_stretch(path)) is None:
                continue
            fall, run, mass = best
            if self._heap and -self._heap[0][0] > fall:
                heapq.heappush(self._heap, (-fall, order, path))
                continue
            for rest in (slice(0, run.start), slice(run.stop, len(path.positions))):
                if rest.start < rest.stop:
                    heapq.heappush(self._heap, (-fall, next(self._order), _part(path, rest)))
            return _part(path, run), mass
        return None

    def _best_stretch(self, path: Path) -> tuple[float, slice, float] | None:
        """Return the fall in the sum of squares, less the tolls; the frames that give it; and their mass."""
        scores, unit = z_scores(self._residual, path)
        price, best = np.log(self._residual.count), None
        for size in _SIZES if unit.any() else ():
            for rough in stretches(log_odds(scores, size * unit / unit.max()) - path.toll, price / 2):
                # At its own mass a run shows where it only passes from one source to the next.
                gains = log_odds(scores[rough], _mass(scores[rough], unit[rough]) * unit[rough])
                parts = stretches(gains, 2 * price) or [slice(0, len(gains))]
                for run in (slice(rough.start + part.start, rough.start + part.stop) for part in parts):
                    mass = _mass(scores[run], unit[run])
                    worth = mass * (scores[run] @ unit[run]) / 2 - path.toll * (run.stop - run.start)
                    fall = worth * self._residual.variance / (1 + path.toll / _SUSPICION)
                    if worth > price / 2 and (best is None or fall > best[0]):
                        best = fall, run, path.sign * mass
        return best


def _mass(scores: np.ndarray, unit: np.ndarray) -> float:
    return max(float(scores @ unit), 0.0) / (float(unit @ unit) or 1.0)


def _part(path: Path, run: slice) -> Path:
    return Path(path.first + run.start, path.positions[run], path.sign, path.toll)
