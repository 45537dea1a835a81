"""The total-mass bound, for any method: raise the price of mass until the bound is met."""

from dataclasses import dataclass, replace

import numpy as np

from dpfw.curves import Curves
from dpfw.penalties import Gradients, StepCost, Transport
from dpfw.problem import Problem
from dpfw.solver.control import Iterates, Method, Run
from dpfw.solver.warm_start import within_mass_bound

_MOST_PRICES = 40
_MASS_TOLERANCE = 1e-5  # relative; the energy's error is of second order in it
_PATIENCE = 10  # iterations without a gain after which a method that never stops has settled


@dataclass(frozen=True)
class _Surcharged(StepCost):
    """A user's step cost, plus a price per unit of ∫h dt."""

    inner: StepCost
    price: float
    balanced: bool = False

    def cost(
        self, x0: np.ndarray, r0: np.ndarray, x1: np.ndarray, r1: np.ndarray, dt: np.ndarray
    ) -> np.ndarray:
        return self.inner.cost(x0, r0, x1, r1, dt) + self.price * dt * (r0**2 + r1**2) / 2

    def gradient(
        self, x0: np.ndarray, r0: np.ndarray, x1: np.ndarray, r1: np.ndarray, dt: np.ndarray
    ) -> Gradients:
        by_x0, by_r0, by_x1, by_r1 = self.inner.gradient(x0, r0, x1, r1, dt)
        return by_x0, by_r0 + self.price * dt * r0, by_x1, by_r1 + self.price * dt * r1


def _with_price(problem: Problem, price: float) -> Problem:
    """Return the Lagrangian problem: no bound, and `price` added to α."""
    penalty = problem.penalty
    if isinstance(penalty, Transport):
        return replace(problem, mass_bound=None, penalty=replace(penalty, alpha=penalty.alpha + price))
    return replace(problem, mass_bound=None, penalty=_Surcharged(penalty, price, penalty.balanced))


def bounded(method: Method) -> Method:
    """Return a method that honours `mass_bound`. Every iterate that it yields is feasible."""

    def iterate(problem: Problem, curves: Curves, run: Run) -> Iterates:
        bound = problem.mass_bound
        assert bound is not None
        # At this price any measure of the bound's mass costs more than no curves at all.
        ceiling = problem.energy(Curves.empty(problem.frames, problem.dim)) / (bound * problem.dwell.sum())
        bracket = _Bracket(ceiling, -bound)
        price = 0.0
        for _ in range(_MOST_PRICES):
            iterates, best, idle, reason = method(_with_price(problem, price), curves, run), np.inf, 0, None
            while reason is None:
                try:
                    curves, lagrangian = next(iterates)
                except StopIteration as end:
                    reason = end.value
                    break
                feasible = within_mass_bound(problem, curves)
                yield feasible, problem.energy(feasible)
                idle, best = (0 if lagrangian < best * (1 - 1e-4) else idle + 1), min(best, lagrangian)
                if run.settings.method == "random" and idle >= _PATIENCE // 3:
                    reason = "converged"
            excess = problem.mean_mass(curves) - bound
            if price == 0 and excess <= 0:
                if run.settings.method == "random":
                    continue
                return reason
            if abs(excess) <= _MASS_TOLERANCE * bound:
                break
            price = bracket.next_price(price, excess)
        return "converged"

    return iterate


class _Bracket:
    """Regula falsi (Illinois) for the price at which the excess mass, which falls with it, is 0."""

    def __init__(self, ceiling: float, excess_there: float) -> None:
        self.ends = [[0.0, 0.0], [ceiling, excess_there]]  # (price, excess): too cheap, too dear
        self.last_moved = -1

    def next_price(self, price: float, excess: float) -> float:
        side = int(excess < 0)
        if side == self.last_moved:
            self.ends[1 - side][1] /= 2
        self.ends[side], self.last_moved = [price, excess], side
        (low, above), (high, below) = self.ends
        return low + (high - low) * above / (above - below)
