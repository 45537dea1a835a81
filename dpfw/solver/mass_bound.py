"""The total-mass bound, for any method: search for the price of mass at which the bound is just met.

With the bound B and a price p added to α, the least of the Lagrangian E + p (∫h dt − B ∫dt) is a
lower bound on the constrained energy, and meets it at the right price.
"""

from dataclasses import dataclass, replace

import numpy as np

from dpfw.core.curves import Curves
from dpfw.model.fidelities import inner
from dpfw.model.penalties import Gradients, StepCost, Transport
from dpfw.model.problem import Problem
from dpfw.solver.control import Iterates, Method, Run

_TOLERANCE = 1e-9  # a price is right if the Lagrangian is this near, relatively, to the best energy
_SETTLED = 0.01  # a wrong price is left once an iteration gains less than this share of that gap
_PATIENCE = 12  # changes of price without a gain, after which the price is held
_WORST_GAP = 1e-5  # relative; a run that ends with more has stalled


@dataclass(frozen=True)
class _Surcharged(StepCost):
    """A user's step cost, plus a price per unit of ∫h dt."""

    inner: StepCost
    price: float
    balanced: bool = False
    uses_time: bool = False

    def cost(
        self, x0: np.ndarray, r0: np.ndarray, x1: np.ndarray, r1: np.ndarray, dt: np.ndarray, *t: np.ndarray
    ) -> np.ndarray:
        return self.inner.cost(x0, r0, x1, r1, dt, *t) + self.price * dt * (r0**2 + r1**2) / 2

    def gradient(
        self, x0: np.ndarray, r0: np.ndarray, x1: np.ndarray, r1: np.ndarray, dt: np.ndarray, *t: np.ndarray
    ) -> Gradients:
        by_x0, by_r0, by_x1, by_r1 = self.inner.gradient(x0, r0, x1, r1, dt, *t)
        return by_x0, by_r0 + self.price * dt * r0, by_x1, by_r1 + self.price * dt * r1


def _with_price(problem: Problem, price: float) -> Problem:
    """Return the Lagrangian problem: no bound, and `price` added to α."""
    penalty = problem.penalty
    if isinstance(penalty, Transport):
        return replace(problem, mass_bound=None, penalty=penalty.surcharged(price))
    return replace(
        problem, mass_bound=None, penalty=_Surcharged(penalty, price, penalty.balanced, penalty.uses_time)
    )


@dataclass(frozen=True)
class _Trial:
    """The curves found at one price, with their energy E and their `excess` of ∫h dt over the bound."""

    price: float
    curves: Curves
    energy: float
    excess: float

    def lagrangian(self, price: float) -> float:
        return self.energy + price * self.excess

    def refutes(self, earlier: "_Trial") -> bool:
        """Whether an earlier trial cannot have been the optimum at its price, if this one is."""
        beaten = self.lagrangian(earlier.price) < earlier.lagrangian(earlier.price)
        return beaten or (self.price - earlier.price) * (self.excess - earlier.excess) > 0


class _Search:
    """The trials so far, and the best feasible curves that they gave.

    A method may find better curves at any time, which moves the right price. So the bracket is
    made only of trials that no later one refutes.
    """

    def __init__(self, problem: Problem, start: Curves) -> None:
        assert problem.mass_bound is not None
        self._problem, self._budget = problem, problem.mass_bound * problem.dwell.sum()
        self._trials: list[_Trial] = []
        self.best, self.energy = start, problem.energy(start)
        self.fruitless = 0  # changes of price since the last gain

    def first_price(self) -> float:
        """Return 0, unless the start is already at the bound."""
        return self._balancing_price(self.best) if self._mass(self.best) > 0.999 * self._budget else 0.0

    def note(self, price: float, curves: Curves, priced_energy: float) -> _Trial:
        """Take in an iterate. Scaled to the bound, its error is of second order in its excess."""
        mass = self._mass(curves)
        self._offer(self._at_bound(curves) if mass > (0 if price else self._budget) else curves)
        return _Trial(price, curves, priced_energy - price * mass, mass - self._budget)

    def next_price(self, latest: _Trial) -> float:
        self._trials = [trial for trial in self._trials if not latest.refutes(trial)] + [latest]
        self.fruitless += 1
        sides = [trial.excess > 0 for trial in reversed(self._trials)]
        if len(set(sides)) == 1:
            return self._balancing_price(latest.curves) if len(latest.curves) else latest.price / 2
        # Regula falsi. An end that stays put counts for half as much each time (the Illinois rule).
        streak = sides.index(not sides[0])
        other = self._trials[-1 - streak]
        share = latest.excess / (latest.excess - other.excess / 2 ** (streak - 1))
        if self.fruitless >= _PATIENCE:
            self._mix(latest, other)
        return latest.price + share * (other.price - latest.price)

    def _mix(self, first: _Trial, second: _Trial) -> None:
        """Where F is not strictly convex the mass can jump across the bound, and the optimum lies between."""
        share = second.excess / (second.excess - first.excess)
        self._offer(Curves.concatenate([first.curves.scaled(share), second.curves.scaled(1 - share)]))

    def _offer(self, curves: Curves) -> None:
        energy = self._problem.energy(curves)
        if energy < self.energy * (1 - _TOLERANCE):
            self.fruitless = 0
        if energy < self.energy:
            self.best, self.energy = curves, energy

    def _balancing_price(self, curves: Curves) -> float:
        """Return the price at which these curves, scaled to the bound, would neither grow nor shrink."""
        problem, curves = self._problem, self._at_bound(curves)
        prediction = problem.predict(curves)
        slope = inner(problem.dual(prediction), prediction) + problem.prices(curves).sum()
        return max(float(-slope / self._budget), 0.0)

    def _mass(self, curves: Curves) -> float:
        return float(self._problem.mean_mass(curves) * self._problem.dwell.sum())

    def _at_bound(self, curves: Curves) -> Curves:
        return curves.scaled(self._budget / self._mass(curves))


def bounded(method: Method) -> Method:
    """Return a method that honours `mass_bound`. Every iterate that it yields is feasible.

    It ends only when `method` ends at the right price, so `random` still runs until it is stopped.
    """

    def iterate(problem: Problem, curves: Curves, run: Run) -> Iterates:
        search, tolerance = _Search(problem, curves), _TOLERANCE / 100**run.effort
        price = search.first_price()
        while True:
            priced = _with_price(problem, price)
            iterates, energy, reason = method(priced, curves, run), priced.energy(curves), None
            while True:
                before = energy
                try:
                    curves, energy = next(iterates)
                except StopIteration as end:
                    reason = end.value
                trial = search.note(price, curves, energy)
                if reason is None:
                    yield search.best, search.energy
                gap = search.energy - trial.lagrangian(price)
                wrong = gap > tolerance * search.energy and search.fruitless < _PATIENCE
                if wrong and before - energy <= _SETTLED * gap:
                    break
                if reason is not None:
                    return reason if gap <= _WORST_GAP * search.energy else "stalled"
            price = search.next_price(trial)

    return iterate
