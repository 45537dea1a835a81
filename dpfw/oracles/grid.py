"""Best paths on a regular grid, in time linear in its nodes, for both transport penalties.

Let e_j(x) = η_j(x) + α τ_j. The least linearised energy of a curve up to frame j that ends at x
with unit mass is s_j(x) = e_j(x) + min_y [a(x − y) + g(x − y) w(y)], where

    bb:   w = s_{j−1},                      g = 1,                 a = β |x − y|² / (2Δ)
    wfr:  w = κ s_{j−1} / (κ + s_{j−1}),    g = exp(−|x − y|²/4δ²), a = κ (1 − g)

For wfr, κ + s is a pivot of the curve's tridiagonal form in √h, so masses need no grid. The
minimum splits into one pass per axis. docs/method.md has the derivation.
"""

from dataclasses import dataclass

import numpy as np
from numba import float32, uint64

from dpfw.jit import vector_kernel
from dpfw.penalties import BenamouBrenier, Transport

_BLOCK = 64  # neighbouring nodes that share one range of shifts
_ROUNDING = 0.51  # half a node, and a margin for float32


@dataclass(frozen=True)
class Steps:
    """The step costs on one grid. Axes run z, y, x, with missing ones of length 1.

    Attributes:
        kappa: (step,) κ, or 0 for constant masses.
        bend: (step, 3) the cost of a move by one node: a for bb, −log g for wfr.
        limit: (step, 3) the longest allowed move, in nodes.
        a, g: (step, 3, nodes) float32, for a move by 0, 1, 2, ... nodes.
    """

    kappa: np.ndarray
    bend: np.ndarray
    limit: np.ndarray
    a: np.ndarray
    g: np.ndarray

    @classmethod
    def build(
        cls,
        penalty: Transport,
        intervals: np.ndarray,
        spacing: np.ndarray,
        shape: tuple[int, ...],
        reach: np.ndarray | None = None,
    ) -> "Steps":
        """`spacing` is (axis,) in the order x, y, z; `shape` is ([z,] [y,] x); `reach` is (step,).

        `reach` limits each axis on its own, since a ball would not split into passes.
        """
        spacing = np.concatenate([np.ones(3 - len(spacing)), spacing[::-1]])
        squares = np.arange(max(shape)) ** 2
        if isinstance(penalty, BenamouBrenier):
            kappa = np.zeros(len(intervals))
            bend = penalty.beta * spacing**2 / (2 * intervals[:, None])
            a = bend[..., None] * squares
            g = np.ones_like(a)
        else:
            kappa = penalty.kappa(intervals)
            bend = np.tile((spacing / (2 * penalty.delta)) ** 2, (len(intervals), 1))
            # Capped so that g stays clear of float32's slow subnormal numbers.
            loss = -np.expm1(-np.minimum(bend[:1, :, None] * squares, 30))
            a, g = kappa[:, None, None] * loss, np.tile(1 - loss, (len(intervals), 1, 1))
        longest = np.full(len(intervals), np.inf) if reach is None else reach * (1 + 1e-9)
        limit = np.minimum(longest[:, None] / spacing, np.array(_padded(shape)) - 1).astype(np.int64)
        return cls(kappa, bend, limit, a.astype(np.float32), g.astype(np.float32))


def sweep(
    costs: np.ndarray, steps: Steps, backward: bool = False, floor: float = 0.02
) -> tuple[np.ndarray, bool]:
    """Return s for float32 costs e (time, [z,] [y,] x), and whether a wfr pivot met the floor.

    Pivots are held at `floor` times κ or above. Without that, a curve of negative energy would
    have values of −∞ from there on. The best curve through a node scores s⁺ + s⁻ − e.
    """
    values = np.empty_like(costs)
    frames, shape = len(costs), _padded(costs.shape[1:])
    scratch = np.empty((2, costs[0].size), np.float32)
    floored = _sweep(
        costs.reshape(frames, -1), values.reshape(frames, -1), scratch[0], scratch[1], np.array(shape),
        steps.kappa, steps.bend, steps.limit, steps.a, steps.g, backward, floor,
    )  # fmt: skip
    return values, floored


def trace(
    forward: np.ndarray,
    backward: np.ndarray,
    steps: Steps,
    seeds: np.ndarray,
    most: int,
    floor: float = 0.02,
) -> np.ndarray:
    """Return the best paths through seeds (seed, 2: frame, flat node), as flat nodes (path, time).

    Seeds are taken in order. One that lies on or beside an earlier path is skipped, and tracing
    ends after `most` paths.
    """
    frames, shape = len(forward), np.array(_padded(forward.shape[1:]))
    forward, backward = forward.reshape(frames, -1), backward.reshape(frames, -1)
    paths = np.empty((most, frames), np.int64)
    count = _trace(
        forward, backward, forward.min(axis=1), backward.min(axis=1), shape,
        steps.kappa, steps.limit, steps.a, steps.g, floor, seeds, paths,
    )  # fmt: skip
    return paths[:count]


def local_minima(scores: np.ndarray) -> np.ndarray:
    """Return a mask of the nodes of scores (time, [z,] [y,] x) that no axis neighbour beats."""
    lowest = np.ones(scores.shape, bool)
    for axis in range(1, scores.ndim):
        moved, mask = scores.swapaxes(0, axis), lowest.swapaxes(0, axis)
        falls = moved[1:] < moved[:-1]
        mask[1:] &= falls
        mask[:-1] &= ~falls
    return lowest


def _padded(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (1,) * (3 - len(shape)) + tuple(shape)


# Offsets are unsigned in the inner loops: numba's test for negative indices stops vectorising.


@vector_kernel
def _slope_range(
    w: np.ndarray, start: int, before: int, after: int, count: int, base: float, tilt: float
) -> tuple[float, float]:
    """Return the least backward and the greatest forward slope of w (for wfr, of −log(κ − w))."""
    least, greatest = float32(1e30), float32(-1e30)
    for i in range(uint64(count)):
        left, here, right = w[uint64(before) + i], w[uint64(start) + i], w[uint64(after) + i]
        least = min(least, (here - left) / (base - tilt * left))
        greatest = max(greatest, (right - here) / (base - tilt * right))
    return least, greatest


@vector_kernel
def _offer(w: np.ndarray, out: np.ndarray, start: int, target: int, count: int, a: float, g: float) -> None:
    for i in range(uint64(count)):
        out[uint64(target) + i] = min(out[uint64(target) + i], a + g * w[uint64(start) + i])


@vector_kernel
def _pass(
    w: np.ndarray,
    out: np.ndarray,
    length: int,
    stride: int,
    kappa: float,
    bend: float,
    limit: int,
    a: np.ndarray,
    g: np.ndarray,
) -> None:
    """Set out(x) = min_k a[|k|] + g[|k|] w(x − k) along one axis of a flattened frame.

    A node can be the best source only for targets at which neither neighbour beats it, and its
    slopes tell which those are. On a smooth w, a block of nodes shares a few such shifts however
    fine the grid is, so the pass is exact, linear in the nodes, and runs on vectors.
    """
    # A hair above κ, so that the slopes stay finite where w rounds to κ.
    base, tilt = float32(kappa * 1.000001 if kappa > 0 else 1), float32(1 if kappa > 0 else 0)
    for i in range(len(w)):
        out[i] = w[i]
    run = length if stride == 1 else stride  # nodes that are contiguous and move together
    for line in range(len(w) // run):
        index = line % length
        for begin in range(0, run, _BLOCK):
            start, count = line * run + begin, min(_BLOCK, run - begin)
            if stride == 1:
                # Slopes across a line's end are nonsense, so its end nodes reuse the slope inside.
                before = start - 1 if begin > 0 else start
                after = start + 1 if begin + count < run else start
                nearest, furthest = -(begin + count - 1), length - 1 - begin
            else:
                before = start - stride if index > 0 else start
                after = start + stride if index < length - 1 else start
                nearest, furthest = -index, length - 1 - index
            if stride == 1 and (before == start or after == start):
                first = max(start - 1, line * run)
                pairs = min(start + count, line * run + run - 1) - first
                least = _slope_range(w, first + 1, first, first + 1, pairs, base, tilt)[0]
                greatest = _slope_range(w, first, first, first + 1, pairs, base, tilt)[1]
            else:
                least, greatest = _slope_range(w, start, before, after, count, base, tilt)
            low = int(np.ceil(min(max(least / (2 * bend) - _ROUNDING, -limit), limit)))
            high = int(np.floor(min(max(greatest / (2 * bend) + _ROUNDING, -limit), limit)))
            # An end node has no neighbour outside to beat it at the shorter shifts.
            if before == start:
                low = min(low, 0)
            if after == start:
                high = max(high, 0)
            for k in range(max(low, nearest), min(high, furthest) + 1):
                if k == 0:
                    continue
                skip, keep = 0, count
                if stride == 1:
                    skip, keep = max(0, -(begin + k)), min(count, length - begin - k)
                _offer(w, out, start + skip, start + skip + k * stride, keep - skip, a[abs(k)], g[abs(k)])


@vector_kernel
def _carried(s: float, kappa: float, floor: float) -> float:
    """Return w: what a curve's past costs once its last mass is chosen freely."""
    if kappa == 0:
        return s
    s = max(s, float32(floor - float32(1)) * kappa)
    return kappa * s / (kappa + s)


@vector_kernel
def _sweep(
    costs: np.ndarray,
    values: np.ndarray,
    w: np.ndarray,
    spare: np.ndarray,
    shape: np.ndarray,
    kappa: np.ndarray,
    bend: np.ndarray,
    limit: np.ndarray,
    a: np.ndarray,
    g: np.ndarray,
    backward: bool,
    floor: float,
) -> bool:
    frames, nodes = costs.shape
    floored = False
    for i in range(nodes):
        w[i] = 0
    for done in range(frames):
        frame = frames - 1 - done if backward else done
        step = min(max(frame - 1 if backward else frame, 0), frames - 2)
        cost, value = costs[frame], values[frame]
        lowest, stiffness = float32(1e30), float32(kappa[step])
        for i in range(nodes):
            s = cost[i] + w[i]
            value[i], lowest = s, min(lowest, s)
            w[i] = _carried(s, stiffness, float32(floor))
        if done == frames - 1:
            break
        floored |= stiffness > 0 and lowest < (floor - 1) * stiffness
        stride = nodes
        for axis in range(3):
            stride //= shape[axis]
            if limit[step, axis] > 0:
                _pass(
                    w, spare, shape[axis], stride, kappa[step], bend[step, axis], limit[step, axis],
                    a[step, axis], g[step, axis],
                )  # fmt: skip
                w, spare = spare, w
    return floored


@vector_kernel
def _best_source(
    s: np.ndarray,
    lowest: float,
    node: int,
    shape: np.ndarray,
    kappa: float,
    limit: np.ndarray,
    a: np.ndarray,
    g: np.ndarray,
    floor: float,
) -> int:
    """Return the node of the neighbouring frame's values s from which `node` is best reached."""
    z, y, x = node // (shape[1] * shape[2]), node // shape[2] % shape[1], node % shape[2]
    bottom, best, source = _carried(lowest, kappa, floor), _carried(s[node], kappa, floor), node
    # Shifts go 0, −1, 1, −2, ...: a loop ends once even the frame's lowest value cannot win.
    for turn_z in range(2 * limit[0] + 1):
        kz = (turn_z + 1) // 2
        az, gz, sz = a[0, kz], g[0, kz], z - kz if turn_z % 2 else z + kz
        if az + gz * bottom >= best:
            break
        for turn_y in range(2 * limit[1] + 1 if 0 <= sz < shape[0] else 0):
            ky = (turn_y + 1) // 2
            ay, gy, sy = az + gz * a[1, ky], gz * g[1, ky], y - ky if turn_y % 2 else y + ky
            if ay + gy * bottom >= best:
                break
            for turn_x in range(2 * limit[2] + 1 if 0 <= sy < shape[1] else 0):
                kx = (turn_x + 1) // 2
                ax, gx, sx = ay + gy * a[2, kx], gy * g[2, kx], x - kx if turn_x % 2 else x + kx
                if ax + gx * bottom >= best:
                    break
                if 0 <= sx < shape[2]:
                    other = (sz * shape[1] + sy) * shape[2] + sx
                    value = ax + gx * _carried(s[other], kappa, floor)
                    if value < best:
                        best, source = value, other
    return source


@vector_kernel
def _trace(
    forward: np.ndarray,
    backward: np.ndarray,
    forward_lowest: np.ndarray,
    backward_lowest: np.ndarray,
    shape: np.ndarray,
    kappa: np.ndarray,
    limit: np.ndarray,
    a: np.ndarray,
    g: np.ndarray,
    floor: float,
    seeds: np.ndarray,
    paths: np.ndarray,
) -> int:
    count, frames = 0, len(forward)
    for seed in range(len(seeds)):
        start, node = seeds[seed, 0], seeds[seed, 1]
        taken = False
        for path in range(count):
            stride, apart = forward.shape[1], 0
            for axis in range(3):
                stride //= shape[axis]
                apart = max(
                    apart, abs((node // stride) % shape[axis] - (paths[path, start] // stride) % shape[axis])
                )
            taken |= apart <= 1
        if taken:
            continue
        paths[count, start] = node
        for done in range(frames - 1):
            past = done < start
            frame = start - 1 - done if past else done + 1
            step, known = (frame, frame + 1) if past else (frame - 1, frame - 1)
            s = forward[frame] if past else backward[frame]
            lowest = forward_lowest[frame] if past else backward_lowest[frame]
            paths[count, frame] = _best_source(
                s,
                lowest,
                paths[count, known],
                shape,
                float32(kappa[step]),
                limit[step],
                a[step],
                g[step],
                float32(floor),
            )
        count += 1
        if count == len(paths):
            break
    return count
