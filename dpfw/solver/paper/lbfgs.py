"""L-BFGS-B over the masses and positions of curves, within the domain and the speed limit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dpfw.model.problem import Problem
from dpfw.solver.control import Run
from dpfw.solver.speed_limit import clip_steps

Objective = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray, np.ndarray]]
"""Maps weights and positions (curve, time, axis) to a value and its gradients by the two."""

_MULTIPLIER_ROUNDS = 6
_SPRING = 10.0  # the stiffness of the speed limit's springs, relative to that of the positions
_SLACK = 0.1  # of the longest step


def feature_size(problem: Problem) -> float:
    """Return the distance over which φ changes appreciably."""
    lower, upper = problem.operator._box
    return problem.operator.feature_size or float((upper - lower).max()) / 32


@dataclass(frozen=True)
class Descent:
    """One minimisation.

    Attributes:
        weight_bend, position_bend: about the Hessian's diagonal, shaped like the weights and the
            positions. Variables are scaled by its root.
        unit: the size of the objective.
        tolerance: stop at an iteration that gains less than this many units.
        weight_range: the bounds on every weight.
    """

    problem: Problem
    run: Run
    weight_bend: np.ndarray
    position_bend: np.ndarray
    unit: float
    tolerance: float
    iterations: int
    weight_range: tuple[float, float] = (0.0, np.inf)

    def minimise(
        self, objective: Objective, weights: np.ndarray, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return weights and positions near a local minimum. The caller checks that they are better."""
        if self.problem.max_speed is None:
            return self._in_box(objective, weights, positions, self.position_bend)
        # L-BFGS-B knows only boxes, so the speed limit enters as an augmented Lagrangian.
        # A dim point may brighten as it slides, so its springs are those of its curve's brightest.
        bend = self.position_bend.max(axis=(1, 2))[:, None].repeat(self.problem.frames - 1, axis=1)
        limit = _SpeedLimit(objective, self.problem.reach, _SPRING * bend)
        for _ in range(_MULTIPLIER_ROUNDS):
            weights, positions = self._in_box(limit, weights, positions, self.position_bend + limit.bend)
            if limit.update(positions) < self.tolerance * self.unit:
                break
        return weights, clip_steps(positions, self.problem.reach)

    def _in_box(
        self, objective: Objective, weights: np.ndarray, positions: np.ndarray, position_bend: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        from scipy.optimize import Bounds, minimize

        scale = np.sqrt(np.append(self.weight_bend, position_bend) / self.unit)
        corners = self.problem.operator._box
        lower = np.append(
            np.full(weights.size, self.weight_range[0]), np.broadcast_to(corners[0], positions.shape)
        )
        upper = np.append(
            np.full(weights.size, self.weight_range[1]), np.broadcast_to(corners[1], positions.shape)
        )
        start = np.append(weights, positions)

        def unpack(moves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            flat = np.where(moves <= least, lower, np.clip(start + moves / scale, lower, upper))
            return flat[: weights.size].reshape(weights.shape), flat[weights.size :].reshape(positions.shape)

        def scaled(moves: np.ndarray) -> tuple[float, np.ndarray]:
            self.run.check()
            value, by_weight, by_position = objective(*unpack(moves))
            return value / self.unit, np.append(by_weight, by_position) / (scale * self.unit)

        least = (lower - start) * scale
        options = {"ftol": self.tolerance, "gtol": 0.0, "maxiter": self.iterations, "maxcor": 10}
        bounds = Bounds(least, (upper - start) * scale)
        found = minimize(
            scaled, np.zeros_like(start), jac=True, method="L-BFGS-B", bounds=bounds, options=options
        )
        return unpack(found.x)


class _SpeedLimit:
    """An objective with a one-sided spring on every step; `stiffness` is (curve, time − 1)."""

    def __init__(self, objective: Objective, reach: np.ndarray, stiffness: np.ndarray) -> None:
        self._objective, self._reach, self._stiffness = objective, reach, stiffness
        self._preload = np.zeros_like(stiffness)  # the multipliers, as lengths

    @property
    def bend(self) -> np.ndarray:
        """(curve, time, 1) the curvature that the taut springs add to each position."""
        taut = np.pad(self._stiffness * (self._preload > 0), ((0, 0), (1, 1)))
        return (taut[:, 1:] + taut[:, :-1])[..., None] / _SPRING

    def _stretch(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how far each spring is stretched, and its direction."""
        jumps = np.diff(positions, axis=1)
        lengths = np.linalg.norm(jumps, axis=2)
        directions = jumps / np.maximum(lengths, 1e-9 * self._reach)[..., None]
        return np.maximum(lengths - self._reach + self._preload, 0), directions

    def __call__(self, weights: np.ndarray, positions: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        value, by_weight, by_position = self._objective(weights, positions)
        stretch, directions = self._stretch(positions)
        pull = (self._stiffness * stretch)[..., None] * directions
        by_position[:, 1:] += pull
        by_position[:, :-1] -= pull
        return value + float((self._stiffness * stretch**2).sum()) / 2, by_weight, by_position

    def update(self, positions: np.ndarray) -> float:
        """Update the multipliers, and return about the energy that the steps' errors are worth."""
        stretch = self._stretch(positions)[0]
        error = float((self._stiffness * stretch * np.abs(stretch - self._preload)).sum())
        # A spring that leaves its step far too long is too weak for the mass that it now holds.
        firmer = np.where(stretch - self._preload > _SLACK * self._reach, _SPRING, 1.0)
        self._stiffness, self._preload = self._stiffness * firmer, stretch / firmer
        return error
