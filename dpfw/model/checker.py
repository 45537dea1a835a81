"""Test a user's operator, fidelity or step cost against what the solvers and the certificate assume."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dpfw.core.errors import InputError
from dpfw.model.fidelities import Fidelity, inner
from dpfw.model.operators.base import Operator
from dpfw.model.penalties import StepCost

Bounds = Sequence[tuple[float, float]]

_STEP_ARGUMENTS = ("x0", "r0", "x1", "r1")
_POINTS = 23  # a prime, so that a swap of two axes changes the shape
_MOST_FRAMES = 64
_STEPS = (1e-5, 1e-7, 1e-3, 1e-9)  # of differences, relative to the variable's range; any one may agree
_TOLERANCE = 1e-4  # of a derivative, relative
_GRID_TOLERANCE = 1e-5  # relative
_ROUNDING = 1e-14  # of a value, relative


class _Fault(Exception):
    """What is wrong with a method, in words that follow the class's name."""


def check(
    part: Operator | Fidelity | StepCost,
    measurements: ArrayLike | None = None,
    *,
    time: ArrayLike | None = None,
    bounds: Bounds | None = None,
) -> None:
    """Test an object's shapes, derivatives and promises at seeded random arguments.

    Args:
        part: an instance of your class.
        measurements: (time, ...), as for `reconstruct`. An operator is then tested on their frames
            and a fidelity near their values. By default, two frames of positive numbers.
        time: (time,) for a step cost, which is tested at its intervals. By default 0.02 to 1.
        bounds: the domain for a step cost, as an operator gives it. By default the unit square.

    Raises:
        InputError: the first fault found. Its message names the method.
    """
    data = None if measurements is None else _measurements(measurements)
    rng = np.random.default_rng(0)
    try:
        if isinstance(part, Operator):
            _check_operator(part, data, rng)
        elif isinstance(part, Fidelity):
            _check_fidelity(part, rng.uniform(0.5, 2, (2, _POINTS)) if data is None else data, rng)
        elif isinstance(part, StepCost):
            box, intervals = _box([(0, 1)] * 2 if bounds is None else bounds), _intervals(time)
            starts = np.linspace(0, 1, 5) if time is None else np.ravel(time)[:-1].astype(np.float64)
            for start in starts[:: -(-len(starts) // 8)] if part.uses_time else [None]:
                _check_step_cost(part, box, intervals, start, rng)
        else:
            raise InputError(f"check needs an instance of dpfw.Operator, Fidelity or StepCost, not {part!r}")
    except _Fault as fault:
        raise InputError(f"{type(part).__name__}: {fault}") from fault.__cause__


def _measurements(given: ArrayLike) -> np.ndarray:
    data = np.asarray(given)
    if data.dtype.kind not in "iufc" or data.ndim < 2 or not data.size:
        raise InputError("measurements must be an array of numbers, shaped (time, sample)")
    return np.where(np.isnan(data), 0, data).astype(np.result_type(data, np.float64))


def _intervals(time: ArrayLike | None) -> np.ndarray:
    intervals = np.geomspace(0.02, 1, 5) if time is None else np.diff(np.ravel(time).astype(np.float64))
    if not (intervals.size and (intervals > 0).all()):
        raise InputError("time must be two or more increasing numbers")
    return intervals


def _box(bounds: Any) -> np.ndarray:
    """Return the domain's lower and upper corners, (2, axis)."""
    try:
        box = np.array(bounds, np.float64).T
    except (TypeError, ValueError):
        box = np.zeros(0)
    if box.shape not in ((2, 1), (2, 2), (2, 3)) or not (np.isfinite(box).all() and (box[0] < box[1]).all()):
        raise _Fault("`bounds` must be 1 to 3 pairs (lower, upper) with lower < upper")
    return box


def _call(method: Callable[..., Any], name: str, *arguments: Any) -> Any:
    """Call a user's method on copies of the arguments, and see that it leaves them alone."""
    copies = [np.array(each) if isinstance(each, np.ndarray) else each for each in arguments]
    try:
        with np.errstate(all="ignore"):
            result = method(*copies)
    except Exception as error:  # whatever the user's code raises
        shapes = ", ".join(str(np.shape(each)) for each in arguments)
        raise _Fault(f"`{name}` raised {error!r} for arguments shaped {shapes}") from error
    if not all(
        copy is each or np.array_equal(copy, each) for copy, each in zip(copies, arguments, strict=True)
    ):
        raise _Fault(f"`{name}` changes its arguments")
    return result


def _numbers(result: Any, name: str, shape: tuple[int, ...] | None, real: bool = False) -> np.ndarray:
    """Return a copy of a method's result, if that is finite, in double precision and of this shape."""
    if not isinstance(result, np.ndarray | np.number | float | int):
        raise _Fault(f"{name} must be a numpy array or a number, not {type(result).__name__}")
    array = np.array(result)
    if shape is not None and array.shape != shape:
        raise _Fault(f"{name} is shaped {array.shape}, and should be {shape}")
    if array.dtype not in (np.float64, np.int64) and (real or array.dtype != np.complex128):
        raise _Fault(f"{name} is {array.dtype}, and should be float64{'' if real else ' or complex128'}")
    if not np.isfinite(array).all():
        raise _Fault(f"{name} is not finite")
    return array


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() <= 1e-9 * np.abs(second).max())


def _check_derivative(name: str, claimed: np.ndarray, moved: Callable[[float], np.ndarray]) -> None:
    """Compare derivatives (case, ...) with central differences of `moved` about 0, case by case."""

    def size(values: np.ndarray) -> np.ndarray:
        return np.abs(values).reshape(len(values), -1).max(axis=1)

    errors = np.full(len(claimed), np.inf)
    for step in _STEPS:
        ahead, behind = moved(step), moved(-step)
        measured = (ahead - behind) / (2 * step)
        scale = np.maximum(size(claimed), size(measured))
        excess = size(claimed - measured) - _ROUNDING * size(ahead).max() / step
        errors = np.minimum(errors, excess / np.maximum(scale, 1e-6 * scale.max() + 1e-300))
        if errors.max() <= _TOLERANCE:
            return
    raise _Fault(f"{name} differs from finite differences by {100 * errors.max():.2g} %")


def _check_operator(operator: Operator, data: np.ndarray | None, rng: np.random.Generator) -> None:
    box, size = _box(getattr(operator, "bounds", None)), operator.feature_size
    if size is not None and not (isinstance(size, int | float | np.number) and 0 < size < np.inf):
        raise _Fault("`feature_size` must be a positive number or None")
    first = _numbers(_call(operator.response, "response", 0, box[:1]), "`response`", None)
    shape = (first.size,) if data is None else data.shape[1:]
    frames = 2 if data is None else len(data)
    for frame in np.linspace(0, frames - 1, min(frames, _MOST_FRAMES)).round():
        _FrameCheck(operator, int(frame), box, shape).run(rng)


class _FrameCheck:
    """One frame of an operator, whose samples have this shape in the data."""

    def __init__(self, operator: Operator, frame: int, box: np.ndarray, shape: tuple[int, ...]) -> None:
        self._operator, self._frame, self._box, self._shape = operator, frame, box, shape
        self._samples, self._where = int(np.prod(shape)), f" in frame {frame}"

    def _response(self, positions: np.ndarray) -> np.ndarray:
        result = _call(self._operator.response, "response", self._frame, positions)
        return _numbers(result, "`response`" + self._where, (len(positions), self._samples))

    def _gradient(self, positions: np.ndarray) -> np.ndarray:
        result = _call(self._operator.gradient, "gradient", self._frame, positions)
        return _numbers(result, "`gradient`" + self._where, (*positions.shape, self._samples))

    def run(self, rng: np.random.Generator) -> None:
        lower, upper = self._box
        inside = lower + (upper - lower) * rng.uniform(0.002, 0.998, (_POINTS, len(lower)))
        points = np.vstack([inside, list(product(*self._box.T))])
        for name, method in (("response", self._response), ("gradient", self._gradient)):
            if not _agree(np.concatenate([method(points[:1]), method(points[1:])]), method(points)):
                raise _Fault(f"`{name}` at one point depends on the other points, or on earlier calls")
        slopes = self._gradient(inside)
        for axis, move in enumerate(np.diag(upper - lower)):
            _check_derivative(
                f"`gradient` along axis {axis}{self._where}",
                slopes[:, axis] * move[axis],
                partial(_moved, self._response, [inside], 0, move),
            )
            self._check_curvature(inside, axis, 1e-6 * move, rng)
        if self._operator._has_fast_grids:
            self._check_grid(rng)

    def _check_grid(self, rng: np.random.Generator) -> None:
        """Compare with `response`, on uneven coordinates whose number differs from axis to axis."""
        axes = [
            np.sort([*ends, *rng.uniform(ends[0], ends[1], 3 + 2 * axis)])
            for axis, ends in enumerate(self._box.T)
        ]
        dual = rng.normal(size=(*self._shape, 2)) @ [1, 1j]
        dual = dual if np.iscomplexobj(self._response(self._box)) else dual.real.copy()
        expected = Operator.adjoint_on_grid(self._operator, self._frame, dual, axes)
        result = _call(
            self._operator.adjoint_on_grid, "adjoint_on_grid", self._frame, dual, [*map(np.copy, axes)]
        )
        found = _numbers(result, "`adjoint_on_grid`" + self._where, expected.shape, real=True)
        if (error := np.abs(found - expected).max()) > _GRID_TOLERANCE * np.abs(expected).max():
            raise _Fault(
                f"`adjoint_on_grid`{self._where} differs from Re Σ response × conj(dual) by {error:.2g}, "
                f"where that reaches {np.abs(expected).max():.2g}"
            )

    def _check_curvature(
        self, points: np.ndarray, axis: int, move: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Try the duals that bend η most at some point, as well as random ones of both signs."""
        bends = (self._gradient(points + move) - self._gradient(points - move))[:, axis] / (2 * move[axis])
        sharpest = bends[np.linalg.norm(bends, axis=1).argmax()]
        lone = np.where(np.arange(self._samples) == np.abs(sharpest).argmax(), sharpest, 0)
        noise = rng.normal(size=self._samples) * np.sign(sharpest)
        for dual in (sharpest, -sharpest, np.sign(sharpest), lone, 1e3 * noise, -1e-3 * noise):
            result = _call(self._operator.curvature, "curvature", self._frame, dual.reshape(self._shape))
            if result is None:
                return
            bound = _numbers(result, "`curvature`", (len(move),), real=True)[axis]
            measured = np.abs((bends @ dual.conj()).real).max()
            if bound < measured * (1 - _TOLERANCE):
                raise _Fault(
                    f"`curvature` along axis {axis}{self._where} is {bound:.4g}, but |∂²η/∂x²| reaches "
                    f"{measured:.4g}: the certificate would be false"
                )


def _moved(
    function: Callable[..., np.ndarray], arguments: list[np.ndarray], which: int, move: Any, step: float
) -> np.ndarray:
    """Return the function's value with one argument moved."""
    return function(*(each + step * move if index == which else each for index, each in enumerate(arguments)))


def _check_fidelity(fidelity: Fidelity, data: np.ndarray, rng: np.random.Generator) -> None:
    def value(prediction: np.ndarray) -> np.ndarray:
        return _numbers(_call(fidelity.value, "value", prediction, data), "`value`", (), real=True)[None]

    def gradient(prediction: np.ndarray) -> np.ndarray:
        result = _call(fidelity.gradient, "gradient", prediction, data)
        return _numbers(result, "`gradient`", data.shape, real=np.isrealobj(data))

    def noise() -> np.ndarray:
        real, imaginary = rng.normal(size=(2, *data.shape))
        return real + 1j * imaginary if np.iscomplexobj(data) else real

    scale = float(np.abs(data).max()) or 1.0
    near = [data + scale * spread * noise() for spread in (1e-2, 1e-1, 1, 10) for _ in range(2)]
    if np.isrealobj(data) and data.min() >= 0:  # a fidelity for counts need not be defined below 0
        near = [np.abs(prediction) + 1e-2 * scale for prediction in near]
    for prediction in near:
        # A move along the gradient itself cannot have a slope near 0, which would hide an error.
        slope = gradient(prediction)
        for move in (scale * np.sign(noise()), scale * np.sign(slope)):
            claimed = np.array([inner(slope, move)])
            _check_derivative("`gradient`", claimed, partial(_moved, value, [prediction], 0, move))
    # A run starts from the prediction 0.
    points = [np.zeros_like(data), data, *near, *(1.1 * prediction for prediction in near)]
    values = np.concatenate([value(prediction) for prediction in points])
    if values.min() < -1e-12 * np.abs(values).max():
        raise _Fault(f"`value` is {values.min():.4g}, and may not be negative: add a constant")
    for prediction, height in zip(points, values, strict=True):
        slope = gradient(prediction)
        rises = np.array([inner(slope, other - prediction) for other in points])
        if (height + rises > values + 1e-6 * (height + np.abs(rises)) + 1e-12 * values.max()).any():
            raise _Fault("`value` is not convex: it falls below a tangent")


def _check_step_cost(
    step: StepCost, box: np.ndarray, intervals: np.ndarray, start: float | None, rng: np.random.Generator
) -> None:
    def timed(arguments: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        return arguments if start is None else (*arguments, np.full_like(arguments[-1], start))

    def cost(*arguments: np.ndarray) -> np.ndarray:
        x0, r0, x1, r1, dt = arguments
        shape = np.broadcast_shapes(x0.shape[:-1], r0.shape, x1.shape[:-1], r1.shape, dt.shape)
        return _numbers(_call(step.cost, "cost", *timed(arguments)), "`cost`", shape, real=True)

    def gradient(*arguments: np.ndarray, where: str = "") -> list[np.ndarray]:
        parts = _call(step.gradient, "gradient", *timed(arguments))
        if not isinstance(parts, tuple | list) or len(parts) != 4:
            raise _Fault("`gradient` must return four arrays: the derivatives by x0, r0, x1 and r1")
        # Constant masses never move along r0 or r1 alone, so any number will do for those.
        shapes = [None if step.balanced and at % 2 else arguments[at].shape for at in range(4)]
        return [
            _numbers(part, f"`gradient` by {name}{where}", shape, real=True)
            for part, name, shape in zip(parts, _STEP_ARGUMENTS, shapes, strict=True)
        ]

    # Shaped (curve, step), as in sliding. Jumps run from a thousandth of the domain to all of it.
    shape, width = (_POINTS, 7), box[1] - box[0]
    x0, far = box[0] + width * rng.uniform(0.002, 0.998, (2, *shape, len(width)))
    x1 = x0 + (far - x0) * np.geomspace(1e-3, 1, _POINTS)[:, None, None]
    r0, dt = rng.uniform(0.2, 2, shape), rng.choice(intervals, shape[1])
    r1 = r0 if step.balanced else r0 * np.exp(rng.normal(size=shape) * np.geomspace(1e-3, 1, shape[1]))
    arguments = [x0, r0, x1, r1, dt]
    costs, slopes = cost(*arguments), gradient(*arguments)
    if min(costs.min(), cost(x0, r0, x0, r0, dt).min()) < -1e-12 * np.abs(costs).max():
        raise _Fault("`cost` may not be negative")
    if not all(_agree(cost(x0, k * r0, x1, k * r1, dt), k**2 * costs) for k in (0.01, 30)):
        raise _Fault("`cost` must be proportional to the mass: doubling r0 and r1 must quadruple it")
    _check_broadcasting(cost, arguments, step.balanced)
    gradient(x0, r0, x0, r0, dt, where=" for a source at rest")
    if not step.balanced:
        dark = np.zeros(shape)
        for ends, elsewhere in (((x0, dark, x1, r1), 0), ((x0, r0, x1, dark), 2)):
            gradient(*ends, dt, where=" where a mass is 0")
            moved = _moved(cost, [*ends, dt], elsewhere, ends[2 - elsewhere] - ends[elsewhere], 1.0)
            if not _agree(moved, cost(*ends, dt)):
                raise _Fault("`cost` may not depend on the position of an end whose mass is 0")
    moves = [(which, move) for which in (0, 2) for move in np.diag(width)]
    for which, move in moves + ([] if step.balanced else [(1, r0), (3, r1)]):
        _check_derivative(
            f"`gradient` by {_STEP_ARGUMENTS[which]}",
            (slopes[which] * move).reshape(costs.size, -1).sum(axis=1),
            partial(_moved, lambda *each: cost(*each).ravel(), arguments, which, move),
        )


def _check_broadcasting(cost: Callable[..., np.ndarray], steps: list[np.ndarray], balanced: bool) -> None:
    """Call the cost in the other shapes that the solvers use: all edges, one node's, and none."""
    x0, r0, x1, r1, dt = steps
    levels = np.ones(1) if balanced else r0[:3, 0]
    every_edge = (
        x0[None, None, :1],
        levels[None, :, None, None],
        x1[None, None, :, :1],
        levels[:, None, None, None],
    )
    into_node = x0[0], np.ones(len(dt)), x1[0, 0], np.ones(())
    for y0, s0, y1, s1 in (every_edge, into_node):
        costs = cost(y0, s0, y1, s1, dt[0, ...])
        y0, y1 = (np.broadcast_to(y, (*costs.shape, y.shape[-1])).reshape(costs.size, -1) for y in (y0, y1))
        s0, s1, flat_dt = (np.broadcast_to(s, costs.shape).ravel() for s in (s0, s1, dt[0]))
        if not _agree(costs.ravel(), cost(y0, s0, y1, s1, flat_dt)):
            raise _Fault("`cost` depends on how its arguments are shaped: sum over axis=-1 only")
    cost(x0[0, :0], r0[0, :0], x1[0, :0], r1[0, :0], dt[:0])
