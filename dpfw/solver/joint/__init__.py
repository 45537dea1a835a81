"""The fast path for operators through which every source sees every other."""

from dataclasses import dataclass, replace

import numpy as np

from dpfw.core.curves import Curves
from dpfw.model.problem import Problem
from dpfw.solver.control import Iterates, Run
from dpfw.solver.joint.bundle import Bundle, Landscape
from dpfw.solver.joint.search import Effort, Search
from dpfw.solver.joint.sliding import Slider
from dpfw.solver.joint.weights import merged, reweight


@dataclass(frozen=True)
class _Stage:
    """Iterations go on until `patience` in a row gain less than `small` times the energy.

    Attributes:
        slides: the most Newton steps on all curves, per iteration.
        barrier: that of a speed limit; see `Landscape`.
    """

    search: Effort
    slides: int
    barrier: float
    small: float
    patience: int


# Cheap and loose while much is left to find, and then ever finer.
_STAGES = (
    _Stage(Effort(fineness=1.5, error=np.inf, paths=12, splices=24, polishes=2), 3, 3e-2, 1e-3, 1),
    _Stage(Effort(fineness=2, error=0.03, paths=24, splices=40, polishes=5), 3, 3e-3, 1e-5, 1),
    _Stage(Effort(fineness=3, error=0.01, paths=60, splices=200, polishes=12), 15, 3e-4, 2e-7, 2),
)

_UNFINISHED = -0.01  # a run that ends though some curve gains this much has not converged


def iterate(problem: Problem, start: Curves, run: Run) -> Iterates:
    """Frank-Wolfe with many curves per linear step, all weights solved again, and Newton sliding."""
    stages, slider, search = _stages(problem, run.effort), Slider(run.check), Search(run.rng, run.check)
    bundle = Bundle.of(start)
    inside = Landscape(problem).slowed(bundle.positions, (1 - stages[0].barrier) * problem.reach)
    bundle = replace(bundle, positions=inside)
    for stage in stages:
        landscape = Landscape(problem, stage.barrier)
        fit, idle = reweight(landscape, bundle, np.ones(len(bundle))), 0
        while idle < stage.patience:
            before = fit.energy
            found, lowest = search.negative_curves(landscape, fit, stage.search)
            weights = np.repeat([1.0, 0.0], [len(fit.bundle), len(found)])
            fit = reweight(landscape, fit.bundle.joined(found), weights)
            enough = max(0.1 * (before - fit.energy), 0.01 * stage.small * before)
            fit = merged(landscape, slider.slide(landscape, fit, enough, stage.slides, lowest))
            idle = 0 if before - fit.energy > stage.small * before else idle + 1
            curves = fit.bundle.curves()
            yield curves, fit.energy if problem.max_speed is None else problem.energy(curves)
        bundle = fit.bundle
    return "converged" if lowest > _UNFINISHED else "stalled"


def _stages(problem: Problem, effort: int) -> list[_Stage]:
    last = _STAGES[-1]
    if effort:
        search = replace(
            last.search, fineness=last.search.fineness + effort, error=last.search.error / 3**effort
        )
        last = replace(last, search=search, slides=2 * last.slides, small=last.small / 100**effort)
    stages = [*(() if effort else _STAGES[:-1]), last]
    if problem.max_speed is None:
        return stages
    return stages + [replace(last, barrier=last.barrier / 10**k) for k in range(1, 3 + effort)]
