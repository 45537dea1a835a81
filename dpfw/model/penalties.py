"""The price of a curve, one step at a time."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

Gradients = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]
_FORGOTTEN = 40.0  # ω dt beyond which κ is below ρ's rounding


class StepCost(ABC):
    """The cost of one step of a curve. A subclass writes `cost` and `gradient`.

    A step goes from position x0 with mass r0² to position x1 with mass r1², in the time dt.
    Positions are (..., axis), the rest (...), and all broadcast together. The cost is never
    negative and is proportional to the mass: doubling r0 and r1 quadruples it.

    Attributes:
        balanced: whether a curve's mass is constant, so that r0 always equals r1.
        uses_time: whether `cost` and `gradient` take a last argument `t`, shaped like dt: the time at which
            the step begins.
    """

    balanced: bool = False
    uses_time: bool = False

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

    def rent(self, dt: np.ndarray) -> np.ndarray:
        """Return the cost of a step of unit mass at rest."""
        return self.alpha * dt

    def spring(self, dt: np.ndarray) -> np.ndarray:
        """Return the cost's second derivative in a short jump of unit mass."""
        return self.beta / dt

    def scaled(self, factor: float) -> "BenamouBrenier":
        return replace(self, alpha=factor * self.alpha, beta=factor * self.beta)

    def surcharged(self, price: float) -> "BenamouBrenier":
        """Return the penalty plus a price per unit of ∫h dt."""
        return replace(self, alpha=self.alpha + price)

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
    """(ρ / 2 + κ)(r0² + r1²) − 2 κ r0 r1 cos(min(u, π)), with u = |x1 − x0| / (2δ).

    By the trapezoid rule ρ = α dt and κ = 2βδ² / dt. The exact least cost of a step has
    ρ = 2α tanh(ω dt / 2) / ω and κ = 2βδ² ω / sinh(ω dt), where ω² = α / 2βδ².

    Attributes:
        omega: ω, or 0 for the trapezoid rule.
        surcharge: a further price of mass, which is taken by that rule in any case.
    """

    alpha: float
    beta: float
    delta: float
    omega: float = 0.0
    surcharge: float = 0.0

    @classmethod
    def exact(cls, alpha: float, beta: float, delta: float) -> "WassersteinFisherRao":
        return cls(alpha, beta, delta, (alpha / (2 * beta)) ** 0.5 / delta)

    def rent(self, dt: np.ndarray) -> np.ndarray:
        """Return ρ, the cost of a step of unit mass at rest."""
        if not self.omega:
            return self.alpha * dt
        return 2 * self.alpha / self.omega * np.tanh(self.omega * dt / 2) + self.surcharge * dt

    def spring(self, dt: np.ndarray) -> np.ndarray:
        """Return the cost's second derivative in a short jump of unit mass."""
        if not self.omega:
            return self.beta / dt
        return self.beta * self.omega / np.sinh(np.minimum(self.omega * dt, _FORGOTTEN))

    def kappa(self, dt: np.ndarray) -> np.ndarray:
        return 2 * self.delta**2 * self.spring(dt)

    def scaled(self, factor: float) -> "WassersteinFisherRao":
        return replace(
            self, alpha=factor * self.alpha, beta=factor * self.beta, surcharge=factor * self.surcharge
        )

    def surcharged(self, price: float) -> "WassersteinFisherRao":
        """Return the penalty plus a price per unit of ∫h dt."""
        if self.omega:
            return replace(self, surcharge=self.surcharge + price)
        return replace(self, alpha=self.alpha + price)

    def angle(self, jump: np.ndarray) -> np.ndarray:
        """Return min(u, π) for jumps (..., axis)."""
        return np.minimum(np.sqrt((jump**2).sum(axis=-1)) / (2 * self.delta), np.pi)

    def cost(
        self, x0: np.ndarray, r0: np.ndarray, x1: np.ndarray, r1: np.ndarray, dt: np.ndarray
    ) -> np.ndarray:
        # Written as a sum of positive terms, which stays accurate when κ is large.
        transport = (r1 - r0) ** 2 + 4 * r0 * r1 * np.sin(self.angle(x1 - x0) / 2) ** 2
        return self.rent(dt) / 2 * (r0**2 + r1**2) + self.kappa(dt) * transport

    def gradient(
        self, x0: np.ndarray, r0: np.ndarray, x1: np.ndarray, r1: np.ndarray, dt: np.ndarray
    ) -> Gradients:
        angle, kappa = self.angle(x1 - x0), self.kappa(dt)
        cosine = np.cos(angle)
        pull = (self.spring(dt) * r0 * r1 * np.sinc(angle / np.pi))[..., None] * (x1 - x0)
        by_r0 = self.rent(dt) * r0 + 2 * kappa * (r0 - r1 * cosine)
        by_r1 = self.rent(dt) * r1 + 2 * kappa * (r1 - r0 * cosine)
        return -pull, by_r0, pull, by_r1


Transport = BenamouBrenier | WassersteinFisherRao
"""The step costs whose form the fast path and the certificate rely on."""
