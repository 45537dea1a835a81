"""The kernels of `grid`: min-plus passes on vectors of nodes, and tracing.

A node can be the best source only for targets at which neither of its neighbours beats it, and its
slopes tell which those are. Where w is smooth, a vector of nodes shares a few such shifts however
fine the grid is. So a pass is exact, and about linear in the nodes: only vectors beside a ridge of w
try more shifts on a finer grid.
"""

from typing import Any

import numpy as np
from numba import float32

from dpfw.core.jit import bare_kernel, inner_kernel
from dpfw.core.lanes import (
    LANES,
    TILE,
    greater,
    greatest,
    least,
    lesser,
    load,
    load_tile,
    minus,
    over,
    plus,
    spread,
    store,
    times,
    transpose_tile,
)

_ROUNDING = 0.51  # half a node, and a margin for float32
_ROWS = TILE  # of vectors that share a range of shifts
_HUGE = 1e30


@inner_kernel
def _slopes(w: np.ndarray, before: int, at: int, after: int, kappa: float) -> tuple[Any, Any]:
    """Return the slopes behind and ahead of the vector w[at:].

    An end node is its own outer neighbour, which rightly lets in every shorter shift.
    """
    left, here, right = load(w, before), load(w, at), load(w, after)
    behind, ahead = minus(here, left), minus(right, here)
    if kappa > 0:
        # Bounds on the slopes of −log(κ − w). The top is a hair above κ, since w can round to κ.
        top = spread(kappa * 1.000001)
        behind, ahead = over(behind, minus(top, left)), over(ahead, minus(top, right))
    return behind, ahead


@inner_kernel
def _shifts(behind: Any, ahead: Any, kappa: float, bend: float, limit: int) -> tuple[int, int]:
    """Return the least and greatest shift at which a node with one of these slopes can be the best source."""
    low, high = least(behind) * (0.5 / bend), greatest(ahead) * (0.5 / bend)
    if kappa > 0:
        # The quartic term shortens shifts, which widens the range on the side nearer to 0.
        if low > 0:
            low /= 1 + bend * (low + 1) ** 2 / 3
        if high < 0:
            high /= 1 + bend * (high - 1) ** 2 / 3
    low, high = min(max(low - _ROUNDING, -limit), limit), min(max(high + _ROUNDING, -limit), limit)
    return int(np.ceil(low)), int(np.floor(high))


@inner_kernel
def _widen(ranges: np.ndarray, block: int, blocks: int, low: int, high: int) -> None:
    """Let each block of targets try those of a source block's shifts that reach it."""
    for target in range(max(block + low // _ROWS, 0), min(block + (high - 1) // _ROWS + 2, blocks)):
        apart = (target - block) * _ROWS
        ranges[0, target] = min(ranges[0, target], max(low, apart - _ROWS + 1))
        ranges[1, target] = max(ranges[1, target], min(high, apart + _ROWS - 1))


@inner_kernel
def _gather(
    w: np.ndarray, out: np.ndarray, at: int, stride: int, low: int, high: int, a: np.ndarray, g: np.ndarray
) -> None:
    """Set the vector out[at:] to the least a[|k|] + g[|k|] w[at − k · stride:], for k = 0 or low..high."""
    best = load(w, at)
    for k in range(low, high + 1):
        far = np.uint64(abs(k))
        best = lesser(best, plus(spread(a[far]), times(spread(g[far]), load(w, at - k * stride))))
    store(out, at, best)


@inner_kernel
def _transpose(source: np.ndarray, pitch: int, target: np.ndarray, target_pitch: int) -> None:
    for row in range(0, len(source) // pitch, TILE):
        for column in range(0, len(target) // target_pitch, TILE):
            transpose_tile(
                source, row * pitch + column, pitch, target, column * target_pitch + row, target_pitch
            )


@inner_kernel
def _pass(
    w: np.ndarray,
    out: np.ndarray,
    ranges: np.ndarray,
    slabs: int,
    length: int,
    stride: int,
    pitch: int,
    kappa: float,
    bend: float,
    limit: int,
    a: np.ndarray,
    g: np.ndarray,
) -> None:
    """Pass along an axis whose nodes are `stride` apart."""
    blocks, columns = -(-length // _ROWS), pitch // LANES
    for slab in range(0, slabs * length * stride, length * stride):
        for row in range(slab, slab + stride, pitch):
            for column in range(columns):
                for block in range(blocks):
                    ranges[column, 0, block], ranges[column, 1, block] = limit, -limit
            for block in range(blocks):
                for column in range(columns):
                    lowest, highest = spread(_HUGE), spread(-_HUGE)
                    for i in range(block * _ROWS, min((block + 1) * _ROWS, length)):
                        at = row + column * LANES + i * stride
                        before, after = at - stride * (i > 0), at + stride * (i < length - 1)
                        behind, ahead = _slopes(w, before, at, after, kappa)
                        lowest, highest = lesser(lowest, behind), greater(highest, ahead)
                    low, high = _shifts(lowest, highest, kappa, bend, limit)
                    _widen(ranges[column], block, blocks, low, high)
            for block in range(blocks):
                for column in range(columns):
                    low, high = ranges[column, 0, block], ranges[column, 1, block]
                    for i in range(block * _ROWS, min((block + 1) * _ROWS, length)):
                        at = row + column * LANES + i * stride
                        _gather(w, out, at, stride, max(low, i - length + 1), min(high, i), a, g)


@inner_kernel
def _carried(s: Any, kappa: Any, floor: Any) -> Any:
    """Return w: what a curve's past costs once its last mass is chosen freely. s may be a vector."""
    if kappa == 0:
        return s
    s = greater(s, float32(floor - float32(1)) * kappa) if kappa > 0 else lesser(s, float32(0))
    return over(times(kappa, s), plus(kappa, s))


@bare_kernel
def carry(values: np.ndarray, kappa: Any, floor: Any) -> None:
    """Turn flat float32 values of s into w."""
    for node in range(len(values)):
        values[node] = _carried(values[node], kappa, floor)


@bare_kernel
def traverse(
    costs: np.ndarray,
    values: np.ndarray,
    w: np.ndarray,
    spare: np.ndarray,
    turned: np.ndarray,
    turned_spare: np.ndarray,
    pitches: tuple[int, int],
    ranges: np.ndarray,
    shape: np.ndarray,
    kappa: np.ndarray,
    bend: np.ndarray,
    limit: np.ndarray,
    a: np.ndarray,
    g: np.ndarray,
    backward: bool,
    floor: float,
) -> bool:
    """Fill values (time, node). `w` and `spare` are zeroed frames, and `turned` ones are transposed."""
    frames, rows, length = len(costs), shape[0] * shape[1], shape[2]
    (pitch, turned_pitch), floored = pitches, False
    for done in range(frames):
        frame = frames - 1 - done if backward else done
        step = min(max(frame - 1 if backward else frame, 0), frames - 2)
        cost, value = costs[frame], values[frame]
        lowest, stiffness = float32(_HUGE), float32(kappa[step])
        lowests = times(load_tile(w, 0), 0)  # only values below 0 matter
        for row in range(rows):
            plain, padded, whole = row * length, row * pitch, length - length % TILE
            for i in range(0, whole, TILE):
                sums = plus(load_tile(cost, plain + i), load_tile(w, padded + i))
                store(value, plain + i, sums)
                lowests = lesser(lowests, sums)
                store(w, padded + i, _carried(sums, stiffness, float32(floor)))
            for i in range(whole, length):
                s = cost[plain + i] + w[padded + i]
                value[plain + i], lowest = s, min(lowest, s)
                w[padded + i] = _carried(s, stiffness, float32(floor))
        if done == frames - 1:
            break
        floored |= stiffness > 0 and min(lowest, least(lowests)) < (floor - 1) * stiffness
        for axis in range(2, -1, -1):
            if limit[step, axis] == 0:
                continue
            # Along x a shift would move a vector across its neighbours, so that pass is done transposed.
            source, target, slabs, stride, width = turned, turned_spare, 1, turned_pitch, turned_pitch
            if axis == 2:
                _transpose(w, pitch, turned, turned_pitch)
            else:
                source, target, width = w, spare, pitch
                slabs, stride = (shape[0], pitch) if axis == 1 else (1, pitch * shape[1])
            _pass(
                source, target, ranges, slabs, shape[axis], stride, width,
                kappa[step], bend[step, axis], limit[step, axis], a[step, axis], g[step, axis],
            )  # fmt: skip
            if axis == 2:
                _transpose(turned_spare, turned_pitch, spare, pitch)
            w, spare = spare, w
    return floored


@inner_kernel
def _in_ball(kz: int, ky: int, kx: int, share: np.ndarray) -> bool:
    return (kz * share[0]) ** 2 + (ky * share[1]) ** 2 + (kx * share[2]) ** 2 <= 1


@bare_kernel
def ball_pass(
    w: np.ndarray, best: np.ndarray, limit: np.ndarray, share: np.ndarray, a: np.ndarray, g: np.ndarray
) -> None:
    """Lower best (z, y, x) to a + g w for every move within a ball."""
    depth, height, width = w.shape
    for row in range(depth * height):
        z, y = divmod(row, height)
        for sz in range(max(z - limit[0], 0), min(z + limit[0] + 1, depth)):
            for sy in range(max(y - limit[1], 0), min(y + limit[1] + 1, height)):
                kz, ky, source, target = abs(z - sz), abs(y - sy), w[sz, sy], best[z, y]
                for shift in range(-limit[2], limit[2] + 1):
                    if _in_ball(kz, ky, shift, share):
                        across = g[0, kz] * g[1, ky]
                        add = a[0, kz] + g[0, kz] * a[1, ky] + across * a[2, abs(shift)]
                        factor, to, at = across * g[2, abs(shift)], max(shift, 0), max(-shift, 0)
                        for x in range(width - abs(shift)):
                            node = np.uint64(to + x)
                            target[node] = min(target[node], add + factor * source[np.uint64(at + x)])


@inner_kernel
def _best_source(
    s: np.ndarray,
    lowest: float,
    node: int,
    shape: np.ndarray,
    kappa: float,
    limit: np.ndarray,
    share: np.ndarray,
    a: np.ndarray,
    g: np.ndarray,
    floor: Any,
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
                if 0 <= sx < shape[2] and _in_ball(kz, ky, kx, share):
                    other = (sz * shape[1] + sy) * shape[2] + sx
                    value = ax + gx * _carried(s[other], kappa, floor)
                    if value < best:
                        best, source = value, other
    return source


@bare_kernel
def trace(
    forward: np.ndarray,
    backward: np.ndarray,
    forward_lowest: np.ndarray,
    backward_lowest: np.ndarray,
    shape: np.ndarray,
    kappa: np.ndarray,
    limit: np.ndarray,
    share: np.ndarray,
    a: np.ndarray,
    g: np.ndarray,
    floor: float,
    seeds: np.ndarray,
    paths: np.ndarray,
) -> int:
    """Fill paths (path, time) from the seeds, and return how many there are."""
    count, frames = 0, len(forward)
    beside = (shape[1] * (shape[0] > 1) + 1) * shape[2] + 1  # the greatest difference of neighbours' numbers
    for seed in range(len(seeds)):
        start, node = seeds[seed, 0], seeds[seed, 1]
        taken = False
        for path in range(count):
            if abs(node - paths[path, start]) > beside:  # spares the divisions
                continue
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
                share[step],
                a[step],
                g[step],
                float32(floor),
            )
        count += 1
        if count == len(paths):
            break
    return count
