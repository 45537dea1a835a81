"""Approach a very weak penalty from stronger ones.

Where sources are far brighter than their price, almost any way of sharing them between curves fits
the data, and the penalty untangles the curves very slowly. A stronger one settles who is who.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from dpfw.model.fidelities import Quadratic
from dpfw.model.operators.spot import Spot
from dpfw.model.penalties import Transport
from dpfw.model.problem import Problem
from dpfw.solver.local.scene import spot_norm, spot_peak

_FIRST_GLARE = 4.0
_EASING = 3.0  # from one penalty to the next


def glare(problem: Problem) -> float:
    """Return about how many times its rent α Δ the brightest source could pay, going by its top pixel."""
    fidelity, spot = problem.fidelity, cast(Spot, problem.operator)
    if type(fidelity) is Quadratic and not np.ndim(fidelity.weights):  # spare a copy of the movie
        pull, factor = problem.data, float(fidelity.weights)
    else:
        pull, factor = -problem.dual(np.zeros_like(problem.data)), 1.0
    top = factor * float(max(pull.max(), -pull.min() if problem.signed else 0))
    rent = cast(Transport, problem.penalty).alpha * float(problem.intervals.mean())
    return top * spot_norm(spot) ** 2 / spot_peak(spot) / rent


def stronger_problems(problem: Problem, least_glare: float) -> list[Problem]:
    """Return the problems to solve first, in order. There are none under `least_glare`."""
    penalty, ratio = cast(Transport, problem.penalty), glare(problem)
    if not least_glare < ratio < math.inf:
        return []
    count = min(round(math.log(ratio / _FIRST_GLARE, _EASING)), 20)
    return [
        replace(problem, penalty=penalty.scaled(factor))
        for factor in np.geomspace(ratio / _FIRST_GLARE, 1, count + 1)[:-1].tolist()
    ]
