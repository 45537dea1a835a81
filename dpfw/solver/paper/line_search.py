"""The Frank-Wolfe step towards an extreme point, with an exact line search."""

import numpy as np

from dpfw.core.curves import Curves
from dpfw.model.fidelities import inner
from dpfw.model.problem import Problem


def frank_wolfe_step(problem: Problem, curves: Curves, atom: Curves) -> Curves:
    """Return the best of (1 − λ) curves + λ μ for λ in [0, 1], where μ is the atom as an extreme point."""
    from scipy.optimize import brentq

    if not len(atom):
        return curves
    prediction = problem.predict(curves)
    atom = atom.scaled(1 / problem.mean_mass(atom))
    response, price = problem.predict(atom), float(problem.prices(atom).sum())
    score = inner(problem.dual(prediction), response) + price
    if score >= 0:  # the extreme point 0 is better, and sliding takes that step
        return curves
    mass = extreme_mass(problem, -score)
    direction, extra = mass * response - prediction, mass * price - problem.prices(curves).sum()

    def slope(step: float) -> float:
        return inner(problem.dual(prediction + step * direction), direction) + extra

    if slope(0.0) >= 0:
        return curves
    if slope(1.0) <= 0:
        return atom.scaled(mass)
    step = brentq(slope, 0.0, 1.0, xtol=1e-300, rtol=1e-10, maxiter=200, disp=False)
    return Curves.concatenate([curves.scaled(1 - step), atom.scaled(step * mass)]) if step > 0 else curves


def extreme_mass(problem: Problem, gain: float) -> float:
    """Return the extreme points' mass, averaged over time: the paper's 1 / φ.

    A measure heavier than E(0) over the least price of a unit mass cannot be the best. That price
    is taken from curves at rest, along the domain's diagonal. A user's step cost may charge
    nothing for mass; then a millionth of the new curve's `gain` per unit mass stands in.
    """
    places = np.linspace(*problem.operator._box, 9)[:, None].repeat(problem.frames, axis=1)
    price = problem.prices(Curves.from_dense(places, np.ones(places.shape[:2]))).min()
    return problem.misfit(np.zeros_like(problem.data)) / max(float(price), 1e-6 * gain)
