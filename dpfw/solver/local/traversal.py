"""Find the paths of negative linearised energy in one tile of a movie.

The recursion is that of `dpfw.oracles.grid`. That module is exact for one path on a fine, smooth
grid. Here the grid is coarse and noisy and thousands of paths are wanted, so moves have a fixed
window, and values a floor that keeps a bright source from flooding its surroundings.

A tile's volumes are float32 (time, node). Its nodes are padded with walls along x and y, so that
a pass along any axis is one loop over the flat frame.
"""

from typing import NamedTuple

import numpy as np

from dpfw.core.jit import bare_kernel, inner_kernel
from dpfw.core.lanes import (
    SPOT_LANES,
    fma,
    greater,
    least,
    lesser,
    minus,
    over,
    plus,
    store,
    total,
)
from dpfw.core.lanes import load_spot as load
from dpfw.core.lanes import spot_zeros as zeros

WALL = 1e15  # the cost of a node outside the tile
_TAKEN = 1e20  # the score of a node beside a path that has been traced
_FADED = 0.25  # a path ends when √h has fallen to this share of its peak
_LURE = 0.5  # how much of the depth under the floor a path still feels


class Axis(NamedTuple):
    """A tile's nodes along one axis.

    Attributes:
        start: (node,) the first pixel that each node sees; it may lie outside the image.
        taps: (term, node, tap) float32, the spot's profile from there on, padded with zeros.
        lit: the number of taps before the padding.
    """

    start: np.ndarray
    taps: np.ndarray
    lit: int


class Moves(NamedTuple):
    """The steps between a tile's frames.

    Attributes:
        toll, keep: (step, axis, move) float32; a move turns the value w into toll + keep × w.
            Staying is move number `still`. SPOT_LANES moves follow the longest, and a move that
            is too long has the toll WALL.
        radius: (step, axis) the longest move, in nodes.
        softness: (step,) 1 / κ, or 0 for constant masses.
        floor: (step,) the least value that is carried over a step.
        shape: nodes along x, y, z.
        stride: the flat distance between neighbours along x, y, z.
    """

    toll: np.ndarray
    keep: np.ndarray
    still: int
    radius: np.ndarray
    softness: np.ndarray
    floor: np.ndarray
    shape: tuple[int, int, int]
    stride: tuple[int, int, int]


@bare_kernel
def fill_costs(
    dual: np.ndarray,
    size: tuple[int, int, int],
    x: Axis,
    y: Axis,
    z: Axis,
    on_pixels: bool,
    rent: np.ndarray,
    stride: tuple[int, int, int],
    line: np.ndarray,
    costs: np.ndarray,
) -> None:
    """Set costs to η + rent, for `dual` shaped (time, z, y, x) and `rent` (time,).

    `on_pixels` says that the nodes along x are one pixel apart. `line` holds zeros for the pixels
    that they see, and 3 × SPOT_LANES more.
    """
    _, depth, height, pitch = dual.shape
    terms, nx, width = x.taps.shape
    origin, wall = x.start[0], plus(zeros(costs), WALL)
    left, right = max(origin, 0), min(x.start[nx - 1] + x.lit, size[0])
    for frame in range(len(costs)):
        done = frame * costs.shape[1]
        for row in range(len(z.start) * len(y.start)):
            k, j = row // len(y.start), row % len(y.start)
            node = k * stride[2] + j * stride[1]
            at = frame * costs.shape[1] + node
            for i in range(done, at, SPOT_LANES):
                store(costs, i, wall)
            for i in range(0, nx, SPOT_LANES):
                store(costs, at + i, plus(zeros(costs), rent[frame]))
            for term in range(terms):
                for i in range(left, right, SPOT_LANES):
                    column = zeros(line)
                    for c in range(max(-z.start[k], 0), min(z.lit, size[2] - z.start[k])):
                        top = ((frame * depth + z.start[k] + c) * height + y.start[j]) * pitch + i
                        plane = zeros(line)
                        for b in range(max(-y.start[j], 0), min(y.lit, size[1] - y.start[j])):
                            plane = fma(load(dual, top + b * pitch), y.taps[term, j, np.uint64(b)], plane)
                        column = fma(plane, z.taps[term, k, c], column)
                    store(line, i - origin, column)
                for i in range(0, nx if on_pixels else 0, SPOT_LANES):
                    value = load(costs, at + i)
                    for a in range(x.lit):
                        value = fma(load(line, i + a), x.taps[term, 0, a], value)
                    store(costs, at + i, value)
                for i in range(0 if on_pixels else nx):
                    value = zeros(line)
                    for a in range(0, x.lit, SPOT_LANES):
                        taps = load(x.taps, (term * nx + i) * width + a)
                        value = fma(load(line, x.start[i] - origin + a), taps, value)
                    costs[frame, node + i] += total(value)
            done = at + nx
        for i in range(done, (frame + 1) * costs.shape[1], SPOT_LANES):
            store(costs, min(i, (frame + 1) * costs.shape[1] - SPOT_LANES), wall)


@inner_kernel
def _spread(moves: Moves, step: int, carried: np.ndarray, guard: int, nodes: int) -> int:
    """Let every node take the best move from the values in row 0. Return the row that holds the result."""
    row = 0
    for axis in range(3):
        radius, stride = moves.radius[step, axis], moves.stride[axis]
        if radius == 0:
            continue
        source, target = row * carried.shape[1] + guard, (1 - row) * carried.shape[1] + guard
        toll, keep = moves.toll[step, axis, moves.still :], moves.keep[step, axis, moves.still :]
        for i in range(0, nodes, 2 * SPOT_LANES):
            best, second = load(carried, source + i), load(carried, source + i + SPOT_LANES)
            for k in range(radius):
                below, above = source + i - (k + 1) * stride, source + i + (k + 1) * stride
                nearest = lesser(load(carried, below), load(carried, above))
                best = lesser(best, fma(nearest, keep[k + 1], toll[k + 1]))
                nearest = lesser(load(carried, below + SPOT_LANES), load(carried, above + SPOT_LANES))
                second = lesser(second, fma(nearest, keep[k + 1], toll[k + 1]))
            store(carried, target + i, best)
            store(carried, target + i + SPOT_LANES, second)
        row = 1 - row
    return row


@bare_kernel
def traverse(
    moves: Moves,
    costs: np.ndarray,
    values: np.ndarray,
    carried: np.ndarray,
    opening: float,
    ahead: np.ndarray,
) -> None:
    """Fill `values` with s⁺; or, given s⁺ as `ahead`, fill it with s⁻ and turn `costs` into s⁺ + s⁻ − e.

    `carried` is (2, node + guards) and holds WALL. `opening` is the price of being lit in the
    first frame of the traversal.
    """
    frames, nodes = costs.shape
    guard, row = (carried.shape[1] - nodes) // 2, 0
    for i in range(0, nodes, SPOT_LANES):
        store(carried, guard + i, plus(zeros(costs), opening))
    for done in range(frames):
        frame = frames - 1 - done if ahead.size else done
        step = min(max(frame - 1 if ahead.size else frame, 0), frames - 2)
        floor, softness = moves.floor[step], moves.softness[step]
        for i in range(0, nodes, SPOT_LANES):
            at, past = frame * nodes + i, load(carried, row * carried.shape[1] + guard + i)
            value = plus(load(costs, at), past)
            store(values, at, value)
            if ahead.size:
                store(costs, at, plus(load(ahead, at), past))
            value = greater(value, floor)
            store(carried, guard + i, over(value, fma(value, softness, 1.0)))
        row = _spread(moves, step, carried, guard, nodes)


@bare_kernel
def find_seeds(scores: np.ndarray, stride: tuple[int, int, int], threshold: float, seeds: np.ndarray) -> int:
    """Write the flat indices of each frame's local minima under the threshold, and return their number."""
    frames, nodes = scores.shape
    count = 0
    for frame in range(frames):
        for block in range(0, nodes, SPOT_LANES):
            if least(load(scores, frame * nodes + block)) >= threshold:
                continue
            for node in range(block, block + SPOT_LANES):
                score = scores[frame, node]
                lowest = score < threshold
                for axis in range(3 if lowest else 0):
                    lowest &= node < stride[axis] or score < scores[frame, node - stride[axis]]
                    lowest &= node + stride[axis] >= nodes or score <= scores[frame, node + stride[axis]]
                if lowest and count < len(seeds):
                    seeds[count] = frame * nodes + node
                    count += 1
    return count


@inner_kernel
def _best_move(
    moves: Moves, step: int, values: np.ndarray, node: int, winners: np.ndarray
) -> tuple[int, float]:
    """Return the node of `values` from which `node` is best reached, and the ratio of √h there to here."""
    shape, stride, radius, still = moves.shape, moves.stride, moves.radius[step], moves.still
    toll, keep, floor, softness = moves.toll[step], moves.keep[step], moves.floor[step], moves.softness[step]
    z, y, x = node // stride[2], node % stride[2] // stride[1], node % stride[1]
    right = min(x + radius[0] + 1, shape[0])
    best, start, row_keep = np.float32(_TAKEN), node, np.float32(1)
    for k in range(max(z - radius[2], 0), min(z + radius[2] + 1, shape[2])):
        for j in range(max(y - radius[1], 0), min(y + radius[1] + 1, shape[1])):
            outer_keep = keep[2, still + k - z] * keep[1, still + j - y]
            outer_toll = toll[2, still + k - z] + keep[2, still + k - z] * toll[1, still + j - y]
            for i in range(max(x - radius[0], 0), right, SPOT_LANES):
                value = load(values, k * stride[2] + j * stride[1] + i)
                held = greater(value, floor)
                carried = over(held, fma(held, softness, 1.0))
                arrival = fma(load(keep, still + i - x), carried, load(toll, still + i - x))
                # On the floor all nodes would tie, and the path would lag behind its source.
                arrival = fma(minus(value, held), _LURE, fma(arrival, outer_keep, outer_toll))
                if least(arrival) < best:
                    best, start, row_keep = least(arrival), k * stride[2] + j * stride[1] + i, outer_keep
                    store(winners, 0, arrival)
    lane, first = 0, start % stride[1]
    for other in range(1, min(SPOT_LANES, right - first)):
        lane = other if winners[other] < winners[lane] else lane
    share = keep[0, still + first + lane - x] / (1 + max(values[start + lane], floor) * softness)
    return start + lane, row_keep * share


@bare_kernel
def trace(
    moves: Moves,
    volumes: np.ndarray,
    seeds: np.ndarray,
    threshold: float,
    clearance: int,
    path: np.ndarray,
    winners: np.ndarray,
    lengths: np.ndarray,
    points: np.ndarray,
) -> None:
    """Trace the best path through each seed that is clear of the earlier paths.

    Args:
        volumes: (3, time, node): the scores, s⁺ and s⁻.
        clearance: how many nodes to each side a path takes for itself.
        path: (time,) integers to work in.
        winners: (SPOT_LANES,) float32 to work in.
        lengths: (seed,) zeros; receives each path's number of frames.
        points: receives the paths end to end, as flat indices into a volume.
    """
    scores, (_, frames, nodes) = volumes[0], volumes.shape
    stride, whole, count = moves.stride, moves.softness[0] == 0, 0
    for seed in range(len(seeds)):
        begin = last = seeds[seed] // nodes
        path[begin] = seeds[seed] % nodes
        if scores[begin, path[begin]] >= _TAKEN or count + frames > len(points):
            continue
        for side in range(2):
            frame, outward, amplitude = seeds[seed] // nodes, 2 * side - 1, 1.0
            while 0 <= frame + outward < frames and (whole or amplitude > _FADED):
                node, ratio = _best_move(
                    moves, frame + side - 1, volumes[1 + side, frame + outward], path[frame], winners
                )
                frame += outward
                path[frame], score = node, scores[frame, node]
                if score < min(threshold, 0.0):
                    amplitude = 1.0
                else:
                    amplitude = 0.0 if score >= _TAKEN else min(amplitude * ratio, 1.0)
            begin, last = min(begin, frame), max(last, frame)
        lengths[seed] = last + 1 - begin
        for frame in range(begin, last + 1):
            points[count] = frame * nodes + path[frame]
            count += 1
            for k in range(-clearance, clearance + 1):
                for j in range(-clearance, clearance + 1):
                    centre = path[frame] + k * stride[2] + j * stride[1]
                    for node in range(max(centre - clearance, 0), min(centre + clearance + 1, nodes)):
                        scores[frame, node] = _TAKEN
