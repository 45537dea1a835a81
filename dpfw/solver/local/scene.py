"""The solver's working state: the curves, the residual movie, and where they last changed."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from dpfw.core.curves import Curves
from dpfw.core.lanes import SPOT_LANES
from dpfw.core.threads import parallel_map
from dpfw.model.fidelities import Quadratic
from dpfw.model.operators.spot import Spot
from dpfw.model.penalties import Transport, WassersteinFisherRao
from dpfw.model.problem import Problem
from dpfw.solver.local import descent
from dpfw.solver.local.descent import Rules
from dpfw.solver.local.fitting import BRIGHT
from dpfw.solver.local.stamps import Canvas

_SINGLE_CUTOFF = 1e-5  # of the spot's peak; the energy in what is cut is below float32's rounding
_STRIDE = 0.7  # in units of σ: a point moves no further in one step
_CELL = 3.0  # in units of σ: spots further apart hardly feel each other
_BLOCK = 2**21  # pixels handled by one task


def triple(values: np.ndarray, missing: float) -> np.ndarray:
    """Return (3,) from (axis,), with a value for the axes that the movie lacks."""
    return np.concatenate([values, np.full(3 - len(values), missing, values.dtype)])


def as_tuple(values: ArrayLike) -> tuple[Any, Any, Any]:
    """Return x, y and z as Python numbers, in the form that kernels take."""
    x, y, z = np.asarray(values).tolist()
    return x, y, z


def lit_half_widths(spot: Spot, cutoff: float) -> np.ndarray:
    """Return (3,) half widths outside which the spot stays below `cutoff` times its peak."""
    sizes = np.abs(spot.table[:, :, :, 0]).max(axis=2)
    peaks = sizes.max(axis=2)
    half_widths = spot.half_widths.copy()
    for axis, half in enumerate(half_widths[: len(spot.shape)]):
        envelope = np.delete(peaks, axis, axis=0).prod(axis=0) @ sizes[axis]
        half_widths[axis] = half - min(np.argmax(envelope >= cutoff * envelope.max()), half - 1)
    return half_widths


class Scene:
    """A quadratic model of the problem, in units that make its numbers of order 1.

    The spot has unit norm, the mean weight is 1, and α Δ averages 1. A lone source of mass h then
    gains (h − 1)² / 2 in each frame, whatever the scale of the data.

    Attributes:
        curves: the current ones, in those units. No point is dark.
        changed: (time, z, y, x) in coarse cells, the `clock` at which a curve last changed there.
    """

    def __init__(
        self,
        problem: Problem,
        curves: Curves,
        prediction: np.ndarray | None,
        precision: type,
        check: Callable[[], None],
        caution: float = 1,
    ) -> None:
        """Model the fidelity around the curves' prediction, `caution` times as stiff as it is.

        With no curves and a `Quadratic` fidelity the prediction may be None, which saves memory.
        """
        self.problem, self.precision = problem, precision
        self.spot, self.penalty = cast(Spot, problem.operator), cast(Transport, problem.penalty)
        self.size = triple(np.array(self.spot.shape[::-1]), 1)
        self.cell = triple(np.maximum(_CELL * self.spot.sigma, 2.0), 2)  # a missing axis has one cell
        self.changed = np.zeros((problem.frames, *(self.size / self.cell).astype(int)[::-1] + 1), np.int32)
        self.clock = 0

        stiffness: np.ndarray | float
        if prediction is None:
            stiffness = problem.masked(cast(np.ndarray, cast(Quadratic, problem.fidelity).weights))
            gradient, factor = (
                (stiffness * problem.data, -1) if np.ndim(stiffness) else (problem.data, -stiffness)
            )
        else:
            check()
            stiffness = problem.stiffness(prediction)
            check()
            gradient, factor = problem.dual(prediction), 1
        check()
        weight = float(np.mean(stiffness, dtype=np.float64)) or 1.0
        self.norm = spot_norm(self.spot)
        self.rent = self.penalty.alpha * float(problem.intervals.mean())
        self.mass_unit = self.rent / (caution * weight * self.norm**2)
        self.energy_unit = self.rent * self.mass_unit
        self.curves = curves.scaled(1 / self.mass_unit)
        self.rules = self._rules()

        weights: np.ndarray = np.zeros((0, 0, 0, 0), precision)
        if np.ndim(stiffness):
            weights = self._padded(np.broadcast_to(stiffness, problem.data.shape), 1 / weight)
        half = lit_half_widths(self.spot, _SINGLE_CUTOFF if precision is np.float32 else 0.0)
        dual = self._padded(gradient, float(factor) * self.norm / self.rent)
        self.canvas = Canvas(dual, weights, self._table(half), as_tuple(self.size), as_tuple(half))

    def result(self) -> Curves:
        """Return the curves in the problem's units."""
        return self.curves.scaled(self.mass_unit)

    def per_point(self, energy: float) -> float:
        """Return an energy of the problem in the scene's units and per point; bright ones count for more."""
        masses = np.abs(self.curves.masses)
        return energy / self.energy_unit / (1 + len(masses) + float(masses.sum()) / BRIGHT)

    def coarseness(self, misfit: float) -> float:
        """Return the residual's variance, or 1 if that is more. Gains far under it are chance."""
        return max(1.0, 2 * misfit / self.problem.data.size)

    def _rules(self) -> Rules:
        problem, penalty = self.problem, self.penalty
        steps = np.zeros((problem.frames + 1, 5))
        steps[:-1, descent.RENT] = problem.rent
        steps[1:-1, descent.SPRING] = steps[1:-1, descent.TOLL] = penalty.spring(problem.intervals)
        turn = 0.0
        if isinstance(penalty, WassersteinFisherRao):
            turn = 1 / (2 * penalty.delta)
            steps[1:-1, descent.KAPPA] = penalty.kappa(problem.intervals)
            steps[:, descent.TOLL] = 2 * steps[:, descent.KAPPA]
        steps /= self.rent
        steps[1:-1, descent.REACH] = problem.reach
        stride = as_tuple(triple(_STRIDE * np.maximum(self.spot.sigma, 0.4), 1))
        return Rules(steps, turn, problem.max_speed is not None, problem.dim, stride)

    def _table(self, half: np.ndarray) -> np.ndarray:
        """Return the spot's table, cut to these half widths, normalised and padded."""
        table = np.zeros((*self.spot.table.shape[:-1], 2 * half.max() + SPOT_LANES), self.precision)
        for axis, cut in enumerate(self.spot.half_widths - half):
            count = max(2 * half[axis], 1)
            table[axis, ..., :count] = self.spot.table[axis, ..., cut : cut + count]
        table[0] /= self.norm
        return table

    def _blocks(self) -> list[slice]:
        length = max(1, _BLOCK // int(self.size.prod()))
        return [slice(start, start + length) for start in range(0, self.problem.frames, length)]

    def _padded(self, movie: np.ndarray, factor: float) -> np.ndarray:
        """Return factor × movie, laid out for the canvas."""
        width, height, depth = self.size
        movie = movie.reshape(-1, depth, height, width)
        padded = np.zeros((len(movie), depth, height, width + SPOT_LANES), self.precision)
        multiplier = np.float64(factor)  # rounded to float32, it would bias the energy
        parallel_map(
            lambda part: np.multiply(movie[part], multiplier, out=padded[part, ..., :width]), self._blocks()
        )
        return padded

    def misfit(self) -> float:
        """Return the model's ‖residual‖² / 2, which for a quadratic fidelity is that fidelity."""
        dual, weights = self.canvas.dual, self.canvas.weights

        def block(part: slice) -> float:
            residual = dual[part]
            if weights.size:
                residual = np.divide(
                    residual, weights[part], np.zeros_like(residual), where=weights[part] > 0
                )
            return float(np.einsum("tzyx,tzyx->tzy", dual[part], residual).sum(dtype=np.float64))

        return math.fsum(parallel_map(block, self._blocks())) / 2

    def cells(self, frames: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Return the flat indices into `changed` of points."""
        index = frames
        for axis in reversed(range(positions.shape[1])):
            index = index * self.changed.shape[3 - axis] + (
                (positions[:, axis] + 0.5) / self.cell[axis]
            ).astype(int)
        return index

    def stir(self, frames: np.ndarray, positions: np.ndarray) -> None:
        """Note that the residual or a curve has changed at these points."""
        self.changed.ravel()[self.cells(frames, positions)] = self.clock

    def stirred_since(self, clock: int) -> np.ndarray:
        """Return a mask of the cells in or beside which something has changed since `clock`."""
        mask = self.changed >= clock
        for axis in range(4 - self.problem.dim, 4):
            line = mask.swapaxes(0, axis)
            before = line.copy(order="K")
            line[1:] |= before[:-1]
            line[:-1] |= before[1:]
        return mask


def spot_peak(spot: Spot) -> float:
    """Return the top pixel of a unit source on its centre."""
    profiles = spot.table[:, :, 0, 0]
    return float(profiles[range(3), :, np.maximum(spot.half_widths - 1, 0)].prod(axis=0).sum())


def spot_norm(spot: Spot) -> float:
    """Return ‖φ‖ for a source on a pixel's centre, far from the edges."""
    profiles = spot.table[:, :, 0, 0]
    return math.sqrt((profiles @ profiles.swapaxes(1, 2)).prod(axis=0).sum())
