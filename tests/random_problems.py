"""Small seeded Fourier problems, and the energy written out plainly."""

import numpy as np

from dpfw.core.curves import Curves
from dpfw.model.fidelities import Quadratic
from dpfw.model.operators.fourier import Fourier
from dpfw.model.penalties import BenamouBrenier, WassersteinFisherRao
from dpfw.model.problem import Problem

PENALTIES = {"bb": BenamouBrenier(0.1, 0.08), "wfr": WassersteinFisherRao(0.1, 0.08, 0.15)}


def random_curves(rng, count, frames, dim, constant, signed=False):
    """Return curves that wander, some of them through the window's taper."""
    steps = rng.normal(0, 0.04, (count, frames, dim))
    positions = np.clip(rng.uniform(0.1, 0.9, (count, 1, dim)) + steps.cumsum(axis=1), 0.02, 0.98)
    masses = rng.uniform(0.5, 1.5, (count, 1 if constant else frames)) * np.ones(frames)
    if signed:
        masses[::2] *= -1
    return Curves.from_dense(positions, masses)


def random_problem(seed, kind, dim=2, frames=6, samples=9, window=0.1, sources=2, **options):
    """Return a problem with uneven times and noisy data, and its true curves."""
    rng = np.random.default_rng(seed)
    time = np.cumsum(rng.uniform(0.3, 1.7, frames)) / frames
    operator = Fourier(rng.uniform(-3, 3, (frames, samples, dim)), window)
    truth = random_curves(rng, sources, frames, dim, kind == "bb", options.get("signed", False))
    data = operator._forward(truth) + rng.normal(0, 0.1, (frames, samples, 2)) @ [1, 1j]
    parts = {"fidelity": Quadratic(1 / data.size), "penalty": PENALTIES[kind]} | options
    return Problem(time, data, operator, **parts), truth


def plain_response(frequencies, window, points):
    """Return φ (point, sample) from its definition."""
    v = np.minimum(1, np.minimum(points, 1 - points) / window) if window else np.ones_like(points)
    taper = (10 * v**3 - 15 * v**4 + 6 * v**5).prod(axis=1)
    return taper[:, None] * np.exp(-2j * np.pi * points @ frequencies.T)


def differences(function, at, step=1e-6):
    """Return central differences, with the axes of `at` last."""
    columns = [(function(at + step * e) - function(at - step * e)) / (2 * step) for e in _units(at.shape)]
    return np.stack(columns, axis=-1).reshape(*np.shape(columns[0]), *at.shape)


def _units(shape):
    return np.eye(int(np.prod(shape))).reshape(-1, *shape)
