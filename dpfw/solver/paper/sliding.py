"""The two sliding steps: one curve on the linearised energy, and all curves on the true one."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dpfw.core.curves import Curves
from dpfw.model.problem import Problem
from dpfw.solver.control import Run
from dpfw.solver.paper.atoms import split_at_dark_frames
from dpfw.solver.paper.lbfgs import Descent, feature_size

_TOLERANCE, _ITERATIONS = 1e-8, 120
_LINEARISED_TOLERANCE, _LINEARISED_ITERATIONS = 1e-6, 200
_DIMMEST = 1e-3  # of a curve's peak mass: darker points are scaled as if they had this


@dataclass(frozen=True)
class Variables:
    """Curves of fixed signs (curve, 1), as functions of positions (curve, time, axis) and weights.

    The weights are h (curve, 1) where masses are constant, so that a dead curve meets its bound.
    Otherwise they are √h (curve, time), in which the step cost is smooth.
    """

    problem: Problem
    signs: np.ndarray

    @classmethod
    def of(cls, problem: Problem, curves: Curves) -> tuple["Variables", np.ndarray, np.ndarray]:
        """Return the variables of these curves, with their weights and positions."""
        masses = curves.dense_masses()
        means = masses.mean(axis=1, keepdims=True)
        weights = np.abs(means) if problem.penalty.balanced else np.sqrt(np.abs(masses))
        return cls(problem, np.sign(means)), weights, np.clip(curves.held_positions(), *problem.operator._box)

    def masses(self, weights: np.ndarray) -> np.ndarray:
        """Return |h| (curve, time)."""
        return weights.repeat(self.problem.frames, axis=1) if self.problem.penalty.balanced else weights**2

    def curves(self, weights: np.ndarray, positions: np.ndarray) -> Curves:
        return Curves.from_dense(positions, self.signs * self.masses(weights))

    def linearised(
        self, dual: np.ndarray, weights: np.ndarray, positions: np.ndarray
    ) -> tuple[float, float, np.ndarray, np.ndarray]:
        """Return Σ h η, the penalty, and the gradients of their sum."""
        problem, masses = self.problem, self.masses(weights)
        eta, slope = problem.operator._adjoint(dual, np.ascontiguousarray(positions.swapaxes(0, 1)), 1)
        eta, by_position = self.signs * eta.T, (self.signs * masses)[..., None] * slope.swapaxes(0, 1)
        roots = np.ones_like(masses) if problem.penalty.balanced else weights
        steps = positions[:, :-1], roots[:, :-1], positions[:, 1:], roots[:, 1:], *problem.timing()
        costs = problem.penalty.cost(*steps)
        by_x0, by_r0, by_x1, by_r1 = problem.penalty.gradient(*steps)
        if problem.penalty.balanced:
            by_weight = (eta.sum(axis=1) + costs.sum(axis=1))[:, None]
            costs, by_x0, by_x1 = weights * costs, weights[..., None] * by_x0, weights[..., None] * by_x1
        else:
            by_weight = 2 * weights * eta
            by_weight[:, :-1] += by_r0
            by_weight[:, 1:] += by_r1
        by_position[:, :-1] += by_x0
        by_position[:, 1:] += by_x1
        return float((masses * eta).sum()), float(costs.sum()), by_weight, by_position

    def energy(self, weights: np.ndarray, positions: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return E and its gradients."""
        problem, (count, frames, dim) = self.problem, positions.shape
        masses = (self.signs * self.masses(weights)).ravel()
        whole = Curves(
            frames,
            np.zeros(count, np.int64),
            frames * np.arange(count + 1),
            positions.reshape(-1, dim),
            masses,
        )
        prediction = problem.predict(whole)
        _, price, by_weight, by_position = self.linearised(problem.dual(prediction), weights, positions)
        return problem.misfit(prediction) + price, by_weight, by_position

    def linearised_energy(
        self, dual: np.ndarray, weights: np.ndarray, positions: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray]:
        """Return Ẽ and its gradients."""
        under, price, by_weight, by_position = self.linearised(dual, weights, positions)
        return under + price, by_weight, by_position

    def bends(
        self, weights: np.ndarray, positions: np.ndarray, by_mass: float, by_move: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return about the Hessian's diagonal, given the fidelity's for a unit source in one frame."""
        by_root, by_step = penalty_bends(self.problem, positions.mean(axis=(0, 1)))
        masses = self.masses(weights)
        masses = np.maximum(masses, _DIMMEST * masses.max(axis=1, keepdims=True))
        position_bend = masses[..., None] * (by_step + masses[..., None] * by_move)
        if self.problem.penalty.balanced:
            weight_bend = np.full_like(weights, by_mass * self.problem.frames)
        else:
            weight_bend = by_root + 4 * masses * by_mass
        return _positive(weight_bend), _positive(position_bend)


def slide(problem: Problem, curves: Curves, run: Run) -> Curves:
    """Return curves near a local minimum of E, and never worse ones."""
    energy = problem.energy(curves)
    if not len(curves) or energy <= 0:
        return curves
    # Sliding limits the speed of every step, but a curve may have jumped while it was dark.
    pieces = curves if problem.max_speed is None else split_at_dark_frames(curves)
    variables, weights, positions = Variables.of(problem, pieces)
    probe = positions[variables.masses(weights).sum(axis=1).argmax()]
    bends = variables.bends(weights, positions, *_fidelity_bends(problem, curves, probe))
    descent = Descent(
        problem, run, *bends, energy, _TOLERANCE / 100**run.effort, _ITERATIONS * (1 + run.effort)
    )
    slid = variables.curves(*descent.minimise(variables.energy, weights, positions))
    return slid if problem.energy(slid) < energy else curves


def slide_linearised(problem: Problem, dual: np.ndarray, path: Curves, run: Run) -> tuple[float, Curves]:
    """Slide one curve on the linearised energy Ẽ, with masses up to 1. Return Ẽ and the curve, if any."""
    path = path.scaled(1 / np.abs(path.masses).max())
    variables, weights, positions = Variables.of(problem, path)
    under, price = variables.linearised(dual, weights, positions)[:2]
    unit = abs(under) + price
    if unit == 0:
        return 0.0, path
    # η's own curvature is about its size over the squared size of a feature.
    hump = abs(under) / problem.frames / feature_size(problem) ** 2
    weight_bend, position_bend = variables.bends(weights, positions, 0.0, np.zeros(problem.dim))
    bends = weight_bend + unit / problem.frames, position_bend + hump * variables.masses(weights)[..., None]
    weight_range = (1.0 if problem.penalty.balanced else 0.0, 1.0)
    descent = Descent(problem, run, *bends, unit, _LINEARISED_TOLERANCE, _LINEARISED_ITERATIONS, weight_range)
    objective = partial(variables.linearised_energy, dual)
    slid = descent.minimise(objective, weights, positions)
    value = objective(*slid)[0]
    return (value, variables.curves(*slid)) if value < under + price else (under + price, path)


def _positive(bend: np.ndarray) -> np.ndarray:
    return np.maximum(bend, 1e-12 * bend.max()) if bend.max() > 0 else np.full_like(bend, 1e-100)


def _fidelity_bends(problem: Problem, curves: Curves, path: np.ndarray) -> tuple[float, np.ndarray]:
    """Return F's curvature per frame, by the mass and (axis,) by the place of a unit source on a path."""
    stiffness = problem.stiffness(problem.predict(curves))
    lower, upper = problem.operator._box

    def response(positions: np.ndarray) -> np.ndarray:
        return problem.predict(Curves.from_dense(positions[None], np.ones((1, problem.frames))))

    def bend(change: np.ndarray) -> float:
        return float((stiffness * np.abs(change) ** 2).sum()) / problem.frames

    here, length = response(path), min(0.1 * feature_size(problem), float((upper - lower).min()) / 2)
    inwards = length * np.where(2 * path < lower + upper, 1, -1)
    moves = [bend(response(path + inwards * axis) - here) / length**2 for axis in np.eye(problem.dim)]
    return bend(here), np.array(moves)


def penalty_bends(problem: Problem, place: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the penalty's curvature for a unit source at rest: (time,) by √h and (time, axis) by place."""
    lower, upper = problem.operator._box
    dt, one = problem.intervals, np.ones(problem.frames - 1)
    here = np.tile(place, (len(dt), 1))
    length = min(0.1 * feature_size(problem), float((upper - lower).min()) / 2)
    inwards = length * np.where(2 * place < lower + upper, 1, -1)

    def at_both_ends(by_step: np.ndarray) -> np.ndarray:
        return np.convolve(np.abs(by_step), [1, 1])

    def gradient(x1: np.ndarray, r1: np.ndarray) -> tuple[np.ndarray, ...]:
        return problem.penalty.gradient(here, one, x1, r1, *problem.timing())

    rest = gradient(here, one)
    by_place = [
        at_both_ends((gradient(here + inwards * unit, one)[2] - rest[2]) @ unit / length)
        for unit in np.eye(problem.dim)
    ]
    if problem.penalty.balanced:
        return np.zeros(problem.frames), np.transpose(by_place)
    return at_both_ends((gradient(here, 1.1 * one)[3] - rest[3]) / 0.1), np.transpose(by_place)
