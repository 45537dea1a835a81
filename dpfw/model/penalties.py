"""The price of a curve, one step at a time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

Gradients = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class StepCost(ABC):
    """The cost of one step of a curve. A subclass writes `cost` and `gradient`.

    A step goes from position x0 with mass r0² to position x1 with mass r1², in the time dt.
    Positions are (..., axis), the rest (...), and all broadcast together. The cost is never
    negative and is proportional to the mass: doubling r0 and r1 quadruples it.

    Attributes:
        balanced: whether a curve's mass is constant, so that r0 always equals r1.
    """

    balanced: bool = False

    @abstractmethod
    def cost(
        self, x0: np.ndarray, r0: np.ndarray, x1: np.ndarray, r1: np.ndarray, dt: np.ndarray
    ) -> np.ndarray:
        """Return the cost, shaped (...)."""

    @abstractmethod
    def gradient(
        self, x0: np.ndarray, r0: np.ndarray, x1: np.ndarray, r1: np.ndarray, dt: np.ndarray
    ) -> Gradients:
        """Return the cost's derivatives by x0, r0, x1 and r1."""


@dataclass(frozen=True)
class BenamouBrenier(StepCost):
    """h (α dt + β |x1 − x0|² / (2 dt))."""

    alpha: float
    beta: float
    balanced = True

    def _price(self, jump: np.ndarray, dt: np.ndarray) -> np.ndarray:
        return self.alpha * dt + self.beta * (jump**2).sum(axis=-1) / (2 * dt)

    def cost(
        self, x0: np.ndarray, r0: np.ndarray, x1: np.ndarray, r1: np.ndarray, dt: np.ndarray
    ) -> np.ndarray:
        return r0 * r1 * self._price(x1 - x0, dt)

    def gradient(
        self, x0: np.ndarray, r0: np.ndarray, x1: np.ndarray, r1: np.ndarray, dt: np.ndarray
    ) -> Gradients:
        price = self._price(x1 - x0, dt)
        pull = (self.beta * r0 * r1 / dt)[..., None] * (x1 - x0)
        return -pull, r1 * price, pull, r0 * price


@dataclass(frozen=True)
class WassersteinFisherRao(StepCost):
    """(α dt / 2 + κ)(r0² + r1²) − 2 κ r0 r1 cos(min(u, π)), with κ = 2βδ² / dt and u = |x1 − x0| / (2δ)."""

    alpha: float
    beta: float
    delta: float

    def kappa(self, dt: np.ndarray) -> np.ndarray:
        return 2 * self.beta * self.delta**2 / dt

    def angle(self, jump: np.ndarray) -> np.ndarray:
        """Return min(u, π) for jumps (..., axis)."""
        return np.minimum(np.sqrt((jump**2).sum(axis=-1)) / (2 * self.delta), np.pi)

    def cost(
        self, x0: np.ndarray, r0: np.ndarray, x1: np.ndarray, r1: np.ndarray, dt: np.ndarray
    ) -> np.ndarray:
        # Written as a sum of positive terms, which stays accurate when κ is large.
        transport = (r1 - r0) ** 2 + 4 * r0 * r1 * np.sin(self.angle(x1 - x0) / 2) ** 2
        return self.alpha * dt / 2 * (r0**2 + r1**2) + self.kappa(dt) * transport

    def gradient(
        self, x0: np.ndarray, r0: np.ndarray, x1: np.ndarray, r1: np.ndarray, dt: np.ndarray
    ) -> Gradients:
        angle, kappa = self.angle(x1 - x0), self.kappa(dt)
        cosine = np.cos(angle)
        pull = (self.beta * r0 * r1 / dt * np.sinc(angle / np.pi))[..., None] * (x1 - x0)
        by_r0 = self.alpha * dt * r0 + 2 * kappa * (r0 - r1 * cosine)
        by_r1 = self.alpha * dt * r1 + 2 * kappa * (r1 - r0 * cosine)
        return -pull, by_r0, pull, by_r1


Transport = BenamouBrenier | WassersteinFisherRao
"""The step costs whose form the fast path and the certificate rely on."""
