"""Turn the curves of another run into a feasible starting point."""

import numpy as np

from dpfw.core.curves import Curves
from dpfw.model.problem import Problem
from dpfw.solver.speed_limit import clip_steps


def admissible(problem: Problem, curves: Curves) -> Curves:
    """Return curves near these that obey the problem's constraints; these, if they already do."""
    if not problem.signed:
        curves = curves.select(np.bincount(curves.curve_of_point, curves.masses, len(curves)) > 0)
    positions = np.clip(curves.positions, *problem.operator._box)
    curves = Curves(curves.frames, curves.first, curves.offsets, positions, curves.masses)
    if problem.penalty.balanced or problem.max_speed is not None:
        positions, masses = curves.held_positions(), curves.dense_masses()
        if problem.penalty.balanced:
            varying = (masses != masses[:, :1]).any(axis=1)
            masses[varying] = (masses[varying] @ problem.dwell / problem.dwell.sum())[:, None]
        lit = (masses[:, 1:] != 0) & (masses[:, :-1] != 0)
        steps = np.linalg.norm(np.diff(positions, axis=1), axis=2)
        fast = (lit & (steps > problem.reach * (1 + 1e-9))).any(axis=1)
        positions[fast] = clip_steps(positions[fast], problem.reach)
        curves = Curves.from_dense(positions, masses)
    return within_mass_bound(problem, curves)


def within_mass_bound(problem: Problem, curves: Curves) -> Curves:
    """Scale the masses down, if need be."""
    mass = problem.mean_mass(curves)
    if problem.mass_bound is None or mass <= problem.mass_bound:
        return curves
    return curves.scaled(problem.mass_bound / mass)
