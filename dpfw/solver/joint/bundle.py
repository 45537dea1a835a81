"""Full-length curves, stored frame by frame, and their energy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpfw.core.curves import Curves
from dpfw.core.jit import fixed
from dpfw.model.penalties import Transport, WassersteinFisherRao
from dpfw.model.problem import Problem
from dpfw.solver.joint import kernels
from dpfw.solver.speed_limit import clip_steps

PINNED = 1e15  # a damping that holds an unknown still


@dataclass(frozen=True)
class Bundle:
    """Curves that all span every frame.

    Attributes:
        positions: (time, curve, axis).
        roots: (time, curve) √|h|.
        signs: (curve,) ±1.
    """

    positions: np.ndarray
    roots: np.ndarray
    signs: np.ndarray

    @classmethod
    def of(cls, curves: Curves) -> "Bundle":
        masses = curves.dense_masses()
        positions = curves.held_positions().swapaxes(0, 1).copy()
        return cls(positions, np.sqrt(np.abs(masses)).T.copy(), np.where(masses.sum(axis=1) < 0, -1.0, 1.0))

    def curves(self) -> Curves:
        return Curves.from_dense(self.positions.swapaxes(0, 1), self.masses.T)

    def __len__(self) -> int:
        return len(self.signs)

    @property
    def masses(self) -> np.ndarray:
        """(time, curve) h, with its sign."""
        return self.roots**2 * self.signs

    def select(self, which: np.ndarray) -> "Bundle":
        """Return the curves with these indices."""
        return Bundle(self.positions.take(which, axis=1), self.roots.take(which, axis=1), self.signs[which])

    def joined(self, other: "Bundle") -> "Bundle":
        return Bundle(
            np.concatenate([self.positions, other.positions], axis=1),
            np.concatenate([self.roots, other.roots], axis=1),
            np.concatenate([self.signs, other.signs]),
        )


class Landscape:
    """A problem as the Newton steps see it, with a speed limit as a logarithmic barrier.

    Both penalties have steps ρ (r0² + r1²) / 2 + κ (r1 − r0)² + r0 r1 ψ(x1 − x0), with κ = 0 for bb.

    Attributes:
        barrier: the barrier's height over the price of mass. It costs about that share of the energy.
        rough: whether predictions may be in single precision.
        room: memory that is used again and again.
        terms: (4, step) the rows β / Δ, κ, the longest step and the barrier's factor.
    """

    def __init__(self, problem: Problem, barrier: float = 0.0, rough: bool = False) -> None:
        penalty, intervals = problem.penalty, problem.intervals
        assert isinstance(penalty, Transport)
        self.problem, self.penalty, self.barrier = problem, penalty, barrier
        self.rough, self.room = rough, dict[str, np.ndarray]()
        self.alpha, self.beta = penalty.alpha, penalty.beta
        self.balanced = penalty.balanced
        self.lower, self.upper = problem.operator._box
        self.feature_size = problem.operator.feature_size or float((self.upper - self.lower).max() / 32)
        self.delta, kappa = 0.0, np.zeros_like(intervals)
        if isinstance(penalty, WassersteinFisherRao):
            self.delta, kappa = penalty.delta, penalty.kappa(intervals)
        heights = self.alpha * intervals * (0.0 if problem.max_speed is None else barrier)
        self.terms = np.array([penalty.spring(intervals), kappa, problem.reach, heights])
        self.rent = problem.rent  # (time,) the price of unit mass

    def penalty_in(self, unit: float) -> Transport:
        """Return the penalty measured in this unit of energy."""
        return self.penalty.scaled(1 / unit)

    def field(self, dual: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return η (time, curve), its gradient and its Hessian."""
        operator = self.problem.operator
        return (
            operator._rough_adjoint(dual, positions) if self.rough else operator._adjoint(dual, positions, 2)
        )

    def motion(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return ψ (step, curve), its gradient and its Hessian in the jump, for (time, curve, axis)."""
        shape = (len(positions) - 1, *positions.shape[1:])
        psi, pull, spring = np.empty(shape[:2]), np.empty(shape), np.empty((*shape, shape[2]))
        kernels.motion(positions, self.delta, self.terms, psi, pull, spring, fixed(shape[2]))
        return psi, pull, spring

    def steps(self, bundle: Bundle, psi: np.ndarray | None = None) -> np.ndarray:
        """Return (step, curve) the costs of moving and of changing mass."""
        r = bundle.roots
        psi = self.motion(bundle.positions)[0] if psi is None else psi
        moving = r[1:] * r[:-1] * psi
        return moving if self.balanced else moving + self.terms[1, :, None] * (r[1:] - r[:-1]) ** 2

    def prices(self, bundle: Bundle, psi: np.ndarray | None = None) -> np.ndarray:
        """Return (curve,) penalties."""
        return self.rent @ bundle.roots**2 + self.steps(bundle, psi).sum(axis=0)

    def twins(self, bundle: Bundle, tolerance: float) -> np.ndarray:
        """Return (curve,) the first curve that has the same sign, path and mass profile as each.

        `tolerance` is a root mean square, in feature sizes.
        """
        roots = bundle.roots * np.sqrt(self.rent[:, None] / (self.rent @ bundle.roots**2))
        places = roots[..., None] * (bundle.positions - (self.lower + self.upper) / 2) / self.feature_size
        points = np.concatenate([roots * bundle.signs, *np.moveaxis(places, 2, 0)])
        overlaps = points.T @ points
        near = overlaps.diagonal() + overlaps.diagonal()[:, None] - 2 * overlaps <= tolerance**2
        return near.argmax(axis=0) if len(bundle) else np.zeros(0, np.int64)

    def linearised(
        self,
        bundle: Bundle,
        field: Sequence[np.ndarray],
        motion: Sequence[np.ndarray],
        parts: int,
        exact: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each curve's linearised gradient and banded Hessian, with `parts` unknowns a frame.

        `field` and `motion` are η and ψ, each with its gradient and Hessian.
        """
        size = len(bundle.roots) * parts
        gradient, band = np.empty((size, len(bundle))), np.zeros((size, 2 * parts, len(bundle)))
        (eta, slope, bend), (psi, pull, spring) = field, motion
        kernels.linearised(
            bundle.roots, bundle.signs, eta, slope, bend, psi, pull, spring,
            self.rent, self.terms[1], float(exact), gradient, band, fixed(slope.shape[2]), fixed(parts),
        )  # fmt: skip
        return gradient, band

    def inertia(self, bundle: Bundle) -> np.ndarray:
        """Return (time, curve) the scale of the damping in position. Moving a faint point costs little."""
        masses = bundle.roots**2
        return self.rent[:, None] / self.feature_size**2 * (masses + 1e-12 * masses.max(axis=0))

    def pressed(self, bundle: Bundle, gradient: np.ndarray) -> np.ndarray:
        """Return where a gradient (time, axis, curve) holds a point against the domain's boundary."""
        x = bundle.positions.swapaxes(1, 2)
        if x.min() > self.lower.max() and x.max() < self.upper.min():  # a quick answer, for a cube
            return np.zeros(x.shape, bool)
        return np.where(gradient > 0, x <= self.lower[:, None], x >= self.upper[:, None])

    def shifted(self, positions: np.ndarray, move: np.ndarray) -> np.ndarray:
        """Return positions (time, curve, axis) after a move (time, axis, curve), inside the domain."""
        moved = np.minimum(
            np.maximum(positions.swapaxes(1, 2) + move, self.lower[:, None]), self.upper[:, None]
        )
        moved = np.ascontiguousarray(moved.swapaxes(1, 2))
        if self.problem.max_speed is None:
            return moved
        # Newton's model doesn't know that the limit is curved, so a step near it keeps the length
        # that the model predicted. No step uses up all of its slack.
        jumps = np.diff(positions, axis=0)
        lengths = np.linalg.norm(jumps, axis=2) + 1e-300
        predicted = np.einsum("tia,tia->ti", jumps, np.diff(moved, axis=0)) / lengths
        slack = np.maximum(self.problem.reach[:, None] - lengths, 0)
        return self.slowed(moved, np.clip(predicted, lengths + 0.1 * slack, lengths + 0.8 * slack).T)

    def slowed(self, positions: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """Under a speed limit, clip the steps of positions (time, curve, axis) to reach ([curve,] step)."""
        if self.problem.max_speed is None:
            return positions
        return np.ascontiguousarray(clip_steps(positions.swapaxes(0, 1), reach).swapaxes(0, 1))
