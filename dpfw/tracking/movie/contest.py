"""The kernel that fits two rival accounts of one place in a frame, and keeps the better.

Each account is one or two spots, or none, and is fitted together with the spots that overlap it. Its cost
is the weighted sum of squares plus the spots' priors, and its evidence is Laplace's.
"""

import math

import numpy as np
from numpy import float32

from dpfw.core.jit import bare_kernel, inner_kernel
from dpfw.tracking.movie.drawing import box, draw, form
from dpfw.tracking.movie.spots import DEPTH, LIGHT, OVAL, SIZE, SLANT, X, Y, Z

GROUP = 4  # the most spots that are fitted together
_FITTED = 3.3  # widths around a spot within which pixels count
_OVERLAP = 6.0  # squared distance, in joint widths, within which two spots are fitted together
_STEPS = 10
_SETTLED = 0.03  # a fall in the cost that is too small to go on for
_PAD = 32  # pixels are padded to whole vectors
# The rows of the pixels' scratch. The Jacobian's follow.
_AT_X, _AT_Y, _AT_Z, _TARGET, _WEIGHT, _SPARE, _MODEL, _JACOBIAN = range(8)


def scratch(pixels: int) -> tuple[np.ndarray, ...]:
    """Return the arrays that `contest` works in, for patches of up to so many pixels."""
    size = 8 * GROUP
    patch = np.zeros((_JACOBIAN + size + 3, (pixels // _PAD + 1) * _PAD + 16), np.float32)
    return (
        patch,
        np.zeros((size + 4, size + 4)),
        np.zeros((3, GROUP, 8)),
        np.zeros((2, GROUP + 1), np.int64),
        np.zeros(GROUP),
    )


@inner_kernel
def _bell(square: np.float32) -> np.float32:
    """Return exp(−square / 2), in a form that runs on vectors."""
    y = min(square, float32(64)) * float32(-1 / 64)
    tail = float32(1 / 6) + y * (float32(1 / 24) + y * (float32(1 / 120) + y * float32(1 / 720)))
    root = float32(1) + y * (float32(1) + y * (float32(0.5) + y * tail))
    root *= root
    root *= root
    root *= root
    root *= root
    return root * root


@inner_kernel
def _add_spot(patch: np.ndarray, pixels: int, row: int, values: np.ndarray, sign: float, dim: int) -> None:
    """Add a spot to the model, and put its derivatives in the rows from `row` on."""
    terms = form(values, dim)
    xx, xy, yy, zz = float32(terms[0]), float32(terms[1]), float32(terms[2]), float32(terms[3])
    height, light, half = float32(sign * terms[4]), float32(values[LIGHT]), float32(min(dim, 2) / 2)
    x, y, z, oval, slant = (
        float32(values[X]),
        float32(values[Y]),
        float32(values[Z]),
        float32(values[OVAL]),
        float32(values[SLANT]),
    )
    across, square = math.exp(-2 * values[SIZE]), values[OVAL] ** 2 + values[SLANT] ** 2
    sinh = float32(across * terms[6])
    bend = float32(across * ((2 * terms[5] - terms[6]) / square if square > 1e-3 else 8 / 3) / 2)
    for k in range(np.uint64(pixels)):
        dx, dy, dz = patch[_AT_X, k] - x, patch[_AT_Y, k] - y, patch[_AT_Z, k] - z
        patch[row + LIGHT, k] = height * _bell(
            dx * (xx * dx + float32(2) * xy * dy) + yy * dy * dy + zz * dz * dz
        )
    for k in range(np.uint64(pixels)):
        patch[_SPARE, k] = light * patch[row + LIGHT, k]
        patch[_MODEL, k] += patch[_SPARE, k]
    for k in range(np.uint64(pixels)):
        dx, dy = patch[_AT_X, k] - x, patch[_AT_Y, k] - y
        patch[row + X, k] = patch[_SPARE, k] * (xx * dx + xy * dy)
        patch[row + SIZE, k] = patch[_SPARE, k] * (
            dx * (xx * dx + float32(2) * xy * dy) + yy * dy * dy - half
        )
    for k in range(np.uint64(pixels * (dim > 1))):
        patch[row + Y, k] = patch[_SPARE, k] * (xy * (patch[_AT_X, k] - x) + yy * (patch[_AT_Y, k] - y))
    for k in range(np.uint64(pixels * (dim > 1))):
        dx, dy = patch[_AT_X, k] - x, patch[_AT_Y, k] - y
        plus, cross = dx * dx - dy * dy, float32(2) * dx * dy
        shared = bend * (oval * plus + slant * cross) - sinh * (dx * dx + dy * dy)
        patch[row + OVAL, k] = patch[_SPARE, k] * (oval * shared + sinh * plus * float32(0.5))
        patch[row + SLANT, k] = patch[_SPARE, k] * (slant * shared + sinh * cross * float32(0.5))
    for k in range(np.uint64(pixels * (dim > 2))):
        dz = patch[_AT_Z, k] - z
        patch[row + Z, k] = patch[_SPARE, k] * zz * dz
        patch[row + DEPTH, k] = patch[_SPARE, k] * (zz * dz * dz - float32(0.5))


@inner_kernel
def _dots(patch: np.ndarray, pixels: int, row: int) -> tuple[float, float, float, float]:
    """Return the products of the spare row with four rows at once."""
    first = second = third = fourth = float32(0)
    for k in range(np.uint64(pixels)):
        first += patch[row, k] * patch[_SPARE, k]
        second += patch[row + 1, k] * patch[_SPARE, k]
        third += patch[row + 2, k] * patch[_SPARE, k]
        fourth += patch[row + 3, k] * patch[_SPARE, k]
    return float(first), float(second), float(third), float(fourth)


@inner_kernel
def _newton(patch: np.ndarray, pixels: int, system: np.ndarray, size: int) -> tuple[float, float]:
    """Factor the Hessian and solve for a step. Return the fall that it promises, and ½ log det.

    The last three rows of `system` hold the priors' precisions, their gradient's negative, and then the step.
    """
    products, pulls, forces, step = system[-4], system[-3], system[-2], system[-1]
    promise, logs, product = 0.0, 0.0, 1.0
    for i in range(size):
        for k in range(np.uint64(pixels)):
            patch[_SPARE, k] = patch[_WEIGHT, k] * patch[_JACOBIAN + i, k]
        for j in range(0, i + 2, 4):  # with the residual, which lies just before the Jacobian
            products[j], products[j + 1], products[j + 2], products[j + 3] = _dots(patch, pixels, _MODEL + j)
        force = forces[i] + products[0]
        for j in range(i + 1):
            total = products[j + 1]
            if i == j:  # a trifle more, against single precision
                total = total * (1 + 1e-5) + pulls[i]
            for m in range(j):
                total -= system[i, m] * system[j, m]
            # The diagonal holds its own inverse.
            system[i, j] = total * system[j, j] if j < i else 1 / math.sqrt(max(total, pulls[i]))
        for m in range(i):
            force -= system[i, m] * step[m]
        step[i], product = force * system[i, i], product * system[i, i]
        promise += step[i] ** 2 / 2
        if i % 8 == 7 or i == size - 1:
            logs, product = logs - math.log(product), 1.0
    for i in range(size - 1, -1, -1):
        step[i] *= system[i, i]
        for m in range(i):
            step[m] -= system[i, m] * step[i]
    return promise, logs


@inner_kernel
def _gather(
    residual: np.ndarray,
    variance: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
    count: int,
    dim: int,
    patch: np.ndarray,
) -> int:
    """Copy the pixels around these spots into the patch, and return their padded number."""
    reach = _FITTED
    for _ in range(60):
        left, top, front, right, bottom, back = 1 << 30, 1 << 30, 1 << 30, 0, 0, 0
        for member in range(count):
            own = box(residual, values[rows[member]], dim, reach)
            left, top, front = min(left, own[0]), min(top, own[2]), min(front, own[4])
            right, bottom, back = max(right, own[1]), max(bottom, own[3]), max(back, own[5])
        if (right - left) * (bottom - top) * (back - front) <= patch.shape[1] - _PAD - 16:
            break
        reach, count = 0.8 * reach, count if reach > 1 else 1
    at = np.uint64(0)
    for z in range(front, back):
        for y in range(top, bottom):
            for x in range(np.uint64(left), np.uint64(max(right, left))):
                patch[_AT_X, at], patch[_AT_Y, at], patch[_AT_Z, at] = x, y, z
                patch[_TARGET, at] = residual[np.uint64(z), np.uint64(y), x]
                patch[_WEIGHT, at] = variance[np.uint64(z), np.uint64(y), x]
                at += np.uint64(1)
    pixels = (int(np.int64(at)) + _PAD - 1) // _PAD * _PAD
    for k in range(np.int64(at), pixels):
        patch[_TARGET, k], patch[_WEIGHT, k] = 0, 1e20
    return pixels


@inner_kernel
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
            if drawn[other] and abs(beside[Y] - own[Y]) < reach and other not in (job[1], job[2], job[3]):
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
        pixels = _gather(residual[frame], variance[frame], values, members[0], counts[0], dim, patch)
        outcomes[index, 0] = outcomes[index, 1] = 0.0
        for account in range(2):
            rows, count, best, trial = members[account], counts[account], states[account], states[2]
            for member in range(count):
                for v in range(8):
                    start = states[0, member, v] if account and member < beside else values[rows[member], v]
                    best[member, v] = trial[member, v] = start
            least, least_misfit, logs, promise, share = 1e300, 0.0, 0.0, 0.0, 1.0
            for turn in range(_STEPS if count else 0):
                for k in range(np.uint64(pixels)):
                    patch[_MODEL, k] = 0
                cost, misfit = 0.0, float32(0)
                for member in range(count):
                    row = rows[member]
                    _add_spot(patch, pixels, _JACOBIAN + member * free, trial[member], signs[row], dim)
                    for v in range(free):
                        offset = anchors[row, v] - trial[member, v]
                        system[-3, member * free + v], system[-2, member * free + v] = (
                            pulls[row, v],
                            pulls[row, v] * offset,
                        )
                        cost += pulls[row, v] * offset**2 / 2
                if account == 0 and turn == 0:  # one set of weights, or the costs could not be compared
                    for k in range(np.uint64(pixels)):
                        patch[_WEIGHT, k] = float32(1) / (
                            patch[_WEIGHT, k] + max(float32(slope) * patch[_MODEL, k], float32(0))
                        )
                for k in range(np.uint64(pixels)):
                    misfit += (
                        patch[_WEIGHT, k]
                        * patch[_MODEL, k]
                        * (patch[_MODEL, k] * float32(0.5) - patch[_TARGET, k])
                    )
                    patch[_MODEL, k] = patch[_TARGET, k] - patch[_MODEL, k]
                if cost + misfit < least:
                    least_misfit = float(misfit)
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
                                min(share, room / (abs(system[-1, member * free + v]) + 1e-30))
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
                        moved = best[member, v] + share * system[-1, member * free + v]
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
            for i in range(beside * free, count * free * (1 - account)):
                column, total = system[-2], 0.0  # of the factor's inverse
                for j in range(i, count * free):
                    entry = 1.0 * (i == j)
                    for m in range(i, j):
                        entry -= system[j, m] * column[m]
                    column[j] = entry * system[j, j]
                    total += column[j] ** 2
                spreads[rows[i // free], i % free] = total
        winner = 0 if outcomes[index, 0] >= bars[index] else 1
        for account in range(2):
            for member in range(0 if account == winner else beside, counts[account]):
                row = members[account, member]
                for v in range(free):
                    values[row, v] = states[account, member, v]
                if account == winner:
                    draw(residual[frame], values[row], dim, -signs[row])
                    drawn[row] = True
