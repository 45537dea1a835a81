"""The fast path for operators through which every source sees every other."""

from dataclasses import dataclass, replace

import numpy as np

from dpfw.curves import Curves
from dpfw.problem import Problem
from dpfw.solver.control import Iterates, Run
from dpfw.solver.joint.bundle import Bundle, Landscape
from dpfw.solver.joint.search import Effort, Search
from dpfw.solver.joint.sliding import Slider
from dpfw.solver.joint.weights import Fit, merged, reweight
from dpfw.solver.speed_limit import clip_steps


@dataclass(frozen=True)
class _Stage:
    """Iterations go on until `patience` in a row gain less than `small` times the energy.

    Attributes:
        slides: the most Newton steps on all curves, per iteration.
        wall: the stiffness of the speed limit.
    """

    search: Effort
    slides: int
    wall: float
    small: float
    patience: int


# Cheap and loose while much is left to find, and then ever finer.
_STAGES = (
    _Stage(Effort(fineness=1.5, error=np.inf, paths=12, splices=0, polishes=4), 2, 10, 1e-3, 1),
    _Stage(Effort(fineness=2, error=0.03, paths=24, splices=40, polishes=5), 3, 1e2, 1e-5, 1),
    _Stage(Effort(fineness=3, error=0.01, paths=60, splices=200, polishes=12), 15, 3e3, 2e-7, 2),
)
_NEARLY_FIT = -0.3  # once no curve gains more than this share of its price, the exact Hessian pays


def iterate(problem: Problem, start: Curves, run: Run) -> Iterates:
    """Frank-Wolfe with many curves per linear step, all weights solved again, and Newton sliding."""
    bundle, slider, search = Bundle.of(start), Slider(run.check), Search(run.rng, run.check)
    for stage in _stages(run.effort):
        landscape = Landscape(problem, stage.wall)
        fit, idle = reweight(landscape, bundle, np.ones(len(bundle))), 0
        while idle < stage.patience:
            before = fit.energy
            found, lowest = search.negative_curves(landscape, fit, stage.search)
            weights = np.repeat([1.0, 0.0], [len(fit.bundle), len(found)])
            fit = reweight(landscape, fit.bundle.joined(found), weights)
            enough = max(0.1 * (before - fit.energy), 0.01 * stage.small * before)
            fit = merged(landscape, slider.slide(landscape, fit, enough, stage.slides, lowest > _NEARLY_FIT))
            idle = 0 if before - fit.energy > stage.small * before else idle + 1
            yield _feasible(problem, fit)
        bundle = fit.bundle
    return "converged"


def _stages(effort: int) -> tuple[_Stage, ...]:
    if not effort:
        return _STAGES
    last = _STAGES[-1]
    search = replace(last.search, fineness=last.search.fineness + effort, error=last.search.error / 3**effort)
    return (_Stage(search, 2 * last.slides, last.wall * 10**effort, last.small / 100**effort, last.patience),)


def _feasible(problem: Problem, fit: Fit) -> tuple[Curves, float]:
    """Return the curves and their true energy: the wall lets steps be a little too long."""
    positions, masses = fit.bundle.positions.swapaxes(0, 1), fit.bundle.masses.T
    if problem.max_speed is None:
        return Curves.from_dense(positions, masses), fit.energy
    curves = Curves.from_dense(clip_steps(positions, problem.reach), masses)
    return curves, problem.energy(curves)
