"""Kernels that follow a track: a Kalman filter for each mode of motion, mixed after every step.

The modes are the lanes of a vector, in single precision. A belief is (16, mode): the mode's probability,
then for each axis the position less the one seen, the velocity and their three covariances. Mode and velocity
are those of the step that comes next. The process is reversible, so the same filter run backwards gives a
belief about the step before, with its velocity negated.

`modes` is (9, mode): the share of steps in the mode, the chance of leaving it, the persistence of its
velocity, and for each axis the variances of its random step and then of its velocity.
"""

import math
from typing import Any

import numpy as np

from dpfw.core.jit import bare_kernel, strict_kernel
from dpfw.core.lanes import (
    TILE,
    fma,
    greater,
    least,
    lesser,
    load_tile,
    minus,
    over,
    plus,
    root_of,
    store,
    times,
    total,
)
from dpfw.spots.drawing import bell

SHARE, SWITCH, PERSISTENCE, STEP, SPEED = 0, 1, 2, 3, 6
BELIEF = (16, TILE)
MOMENTS = (7, TILE)
Shift = tuple[float, float, float]


@strict_kernel
def carried(
    flow: np.ndarray, cell: np.ndarray, position: np.ndarray, first: int, last: int
) -> tuple[float, float, float]:
    """Return how far a `Flow`'s field takes a position between two frames."""
    x = y = z = 0.0
    for frame in range(first, min(last, len(flow))):
        u = min(max((position[0] + x) / cell[0], 0.0), flow.shape[2] - 1.001)
        v = min(max((position[1] + y) / cell[1], 0.0), flow.shape[1] - 1.001)
        for corner in range(4):
            i, k = corner % 2, corner // 2
            share = abs(1 - i - (u - int(u))) * abs(1 - k - (v - int(v)))
            node = flow[frame, int(v) + k, int(u) + i]
            x, y, z = x + share * node[0], y + share * node[1], z + share * node[2]
    return x, y, z


@strict_kernel
def offset(seen: np.ndarray, early: int, late: int, moved: Shift) -> Shift:
    """Return where one row's position lies from another's, once it has been moved."""
    return (
        seen[early, 0] + moved[0] - seen[late, 0],
        seen[early, 1] + moved[1] - seen[late, 1],
        seen[early, 2] + moved[2] - seen[late, 2],
    )


@strict_kernel
def _along(belief: np.ndarray, axis: int) -> tuple[Any, Any, Any, Any, Any]:
    """Return x, v, and the covariances xx, xv and vv."""
    at = (1 + 5 * axis) * TILE
    x, v = load_tile(belief, at), load_tile(belief, at + TILE)
    return (
        x,
        v,
        load_tile(belief, at + 2 * TILE),
        load_tile(belief, at + 3 * TILE),
        load_tile(belief, at + 4 * TILE),
    )


@strict_kernel
def _set_along(belief: np.ndarray, axis: int, x: Any, v: Any, xx: Any, xv: Any, vv: Any) -> None:
    at = (1 + 5 * axis) * TILE
    store(belief, at, x)
    store(belief, at + TILE, v)
    store(belief, at + 2 * TILE, xx)
    store(belief, at + 3 * TILE, xv)
    store(belief, at + 4 * TILE, vv)


@strict_kernel
def _added(modes: np.ndarray, axis: int, span: float) -> Any:
    """Return the variance that a step adds. Over several frames the velocity changes on the way."""
    kept, speed = load_tile(modes, PERSISTENCE * TILE), load_tile(modes, (SPEED + axis) * TILE)
    wander = times(speed, plus(minus(1, times(kept, kept)), load_tile(modes, SWITCH * TILE)))
    return times(
        fma(wander, max(span - 1, 0.0) * span * (1 / 3), load_tile(modes, (STEP + axis) * TILE)), span
    )


@strict_kernel
def _weighed(priors: Any, misfit: Any, volume: Any) -> tuple[Any, float]:
    """Return the modes' probabilities, and the sum of priors × √volume × exp(−misfit / 2)."""
    lowest = least(misfit)
    weights = times(times(priors, root_of(volume)), bell(minus(misfit, lowest)))
    whole = total(weights) + 1e-37
    return over(weights, whole), whole * math.exp(-min(max(lowest, -30.0), 400.0) / 2)


@strict_kernel
def begin(belief: np.ndarray, errors: np.ndarray, modes: np.ndarray, dim: int) -> None:
    store(belief, 0, load_tile(modes, SHARE * TILE))
    for axis in range(dim):
        speed = load_tile(modes, (SPEED + axis) * TILE)
        zero = times(speed, 0)
        _set_along(belief, axis, zero, zero, plus(zero, errors[axis]), zero, speed)


@strict_kernel
def advance(
    before: np.ndarray,
    belief: np.ndarray,
    shift: Shift,
    span: float,
    errors: np.ndarray,
    modes: np.ndarray,
    dim: int,
) -> float:
    """Set the belief one step on, and return the density with which the position was expected.

    `shift` is the `offset` of the earlier position from the later.
    """
    switch, kept = load_tile(modes, SWITCH * TILE), load_tile(modes, PERSISTENCE * TILE)
    misfit = times(switch, 0)
    volume = plus(misfit, 1)
    for axis in range(dim):
        x, v, xx, xv, vv = _along(before, axis)
        miss, lever = fma(v, -span, minus(-shift[axis], x)), fma(vv, span, xv)
        xx = fma(plus(xv, lever), span, plus(xx, _added(modes, axis, span)))
        inverse = over(1, plus(xx, errors[axis]))
        gain, doubt = times(lever, inverse), times(inverse, errors[axis])
        misfit, volume = fma(times(miss, miss), inverse, misfit), times(volume, times(inverse, 0.5 / math.pi))
        x, v, vv = times(times(miss, -1), doubt), fma(gain, miss, v), minus(vv, times(gain, lever))
        _set_along(belief, axis, x, v, times(xx, doubt), times(lever, doubt), vv)
    weights, density = _weighed(load_tile(before, 0), misfit, volume)
    leaving, entering = times(weights, switch), times(load_tile(modes, SHARE * TILE), switch)
    switching = total(leaving)
    new, old = times(entering, switching / total(entering)), minus(weights, leaving)
    weights, leaving = plus(old, new), over(leaving, switching)
    store(belief, 0, weights)
    new, old = over(new, weights), over(old, weights)
    for axis in range(dim):
        x, v, xx, xv, vv = _along(belief, axis)
        # Those that enter a mode have the position's mean and variance among all that switch.
        mean, speed = total(times(leaving, x)), load_tile(modes, (SPEED + axis) * TILE)
        apart, v = minus(x, mean), times(v, kept)
        square = times(apart, apart)
        xx = fma(old, fma(new, square, xx), times(new, total(times(leaving, plus(xx, square)))))
        xv = times(old, fma(times(new, apart), v, times(kept, xv)))
        vv = fma(old, fma(times(new, v), v, times(times(kept, kept), minus(vv, speed))), speed)
        vv = lesser(greater(vv, times(speed, 1e-5)), times(speed, 1.5))
        _set_along(belief, axis, fma(old, apart, mean), times(old, v), xx, xv, vv)
    return density


@strict_kernel
def meet(
    head: np.ndarray,
    tail: np.ndarray,
    shift: Shift,
    span: float,
    modes: np.ndarray,
    dim: int,
    moments: np.ndarray,
) -> float:
    """Return the density of one step from a forward belief to a backward one.

    Set `moments` to the modes' probabilities given both, and for each axis the mean and the variance of the
    head's position.
    """
    priors = over(times(load_tile(head, 0), load_tile(tail, 0)), load_tile(modes, SHARE * TILE))
    misfit = times(priors, 0)
    volume = plus(misfit, 1)
    for axis in range(dim):
        (x, v, xx, xv, vv), (y, w, yy, yw, ww) = _along(head, axis), _along(tail, axis)
        # Both beliefs hold the velocity's prior, so it is divided out once.
        ahead, behind, speed = over(1, vv), over(1, ww), load_tile(modes, (SPEED + axis) * TILE)
        narrowing = over(1, fma(plus(ahead, behind), speed, -1))
        variance, pull = times(speed, narrowing), minus(times(v, ahead), times(w, behind))
        u, lever, arm = times(variance, pull), times(xv, ahead), times(yw, behind)
        start, loose = fma(lever, minus(u, v), x), greater(minus(xx, times(lever, xv)), 0)
        miss = minus(minus(y, times(arm, plus(u, w))), fma(u, span, plus(start, shift[axis])))
        slope = plus(plus(arm, lever), span)
        spread = plus(plus(loose, greater(minus(yy, times(arm, yw)), 0)), _added(modes, axis, span))
        inverse = over(1, fma(times(slope, slope), variance, spread))
        clash = minus(fma(times(v, v), ahead, times(times(w, w), behind)), times(u, pull))
        misfit = fma(times(miss, miss), inverse, plus(misfit, clash))
        volume = times(
            times(volume, times(times(speed, ahead), times(variance, behind))), times(inverse, 0.5 / math.pi)
        )
        lean = times(lever, variance)
        shared = fma(lean, slope, loose)
        gain = times(shared, inverse)
        store(moments, (1 + 2 * axis) * TILE, fma(gain, miss, start))
        store(moments, (2 + 2 * axis) * TILE, minus(fma(lean, lever, loose), times(gain, shared)))
    weights, density = _weighed(priors, misfit, volume)
    store(moments, 0, weights)
    return density


@bare_kernel
def follow(
    order: np.ndarray,
    tracks: np.ndarray,
    frames: np.ndarray,
    clock: np.ndarray,
    seen: np.ndarray,
    errors: np.ndarray,
    shifts: np.ndarray,
    modes: np.ndarray,
    dim: int,
    chance: float,
    beliefs: np.ndarray,
    densities: np.ndarray,
) -> None:
    """Filter along `order`, either way. Set each row's belief, and the density of the step into it.

    `shifts` (spot, 3) is how far the flow takes each row until its track's next. With only two
    `beliefs`, they are scratch. Below `chance`, the density of another source's taking this one's place,
    a belief begins afresh.
    """
    for turn in range(len(order)):
        row, last = order[turn], order[turn - 1]
        here, there = (turn % 2, 1 - turn % 2) if len(beliefs) == 2 else (row, last)
        density = 0.0
        if turn > 0 and tracks[row] == tracks[last]:
            span = clock[frames[row]] - clock[frames[last]]
            side, moved = (1.0, last) if span > 0 else (-1.0, row)
            shift = offset(
                seen, last, row, (side * shifts[moved, 0], side * shifts[moved, 1], side * shifts[moved, 2])
            )
            density = advance(beliefs[there], beliefs[here], shift, abs(span), errors[row], modes, dim)
        if density <= chance:
            begin(beliefs[here], errors[row], modes, dim)
        densities[row] = density


@bare_kernel
def flow_shifts(
    order: np.ndarray,
    tracks: np.ndarray,
    frames: np.ndarray,
    seen: np.ndarray,
    flow: np.ndarray,
    cell: np.ndarray,
    shifts: np.ndarray,
) -> None:
    for turn in range(len(order) - 1):
        row, following = order[turn], order[turn + 1]
        if tracks[row] == tracks[following]:
            shifts[row, 0], shifts[row, 1], shifts[row, 2] = carried(
                flow, cell, seen[row], frames[row], frames[following]
            )


@bare_kernel
def smooth(
    order: np.ndarray,
    tracks: np.ndarray,
    frames: np.ndarray,
    clock: np.ndarray,
    seen: np.ndarray,
    shifts: np.ndarray,
    modes: np.ndarray,
    dim: int,
    forward: np.ndarray,
    backward: np.ndarray,
    moments: np.ndarray,
    posteriors: np.ndarray,
) -> None:
    """Set posteriors (2, order, axis) to each position's mean and variance, given its whole track."""
    for turn in range(len(order)):
        row, following = order[turn], order[min(turn + 1, len(order) - 1)]
        known, pitch = forward[row], 5
        if following != row and tracks[row] == tracks[following]:
            span = clock[frames[following]] - clock[frames[row]]
            shift = offset(seen, row, following, (shifts[row, 0], shifts[row, 1], shifts[row, 2]))
            meet(known, backward[following], shift, span, modes, dim, moments)
            known, pitch = moments, 2
        for axis in range(dim):
            weights, x = load_tile(known, 0), load_tile(known, (1 + pitch * axis) * TILE)
            mean, xx = total(times(weights, x)), load_tile(known, (1 + pitch * axis + pitch // 2) * TILE)
            apart = minus(x, mean)
            posteriors[0, turn, axis] = seen[row, axis] + mean
            posteriors[1, turn, axis] = max(total(times(weights, fma(apart, apart, xx))), 1e-9)
