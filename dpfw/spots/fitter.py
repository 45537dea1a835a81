"""The kernel that fits two rival accounts of one place in a frame, and keeps the better.

Each account is one or two spots, or none, and is fitted together with the spots that overlap it. Its cost
is −log of its likelihood and of the spots' priors, and its evidence is Laplace's.
"""

import math

import numpy as np

from dpfw.core.jit import bare_kernel, strict_kernel
from dpfw.core.lanes import (
    SPOT_LANES,
    spot_zeros,
    store,
)
from dpfw.spots.drawing import draw
from dpfw.spots.newton import CURVATURE, FORCE, PULL, STEP, new_system, newton_step, variance_of
from dpfw.spots.patch import (
    GROUP,
    JACOBIAN,
    MODEL,
    add_spot,
    fetch,
    gather,
    new_patch,
    take_residual,
)
from dpfw.spots.skew import measure_skew, skew_gain
from dpfw.spots.table import DEPTH, LIGHT, OVAL, SIZE, SLANT, X, Y, Z

_OVERLAP = 6.0  # squared distance, in joint widths, within which two spots are fitted together
_STEPS = 10
_SETTLED = 0.03  # a fall in the cost that is too small to go on for


def scratch(pixels: int) -> tuple[np.ndarray, ...]:
    """Return the arrays that `compare` works in, for patches of up to so many pixels."""
    return (
        new_patch(pixels),
        new_system(),
        np.zeros((3, GROUP, 8)),
        np.zeros((2, GROUP, 4)),
        np.zeros((2, GROUP + 1), np.int64),
        np.zeros(GROUP),
    )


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
def compare(
    residual: np.ndarray,
    variance: np.ndarray,
    slope: float,
    skew: float,
    dim: int,
    core: np.ndarray,
    bounds: np.ndarray,
    reach: float,
    frames: np.ndarray,
    signs: np.ndarray,
    drawn: np.ndarray,
    values: np.ndarray,
    prior_means: np.ndarray,
    prior_precisions: np.ndarray,
    variances: np.ndarray,
    fitted: np.ndarray,
    overlaps: np.ndarray,
    skews: np.ndarray,
    jobs: np.ndarray,
    bars: np.ndarray,
    outcomes: np.ndarray,
    patch: np.ndarray,
    system: np.ndarray,
    states: np.ndarray,
    trial_skews: np.ndarray,
    members: np.ndarray,
    distances: np.ndarray,
) -> None:
    """Do each job: two rows for the first account and two for the second, with −1 for none.

    The first is kept if it leads in log-evidence by the job's bar. `outcomes` (job, 2) gets that lead and
    the number of neighbours. The first's rows of `variances`, `fitted` and `overlaps` are set as in
    `Spots`, and so are the `skews` of all that are fitted.

    Args:
        variance: of each pixel without the spots, whose light adds `slope` times itself.
        skew, core: how lopsided spots may be, and the inner part of their shared profile.
        bounds: (2, 8) the range of the values.
        reach: in pixels, beyond which no spots overlap. Rows are in raster order.
    """
    free = 3 if dim == 1 else 6 if dim == 2 else 8
    for index in range(len(jobs)):
        job, frame = jobs[index], frames[jobs[index, 0]]
        coming = jobs[min(index + 1, len(jobs) - 1), 0]
        fetch(residual[frames[coming]], variance[frames[coming]], values[coming])
        beside = _neighbours(frames, values, drawn, job, reach, members[0], distances)
        for account in range(2):
            for member in range(beside + 2):
                row = members[0, member] if member < beside else job[2 * account + member - beside]
                members[account, member] = row
                if row >= 0 and drawn[row]:
                    draw(residual[frame], values[row], dim, core, signs[row])
                    drawn[row] = False
        counts = (beside + 1 + int(job[1] >= 0), beside + int(job[2] >= 0) + int(job[3] >= 0))
        if bars[index] < -1e299:  # the first has won already
            counts = (counts[0], 0)
        outcomes[index, 0], outcomes[index, 1] = 0.0, beside
        pixels = gather(
            residual[frame], variance[frame], values, members[0], counts[0], dim, patch, states[2]
        )
        for account in range(2):
            rows, count, best, trial = members[account], counts[account], states[account], states[2]
            for member in range(count):
                for v in range(8):
                    start = states[0, member, v] if account and member < beside else values[rows[member], v]
                    best[member, v] = trial[member, v] = start
            least, logs, promise, share = 1e300, 0.0, 0.0, 1.0
            last = (count - 1) * free  # the neighbours' unknowns come last, which makes the variances cheap
            for _ in range(_STEPS if count else 0):
                for k in range(0, pixels, SPOT_LANES):
                    store(patch, MODEL * patch.shape[1] + k, spot_zeros(patch))
                cost = 0.0
                for member in range(count):
                    row, first = rows[member], last - member * free
                    add_spot(patch, pixels, JACOBIAN + first, trial[member], signs[row], dim, core)
                    for v in range(free):
                        offset = prior_means[row, v] - trial[member, v]
                        system[PULL, first + v], system[FORCE, first + v] = (
                            prior_precisions[row, v],
                            prior_precisions[row, v] * offset,
                        )
                        cost += prior_precisions[row, v] * offset**2 / 2
                misfit = -take_residual(patch, pixels, slope)
                if cost + misfit < least:
                    gained, least = least - cost - misfit, cost + misfit
                    for member in range(count):
                        for v in range(free):
                            best[member, v] = trial[member, v]
                    promise, logs = newton_step(patch, pixels, system, count * free)
                    share = 1.0
                    for member in range(count):  # the model is trusted for about a width
                        for v in range(free):
                            room = 0.35 if v % 3 else math.exp(best[member, DEPTH if v == Z else SIZE])
                            share = (
                                min(share, room / (abs(system[STEP, last - member * free + v]) + 1e-30))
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
                        moved = best[member, v] + share * system[STEP, last - member * free + v]
                        trial[member, v] = min(max(moved, bounds[0, v]), bounds[1, v])
                        if promise < 4 * _SETTLED:  # too short a step to check
                            best[member, v] = trial[member, v]
                if promise < 4 * _SETTLED:
                    least -= promise
                    break
            for member in range(beside, count):
                product = 1.0
                for v in range(free):
                    product *= prior_precisions[rows[member], v]
                logs -= math.log(product) / 2
            for member in range(count):
                measure_skew(
                    patch,
                    pixels,
                    JACOBIAN + last - member * free,
                    best[member],
                    dim,
                    trial_skews[account, member],
                )
                least -= skew_gain(trial_skews[account, member], skew, dim)
            side = 1 - 2 * account
            outcomes[index, 0] -= side * (least + logs) if count else 0.0
            for member in range((count - beside) * (1 - account)):
                row, product = rows[count - 1 - member], 1.0
                for v in range(free):
                    variances[row, v] = variance_of(system, member * free + v)
                    fitted[row, v] = best[count - 1 - member, v]
                    product *= variances[row, v] * system[CURVATURE, member * free + v]
                overlaps[row] = math.log(max(product, 1.0)) / 4
        winner = 0 if outcomes[index, 0] >= bars[index] else 1
        for account in range(2):
            for member in range(0 if account == winner else beside, counts[account]):
                row = members[account, member]
                for v in range(free):
                    values[row, v] = states[account, member, v]
                for v in range(4):
                    skews[row, v] = trial_skews[account, member, v]
                if account == winner:
                    draw(residual[frame], values[row], dim, core, -signs[row])
                    drawn[row] = True
