"""The fast path for movies, in which a source meets only its neighbours.

docs/movie-solver.md describes the method.
"""

import threading
from collections.abc import Iterator

import numpy as np

from dpfw.curves import Curves
from dpfw.fidelities import Quadratic
from dpfw.problem import Problem
from dpfw.solver.control import Iterates, Run
from dpfw.solver.local.levels import Level, ladder
from dpfw.solver.local.rounds import Rounds
from dpfw.solver.local.scene import Scene

_MOST_CAUTION = 1e6


def iterate(problem: Problem, start: Curves, run: Run) -> Iterates:
    """Minimise the energy of a movie whose operator is a `Spot` and whose penalty is `bb` or `wfr`."""
    levels = ladder(problem.data.size, run.effort)
    curves, settled = _split_at_dark(start), False
    rounds_of = _quadratic_rounds if type(problem.fidelity) is Quadratic else _modelled_rounds
    precision = np.float32 if problem.data.dtype == np.float32 and len(levels) == 1 else np.float64
    for level in levels[-1:] if run.effort and len(start) else levels:
        idle, rounds = 0, rounds_of(problem, curves, level, run, precision)
        for _ in range(level.rounds):
            curves, energy, gain = next(rounds)
            yield curves, energy
            idle = idle + 1 if gain <= level.enough else 0
            if idle == level.patience:
                settled = True
                break
    return "converged" if settled else "max_iterations"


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
