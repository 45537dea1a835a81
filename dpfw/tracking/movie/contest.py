"""The kernel that fits two rival accounts of one place in a frame, and keeps the better.

Each account is one or two spots, or none, and is fitted together with the spots that overlap it. Its cost
is the weighted sum of squares plus the spots' priors, and its evidence is Laplace's.
"""

import math
from typing import Any

import numpy as np

from dpfw.core.jit import bare_kernel, strict_kernel
from dpfw.core.lanes import (
    SPOT_LANES,
    TILE,
    aligned,
    fma,
    greater,
    load_some,
    load_spot,
    load_tile,
    minus,
    over,
    plus,
    prefetch,
    ramp,
    spot_zeros,
    store,
    times,
    total,
    totals,
    widened,
)
from dpfw.tracking.movie.drawing import bell, draw, form, outline, room_in_row
from dpfw.tracking.movie.spots import DEPTH, LIGHT, OVAL, SIZE, SLANT, X, Y, Z

GROUP = 4  # the most spots that are fitted together
_FITTED = 3.6  # widths around a spot within which pixels count
_OVERLAP = 6.0  # squared distance, in joint widths, within which two spots are fitted together
_STEPS = 10
_SETTLED = 0.03  # a fall in the cost that is too small to go on for
_PAD = 2 * SPOT_LANES  # room after the last pixel
# The rows of the pixels' scratch. The Jacobian's follow.
_AT_X, _AT_Y, _AT_Z, _TARGET, _WEIGHT, _MODEL, _JACOBIAN = range(7)
# The rows of the Newton system after the unknowns' own: the priors' precisions and their gradient's negative,
# the pivots' inverses, and the step.
_PULL, _FORCE, _INVERSE, _STEP = range(8 * GROUP, 8 * GROUP + 4)
_COLUMNS = 8 * GROUP + TILE


def scratch(pixels: int) -> tuple[np.ndarray, ...]:
    """Return the arrays that `contest` works in, for patches of up to so many pixels."""
    size = 8 * GROUP
    return (
        aligned((_JACOBIAN + size + 3, (pixels // _PAD + 1) * _PAD + 16)),
        aligned((_STEP + 1, 2 * _COLUMNS)).view(np.float64),
        np.zeros((3, GROUP, 8)),
        np.zeros((2, GROUP + 1), np.int64),
        np.zeros(GROUP),
    )


@strict_kernel
def _add_spot(patch: np.ndarray, pixels: int, row: int, values: np.ndarray, sign: float, dim: int) -> None:
    """Add a spot to the model, and put its derivatives in the rows from `row` on."""
    xx, xy, yy, zz, height, cosh, sinh = form(values, dim)
    x, y, z, light, oval, slant = values[X], values[Y], values[Z], values[LIGHT], values[OVAL], values[SLANT]
    across, square, pitch = math.exp(-2 * values[SIZE]), oval * oval + slant * slant, patch.shape[1]
    bend = across * ((2 * cosh - sinh) / square if square > 1e-3 else 8 / 3) / 2
    for k in range(0, pixels, SPOT_LANES):
        dx, dy = minus(load_spot(patch, _AT_X * pitch + k), x), minus(load_spot(patch, _AT_Y * pitch + k), y)
        dz, at = minus(load_spot(patch, _AT_Z * pitch + k), z), row * pitch + k
        by_x, by_y, by_z = fma(dx, xx, times(dy, xy)), fma(dx, xy, times(dy, yy)), times(dz, zz)
        flat = fma(dx, by_x, times(dy, by_y))
        unit = times(bell(fma(dz, by_z, flat)), sign * height)
        spot = times(unit, light)
        store(patch, _MODEL * pitch + k, plus(load_spot(patch, _MODEL * pitch + k), spot))
        store(patch, at + X * pitch, times(spot, by_x))
        store(patch, at + LIGHT * pitch, unit)
        store(patch, at + SIZE * pitch, times(spot, minus(flat, min(dim, 2) / 2)))
        if dim > 1:
            straight, crossed = minus(times(dx, dx), times(dy, dy)), times(plus(dx, dx), dy)
            shared = times(fma(dx, dx, times(dy, dy)), -across * sinh)
            shared = fma(straight, bend * oval, fma(crossed, bend * slant, shared))
            store(patch, at + Y * pitch, times(spot, by_y))
            store(
                patch, at + OVAL * pitch, times(spot, fma(straight, across * sinh / 2, times(shared, oval)))
            )
            store(
                patch, at + SLANT * pitch, times(spot, fma(crossed, across * sinh / 2, times(shared, slant)))
            )
        if dim > 2:
            store(patch, at + Z * pitch, times(spot, by_z))
            store(patch, at + DEPTH * pitch, times(spot, fma(dz, by_z, -0.5)))


@strict_kernel
def _misfit(patch: np.ndarray, pixels: int, slope: float, first: bool) -> float:
    """Turn the model into the residual, and return what it adds to half the weighted sum of squares.

    The `first` turns the variances into weights. All fits share those, or their costs could not be compared.
    """
    pitch, misfit = patch.shape[1], spot_zeros(patch)
    for k in range(0, pixels, SPOT_LANES):
        model, target = load_spot(patch, _MODEL * pitch + k), load_spot(patch, _TARGET * pitch + k)
        weight = load_spot(patch, _WEIGHT * pitch + k)
        if first:
            weight = over(1, plus(weight, greater(times(model, slope), 0)))
            store(patch, _WEIGHT * pitch + k, weight)
        misfit = fma(times(weight, model), minus(times(model, 0.5), target), misfit)
        store(patch, _MODEL * pitch + k, minus(target, model))
    return total(misfit)


@strict_kernel
def _dots(patch: np.ndarray, pixels: int, own: int, row: int) -> tuple[Any, Any]:
    """Return the weighted products of two rows with four rows, as four lanes for each of the two."""
    pitch = patch.shape[1]
    a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = spot_zeros(patch)
    for k in range(0, pixels, SPOT_LANES):
        weight, at = load_spot(patch, _WEIGHT * pitch + k), row * pitch + k
        a = times(load_spot(patch, own * pitch + k), weight)
        b = times(load_spot(patch, (own + 1) * pitch + k), weight)
        r0, r1 = load_spot(patch, at), load_spot(patch, at + pitch)
        r2, r3 = load_spot(patch, at + 2 * pitch), load_spot(patch, at + 3 * pitch)
        a0, a1, a2, a3 = fma(a, r0, a0), fma(a, r1, a1), fma(a, r2, a2), fma(a, r3, a3)
        b0, b1, b2, b3 = fma(b, r0, b0), fma(b, r1, b1), fma(b, r2, b2), fma(b, r3, b3)
    return widened(totals(a0, a1, a2, a3)), widened(totals(b0, b1, b2, b3))


@strict_kernel
def _subtract_row(system: np.ndarray, source: int, factor: float, target: int, count: int) -> None:
    for k in range(0, count, TILE):
        at = target * _COLUMNS + k
        store(system, at, fma(load_tile(system, source * _COLUMNS + k), -factor, load_tile(system, at)))


@strict_kernel
def _newton(patch: np.ndarray, pixels: int, system: np.ndarray, size: int) -> tuple[float, float]:
    """Factor the Hessian and solve for a step. Return the fall that it promises, and ½ log det.

    Row i of `system` gets the gradient's negative, and then the Hessian up to its diagonal. Unknowns are
    eliminated from the last to the first.
    """
    for i in range(0, size, 2):
        for j in range(0, i + 3, 4):  # with the residual, which lies just before the Jacobian
            upper, lower = _dots(patch, pixels, _JACOBIAN + i, _MODEL + j)
            store(system, i * _COLUMNS + j, upper)
            store(system, (i + 1) * _COLUMNS + j, lower)
    for i in range(size):
        system[i, 0] += system[_FORCE, i]
        system[i, i + 1] = system[i, i + 1] * (1 + 1e-5) + system[_PULL, i]  # a trifle more, against rounding
    promise, logs, product = 0.0, 0.0, 1.0
    for i in range(size - 1, -1, -1):
        inverse = system[_INVERSE, i] = 1 / max(system[i, i + 1], system[_PULL, i])
        for j in range(i - 1, -1, -1):
            _subtract_row(system, i, system[i, j + 1] * inverse, j, j + 2)
        promise, product = promise + system[i, 0] * system[i, 0] * inverse / 2, product * inverse
        if i % 8 == 0:
            logs, product = logs - math.log(product) / 2, 1.0
    for i in range(size):
        force = system[i, 0]
        for m in range(np.uint64(i)):
            force -= system[i, m + np.uint64(1)] * system[_STEP, m]
        system[_STEP, i] = force * system[_INVERSE, i]
    return promise, logs


@strict_kernel
def _spread(system: np.ndarray, index: int) -> float:
    """Return one value's posterior variance, from the Hessian's factor."""
    variance = system[_INVERSE, index]
    for m in range(index):
        system[_FORCE, m] = -system[index, m + 1] * variance
    for i in range(index - 1, -1, -1):
        share = system[_FORCE, i] * system[_INVERSE, i]
        variance += share * system[_FORCE, i]
        for m in range(i):
            system[_FORCE, m] -= share * system[i, m + 1]
    return variance


@strict_kernel
def _fetch(residual: np.ndarray, variance: np.ndarray, values: np.ndarray) -> None:
    """Start to bring a spot's pixels into the cache. Waiting for them would take longer than its fit."""
    _, height, width = residual.shape
    reach, depth = int(_FITTED * math.exp(values[SIZE])) + 1, int(_FITTED * math.exp(values[DEPTH])) + 1
    for z in range(max(int(values[Z]) - depth + 1, 0), min(int(values[Z]) + depth + 1, len(residual))):
        for y in range(int(values[Y]) - reach + 1, int(values[Y]) + reach + 1):
            at = (z * height + y) * width + int(values[X]) - reach
            for x in range(at, at + 2 * reach + SPOT_LANES, SPOT_LANES):
                prefetch(residual, x)
                prefetch(variance, x)


@strict_kernel
def _gather(
    residual: np.ndarray,
    variance: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    count: int,
    dim: int,
    patch: np.ndarray,
    forms: np.ndarray,
) -> int:
    """Copy the pixels near these spots to the patch, and return their padded number. `forms` is scratch."""
    reach = _FITTED
    for _ in range(60):
        left, top, front, right, bottom, back = 1 << 30, 1 << 30, 1 << 30, 0, 0, 0
        for member in range(count):
            (xx, xy, yy, zz), _, own = outline(residual, values[rows[member]], dim, reach)
            forms[member, 0], forms[member, 1], forms[member, 2], forms[member, 3] = xx, xy, yy, zz
            left, top, front = min(left, own[0]), min(top, own[2]), min(front, own[4])
            right, bottom, back = max(right, own[1]), max(bottom, own[3]), max(back, own[5])
        if (right - left) * (bottom - top) * (back - front) <= patch.shape[1] - _PAD - 16:
            break
        reach, count = 0.8 * reach, count if reach > 1 else 1
    at, pitch = 0, patch.shape[1]
    for z in range(front, back):
        for y in range(top, bottom):
            low, high = float(right), left - 1.0
            for member in range(count):
                row, xx, xy = rows[member], forms[member, 0], forms[member, 1]
                dy, dz = y - values[row, Y], z - values[row, Z]
                room = room_in_row((xx, xy, forms[member, 2], forms[member, 3]), dy, dz, reach)
                if room > 0:
                    middle, half = values[row, X] - xy / xx * dy, math.sqrt(room / xx)
                    low, high = min(low, middle - half), max(high, middle + half)
            first = max(math.ceil(low), left)
            width = max(min(math.floor(high) + 1, right) - first, 0)
            start = (z * residual.shape[1] + y) * residual.shape[2] + first
            # What a row writes beyond its end, the next one overwrites.
            for x in range(0, width, SPOT_LANES):
                store(patch, _AT_X * pitch + at + x, plus(ramp(), first + x))
                store(patch, _AT_Y * pitch + at + x, fma(ramp(), 0, y))
                store(patch, _AT_Z * pitch + at + x, fma(ramp(), 0, z))
                store(patch, _TARGET * pitch + at + x, load_some(residual, start + x, width - x))
                store(patch, _WEIGHT * pitch + at + x, load_some(variance, start + x, width - x))
            at += width
    pixels = (at + SPOT_LANES - 1) // SPOT_LANES * SPOT_LANES
    for k in range(at, pixels):
        patch[_TARGET, k], patch[_WEIGHT, k] = 0, 1e20
    return pixels


@strict_kernel
def _neighbours(
    frames: np.ndarray,
    values: np.ndarray,
    drawn: np.ndarray,
    job: np.ndarray,
    reach: float,
    found: np.ndarray,
    distances: np.ndarray,
) -> int:
    """Put in `found` the drawn spots that overlap the job's first most, and return their number."""
    own, count, most = values[job[0]], 0, GROUP - 1 - (job[1] >= 0 or job[3] >= 0)
    for direction in range(-1, 2, 2):
        other = job[0] + direction
        while (
            0 <= other < len(frames)
            and frames[other] == frames[job[0]]
            and abs(values[other, X] - own[X]) < reach
        ):
            beside = values[other]
            if (
                drawn[other]
                and abs(beside[Y] - own[Y]) < reach
                and other != job[1]
                and other != job[2]
                and other != job[3]
            ):
                dx, dy, joint = beside[X] - own[X], beside[Y] - own[Y], 0.0
                square = dx * dx + dy * dy + 1e-9
                for each in (own, beside):  # its variance along the line between them
                    stretch = (each[OVAL] * (dx * dx - dy * dy) + 2 * each[SLANT] * dx * dy) / square
                    joint += math.exp(2 * (each[SIZE] + stretch))
                distance = (
                    square / joint + (beside[Z] - own[Z]) ** 2 * math.exp(-own[DEPTH] - beside[DEPTH]) / 2
                )
                if distance < _OVERLAP:
                    slot, count = count, min(count + 1, most)
                    while slot and distances[slot - 1] > distance:
                        found[slot], distances[slot], slot = found[slot - 1], distances[slot - 1], slot - 1
                    found[slot], distances[slot] = other, distance
            other += direction
    return count


@bare_kernel
def contest(
    residual: np.ndarray,
    variance: np.ndarray,
    slope: float,
    dim: int,
    bounds: np.ndarray,
    reach: float,
    frames: np.ndarray,
    signs: np.ndarray,
    drawn: np.ndarray,
    values: np.ndarray,
    anchors: np.ndarray,
    pulls: np.ndarray,
    spreads: np.ndarray,
    jobs: np.ndarray,
    bars: np.ndarray,
    outcomes: np.ndarray,
    patch: np.ndarray,
    system: np.ndarray,
    states: np.ndarray,
    members: np.ndarray,
    distances: np.ndarray,
) -> None:
    """Do each job: two rows for the first account and two for the second, with −1 for none.

    The first is kept if it leads in log-evidence by the job's bar. `outcomes` (job, 3) gets that lead, the
    lead in log-likelihood alone, and the number of neighbours. `spreads` gets the first's variances.

    Args:
        variance: of each pixel without the spots, whose light adds `slope` times itself.
        bounds: (2, 8) the range of the values.
        reach: in pixels, beyond which no spots overlap. Rows are in raster order.
    """
    free = 3 if dim == 1 else 6 if dim == 2 else 8
    for index in range(len(jobs)):
        job, frame = jobs[index], frames[jobs[index, 0]]
        coming = jobs[min(index + 1, len(jobs) - 1), 0]
        _fetch(residual[frames[coming]], variance[frames[coming]], values[coming])
        beside = _neighbours(frames, values, drawn, job, reach, members[0], distances)
        for account in range(2):
            for member in range(beside + 2):
                row = members[0, member] if member < beside else job[2 * account + member - beside]
                members[account, member] = row
                if row >= 0 and drawn[row]:
                    draw(residual[frame], values[row], dim, signs[row])
                    drawn[row] = False
        counts = (beside + 1 + int(job[1] >= 0), beside + int(job[2] >= 0) + int(job[3] >= 0))
        if bars[index] < -1e299:  # the first has won already
            counts = (counts[0], 0)
        outcomes[index, 2] = beside
        pixels = _gather(
            residual[frame], variance[frame], values, members[0], counts[0], dim, patch, states[2]
        )
        outcomes[index, 0] = outcomes[index, 1] = 0.0
        for account in range(2):
            rows, count, best, trial = members[account], counts[account], states[account], states[2]
            for member in range(count):
                for v in range(8):
                    start = states[0, member, v] if account and member < beside else values[rows[member], v]
                    best[member, v] = trial[member, v] = start
            least, least_misfit, logs, promise, share = 1e300, 0.0, 0.0, 0.0, 1.0
            last = (count - 1) * free  # the neighbours' unknowns come last, which makes the spreads cheap
            for turn in range(_STEPS if count else 0):
                for k in range(0, pixels, SPOT_LANES):
                    store(patch, _MODEL * patch.shape[1] + k, spot_zeros(patch))
                cost = 0.0
                for member in range(count):
                    row, first = rows[member], last - member * free
                    _add_spot(patch, pixels, _JACOBIAN + first, trial[member], signs[row], dim)
                    for v in range(free):
                        offset = anchors[row, v] - trial[member, v]
                        system[_PULL, first + v], system[_FORCE, first + v] = (
                            pulls[row, v],
                            pulls[row, v] * offset,
                        )
                        cost += pulls[row, v] * offset**2 / 2
                misfit = _misfit(patch, pixels, slope, account == 0 and turn == 0)
                if cost + misfit < least:
                    least_misfit = misfit
                    gained, least = least - cost - least_misfit, cost + least_misfit
                    for member in range(count):
                        for v in range(free):
                            best[member, v] = trial[member, v]
                    promise, logs = _newton(patch, pixels, system, count * free)
                    share = 1.0
                    for member in range(count):  # the model is trusted for about a width
                        for v in range(free):
                            room = 0.35 if v % 3 else math.exp(best[member, DEPTH if v == Z else SIZE])
                            share = (
                                min(share, room / (abs(system[_STEP, last - member * free + v]) + 1e-30))
                                if v != LIGHT
                                else share
                            )
                    if gained < _SETTLED < promise:
                        break
                elif share < 0.1:
                    break
                else:
                    share /= 3
                for member in range(count):
                    for v in range(free):
                        moved = best[member, v] + share * system[_STEP, last - member * free + v]
                        trial[member, v] = min(max(moved, bounds[0, v]), bounds[1, v])
                        if promise < 4 * _SETTLED:  # too short a step to check
                            best[member, v] = trial[member, v]
                if promise < 4 * _SETTLED:
                    least -= promise
                    break
            for member in range(beside, count):
                product = 1.0
                for v in range(free):
                    product *= pulls[rows[member], v]
                logs -= math.log(product) / 2
            side = 1 - 2 * account
            outcomes[index, 0] -= side * (least + logs) if count else 0.0
            outcomes[index, 1] -= side * least_misfit
            for i in range((count - beside) * free * (1 - account)):
                spreads[rows[count - 1 - i // free], i % free] = _spread(system, i)
        winner = 0 if outcomes[index, 0] >= bars[index] else 1
        for account in range(2):
            for member in range(0 if account == winner else beside, counts[account]):
                row = members[account, member]
                for v in range(free):
                    values[row, v] = states[account, member, v]
                if account == winner:
                    draw(residual[frame], values[row], dim, -signs[row])
                    drawn[row] = True
