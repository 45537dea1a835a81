"""Which of many paths explains most of the residual, as that changes."""

import heapq
from collections.abc import Iterable
from itertools import count

import numpy as np

from dpfw.core.jit import bare_kernel, inner_kernel
from dpfw.estimation.likelihood import Likelihood, Path
from dpfw.estimation.runs import fill_runs

_SIZES = (1.0, 3.0)  # z-scores in one frame, for which a path's stretches are looked for
# A free path gains from the sidelobes of other sources as well as from noise. At this toll it counts half.
_SUSPICION = 10.0


class Proposals:
    """A queue of paths. Taking a source out of the residual seldom makes another path worth more,
    so only the front of the queue is weighed again."""

    def __init__(self, residual: Likelihood) -> None:
        self._residual, self._order = residual, count()
        self._price = float(np.log(residual.count))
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
        scores, unit = self._residual.z_scores(path, self._residual.values)
        runs, room = np.empty((4, len(unit)), np.int64), np.zeros((3, len(unit) + 1))
        worth, start, stop, mass = _best_stretch(scores, unit, float(path.toll), self._price, runs, room)
        if worth <= self._price / 2:
            return None
        fall = worth * self._residual.variance / (1 + path.toll / _SUSPICION)
        return fall, slice(start, stop), path.sign * mass


@inner_kernel
def _fitted(scores: np.ndarray, unit: np.ndarray, start: int, stop: int) -> tuple[float, float]:
    """Return the best mass ≥ 0 for some frames, and the log-odds that it gains."""
    overlap, square = 0.0, 1e-300
    for frame in range(start, stop):
        overlap, square = overlap + scores[frame] * unit[frame], square + unit[frame] ** 2
    mass = max(overlap, 0.0) / square
    return mass, mass * overlap / 2


@bare_kernel
def _best_stretch(
    scores: np.ndarray, unit: np.ndarray, toll: float, price: float, runs: np.ndarray, room: np.ndarray
) -> tuple[float, int, int, float]:
    """Return the best run's worth, start, stop and mass. `runs` and `room` (zeros) are scratch."""
    frames, gains, links, totals = len(unit), room[0], room[1], room[2]
    best, top = (0.0, 0, 0, 0.0), 1e-300
    for frame in range(frames):
        top = max(top, unit[frame])
    for size in _SIZES:
        for frame in range(frames):
            expected = size * unit[frame] / top
            gains[frame] = expected * (scores[frame] - expected / 2) - toll
        for rough in range(fill_runs(gains[:frames], links, price / 2, runs[0], runs[1], totals), frames):
            # At its own mass a run shows where it only passes from one source to the next.
            first, length = runs[0, rough], runs[1, rough] - runs[0, rough]
            mass = _fitted(scores, unit, first, first + length)[0]
            for frame in range(length):
                expected = mass * unit[first + frame]
                gains[frame] = expected * (scores[first + frame] - expected / 2)
            slot = fill_runs(gains[:length], links, 2 * price, runs[2], runs[3], totals)
            if slot == length:
                slot, runs[2, length - 1], runs[3, length - 1] = length - 1, 0, length
            for part in range(slot, length):
                start, stop = first + runs[2, part], first + runs[3, part]
                mass, odds = _fitted(scores, unit, start, stop)
                if odds - toll * (stop - start) > best[0]:
                    best = odds - toll * (stop - start), start, stop, mass
    return best


def _part(path: Path, run: slice) -> Path:
    return Path(path.first + run.start, path.positions[run], path.sign, path.toll)
