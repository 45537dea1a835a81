"""A lower bound on the energy of the continuous problem. docs/certificate.md derives it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dpfw.core.curves import Curves
from dpfw.model.fidelities import inner
from dpfw.model.penalties import Transport
from dpfw.model.problem import Problem
from dpfw.solver.certificate.pixels import refine_evenly
from dpfw.solver.certificate.refinement import Progress, refine

_GOOD_ENOUGH = 1e-5  # the relative gap at which refining stops, when no tolerance is asked for


@dataclass(frozen=True)
class Bound:
    """No measure has an energy below `value`. If that is None, `reason` says why."""

    value: float | None
    reason: str = ""


def obstacle(problem: Problem) -> str | None:
    """Return why this problem can have no certificate, if that is so."""
    if not isinstance(problem.penalty, Transport):
        return "the curvature of a user's step cost is unknown"
    if problem.operator.curvature(0, np.ones_like(problem.data[0])) is None:
        return "the operator gives no bound on its curvature"
    return None


def lower_bound(
    problem: Problem,
    curves: Curves,
    tolerance: float | None = None,
    check: Callable[[], None] = lambda: None,
) -> Bound:
    """Bound the least energy from below, from any curves; the better they are, the tighter it is.

    With a `tolerance`, refine for longer, but only until the relative gap is that small.
    `check` is called often, and may raise.
    """
    if reason := obstacle(problem):
        return Bound(None, reason)
    assert isinstance(problem.penalty, Transport)
    prediction = problem.predict(curves)
    prediction = prediction.astype(np.result_type(prediction, np.float64))
    dual, penalty = problem.dual(prediction), float(problem.prices(curves).sum())
    energy, alpha = problem.misfit(prediction) + penalty, problem.penalty.alpha
    if problem.mass_bound is not None and not np.allclose(problem.charged, problem.dwell) and len(curves):
        # The exact step does not charge for mass as the bound counts it, so the bound's price is put in.
        budget = problem.mass_bound * problem.dwell.sum()
        price = max(-(inner(dual, prediction) + penalty) / budget, 0.0)
        priced = replace(problem, mass_bound=None, penalty=problem.penalty.surcharged(price))
        share = energy / (energy + price * budget)
        value = lower_bound(priced, curves, tolerance and share * tolerance, check).value
        return Bound(max((value or 0.0) - price * budget, 0.0))

    def bound_given(lowest: float) -> float:
        """`lowest` bounds the linearised energy per unit of ∫h dt over all curves."""
        lowest = min(lowest, 0.0)
        value = problem.fidelity._dual_value(prediction, problem.data, alpha / (alpha - lowest))
        if problem.mass_bound is not None:
            unscaled = problem.fidelity._dual_value(prediction, problem.data, 1.0)
            value = max(value, unscaled + lowest * problem.mass_bound * problem.dwell.sum())
        return max(float(value) - 1e-12 * energy, 0.0)  # with a margin for rounding

    # The curves' own mean is a value that the lowest cannot exceed.
    mass = float(np.abs(curves.masses) @ problem.charged[curves.frame_of_point])
    ceiling = min((inner(dual, prediction) + penalty) / mass, 0.0) if mass else 0.0
    search = (
        partial(refine_evenly, problem) if problem.operator._is_spot else partial(refine, problem, curves)
    )
    searches = [_hopeful(search(sign * dual, ceiling, check), ceiling) for sign in problem.signs]
    found = [next(each) for each in searches]
    while True:
        weakest = int(np.argmin([progress.bound for progress in found]))
        value = bound_given(found[weakest].bound)
        gap, least_gap = energy - value, energy - bound_given(min(progress.attainable for progress in found))
        # Once the gap is mostly the curves' own, a finer mesh cannot close it.
        worth_it = least_gap < 0.8 * gap
        if tolerance is None:
            worth_it &= found[weakest].work < _work_for(gap / (energy or 1.0), problem.penalty.balanced)
        else:
            worth_it |= least_gap <= tolerance * energy
        worth_it &= gap > (tolerance or _GOOD_ENOUGH) * energy
        if not worth_it or (progress := next(searches[weakest], None)) is None:
            return Bound(value)
        found[weakest] = progress


def _hopeful(search: Iterator[Progress], ceiling: float) -> Iterator[Progress]:
    """Expect later levels to gain as much as the last one did, whatever the mesh's error suggests."""
    previous = -np.inf
    for progress in search:
        hope = min(2 * progress.bound - previous, ceiling)
        yield replace(progress, attainable=max(progress.attainable, hope))
        previous = progress.bound


def _work_for(gap: float, balanced: bool) -> float:
    """Return how many nodes may be traversed: most where a useful gap is in sight, least where none is."""
    useful = 1e-3 if balanced else 1e-2
    return 3e7 if gap < 0.3 * useful else 1e8 if gap < 0.1 else 2e7
