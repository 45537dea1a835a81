"""The linear step: curves of negative linearised energy, from grid paths and from splices."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dpfw.solver.joint.bundle import Bundle, Landscape
from dpfw.solver.joint.grid_paths import Fineness, grid_paths
from dpfw.solver.joint.polish import polish
from dpfw.solver.joint.splices import best_splices
from dpfw.solver.joint.weights import Fit

_NEGATIVE = -1e-7  # of the price of mass
_MOST_SPLICES = 150
_DEAR_PATHS, _DEAR_POLISHES, _DEAR_SPLICES = 120, 8, 300
_UNTOUCHED = -3.0  # so low a curve, in prices of mass, is a source that has not been taken up
_SAME = 0.02  # candidates that are this close would slide to the same place


@dataclass(frozen=True)
class Effort:
    """How hard to search.

    Attributes:
        paths, splices: the most candidates of each origin.
        polishes: the most Newton steps for each candidate.
        opening: whether to look for one path along each bright source, and not for the lowest.
    """

    fineness: Fineness
    paths: int
    splices: int
    polishes: int
    opening: bool = False


class Search:
    """Finds curves to insert, remembering how negative the last ones were."""

    def __init__(self, rng: np.random.Generator, check: Callable[[], None], dear: bool) -> None:
        self.rng, self.check, self.dear, self.shift = rng, check, dear, -1.0

    def negative_curves(self, landscape: Landscape, fit: Fit, effort: Effort) -> tuple[Bundle, float]:
        """Return distinct negative curves, and the lowest linearised energy per unit of α ∫h dt."""
        dual = landscape.problem.dual(fit.prediction)
        # The lowest paths all follow the brightest source, and would take them up one at a time.
        shift = None if effort.opening or self.shift < _UNTOUCHED else self.shift
        # With many curves there is as much more to find. Where a search is dear, it should bring more still.
        count = len(fit.bundle)
        paths, splices = (
            max(effort.paths, count, _DEAR_PATHS * self.dear),
            max(effort.splices, min(3 * count, _DEAR_SPLICES if self.dear else _MOST_SPLICES)),
        )
        positions, signs = grid_paths(landscape, dual, effort.fineness, shift, paths, self.rng, self.check)
        self.check()
        if len(fit.bundle) > 1:
            spliced, spliced_signs = best_splices(landscape, dual, fit.bundle, splices)
            positions, signs = np.concatenate([positions, spliced], axis=1), np.append(signs, spliced_signs)
        if not len(signs):
            return fit.bundle.select(np.zeros(0, np.int64)), 0.0
        if landscape.problem.max_speed is not None:
            positions = self._approach_limit(landscape, dual, positions, signs)
        polishes = max(effort.polishes, _DEAR_POLISHES * (self.dear and not effort.opening))
        found, values = polish(landscape, dual, positions, signs, polishes, self.check)
        lowest = float(values.min(initial=0))
        self.shift = 0.7 * lowest - 0.01
        found = found.select(np.argsort(values, kind="stable")[: np.count_nonzero(values < _NEGATIVE)])
        return found.select(np.unique(landscape.twins(found, _SAME))), lowest

    def _approach_limit(
        self, landscape: Landscape, dual: np.ndarray, positions: np.ndarray, signs: np.ndarray
    ) -> np.ndarray:
        """Bring paths up to the speed limit from inside: Newton steps need the barrier to sink slowly."""
        problem, barrier = landscape.problem, 0.1
        positions = landscape.slowed(positions, (1 - barrier) * problem.reach)
        while barrier > landscape.barrier:
            positions = polish(Landscape(problem, barrier), dual, positions, signs, 3, self.check)[
                0
            ].positions
            barrier /= 4
        return positions
