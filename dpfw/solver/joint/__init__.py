"""The fast path for operators through which every source sees every other."""

from dataclasses import dataclass, replace

import numpy as np

from dpfw.core.curves import Curves
from dpfw.core.errors import notices
from dpfw.model.problem import Problem
from dpfw.solver.control import Iterates, Run
from dpfw.solver.joint.bundle import Bundle, Landscape
from dpfw.solver.joint.folding import folded
from dpfw.solver.joint.grid_paths import Fineness
from dpfw.solver.joint.search import Effort, Search
from dpfw.solver.joint.sliding import Slider
from dpfw.solver.joint.weights import merged, reweight
from dpfw.solver.oracles.field import finest_size, size_for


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
    _Stage(Effort(Fineness(1 / 1.5, np.inf, 2**22, 1.8, 2**20), 12, 24, 2), 3, 3e-2, 1e-3, 1),
    _Stage(Effort(Fineness(1 / 2, 0.03, 2**23, 1.6, 2**22), 24, 40, 5), 3, 3e-3, 1e-5, 1),
    _Stage(Effort(Fineness(1 / 3, 0.01, 2**25, 1.5, 2**23), 60, 150, 12), 15, 3e-4, 2e-7, 2),
)
# Where a search is dear, the first ones take up all bright sources at once.
_OPENING = _Stage(replace(_STAGES[0].search.dear(), paths=150, polishes=3, opening=True), 6, 3e-2, 0.1, 1)
_DEAR = 2**21  # nodes over all frames

_ROUGH = 1e-5  # gains of this share of the energy show in single precision
_MANY_RESPONSES, _FEWEST_CURVES = 2048, 16  # samples times curves in a frame, with the curves yet to be found
_UNFINISHED = -0.01  # a run that ends though some curve gains this much has not converged


def iterate(problem: Problem, start: Curves, run: Run) -> Iterates:
    """Frank-Wolfe with many curves per linear step, all weights solved again, and Newton sliding."""
    problem = folded(problem)
    stages = _stages(problem, run.effort)
    if nodes_of_a_search(problem) > _DEAR:
        stages = [replace(stage, search=stage.search.dear()) for stage in stages]
        stages = [_OPENING] * (not len(start) and not run.effort) + stages
    slider, search = Slider(run.check), Search(run.rng, run.check)
    bundle = Bundle.of(start)
    inside = Landscape(problem).slowed(bundle.positions, (1 - stages[0].barrier) * problem.reach)
    bundle = replace(bundle, positions=inside)
    for stage in stages:
        landscape = Landscape(problem, stage.barrier, _is_rough(problem, stage, len(bundle)))
        fit, idle = reweight(landscape, bundle, np.ones(len(bundle))), 0
        while idle < stage.patience:
            before = fit.energy
            if not landscape.rough and _is_rough(problem, stage, len(fit.bundle)):
                landscape = Landscape(problem, stage.barrier, rough=True)
            found, lowest = search.negative_curves(landscape, fit, stage.search)
            weights = np.repeat([1.0, 0.0], [len(fit.bundle), len(found)])
            fit = reweight(landscape, fit.bundle.joined(found), weights)
            enough = max(0.1 * (before - fit.energy), 0.01 * stage.small * before)
            fit = merged(landscape, slider.slide(landscape, fit, enough, stage.slides, lowest))
            idle = 0 if before - fit.energy > stage.small * before else idle + 1
            curves = fit.bundle.curves()
            exact = problem.max_speed is None and not landscape.rough
            yield curves, fit.energy if exact else problem.energy(curves)
        bundle = fit.bundle
    if (blur := _blur(landscape)) > 1:
        notices.warning(
            f"the search grid is {blur:.2g} times too coarse for this operator, so sources may be missing: "
            "use fewer frames at a time (data.frames)"
            + ("" if problem.operator._has_fast_grids else ", or give the operator an `adjoint_on_grid`")
        )
        return "stalled"
    return "converged" if lowest > _UNFINISHED else "stalled"


def _is_rough(problem: Problem, stage: _Stage, curves: int) -> bool:
    """Say whether single precision is both enough and worth its overhead."""
    return stage.small >= _ROUGH and problem.data[0].size * max(curves, _FEWEST_CURVES) >= _MANY_RESPONSES


def nodes_of_a_search(problem: Problem) -> float:
    """Return about how many nodes the first and coarsest search takes, over all frames."""
    spacing = _OPENING.search.fineness.spacing(Landscape(problem))
    return float((size_for(problem.operator, problem.frames, 1) / spacing) ** problem.dim)


def _blur(landscape: Landscape) -> float:
    """Return by how much the limit on nodes widens the grid beyond what the operator needs."""
    problem, widest = landscape.problem, _STAGES[-1].search.fineness.widest
    return finest_size(problem.operator, problem.frames) / (widest * landscape.feature_size)


def _stages(problem: Problem, effort: int) -> list[_Stage]:
    last = _STAGES[-1]
    if effort:
        fine = last.search.fineness
        fine = Fineness(
            1 / (1 / fine.size + effort), fine.error / 3**effort, 2 * fine.nodes, fine.widest, 2**25
        )
        last = replace(
            last,
            search=replace(last.search, fineness=fine),
            slides=2 * last.slides,
            small=last.small / 100**effort,
        )
    stages = [*(() if effort else _STAGES[:-1]), last]
    if problem.max_speed is None:
        return stages
    return stages + [replace(last, barrier=last.barrier / 10**k) for k in range(1, 3 + effort)]
