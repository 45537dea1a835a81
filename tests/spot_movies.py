"""Small movies of a few moving spots, posed as problems, and a way to run a method on them."""

from dataclasses import replace

import numpy as np

from dpfw.core.curves import Curves
from dpfw.core.stopping import StopRequest
from dpfw.model.fidelities import Quadratic
from dpfw.model.operators.gaussian import GaussianSpot
from dpfw.model.penalties import BenamouBrenier, WassersteinFisherRao
from dpfw.model.problem import Problem
from dpfw.solver import local
from dpfw.solver.control import Run, Settings

PENALTIES = {"bb": BenamouBrenier(2.5, 0.3), "wfr": WassersteinFisherRao(2.5, 0.3, 3.0)}


def movie_problem(
    shape, kind, *, spot=GaussianSpot, sigma=1.3, frames=8, sources=3, brightness=8.0, seed=0, **changes
):
    """Return a problem with unit noise whose masses are z-scores, and the curves that made it."""
    rng, operator, dim = np.random.default_rng(seed), spot(shape, sigma), len(shape)
    lower, upper = operator._box
    steps = rng.normal(0, 0.7, (sources, frames, dim))
    positions = np.clip(rng.uniform(lower, upper, (sources, 1, dim)) + steps.cumsum(axis=1), lower, upper)
    masses = np.repeat(brightness * rng.uniform(0.8, 1.5, (sources, 1)), frames, axis=1)
    if kind == "wfr":
        masses[:1, : frames // 3] = 0
    if changes.get("signed"):
        masses[::2] *= -1
    truth = Curves.from_dense(positions, masses)
    norm = np.linalg.norm(operator.response(0, np.round((lower + upper)[None] / 2)))
    data = operator._forward(truth) + norm * rng.normal(size=(frames, *shape))
    problem = Problem(np.arange(frames, dtype=float), data, operator, Quadratic(norm**-2), PENALTIES[kind])
    return replace(problem, **changes), truth


def iterates(problem, start=None, *, method=local.iterate, effort=0, seed=0):
    """Return every (curves, energy) that a method yields, and why it stopped."""
    run = Run(Settings(), np.random.default_rng(seed), StopRequest(), effort=effort)
    steps, seen = method(problem, start or Curves.empty(problem.frames, problem.dim), run), []
    while True:
        try:
            seen.append(next(steps))
        except StopIteration as end:
            return seen, end.value
