"""Gaussians that bound wfr's cosine, each tight for steps of one length.

With v = u², Λ(v) = −log cos²(√v) is convex, so each of its tangents gives cos² ≤ exp(−offset − slope · v).
Any choice of tangents is valid. Those at the steps of the optimal curves make the bound tight.
"""

import numpy as np

from dpfw.core.curves import Curves
from dpfw.model.penalties import WassersteinFisherRao
from dpfw.model.problem import Problem

_STEEPEST = 2.0  # the greatest v, short of the pole at π²/4


def tangent(v: float) -> tuple[float, float]:
    """Return the offset and slope of Λ's tangent at v."""
    u = np.sqrt(v)
    slope = float(np.sinc(u / np.pi) / np.cos(u))
    return float(-np.log1p(-(np.sin(u) ** 2)) - slope * v), slope


def touching_points(problem: Problem, curves: Curves, slack: float, most: int) -> list[list[float]]:
    """Return for each step the v at which to touch, losing about `slack` per unit of ∫h dt on these curves.

    There are at most `most` points for the curves' steps, and perhaps as many for other jumps.
    """
    penalty = problem.penalty
    if not isinstance(penalty, WassersteinFisherRao):
        return [[0.0]] * (problem.frames - 1)
    masses = np.abs(curves.dense_masses())
    lit = np.minimum(masses[:, 1:], masses[:, :-1]) > 1e-3 * masses.max(axis=1, keepdims=True)
    squares = np.minimum(penalty.angle(np.diff(curves.held_positions(), axis=1)) ** 2, _STEEPEST)
    points = []
    for step, interval in enumerate(problem.intervals):
        kappa = float(penalty.kappa(interval))
        # A tangent at a distance d is too low by about d² / 6, and a step pays κ times that.
        width = np.sqrt(6 * max(slack, 1e-12 * penalty.alpha) * interval / kappa)
        wanted = np.sort(squares[lit[:, step], step]) if lit[:, step].any() else np.zeros(1)
        while len(cover := _cover(wanted, width)) > most:
            width *= 1.5
        # With a larger κ, pivots differ too little for a jump from one source to another to pay.
        if kappa < 10 * penalty.alpha * interval:
            cover += list(_STEEPEST * (np.arange(most) / most) ** 2)
        points.append(cover)
    return points


def _cover(values: np.ndarray, width: float) -> list[float]:
    """Return the fewest points that have every one of the sorted values within `width`."""
    centres = []
    while len(values):
        count = np.searchsorted(values, values[0] + 2 * width, side="right")
        centres.append(float(values[0] + values[count - 1]) / 2)
        values = values[count:]
    return centres
