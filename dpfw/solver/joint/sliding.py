"""Damped Newton steps on all curves at once.

The Hessian is a band matrix for each curve, plus Jᵀ F'' J, which couples the curves within a
frame. Conjugate gradients solve with it in time linear in the curves, and about ten of them are
enough when each curve's own part and the curves' weights are solved exactly.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from dpfw.solver.joint import bands, kernels
from dpfw.solver.joint.bundle import PINNED, Bundle, Landscape
from dpfw.solver.joint.weights import Fit, reweight

Map = Callable[[np.ndarray], np.ndarray]

_MOST_PRODUCTS = 40
_LITTLE_GAIN = 0.15  # conjugate gradients end on a gain of this share of their mean so far


class NewtonSystem:
    """The energy's gradient and Hessian at a fit. Vectors are (time · (1 + axis), curve): r, then x."""

    def __init__(self, landscape: Landscape, fit: Fit, exact: bool) -> None:
        problem, bundle = landscape.problem, fit.bundle
        self.landscape, self.fit = landscape, fit
        self.shape = frames, parts, curves = problem.frames, 1 + problem.dim, len(bundle)
        field = problem.operator._adjoint(problem.dual(fit.prediction), bundle.positions, 2)
        motion = landscape.motion(bundle.positions)
        self.gradient, self.band = landscape.linearised(bundle, field, motion, parts, exact)
        jets = problem.operator._jets(bundle.positions).reshape(frames, curves * parts, -1)
        self.jets, stiffness = landscape.whitened(jets, fit.prediction)
        self.scale = np.repeat((np.sqrt(stiffness) * bundle.signs * bundle.roots**2)[..., None], parts, 2)
        self.scale[..., 0] = 2 * np.sqrt(stiffness) * bundle.signs * bundle.roots
        self.metric = np.empty(self.shape)
        self.metric[:, 0], self.metric[:, 1:] = landscape.rent[:, None], landscape.inertia(bundle)[:, None]
        self.own = self.band.copy()
        kernels.add_overlaps(self.jets.reshape(frames, curves, parts, -1), self.scale, self.own)
        # Constant masses change only through the weights.
        pinned = np.full(self.shape, landscape.balanced)
        pinned[:, 1:] = landscape.pressed(bundle, self.gradient.reshape(self.shape)[:, 1:])
        self.own[:, 0] += (PINNED * pinned * self.metric).reshape(-1, curves)

    def product(self, vector: np.ndarray) -> np.ndarray:
        """Return H · vector."""
        frames, parts, curves = self.shape
        sources = (vector.reshape(self.shape).swapaxes(1, 2) * self.scale).reshape(frames, 1, -1)
        echoes = (self.jets @ (sources @ self.jets).swapaxes(1, 2)).reshape(frames, curves, parts)
        out = (echoes * self.scale).swapaxes(1, 2).copy().reshape(vector.shape)
        bands.add_product(self.band, vector, out)
        return out

    def step(self, damping: float) -> np.ndarray | None:
        """Return about the damped Newton move, or None if this damping leaves H indefinite."""
        metric, roots, parts = self.metric.reshape(self.gradient.shape), self.fit.bundle.roots, self.shape[1]
        dampings = np.full(len(self.fit.bundle), damping)
        factors = bands.damped_factors(self.own, metric, dampings)
        # A curve that needed more has only just enough, so it gets twice that.
        drag = np.where(dampings > damping, 2 * dampings, damping) * metric
        weights, singular = dpotrf(4 * self.fit.gram + np.diag((drag[::parts] * roots**2).sum(axis=0)))
        if singular:
            return None

        def precondition(residual: np.ndarray) -> np.ndarray:
            """Add two solves: for each curve alone, and for all curves' weights together."""
            guess = residual.copy()
            bands.solve(factors, guess)
            guess[::parts] += roots * dpotrs(weights, np.einsum("ti,ti->i", residual[::parts], roots))[0]
            return guess

        return _conjugate_gradients(lambda v: self.product(v) + drag * v, precondition, -self.gradient)

    def along(self, move: np.ndarray | None) -> Iterator[tuple[float, Bundle]]:
        """Yield ever smaller shares of a move, each with where it leads."""
        if move is not None:
            yield from ((share, self.moved(share * move)) for share in (1.0, 0.4, 0.1))

    def moved(self, move: np.ndarray) -> Bundle:
        landscape, bundle, move = self.landscape, self.fit.bundle, move.reshape(self.shape)
        roots = np.abs(bundle.roots + (move[:1, 0] if landscape.balanced else move[:, 0]))
        # A straight line in (r, r x), the cone's own coordinates: a dark point that lights up barely moves.
        share = bundle.roots / np.maximum(roots, bundle.roots / 2 + 1e-300)
        return Bundle(landscape.shifted(bundle.positions, share[:, None] * move[:, 1:]), roots, bundle.signs)


def _conjugate_gradients(product: Map, precondition: Map, residual: np.ndarray) -> np.ndarray | None:
    """Solve H move = residual roughly. Return None if H at once shows itself indefinite."""
    move = direction = np.zeros_like(residual)
    agreement, gained = 1.0, 0.0
    for count in range(1, _MOST_PRODUCTS + 1):
        guess, previous = precondition(residual), agreement
        agreement = float(np.vdot(residual, guess))
        if agreement <= 0:
            break
        direction = guess + agreement / previous * direction
        pushed = product(direction)
        bend = float(np.vdot(direction, pushed))
        if bend <= 0:
            return move if count > 2 else None
        length = agreement / bend
        move, residual = move + length * direction, residual - length * pushed
        gained += length * agreement
        if length * agreement < _LITTLE_GAIN * gained / count:
            break
    return move


class Slider:
    """Slides bundles, remembering the damping from one call to the next."""

    def __init__(self, check: Callable[[], None]) -> None:
        self.damping, self.check = 0.1, check

    def slide(self, landscape: Landscape, fit: Fit, enough: float, most: int, exact: bool) -> Fit:
        """Take up to `most` steps, stopping after one that gains less than `enough`."""
        for _ in range(most):
            if not len(fit.bundle):
                break
            before, system = fit.energy, NewtonSystem(landscape, fit, exact)
            fit = self._descend(system, fit)
            if before - fit.energy <= enough:
                break
        return fit

    def _descend(self, system: NewtonSystem, fit: Fit) -> Fit:
        """Return a better fit, or this one if there is none to be had."""
        for _ in range(12):
            self.check()
            for share, moved in system.along(system.step(self.damping)):
                trial = reweight(system.landscape, moved, np.ones(len(moved)))
                if trial.energy < fit.energy:
                    self.damping = max(self.damping * (0.4 if share == 1 else 2), 1e-7)
                    return trial
                if trial.energy < fit.energy * (1 + 1e-14):
                    return fit
            self.damping = max(5 * self.damping, 1e-4)
        self.damping = 0.1
        return fit
