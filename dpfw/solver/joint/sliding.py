"""Damped Newton steps on all curves at once.

The Hessian is a band matrix for each curve, plus Jᵀ F'' J, which couples the curves within a
frame. Conjugate gradients solve with it in time linear in the curves, and about ten of them are
enough when each curve's own part and the curves' weights are solved exactly.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import lapack

from dpfw.core.jit import fixed
from dpfw.core.lanes import LANES, aligned
from dpfw.solver.joint import coupling, linear
from dpfw.solver.joint.bundle import PINNED, Bundle, Landscape
from dpfw.solver.joint.columns import real_samples, single_jets, stiffness_roots
from dpfw.solver.joint.weights import Fit, reweight

_Coupling = tuple[np.ndarray, np.ndarray | None, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class NewtonSystem:
    """The energy's gradient and Hessian at a fit. Vectors are (time · (1 + axis), curve): r, then x."""

    def __init__(self, landscape: Landscape, fit: Fit, exact: bool) -> None:
        problem, bundle = landscape.problem, fit.bundle
        self.landscape, self.fit = landscape, fit
        self.shape = _, parts, curves = problem.frames, 1 + problem.dim, len(bundle)
        field = landscape.field(problem.dual(fit.prediction), bundle.positions)
        motion = landscape.motion(bundle.positions)
        self.gradient, self.band = landscape.linearised(bundle, field, motion, parts, exact)
        roots, stiffness = stiffness_roots(problem.stiffness(fit.prediction), problem.data)
        scale, metric = np.empty(self.shape), np.empty(self.shape)
        lever = np.sqrt(stiffness) * bundle.signs * bundle.roots
        scale[:, 0], scale[:, 1:] = 2 * lever, (lever * bundle.roots)[:, None]
        metric[:, 0], metric[:, 1:] = landscape.rent[:, None], landscape.inertia(bundle)[:, None]
        self.scale, self.metric = scale.reshape(-1, curves), metric.reshape(-1, curves)
        self.own = self.band.copy()
        self.coupling = self._coupled(roots)
        # Constant masses change only through the weights.
        pinned = np.full(self.shape, landscape.balanced)
        pinned[:, 1:] = landscape.pressed(bundle, self.gradient.reshape(self.shape)[:, 1:])
        self.own[:, 0] += (PINNED * pinned * metric).reshape(-1, curves)

    def _coupled(self, roots: np.ndarray | None) -> _Coupling:
        """Add each point's own part of J Jᵀ to `own`, and return J as `linear.multiply` takes it."""
        landscape, positions, (frames, parts, curves) = self.landscape, self.fit.bundle.positions, self.shape
        planes = landscape.problem.operator._plane_waves(positions)
        rows = single_jets(landscape, positions, 1 if planes else parts, "sliding")
        entries, waves, slopes = real_samples(landscape.problem.data), None, positions
        if planes:
            waves, slopes = np.zeros((frames, 4, rows.shape[2]), np.float32), planes[1]
            waves[:, :3], waves[:, 3:, :entries] = 2 * np.pi * planes[0], 1 if roots is None else roots**2
            coupling.add_own_waves(rows, waves, slopes, self.scale, self.own)
        else:
            if roots is not None:
                rows[..., :entries] *= roots
            coupling.add_own_rows(rows, self.scale, self.own)
        # The padding keeps the echo's rows from falling on the same lines of the cache.
        echo, sources = aligned((4, rows.shape[2] + LANES)), np.empty((4, curves), np.float32)
        return rows, waves, slopes, self.scale, echo, sources

    def step(self, damping: float) -> np.ndarray | None:
        """Return about the damped Newton move, or None if this damping leaves H indefinite."""
        roots, curves = self.fit.bundle.roots, self.shape[2]
        dampings = np.full(curves, damping)
        factors = linear.damped_factors(self.own, self.metric, dampings)
        dampings[dampings > damping] *= 2  # a curve that needed more has only just enough
        hessian = 4 * self.fit.gram + np.diag(dampings * (self.landscape.rent @ roots**2))
        factor, failed = lapack.dpotrf(hessian, lower=True)
        if failed:
            return None
        root = lapack.dtrtri(factor, lower=True)[0]
        vectors = np.zeros((4, *self.gradient.shape))
        vectors[0] = -self.gradient
        solved = linear.conjugate_gradients(
            self.band, dampings * self.metric, *self.coupling,
            factors, root.T @ root, roots, np.empty(curves), vectors, fixed(self.band.shape[1]),
        )  # fmt: skip
        return vectors[1] if solved else None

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


class Slider:
    """Slides bundles, remembering the damping from one call to the next."""

    def __init__(self, check: Callable[[], None]) -> None:
        self.damping, self.check = 0.1, check

    def slide(self, landscape: Landscape, fit: Fit, enough: float, most: int, lowest: float) -> Fit:
        """Take up to `most` steps, stopping after one that gains less than `enough`.

        `lowest` is the last search's, in prices of mass. The lower it is, the less a Newton model is worth.
        """
        exact = lowest > -1
        for _ in range(most):
            if not len(fit.bundle):
                break
            self.damping = max(self.damping, min(-lowest, 0.2))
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
                trial = reweight(system.landscape, moved, np.ones(len(moved)), fit.gram)
                if trial.energy < fit.energy:
                    self.damping = max(self.damping * (0.4 if share == 1 else 2), 1e-7)
                    return trial
                if trial.energy < fit.energy * (1 + 1e-14):
                    return fit
            self.damping = max(5 * self.damping, 1e-4)
        self.damping = 0.1
        return fit
