"""Kernels that follow a track: a Kalman filter for each mode of motion, mixed after every step.

A belief is (mode, 16): the mode's probability, then for each axis the position, the velocity and their
three covariances. Mode and velocity are those of the step that comes next. The process is reversible,
so the same filter run backwards gives a belief about the step before, with its velocity negated.

`modes` is (mode, 9): the share of steps in the mode, the chance of leaving it, the persistence of its
velocity, and for each axis the variances of its random step and then of its velocity.
"""

import math

import numpy as np

from dpfw.core.jit import bare_kernel, strict_kernel

SHARE, SWITCH, PERSISTENCE, STEP, SPEED = 0, 1, 2, 3, 6
BELIEF = 16
_TINY = 1e-200
_FAR = 40.0  # squared standard deviations from which a mode adds nothing beside the last, which is the jump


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
def _added(mode: np.ndarray, axis: int, span: float) -> float:
    """Return the variance that a step adds. Over several frames the velocity changes on the way."""
    wander = mode[SPEED + axis] * (1 - mode[PERSISTENCE] ** 2 + mode[SWITCH])
    return span * (mode[STEP + axis] + max(span - 1, 0.0) * span * wander * (1 / 3))


@strict_kernel
def begin(belief: np.ndarray, seen: np.ndarray, errors: np.ndarray, modes: np.ndarray, dim: int) -> None:
    for k in range(len(modes)):
        belief[k, 0] = modes[k, SHARE]
        for axis in range(dim):
            own = belief[k, 1 + 5 * axis :]
            own[0], own[1], own[2], own[3], own[4] = (
                seen[axis],
                0.0,
                errors[axis],
                0.0,
                modes[k, SPEED + axis],
            )


@strict_kernel
def _switching(
    belief: np.ndarray, modes: np.ndarray, axis: int, seen: np.ndarray, leaving: float
) -> tuple[float, float]:
    mean = square = 0.0
    for k in range(len(modes)):
        offset, share = belief[k, 1 + 5 * axis] - seen[axis], belief[k, 0] * modes[k, SWITCH]
        mean, square = mean + share * offset, square + share * (belief[k, 3 + 5 * axis] + offset * offset)
    mean /= leaving
    return mean + seen[axis], max(square / leaving - mean * mean, 1e-9)


@strict_kernel
def advance(
    before: np.ndarray,
    belief: np.ndarray,
    shift: tuple[float, float, float],
    span: float,
    seen: np.ndarray,
    errors: np.ndarray,
    modes: np.ndarray,
    dim: int,
    chance: float,
) -> float:
    """Set the belief one step on, and return the density with which the position was expected.

    Below `chance`, the density of another source's taking this one's place, the belief begins afresh.
    """
    total = leaving = entering = 0.0
    for k in range(len(modes)):
        misfit, volume = 0.0, 1.0
        for axis in range(dim):
            old, own = before[k, 1 + 5 * axis :], belief[k, 1 + 5 * axis :]
            x, v, xv = old[0] + shift[axis] + span * old[1], old[1], old[3] + span * old[4]
            xx = old[2] + span * (old[3] + xv) + _added(modes[k], axis, span)
            inverse, miss = 1 / (xx + errors[axis]), seen[axis] - x
            misfit, volume = misfit + miss * miss * inverse, volume * inverse * (0.5 / math.pi)
            own[0], own[1], own[4] = (
                x + xx * inverse * miss,
                v + xv * inverse * miss,
                old[4] - xv * xv * inverse,
            )
            own[2], own[3] = xx * errors[axis] * inverse, xv * errors[axis] * inverse
        belief[k, 0] = before[k, 0] * math.sqrt(volume) * math.exp(-min(misfit, 400.0) / 2) + _TINY
        total += belief[k, 0]
    if total < chance:
        begin(belief, seen, errors, modes, dim)
        return total
    share = 1 / total
    for k in range(len(modes)):
        belief[k, 0] *= share
        leaving += belief[k, 0] * modes[k, SWITCH]
        entering += modes[k, SHARE] * modes[k, SWITCH]
    # The position's mean and variance among those that switch.
    x = _switching(belief, modes, 0, seen, leaving)
    y = _switching(belief, modes, 1, seen, leaving) if dim > 1 else x
    z = _switching(belief, modes, 2, seen, leaving) if dim > 2 else x
    share = leaving / entering
    for k in range(len(modes)):
        new, kept = share * modes[k, SHARE] * modes[k, SWITCH], modes[k, PERSISTENCE]
        belief[k, 0] = belief[k, 0] * (1 - modes[k, SWITCH]) + new
        new /= belief[k, 0]
        for axis in range(dim):
            mean, spread = x if axis == 0 else y if axis == 1 else z
            own, speed = belief[k, 1 + 5 * axis :], modes[k, SPEED + axis]
            apart, v, old = own[0] - mean, kept * own[1], 1 - new
            own[0], own[1] = mean + old * apart, old * v
            own[2] = old * (own[2] + new * apart * apart) + new * spread
            own[3] = old * (kept * own[3] + new * apart * v)
            own[4] = min(speed + old * (kept * kept * (own[4] - speed) + new * v * v), 1.5 * speed)
    return total


@strict_kernel
def meet(
    head: np.ndarray,
    tail: np.ndarray,
    shift: tuple[float, float, float],
    span: float,
    modes: np.ndarray,
    dim: int,
    moments: np.ndarray,
) -> float:
    """Return the density of one step from a forward belief to a backward one.

    Set moments[0] and [1], of (4, 3), to the mean and variance of the head's position given both.
    """
    total = 0.0
    for axis in range(dim):
        moments[0, axis] = moments[1, axis] = 0.0
    for k in range(len(modes)):
        apart = tail[k, 1] - head[k, 1] - shift[0]
        if dim > 1:
            apart = max(abs(apart), abs(tail[k, 6] - head[k, 6] - shift[1]))
        room = head[k, 3] + tail[k, 3] + head[k, 3 + 5 * (dim > 1)] + tail[k, 3 + 5 * (dim > 1)]
        if k < len(modes) - 1 and apart * apart > _FAR * (
            room + span * (modes[k, STEP] + 2 * span * modes[k, SPEED])
        ):
            continue
        misfit, volume = 0.0, 1.0
        for axis in range(dim):
            one, other, speed = head[k, 1 + 5 * axis :], tail[k, 1 + 5 * axis :], modes[k, SPEED + axis]
            # Both beliefs hold the velocity's prior, so it is divided out once.
            ahead, behind = 1 / one[4], 1 / other[4]
            variance = 1 / (ahead + behind - 1 / speed)
            v = variance * (one[1] * ahead - other[1] * behind)
            lever, arm = one[3] * ahead, -other[3] * behind
            start, loose = one[0] + lever * (v - one[1]), max(one[2] - lever * one[3], 0.0)
            miss, slope = other[0] + arm * (v + other[1]) - start - span * v - shift[axis], arm - lever - span
            spread = (
                slope * slope * variance
                + loose
                + max(other[2] + arm * other[3], 0.0)
                + _added(modes[k], axis, span)
            )
            misfit += miss * miss / spread + one[1] ** 2 * ahead + other[1] ** 2 * behind - v * v / variance
            volume *= speed * variance * ahead * behind / (2 * math.pi * spread)
            shared = lever * slope * variance - loose
            moments[2, axis] = start - shared / spread * miss - head[0, 1 + 5 * axis]
            moments[3, axis] = lever * lever * variance + loose - shared * shared / spread
        weight = (
            head[k, 0]
            * tail[k, 0]
            / modes[k, SHARE]
            * math.sqrt(volume)
            * math.exp(-min(max(misfit, -30.0), 400.0) / 2)
            + _TINY
        )
        total += weight
        for axis in range(dim):
            moments[0, axis] += weight * moments[2, axis]
            moments[1, axis] += weight * (moments[3, axis] + moments[2, axis] ** 2)
    for axis in range(dim):
        mean = moments[0, axis] / total
        moments[0, axis], moments[1, axis] = (
            head[0, 1 + 5 * axis] + mean,
            max(moments[1, axis] / total - mean * mean, 1e-9),
        )
    return total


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
    `beliefs`, they are scratch.
    """
    for turn in range(len(order)):
        row, last = order[turn], order[turn - 1]
        here, there = (turn % 2, 1 - turn % 2) if len(beliefs) == 2 else (row, last)
        if turn == 0 or tracks[row] != tracks[last]:
            begin(beliefs[here], seen[row], errors[row], modes, dim)
            densities[row] = 0.0
            continue
        span = clock[frames[row]] - clock[frames[last]]
        side, moved = (1.0, shifts[last]) if span > 0 else (-1.0, shifts[row])
        shift = (side * moved[0], side * moved[1], side * moved[2])
        densities[row] = advance(
            beliefs[there], beliefs[here], shift, abs(span), seen[row], errors[row], modes, dim, chance
        )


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
    shifts: np.ndarray,
    modes: np.ndarray,
    dim: int,
    forward: np.ndarray,
    backward: np.ndarray,
    moments: np.ndarray,
) -> None:
    """Set moments (spot, 4, 3), as `meet` does, to each position's posterior given its whole track."""
    for turn in range(len(order)):
        row, following, own = order[turn], order[min(turn + 1, len(order) - 1)], moments[order[turn]]
        if following != row and tracks[row] == tracks[following]:
            span = clock[frames[following]] - clock[frames[row]]
            meet(
                forward[row],
                backward[following],
                (shifts[row, 0], shifts[row, 1], shifts[row, 2]),
                span,
                modes,
                dim,
                own,
            )
            continue
        for axis in range(dim):
            mean = square = 0.0
            for k in range(len(modes)):
                offset = forward[row, k, 1 + 5 * axis] - forward[row, 0, 1 + 5 * axis]
                mean += forward[row, k, 0] * offset
                square += forward[row, k, 0] * (forward[row, k, 3 + 5 * axis] + offset * offset)
            own[0, axis], own[1, axis] = forward[row, 0, 1 + 5 * axis] + mean, max(square - mean * mean, 1e-9)
