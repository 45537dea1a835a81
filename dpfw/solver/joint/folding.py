"""The same energy from fewer samples. Masses are real, so they give conjugate samples at f and at −f.

A spoke through the centre holds each frequency with both signs, so folding halves the work on a radial scan.
"""

from dataclasses import replace

import numpy as np

from dpfw.model.fidelities import Quadratic
from dpfw.model.operators.fourier import Fourier
from dpfw.model.problem import Problem

_FEWEST, _MOST_KEPT = 64, 0.85  # samples in a frame, and the share of them, for folding to pay
_DIGITS = 13  # to which frequencies agree, relative to the highest


class _Folded(Quadratic):
    """Adds the samples' scatter about their means, which no prediction changes."""

    scatter = 0.0

    def value(self, prediction: np.ndarray, data: np.ndarray) -> float:
        return super().value(prediction, data) + self.scatter


def folded(problem: Problem) -> Problem:
    """Return the problem with each frame's samples of one frequency, of either sign, as their mean."""
    operator, fidelity = problem.operator, problem.fidelity
    if type(operator) is not Fourier or type(fidelity) is not Quadratic or problem.data.shape[1] < _FEWEST:
        return problem
    frames, samples = problem.data.shape
    waves = np.broadcast_to(operator._waves.swapaxes(1, 2), (frames, samples, problem.dim))
    keys = np.rint(waves / (np.abs(waves).max() or 1.0) * 10.0**_DIGITS)
    leading = np.take_along_axis(keys, (keys != 0).argmax(axis=2)[..., None], axis=2)
    signs = np.where(leading < 0, -1.0, 1.0)
    keys *= signs
    order = np.lexsort(np.moveaxis(keys, 2, 0))
    keys = np.take_along_axis(keys, order[..., None], axis=1)
    groups, every = np.zeros((frames, samples), np.int64), np.arange(frames)[:, None]
    groups[every, order[:, 1:]] = np.cumsum(np.diff(keys, axis=1).any(axis=2), axis=1)
    count = groups.max() + 1
    if count > _MOST_KEPT * samples:
        return problem
    weights = problem.masked(np.broadcast_to(fidelity.weights, problem.data.shape))
    data = np.where(signs[..., 0] < 0, problem.data.conj(), problem.data)
    totals, means = np.zeros((frames, count)), np.zeros((frames, count), complex)
    frequencies = np.zeros((frames, count, problem.dim))
    frequencies[every, groups] = waves * signs
    np.add.at(totals, (every, groups), weights)
    np.add.at(means, (every, groups), weights * data)
    means /= np.where(totals > 0, totals, 1)
    fidelity = _Folded(totals)
    fidelity.scatter = Quadratic(weights).value(means[every, groups], data)
    return replace(
        problem, data=means, operator=Fourier(frequencies, operator.window), fidelity=fidelity, present=None
    )
