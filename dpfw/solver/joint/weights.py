"""The best weights for curves of fixed shape."""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs
from scipy.optimize import nnls

from dpfw.fidelities import Quadratic
from dpfw.solver.joint.bundle import Bundle, Landscape

_RIDGE = 1e-11  # duplicate curves make the Gram matrix singular


def nonnegative_step(hessian: np.ndarray, gradient: np.ndarray, start: np.ndarray) -> np.ndarray | None:
    """Minimise a quadratic model about `start` over w ≥ 0; None unless the Hessian is positive."""
    scale = np.sqrt(np.maximum(hessian.diagonal(), 1e-300))
    factor, failed = dpotrf(hessian / np.outer(scale, scale) + _RIDGE * np.eye(len(start)))
    if failed:
        return None
    target = factor @ (start * scale) - dtrtrs(factor, gradient / scale, trans=1)[0]
    return nnls(factor, target, maxiter=30 * len(start))[0] / scale


def reweight(landscape: Landscape, bundle: Bundle, weights: np.ndarray) -> tuple[Bundle, np.ndarray]:
    """Return the curves at their best weights, without dead ones, and their prediction.

    The energy is no higher than at the given (curve,) weights.
    """
    problem = landscape.problem
    if not len(bundle):
        return bundle, landscape.predict(bundle)
    responses, masses = problem.operator._responses(bundle.positions), bundle.masses
    prices = landscape.prices(bundle)

    def at(weights: np.ndarray) -> tuple[np.ndarray, float]:
        prediction = ((masses * weights)[:, None] @ responses).reshape(problem.data.shape)
        return prediction, problem.misfit(prediction) + prices @ weights

    prediction, energy = at(weights)
    for _ in range(1 if isinstance(problem.fidelity, Quadratic) else 20):
        dual = problem.dual(prediction).reshape(problem.frames, -1, 1)
        gradient = ((responses @ dual.conj())[..., 0].real * masses).sum(axis=0) + prices
        hessian = np.einsum("tik,ti,tk->ik", landscape.gram(responses, prediction), masses, masses)
        proposal = nonnegative_step(hessian, gradient, weights)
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
    return bundle.weighted(weights), prediction
