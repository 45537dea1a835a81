"""The fast path for movies, in which a source meets only its neighbours.

docs/movie-solver.md describes the method.
"""

import threading
from collections import deque
from collections.abc import Iterator

import numpy as np

from dpfw.core.curves import Curves
from dpfw.model.fidelities import Quadratic
from dpfw.model.problem import Problem
from dpfw.solver.control import Iterates, Run
from dpfw.solver.local.continuation import stronger_problems
from dpfw.solver.local.levels import DRAFT, Level, ladder
from dpfw.solver.local.rounds import Rounds
from dpfw.solver.local.scene import Scene

_MOST_CAUTION = 1e6
_DRAFT_GAIN = 0.5  # the solver.min_gain from which sliding would gain too little to count
_GLARE = (200.0, 12.0)  # from which a large and a small movie start with stronger penalties


def iterate(problem: Problem, start: Curves, run: Run) -> Iterates:
    """Minimise the energy of a movie whose operator is a `Spot` and whose penalty is `bb` or `wfr`."""
    levels = ladder(problem.data.size, run.effort)
    small = len(levels) > 1
    precision = np.float32 if problem.data.dtype == np.float32 and not small else np.float64
    best, least, settled = start, np.inf, False
    curves, draft = _split_at_dark(start), (run.settings.min_gain or 0) >= _DRAFT_GAIN and not run.effort
    if draft:
        levels = (DRAFT,)

    for stronger in [] if len(start) or draft else stronger_problems(problem, _GLARE[small]):
        for level in levels[:2]:
            curves = deque(_settle(stronger, curves, level, run, precision), maxlen=1)[0][0]
        if (energy := problem.energy(curves)) < least:
            best, least = curves, energy
        yield best, least

    for level in levels[-1:] if run.effort and len(start) else levels:
        for moved, energy, idle in _settle(problem, curves, level, run, precision):
            curves, settled = moved, settled or idle
            if energy < least:
                best, least = curves, energy
            yield best, least
    return "converged" if settled else "stalled"


def _settle(
    problem: Problem, curves: Curves, level: Level, run: Run, precision: type
) -> Iterator[tuple[Curves, float, bool]]:
    """Yield the curves after each round of one level, their energy, and whether they have settled."""
    rounds_of = _quadratic_rounds if type(problem.fidelity) is Quadratic else _modelled_rounds
    rounds, idle = rounds_of(problem, curves, level, run, precision), 0
    for _ in range(level.rounds):
        curves, energy, gain = next(rounds)
        idle = idle + 1 if gain <= level.enough else 0
        yield curves, energy, idle == level.patience
        if idle == level.patience:
            return


def _quadratic_rounds(
    problem: Problem, curves: Curves, level: Level, run: Run, precision: type
) -> Iterator[tuple[Curves, float, float]]:
    """Yield the curves after each round, their energy, and the round's gain per point."""
    prediction = problem.predict(curves) if len(curves) else None
    scene = Scene(problem, curves, prediction, precision, run.check)
    del prediction
    rounds, misfit = Rounds(scene, level, run, threading.local()), scene.misfit()
    energy = misfit * scene.energy_unit + float(problem.prices(curves).sum())
    while True:
        coarseness = scene.coarseness(misfit)
        rounds.advance(coarseness)
        before, misfit, moved = energy, scene.misfit(), scene.result()
        after = misfit * scene.energy_unit + float(problem.prices(moved).sum())
        if after < before:  # or else the gain was lost in rounding
            curves, energy = moved, after
        yield curves, energy, scene.per_point(before - energy) / scene.coarseness(misfit)


def _modelled_rounds(
    problem: Problem, curves: Curves, level: Level, run: Run, precision: type
) -> Iterator[tuple[Curves, float, float]]:
    """Like `_quadratic_rounds`, each on a quadratic model of the fidelity around the current curves.

    A round that raises the true energy is thrown away, and the next model is stiffer.
    """
    prediction, caution, spare = problem.predict(curves), 1.0, threading.local()
    misfit = problem.misfit(prediction)
    energy = misfit + float(problem.prices(curves).sum())
    while True:
        scene = Scene(problem, curves, prediction, precision, run.check, caution)
        coarseness = scene.coarseness(misfit / scene.energy_unit)
        Rounds(scene, level, run, spare).advance(coarseness)
        moved = scene.result()
        trial = problem.predict(moved)
        run.check()
        trial_misfit = problem.misfit(trial)
        after = trial_misfit + float(problem.prices(moved).sum())
        gain = scene.per_point(energy - after) * caution / coarseness
        if after <= energy:
            curves, prediction, misfit, energy = moved, trial, trial_misfit, after
            caution = max(caution / 2, 1.0)
        elif not -gain <= level.enough and caution < _MOST_CAUTION:
            caution *= 4
            continue
        yield curves, energy, gain


def _split_at_dark(curves: Curves) -> Curves:
    """Return the lit runs as curves of their own. Their energy is the same."""
    lit = curves.masses != 0
    opens = lit & ~np.roll(lit, 1)
    heads = curves.offsets[:-1][curves.lengths > 0]
    opens[heads] = lit[heads]
    offsets = np.append(np.flatnonzero(opens[lit]), lit.sum())
    return Curves(
        curves.frames, curves.frame_of_point[opens], offsets, curves.positions[lit], curves.masses[lit]
    )
