"""Lower one curve's energy, given what its spots see of all the others.

Everything here works on the rows begin:end of a sheet and touches no pixel.
"""

import math
from typing import NamedTuple

import numpy as np

from dpfw.core.jit import strict_kernel
from dpfw.solver.local.stamps import ETA, ETA_SLOPE, GRIP, NORM, NORM_SLOPE, ROOT, SHARPNESS, SLACK

# Columns of `Rules.steps`. Row j holds frame j and the step into it.
RENT = 0  # α τ
KAPPA = 1  # κ, or 0 for constant masses
SPRING = 2  # β / Δ
TOLL = 3  # a step costs TOLL × SLACK × r₀ r₁: it is 2κ, or for constant masses β / Δ
REACH = 4  # the longest allowed step

# Columns of the scratch array, after three for the gradient by position.
_WELL = 3  # three: the fidelity's curvature by position
_LINK, _TENSION, _PIVOT, _SOLUTION = 6, 7, 8, 9

_MASS_STEPS = 12
_TENSION_ROUNDS = 200
_TINY = 1e-30


class Rules(NamedTuple):
    """The penalty and the constraints.

    Attributes:
        steps: (time + 1, 5), with no step into the first row or the last.
        turn: 1 / 2δ, or 0 for constant masses.
        limited: whether there is a speed limit.
        dim: the number of axes.
        stride: how far a point may move at once along x, y, z.
    """

    steps: np.ndarray
    turn: float
    limited: bool
    dim: int
    stride: tuple[float, float, float]


@strict_kernel
def _squared_step(sheet: np.ndarray, frame: int) -> float:
    square = 0.0
    for axis in range(3):
        jump = sheet[frame, axis] - sheet[frame - 1, axis]
        square += jump * jump
    return square


@strict_kernel
def set_steps(rules: Rules, sheet: np.ndarray, begin: int, end: int) -> None:
    """Fill in the columns SLACK and GRIP."""
    for frame in range(begin + 1, end):
        square = _squared_step(sheet, frame)
        if rules.turn == 0:
            sheet[frame, SLACK], sheet[frame, GRIP] = square / 2, 1.0
        else:
            angle = min(max(math.sqrt(square) * rules.turn, _TINY), math.pi)
            sine = math.sin(angle / 2)
            sheet[frame, SLACK] = 2 * sine * sine
            sheet[frame, GRIP] = 2 * sine * math.sqrt(max(1 - sine * sine, 0.0)) / angle


@strict_kernel
def obey_limit(rules: Rules, sheet: np.ndarray, begin: int, end: int) -> None:
    """Shorten the steps that break the speed limit."""
    for frame in range(begin + 1, end if rules.limited else 0):
        excess = math.sqrt(_squared_step(sheet, frame)) / (rules.steps[frame, REACH] * (1 - 1e-10))
        for axis in range(3 if excess > 1 else 0):
            sheet[frame, axis] = (
                sheet[frame - 1, axis] + (sheet[frame, axis] - sheet[frame - 1, axis]) / excess
            )


@strict_kernel
def energy_parts(steps: np.ndarray, sheet: np.ndarray, begin: int, end: int) -> tuple[float, float]:
    """Return the parts of the curve's energy that are linear and quadratic in its mass."""
    linear = quadratic = before = 0.0
    for frame in range(begin, end):
        root = sheet[frame, ROOT]
        mass = root * root
        linear += mass * (sheet[frame, ETA] + steps[frame, RENT])
        linear += steps[frame, KAPPA] * (root - before) * (root - before)
        linear += steps[frame, TOLL] * sheet[frame, SLACK] * root * before
        quadratic += mass * mass * sheet[frame, NORM] / 2
        before = root
    return linear + steps[end, KAPPA] * before * before, quadratic


@strict_kernel
def _solve_chain(scratch: np.ndarray, begin: int, end: int) -> None:
    """Solve a tridiagonal system in place: diagonal _PIVOT, off-diagonal −_LINK, right side _SOLUTION."""
    for frame in range(begin + 1, end):
        ratio = scratch[frame, _LINK] / scratch[frame - 1, _PIVOT]
        pivot = scratch[frame, _PIVOT]
        scratch[frame, _PIVOT] = max(pivot - ratio * scratch[frame, _LINK], 1e-14 * pivot)
        scratch[frame, _SOLUTION] += ratio * scratch[frame - 1, _SOLUTION]
    pull = 0.0
    for frame in range(end - 1, begin - 1, -1):
        scratch[frame, _SOLUTION] = (scratch[frame, _SOLUTION] + pull) * (1 / scratch[frame, _PIVOT])
        pull = scratch[frame, _LINK] * scratch[frame, _SOLUTION]


@strict_kernel
def _newton_on_masses(
    steps: np.ndarray, sheet: np.ndarray, scratch: np.ndarray, begin: int, end: int
) -> None:
    """Take one Newton step in r, with the Hessian raised to that of the convex problem in h."""
    for frame in range(begin, end):
        scratch[frame, _LINK] = (
            steps[frame, KAPPA] * max(1 - sheet[frame, SLACK], 0.0) if frame > begin else 0.0
        )
    scratch[end, _LINK] = 0.0
    for frame in range(begin, end):
        root = sheet[frame, ROOT]
        pull = scratch[frame, _LINK] * sheet[max(frame - 1, begin), ROOT]
        pull += scratch[frame + 1, _LINK] * sheet[min(frame + 1, end - 1), ROOT]
        crowding = root * root * sheet[frame, NORM]
        own = (
            sheet[frame, ETA] + steps[frame, RENT] + steps[frame, KAPPA] + steps[frame + 1, KAPPA] + crowding
        )
        scratch[frame, _PIVOT] = 2 * crowding + max(own, pull / root) + _TINY
        scratch[frame, _SOLUTION] = pull - own * root
    _solve_chain(scratch, begin, end)
    for frame in range(begin, end):
        root, change = sheet[frame, ROOT], scratch[frame, _SOLUTION]
        # Growth is taken in h and shrinkage in r: either way the shorter step, and r stays positive.
        moved = math.sqrt(root * (root + 2 * min(change, 1e4 * root))) if change > 0 else root + change
        sheet[frame, ROOT] = max(moved, 1e-3 * root, _TINY)


@strict_kernel
def fit_masses(
    rules: Rules,
    sheet: np.ndarray,
    scratch: np.ndarray,
    begin: int,
    end: int,
    faintest: float,
    tolerance: float,
) -> float:
    """Set the best masses for these positions, and return the curve's energy.

    A curve that is not worth having keeps a quadratic part of `faintest`, so that it has a shape
    to improve.
    """
    energy = 1e300
    for _ in range(_MASS_STEPS):
        if rules.turn > 0:
            _newton_on_masses(rules.steps, sheet, scratch, begin, end)
        linear, quadratic = energy_parts(rules.steps, sheet, begin, end)
        quadratic = max(quadratic, _TINY * _TINY)
        scale = max(-linear / (2 * quadratic), math.sqrt(faintest / quadratic))
        for frame in range(begin, end):
            sheet[frame, ROOT] *= math.sqrt(scale)
        before, energy = energy, scale * (linear + scale * quadratic)
        if before - energy < tolerance or rules.turn == 0:
            break
    return energy


@strict_kernel
def _linearise(
    rules: Rules,
    sheet: np.ndarray,
    scratch: np.ndarray,
    begin: int,
    end: int,
    box: np.ndarray,
    damping: float,
) -> None:
    """Fill in the gradient by position, and the curvature of the wells and the springs between them."""
    for frame in range(begin, end):
        mass, norm = sheet[frame, ROOT] * sheet[frame, ROOT], sheet[frame, NORM] + _TINY
        spring = 0.0
        if frame > begin:
            spring = (
                rules.steps[frame, SPRING] * sheet[frame, GRIP] * sheet[frame, ROOT] * sheet[frame - 1, ROOT]
            )
        scratch[frame, _LINK], scratch[frame, _TENSION] = spring, 0.0
        # η is taken for a well of the spot's own shape. Gauss-Newton alone would leave out the
        # depth that shrinkage leaves unfilled, and overshoot on faint curves.
        depth = max(-sheet[frame, ETA], mass * norm, rules.steps[frame, RENT] / 2)
        for axis in range(rules.dim):
            pull = spring * (sheet[frame, axis] - sheet[max(frame - 1, begin), axis])
            scratch[max(frame - 1, begin), axis] -= pull
            slope = sheet[frame, ETA_SLOPE + axis] + mass * sheet[frame, NORM_SLOPE + axis]
            scratch[frame, axis] = mass * slope + pull
            bend = max(
                sheet[frame, SHARPNESS + axis] / norm, 0.02 / (rules.stride[axis] * rules.stride[axis])
            )
            scratch[frame, _WELL + axis] = damping * mass * depth * bend
    scratch[end, _LINK] = scratch[end, _TENSION] = 0.0
    for frame in range(begin, end):
        for axis in range(rules.dim):
            x, slope = sheet[frame, axis], scratch[frame, axis]
            if (x <= box[0, axis] and slope > 0) or (x >= box[1, axis] and slope < 0):
                scratch[frame, _WELL + axis] *= 1e9


@strict_kernel
def _tighten(rules: Rules, trial: np.ndarray, scratch: np.ndarray, begin: int, end: int) -> float:
    """Move the speed limit's multipliers, which act as extra springs. Return the worst misfit."""
    worst = 0.0
    for frame in range(begin + 1, end):
        excess = math.sqrt(_squared_step(trial, frame)) / rules.steps[frame, REACH] - 1
        stiffness = scratch[frame, _LINK] + min(scratch[frame, _WELL], scratch[frame - 1, _WELL]) / 2
        change = max(stiffness * min(excess, 10.0), -scratch[frame, _TENSION])
        scratch[frame, _TENSION] += change
        scratch[frame, _LINK] += change
        worst = max(worst, abs(change) / stiffness)
    return worst


@strict_kernel
def propose(
    rules: Rules,
    sheet: np.ndarray,
    trial: np.ndarray,
    scratch: np.ndarray,
    begin: int,
    end: int,
    box: np.ndarray,
    damping: float,
) -> float:
    """Write a damped Newton step of the positions into `trial`, and return the gain it promises.

    `box` holds the lowest and the highest allowed position, (2, 3).
    """
    _linearise(rules, sheet, scratch, begin, end, box, damping)
    for _ in range(_TENSION_ROUNDS):
        for axis in range(rules.dim):
            for frame in range(begin, end):
                x = sheet[frame, axis]
                scratch[frame, _PIVOT] = (
                    scratch[frame, _WELL + axis] + scratch[frame, _LINK] + scratch[frame + 1, _LINK]
                )
                scratch[frame, _SOLUTION] = (
                    scratch[frame, _TENSION] * (sheet[max(frame - 1, begin), axis] - x)
                    + scratch[frame + 1, _TENSION] * (sheet[min(frame + 1, end - 1), axis] - x)
                    - scratch[frame, axis]
                )
            _solve_chain(scratch, begin, end)
            for frame in range(begin, end):
                trial[frame, axis] = sheet[frame, axis] + scratch[frame, _SOLUTION]
        if not rules.limited or _tighten(rules, trial, scratch, begin, end) < 1e-5:
            break
    for frame in range(begin, end):
        trial[frame, ROOT] = sheet[frame, ROOT]
        for axis in range(rules.dim):
            x, stride = sheet[frame, axis], rules.stride[axis] / damping
            trial[frame, axis] = min(
                max(trial[frame, axis], x - stride, box[0, axis]), x + stride, box[1, axis]
            )
    obey_limit(rules, trial, begin, end)
    promise = 0.0
    for frame in range(begin, end):
        for axis in range(rules.dim):
            promise += scratch[frame, axis] * (sheet[frame, axis] - trial[frame, axis]) / 2
    return promise


@strict_kernel
def worth_of_tip(steps: np.ndarray, sheet: np.ndarray, tip: int, neighbour: int) -> float:
    """Return how much higher the energy would be without the point at one end of a curve."""
    root, step = sheet[tip, ROOT], max(tip, neighbour)
    own = sheet[tip, ETA] + steps[tip, RENT] + steps[tip, KAPPA] + steps[tip + 1, KAPPA]
    pull = steps[step, KAPPA] * (1 - sheet[step, SLACK]) * sheet[neighbour, ROOT]
    return root * (2 * pull - root * (own + root * root * sheet[tip, NORM] / 2))
