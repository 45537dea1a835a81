"""Curves together with their energy, and the best weights for curves of fixed shape."""

from dataclasses import dataclass

import numpy as np

from dpfw.model.fidelities import Quadratic
from dpfw.solver.joint.bundle import Bundle, Landscape
from dpfw.solver.joint.columns import Columns, RoughColumns, is_sampled
from dpfw.solver.joint.nonnegative import nonnegative_step

_SAME = 0.01  # in feature sizes


@dataclass(frozen=True)
class Fit:
    """A bundle, its prediction (shaped like the data), its energy, and about its weights' Hessian."""

    bundle: Bundle
    prediction: np.ndarray
    energy: float
    gram: np.ndarray


def reweight(
    landscape: Landscape, bundle: Bundle, weights: np.ndarray, nearby: np.ndarray | None = None
) -> Fit:
    """Return the curves at their best weights, without dead ones.

    The energy is no higher than at the given (curve,) weights. `nearby` is the Gram matrix of the same
    curves before a small move, which will do where a new one would be a sample anyway.
    """
    problem, count = landscape.problem, len(bundle)
    if not count:
        nothing = np.zeros_like(problem.data)
        return Fit(bundle, nothing, problem.misfit(nothing), np.zeros((0, 0)))
    columns, prices = (
        (RoughColumns if landscape.rough else Columns)(landscape, bundle),
        landscape.prices(bundle),
    )

    def at(weights: np.ndarray) -> tuple[np.ndarray, float]:
        prediction = columns.prediction(weights)
        return prediction, problem.misfit(prediction) + float(prices @ weights)

    prediction, energy = at(weights)
    reused = nearby if landscape.rough and is_sampled(problem.data, count) else None
    for _ in range(1 if isinstance(problem.fidelity, Quadratic) else 20):
        gradient = columns.overlaps(problem.dual(prediction)) + prices
        gram = columns.gram(problem.stiffness(prediction)) if reused is None else reused
        proposal = nonnegative_step(gram, gradient, weights, energy, columns.ridge)
        for _ in range(20):
            trial_prediction, trial = at(proposal)
            if trial <= energy * (1 + 1e-14):
                break
            proposal = (proposal + weights) / 2
        else:
            break
        gain, weights, prediction, energy = energy - trial, proposal, trial_prediction, trial
        if gain < 10 * columns.ridge * energy:
            break
    bundle, gram = (
        Bundle(bundle.positions, bundle.roots * np.sqrt(weights), bundle.signs),
        gram * weights * weights[:, None],
    )
    if not weights.all():
        alive = weights.nonzero()[0]
        bundle, gram = bundle.select(alive), gram.take(alive, axis=0).take(alive, axis=1)
    return Fit(bundle, prediction, energy, gram)


def merged(landscape: Landscape, fit: Fit) -> Fit:
    """Replace curves that have slid onto each other by their mean, unless that raises the energy."""
    bundle = fit.bundle
    leaders, group = np.unique(landscape.twins(bundle, _SAME), return_inverse=True)
    if len(leaders) == len(bundle):
        return fit
    members, masses = np.eye(len(leaders))[group], bundle.roots**2 + 1e-300
    totals = masses @ members
    positions = members.T @ (masses[..., None] * bundle.positions) / totals[..., None]
    positions = landscape.slowed(
        np.clip(positions, landscape.lower, landscape.upper), landscape.problem.reach
    )
    trial = reweight(
        landscape, Bundle(positions, np.sqrt(totals), bundle.signs[leaders]), np.ones(len(leaders))
    )
    return trial if trial.energy <= fit.energy * (1 + 1e-14) else fit
