"""Damped Newton steps on all curves at once.

Curves couple only within a frame, and frames only to their neighbours, so ordered by frame the
Hessian is banded. Constant masses are a border to it, and get a small problem of their own.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpbtrf, dtbtrs

from dpfw.solver.joint import kernels
from dpfw.solver.joint.bundle import Bundle, Landscape
from dpfw.solver.joint.weights import Fit, nonnegative_step, reweight


class NewtonSystem:
    """The energy's gradient and Hessian at a bundle, in the unknowns (r, x) of every point."""

    def __init__(self, landscape: Landscape, bundle: Bundle, prediction: np.ndarray, exact: bool) -> None:
        problem, (frames, curves, dim) = landscape.problem, bundle.positions.shape
        self.landscape, self.bundle, self.exact = landscape, bundle, exact
        jets = problem.operator._jets(bundle.positions)
        gram = landscape.gram(jets.reshape(frames, curves * (1 + dim), -1), prediction)
        self.gradient, self.blocks = np.empty((frames, curves, 1 + dim)), np.empty_like(gram)
        self.links = np.empty((frames - 1, curves, 1 + dim, 1 + dim))
        kernels.assemble(
            bundle.positions, bundle.roots, bundle.signs, gram,
            *problem.operator._adjoint(problem.dual(prediction), bundle.positions, 2),
            *landscape.motion(bundle.positions), landscape.rent, landscape.terms[1], float(exact),
            self.gradient, self.blocks, self.links,
        )  # fmt: skip
        # A point that is pressed against the domain's boundary stays there.
        self.free = np.ones(self.gradient.shape)
        self.free[..., 1:] = np.where(
            self.gradient[..., 1:] > 0, bundle.positions > landscape.lower, bundle.positions < landscape.upper
        )
        self.gradient *= self.free
        # Moving a faint point costs little energy, so its damping is small too.
        masses = bundle.roots**2
        self.metric = np.empty(self.gradient.shape)
        self.metric[..., 0] = landscape.rent[:, None]
        self.metric[..., 1:] = (landscape.metric[:, None] * (masses + 1e-12 * masses.max(axis=0)))[..., None]

    def step(self, damping: float) -> np.ndarray | None:
        """Return the move (time, curve, 1 + axis), or None if this damping leaves H indefinite.

        For constant masses the first entry is the change in h, and otherwise that in r.
        """
        frames, curves, parts = self.gradient.shape
        constant = curves if self.landscape.balanced else 0
        moving = parts - 1 if constant else parts
        size = frames * curves * moving
        band, corner = np.zeros((size, (curves + 1) * moving)), np.zeros((constant, constant))
        sides = np.zeros((constant + 1, size))
        kernels.pack(self.blocks, self.links, damping * self.metric, self.free, band, sides[:-1], corner)
        factor, failed = dpbtrf(band.T, lower=1, overwrite_ab=1)
        if failed:
            return None
        sides[-1] = self.gradient[..., -moving:].ravel()
        if constant:
            # From r to h = r², in which the energy is convex and a curve can die in one step.
            r, by_r = self.bundle.roots[0], self.gradient[..., 0].sum(axis=0)
            corner = (corner - self.exact * np.diag(by_r / r)) / np.outer(2 * r, 2 * r)
            sides[:-1] /= 2 * r[:, None]
        solved = dtbtrs(factor, sides.T, uplo="L", overwrite_b=1)[0]
        move, rest = np.empty(self.gradient.shape), solved[:, -1]
        if constant:
            overlaps = solved.T @ solved
            masses = nonnegative_step(corner - overlaps[:-1, :-1], by_r / (2 * r) - overlaps[:-1, -1], r**2)
            if masses is None:
                return None
            move[..., 0] = masses - r**2
            rest = rest + solved[:, :-1] @ (masses - r**2)
        move[..., -moving:] = -dtbtrs(factor, rest, uplo="L", trans="T")[0].reshape(frames, curves, moving)
        return move

    def moved(self, move: np.ndarray) -> Bundle:
        landscape, bundle = self.landscape, self.bundle
        positions = np.clip(bundle.positions + move[..., 1:], landscape.lower, landscape.upper)
        if landscape.balanced:
            roots = np.sqrt(np.maximum(bundle.roots**2 + move[..., 0], 0))
        else:
            roots = np.abs(bundle.roots + move[..., 0])
        return Bundle(positions, roots, bundle.signs).select(np.flatnonzero(roots.any(axis=0)))


class Slider:
    """Slides bundles, remembering the damping from one call to the next."""

    def __init__(self, check: Callable[[], None]) -> None:
        self.damping, self.check = 0.1, check

    def slide(self, landscape: Landscape, fit: Fit, enough: float, most: int, exact: bool) -> Fit:
        """Take up to `most` steps, stopping after one that gains less than `enough`."""
        for _ in range(most):
            if not len(fit.bundle):
                break
            before, system = fit.energy, NewtonSystem(landscape, fit.bundle, fit.prediction, exact)
            fit = self._descend(system, fit)
            if before - fit.energy <= enough:
                break
        return fit

    def _descend(self, system: NewtonSystem, fit: Fit) -> Fit:
        """Return a better fit, or this one if there is none to be had."""
        for _ in range(12):
            self.check()
            move = system.step(self.damping)
            for share in (1.0, 0.4, 0.1) if move is not None else ():
                moved = system.moved(share * move)
                trial = reweight(system.landscape, moved, np.ones(len(moved)))
                if trial.energy < fit.energy:
                    self.damping = max(self.damping * (0.4 if share == 1 else 2), 1e-9)
                    return trial
                if trial.energy < fit.energy * (1 + 1e-14):
                    return fit
            self.damping = max(5 * self.damping, 1e-4)
        self.damping = 0.1
        return fit
