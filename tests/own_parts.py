"""An operator, a fidelity and step costs as a user would write them: numpy and first derivatives only."""

import numpy as np

import dpfw


class Sensors(dpfw.Operator):
    """Gaussian sensors at fixed places, whose gain grows from frame to frame."""

    def __init__(self, places=((-1.0,), (-0.4,), (0.2,), (0.8,), (1.4,), (2.0,)), width=0.5):
        self.places, self.width = np.array(places, float), width
        self.bounds = [(-1.0, 2.0)] * self.places.shape[1]

    def response(self, frame, positions):
        squares = ((positions[:, None] - self.places) ** 2).sum(axis=2)
        return (1 + 0.1 * frame) * np.exp(-squares / (2 * self.width**2))

    def gradient(self, frame, positions):
        offsets = (self.places - positions[:, None]).swapaxes(1, 2)
        return offsets / self.width**2 * self.response(frame, positions)[:, None]


class BoundedSensors(Sensors):
    def curvature(self, frame, dual):
        return np.full(len(self.bounds), (1 + 0.1 * frame) * np.abs(dual).sum() / self.width**2)


class Soft(dpfw.Fidelity):
    """Σ √(1 + |residual|²) − 1."""

    def value(self, prediction, data):
        return np.sum(np.sqrt(1 + np.abs(prediction - data) ** 2) - 1)

    def gradient(self, prediction, data):
        return (prediction - data) / np.sqrt(1 + np.abs(prediction - data) ** 2)


class Drift(dpfw.StepCost):
    """Constant masses, which move for free at one velocity."""

    balanced = True

    def __init__(self, alpha=0.1, beta=0.1, velocity=0.2):
        self.alpha, self.beta, self.velocity = alpha, beta, velocity

    def slip(self, x0, x1, dt):
        return x1 - x0 - self.velocity * dt[..., None]

    def cost(self, x0, r0, x1, r1, dt):
        return r0 * r1 * (self.alpha * dt + self.beta * (self.slip(x0, x1, dt) ** 2).sum(axis=-1) / (2 * dt))

    def gradient(self, x0, r0, x1, r1, dt):
        pull = (self.beta * r0 * r1 / dt)[..., None] * self.slip(x0, x1, dt)
        price = self.cost(x0, 1.0, x1, 1.0, dt)
        return -pull, r1 * price, pull, r0 * price


class Bell(dpfw.StepCost):
    """Changing masses: like `wfr`, with a Gaussian in the cosine's place."""

    def __init__(self, alpha=0.1, kappa=0.01, reach=0.3):
        self.alpha, self.kappa, self.reach = alpha, kappa, reach

    def overlap(self, x0, x1):
        return np.exp(-((x1 - x0) ** 2).sum(axis=-1) / (2 * self.reach**2))

    def cost(self, x0, r0, x1, r1, dt):
        own = self.alpha * dt / 2 + self.kappa / dt
        return own * (r0**2 + r1**2) - 2 * self.kappa / dt * r0 * r1 * self.overlap(x0, x1)

    def gradient(self, x0, r0, x1, r1, dt):
        own, shared = self.alpha * dt + 2 * self.kappa / dt, 2 * self.kappa / dt * self.overlap(x0, x1)
        pull = (shared * r0 * r1 / self.reach**2)[..., None] * (x1 - x0)
        return -pull, own * r0 - shared * r1, pull, own * r1 - shared * r0
