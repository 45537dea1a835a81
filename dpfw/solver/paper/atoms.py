"""Keep the list of curves short: sliding brings curves together and starves others, but removes none."""

from dataclasses import replace

import numpy as np

from dpfw.core.curves import Curves
from dpfw.model.problem import Problem
from dpfw.solver.control import Run
from dpfw.solver.paper.lbfgs import feature_size

_TWINS = (3e-2, 3e-3)  # distances, in feature sizes, within which curves may be one
_FAINT = (1e-3, 1e-6)  # masses, relative to the heaviest curve's, under which curves may be dead
_SACRIFICE = 0.05  # of an iteration's gain


def tidied(problem: Problem, curves: Curves, before: float, ceiling: float, run: Run) -> Curves:
    """Cut far jumps. Merge twins and drop dead curves, if that gives up little of the gain since `before`.

    The energy stays at or under `ceiling`, the line search's, as the proof of convergence needs.
    """
    curves = _cut_at_far_jumps(problem, curves)
    energy = problem.energy(curves)
    allowed = min(energy + _SACRIFICE * max(before - energy, 0.0), ceiling)
    for shorten, thresholds in ((_without_faint, _FAINT), (_merged, _TWINS)):
        for threshold in thresholds:
            run.check()
            shorter = shorten(problem, curves, threshold) if len(curves) else curves
            if len(shorter) == len(curves):
                break
            if problem.energy(shorter) <= allowed:
                curves = shorter
                break
    return curves


def split_at_dark_frames(curves: Curves) -> Curves:
    """Return each run of lit frames as a curve of its own. The measure stays the same."""
    lit, owner = curves.masses != 0, curves.curve_of_point
    continues = np.concatenate([[False], lit[:-1] & (owner[1:] == owner[:-1])])[: len(lit)]
    heads = np.flatnonzero(~continues[lit])
    offsets = np.append(heads, lit.sum())
    return Curves(
        curves.frames, curves.frame_of_point[lit][heads], offsets, curves.positions[lit], curves.masses[lit]
    )


def _cut_at_far_jumps(problem: Problem, curves: Curves) -> Curves:
    """Cut each step that costs more than a death and a birth. Sliding cannot undo such a step."""
    if problem.penalty.balanced:
        return curves
    start = np.flatnonzero(np.diff(curves.curve_of_point) == 0)
    ends = np.array([start, start + 1])
    (x0, x1), (r0, r1) = curves.positions[ends], np.sqrt(np.abs(curves.masses[ends]))
    when, dark = problem.timing(curves.frame_of_point[start]), np.zeros(len(start))
    apart = problem.penalty.cost(x0, r0, x0, dark, *when) + problem.penalty.cost(x1, dark, x1, r1, *when)
    far = (r0 * r1 > 0) & (problem.penalty.cost(x0, r0, x1, r1, *when) > apart * (1 + 1e-9))
    if not far.any():
        return curves
    offsets = np.union1d(curves.offsets, start[far] + 1)
    return replace(curves, first=curves.frame_of_point[offsets[:-1]], offsets=offsets)


def _without_faint(problem: Problem, curves: Curves, threshold: float) -> Curves:
    totals = np.bincount(curves.curve_of_point, np.abs(curves.masses))
    return curves.select(totals >= threshold * totals.max())


def _merged(problem: Problem, curves: Curves, threshold: float) -> Curves:
    """Add each curve to an earlier one that it follows closely, with its mass in proportion."""
    positions, masses = curves.held_positions(), curves.dense_masses()
    shares = masses / np.abs(masses).sum(axis=1, keepdims=True)
    scaled = positions / feature_size(problem)
    for later in range(1, len(curves)):
        apart = np.linalg.norm(scaled[:later] - scaled[later], axis=2) @ np.abs(shares[later])
        apart += np.abs(shares[:later] - shares[later]).sum(axis=1)
        twin = int(apart.argmin())
        if apart[twin] < threshold:
            # One share for all frames keeps the speed limit, which is convex.
            share = masses[later].sum() / (masses[later].sum() + masses[twin].sum())
            positions[twin] += share * (positions[later] - positions[twin])
            masses[twin] += masses[later]
            masses[later] = shares[later] = 0
    return Curves.from_dense(positions, masses)
