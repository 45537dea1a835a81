"""Curves together with their energy, and the best weights for curves of fixed shape."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.optimize import nnls

from dpfw.fidelities import Quadratic
from dpfw.solver.joint.bundle import Bundle, Landscape

_RIDGE = 1e-11  # duplicate curves make the Gram matrix singular
_SAME = 0.01  # in feature sizes


@dataclass(frozen=True)
class Fit:
    """A bundle, its prediction (shaped like the data), its energy, and about its weights' Hessian."""

    bundle: Bundle
    prediction: np.ndarray
    energy: float
    gram: np.ndarray


def _nonnegative_step(
    hessian: np.ndarray, gradient: np.ndarray, start: np.ndarray, energy: float
) -> np.ndarray | None:
    """Minimise the energy's quadratic model about `start` over w ≥ 0; None unless it is convex."""
    # A curve that the operator barely sees has a price and no curvature. With this much it still
    # dies, but does not swamp the others' digits.
    diagonal = np.maximum(hessian.diagonal(), np.maximum(gradient, 0) ** 2 / (1e4 * energy))
    scale = np.sqrt(np.maximum(diagonal, 1e-300))
    scaled = hessian / scale / scale[:, None]
    scaled.flat[:: len(start) + 1] = 1 + _RIDGE
    factor, failed = dpotrf(scaled)
    if failed:
        return None
    target = factor @ (start * scale) - dtrtrs(factor, gradient / scale, trans=1)[0]
    return nnls(factor, target, maxiter=30 * len(start))[0] / scale


def reweight(landscape: Landscape, bundle: Bundle, weights: np.ndarray) -> Fit:
    """Return the curves at their best weights, without dead ones.

    The energy is no higher than at the given (curve,) weights.
    """
    problem, count = landscape.problem, len(bundle)
    if not count:
        nothing = np.zeros_like(problem.data)
        return Fit(bundle, nothing, problem.misfit(nothing), np.zeros((0, 0)))
    responses, masses = problem.operator._responses(bundle.positions), bundle.masses
    columns = np.empty((count, problem.frames, responses.shape[2]), problem.data.dtype)
    np.multiply(responses, masses[..., None], out=columns.swapaxes(0, 1))
    columns, prices = columns.reshape(count, -1), landscape.prices(bundle)
    real = columns.view(columns.real.dtype)

    def at(weights: np.ndarray) -> tuple[np.ndarray, float]:
        prediction = (weights @ real).view(columns.dtype).reshape(problem.data.shape)
        return prediction, problem.misfit(prediction) + float(prices @ weights)

    prediction, energy = at(weights)
    for _ in range(1 if isinstance(problem.fidelity, Quadratic) else 20):
        gradient = (columns @ problem.dual(prediction).ravel().conj()).real + prices
        (rows,), stiffness = landscape.whitened(columns[None], prediction)
        gram = stiffness * (rows @ rows.T)
        proposal = _nonnegative_step(gram, gradient, weights, energy)
        if proposal is None:
            break
        for _ in range(20):
            trial_prediction, trial = at(proposal)
            if trial <= energy * (1 + 1e-14):
                break
            proposal = (proposal + weights) / 2
        else:
            break
        gain, weights, prediction, energy = energy - trial, proposal, trial_prediction, trial
        if gain < 1e-10 * energy:
            break
    alive = np.flatnonzero(weights)
    return Fit(
        bundle.weighted(weights), prediction, energy, (gram * weights * weights[:, None])[alive][:, alive]
    )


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
