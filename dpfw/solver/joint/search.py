"""The linear step: curves of negative linearised energy, from grid paths and from splices."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dpfw.solver.joint.bundle import Bundle, Landscape
from dpfw.solver.joint.grid_paths import Fineness, grid_paths
from dpfw.solver.joint.polish import polish
from dpfw.solver.joint.splices import best_splices
from dpfw.solver.joint.weights import Fit

_NEGATIVE = -1e-7  # of the price of mass
_UNTOUCHED = -3.0  # so low a curve, in prices of mass, is a source that has not been taken up
_SAME = 0.02  # candidates that are this close would slide to the same place


@dataclass(frozen=True)
class Effort:
    """How hard to search.

    Attributes:
        paths, splices: the most candidates of each origin. With many curves there are more,
        most_splices: up to this many.
        polishes: the most Newton steps for each candidate.
        opening: whether to look for one path along each bright source, and not for the lowest.
    """

    fineness: Fineness
    paths: int
    splices: int
    polishes: int
    opening: bool = False
    most_splices: int = 150

    def dear(self) -> "Effort":
        """Return the effort for a large grid, each search of which should bring more."""
        return replace(self, paths=max(self.paths, 120), polishes=max(self.polishes, 8), most_splices=300)


class Search:
    """Finds curves to insert, remembering how negative the last ones were."""

    def __init__(self, rng: np.random.Generator, check: Callable[[], None]) -> None:
        self.rng, self.check, self.shift = rng, check, -1.0

    def negative_curves(self, landscape: Landscape, fit: Fit, effort: Effort) -> tuple[Bundle, float]:
        """Return distinct negative curves, and the lowest linearised energy per unit of α ∫h dt."""
        dual = landscape.problem.dual(fit.prediction)
        # The lowest paths all follow the brightest source, and would take them up one at a time.
        shift = None if effort.opening or self.shift < _UNTOUCHED else self.shift
        count = len(fit.bundle)
        paths, splices = max(effort.paths, count), max(effort.splices, min(3 * count, effort.most_splices))
        positions, signs = grid_paths(landscape, dual, effort.fineness, shift, paths, self.rng, self.check)
        self.check()
        if len(fit.bundle) > 1:
            spliced, spliced_signs = best_splices(landscape, dual, fit.bundle, splices)
            positions, signs = np.concatenate([positions, spliced], axis=1), np.append(signs, spliced_signs)
        if not len(signs):
            return fit.bundle.select(np.zeros(0, np.int64)), 0.0
        if landscape.problem.max_speed is not None:
            positions = self._approach_limit(landscape, dual, positions, signs)
        found, values = polish(landscape, dual, positions, signs, effort.polishes, self.check)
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
