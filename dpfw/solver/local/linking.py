"""Rewire curves whose masses may change: join them, cut them, and exchange their tails.

The points stay as they are, and so does the fidelity. Linking two points of consecutive frames
lowers the penalty by 2 κ r₀ r₁ cos u, so the best links are a matching of greatest weight.
"""

import math
from collections.abc import Callable

import numpy as np

from dpfw.core.curves import Curves
from dpfw.core.jit import bare_kernel, inner_kernel
from dpfw.core.threads import parallel_map
from dpfw.solver.local.descent import REACH, TOLL
from dpfw.solver.local.scene import Scene, triple

_PASSES = 4
_FRAMES_PER_TASK = 16
_NEAR = 2.0  # in units of σ: a weaker point within this distance of a stronger one may be its double
_SHARED = 0.4  # the overlap, averaged over a curve's mass, from which it is tried as a double


@inner_kernel
def _fill_buckets(
    buckets: np.ndarray, chain: np.ndarray, points: np.ndarray, members: np.ndarray, width: float
) -> None:
    """Sort one frame's points into square buckets along x and y, as linked lists."""
    for y in range(buckets.shape[0]):
        for x in range(buckets.shape[1]):
            buckets[y, x] = -1
    for k in range(len(members)):
        y, x = int(points[members[k], 1] / width + 1.5), int(points[members[k], 0] / width + 1.5)
        chain[k], buckets[y, x] = buckets[y, x], k


@inner_kernel
def _squared_distance(points: np.ndarray, one: int, other: int) -> float:
    square = 0.0
    for axis in range(3):
        apart = points[one, axis] - points[other, axis]
        square += apart * apart
    return square


@inner_kernel
def _worth(points: np.ndarray, earlier: int, later: int, turn: float, reach: float) -> float:
    """Return r₀ r₁ cos u for a link: 0 if either end is missing, and negative if it is not allowed."""
    if earlier < 0 or later < 0:
        return 0.0
    square, product = _squared_distance(points, earlier, later), points[earlier, 3] * points[later, 3]
    u2 = square * turn * turn
    if product < 0 or square > reach * reach or u2 > np.pi**2 / 4:
        return -1e-30
    cosine = 1.0
    for k in range(14, 0, -2):  # the series is within 1e-10 here, and far cheaper than a root and `cos`
        cosine = 1 - u2 * cosine * (1 / (k * (k - 1)))
    return product * cosine


@bare_kernel
def _relink(
    points: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    steps: np.ndarray,
    turn: float,
    least: float,
    width: float,
    buckets: np.ndarray,
    chain: np.ndarray,
    links: np.ndarray,
) -> None:
    """Improve the links by exchanges, for the frames whose points are order[starts[j] : starts[j + 1]].

    `points` is (point, 4): x, y, z and the signed root of the mass. `links` is (2, point): each
    point's successor and predecessor, or −1.
    """
    after, before = links[0], links[1]
    for frame in range(1, len(starts) - 1):
        members, reach = order[starts[frame] : starts[frame + 1]], steps[frame, REACH]
        _fill_buckets(buckets, chain, points, members, width)
        for _ in range(_PASSES):
            changed = False
            for point in order[starts[frame - 1] : starts[frame]]:
                old = after[point]
                current = _worth(points, point, old, turn, 1e100)
                best, choice = least / steps[frame, TOLL], old
                y, x = int(points[point, 1] / width + 1.5), int(points[point, 0] / width + 1.5)
                for near in range(9):
                    k = buckets[y + near // 3 - 1, x + near % 3 - 1]
                    while k >= 0:
                        other, k = members[k], chain[k]
                        if other == old or points[point, 3] * points[other, 3] <= current:
                            continue
                        gain = _worth(points, point, other, turn, reach)
                        if gain > max(current, 0.0):  # one of an exchange's two new links must be better
                            gain += max(_worth(points, before[other], old, turn, reach), 0.0) - current
                            gain -= _worth(points, before[other], other, turn, 1e100)
                            if gain > best:
                                best, choice = gain, other
                if choice != old:
                    rival, changed = before[choice], True
                    paired = _worth(points, rival, old, turn, reach) > 0
                    after[point], before[choice] = choice, point
                    if rival >= 0:
                        after[rival] = old if paired else -1
                    if old >= 0:
                        before[old] = rival if paired else -1
                elif current < 0:
                    after[point] = before[old] = -1
            if not changed:
                break


@bare_kernel
def _follow(after: np.ndarray, heads: np.ndarray, order: np.ndarray, offsets: np.ndarray) -> None:
    """List the points along the chain from each head."""
    count = 0
    for curve in range(len(heads)):
        point = heads[curve]
        while point >= 0:
            order[count], point = point, after[point]
            count += 1
        offsets[curve + 1] = count


@bare_kernel
def _find_hosts(
    points: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    buckets: np.ndarray,
    chain: np.ndarray,
    hosts: np.ndarray,
    overlaps: np.ndarray,
) -> None:
    """For each point, find the stronger one that overlaps it most. Positions are in units of σ."""
    for frame in range(len(starts) - 1):
        members = order[starts[frame] : starts[frame + 1]]
        _fill_buckets(buckets, chain, points, members, 4 * _NEAR)
        for point in members:
            nearest = _NEAR * _NEAR
            y, x = int(points[point, 1] / (4 * _NEAR) + 1.5), int(points[point, 0] / (4 * _NEAR) + 1.5)
            for near in range(9):
                k = buckets[y + near // 3 - 1, x + near % 3 - 1]
                while k >= 0:
                    other, k = members[k], chain[k]
                    square = _squared_distance(points, point, other)
                    if square < nearest and points[other, 3] / points[point, 3] > 1:
                        nearest, hosts[point], overlaps[point] = square, other, math.exp(-square / 4)


class _Points:
    """The curves' points, sorted by frame, for the kernels above."""

    def __init__(self, scene: Scene, unit: np.ndarray, width: float) -> None:
        curves = scene.curves
        self.points = np.zeros((len(curves.masses), 4))
        self.points[:, : curves.dim] = (curves.positions + 0.5) / unit
        self.points[:, 3] = np.copysign(np.sqrt(np.abs(curves.masses)), curves.masses)
        counts = np.bincount(curves.frame_of_point, minlength=curves.frames)
        # numpy sorts 16-bit keys in linear time.
        self.order = np.argsort(
            curves.frame_of_point.astype(np.min_scalar_type(curves.frames)), kind="stable"
        )
        self.starts = np.concatenate([[0], np.cumsum(counts)])
        self.shape = tuple((scene.size / triple(unit, 1) / width).astype(int)[1::-1] + 4)
        self.most = counts.max()

    def scratch(self) -> tuple[np.ndarray, np.ndarray]:
        return np.empty(self.shape, np.int64), np.empty(self.most, np.int64)


def relink(scene: Scene, least: float, leap: float, check: Callable[[], None]) -> None:
    """Rewire the scene's curves, wherever that gains at least `least`. `leap` is the search's."""
    curves, rules = scene.curves, scene.rules
    width = max(min(1.5 * leap, np.pi) / (2 * rules.turn), 4.0)  # no link beyond πδ is worth having
    index = _Points(scene, np.ones(curves.dim), width)
    links = np.arange(len(curves.masses)) + np.array([[1], [-1]])
    links[0, curves.offsets[1:] - 1] = links[1, curves.offsets[:-1]] = -1
    former = links.copy()

    def relink_from(frame: int) -> None:
        check()
        starts, steps = index.starts[frame : frame + _FRAMES_PER_TASK + 2], rules.steps[frame:]
        _relink(index.points, index.order, starts, steps, rules.turn, least, width, *index.scratch(), links)

    parallel_map(relink_from, range(0, curves.frames - 1, _FRAMES_PER_TASK))
    rewired = (links != former).any(axis=0)
    if rewired.any():
        scene.stir(curves.frame_of_point[rewired], curves.positions[rewired])
        heads = np.flatnonzero(links[1] < 0)
        order, offsets = np.empty(len(curves.masses), np.int64), np.zeros(len(heads) + 1, np.int64)
        _follow(links[0], heads, order, offsets)
        positions = curves.positions.take(order, axis=0)
        scene.curves = Curves(
            curves.frames, curves.frame_of_point[heads], offsets, positions, curves.masses[order]
        )


def doubles(scene: Scene, check: Callable[[], None]) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of curves, hosts and guests, in which the guest mostly shadows its stronger host."""
    curves = scene.curves
    index = _Points(scene, np.maximum(scene.spot.sigma, 0.5), 4 * _NEAR)
    hosts, overlaps = np.full(len(curves.masses), -1), np.zeros(len(curves.masses))

    def find_from(frame: int) -> None:
        check()
        starts = index.starts[frame : frame + _FRAMES_PER_TASK + 1]
        _find_hosts(index.points, index.order, starts, *index.scratch(), hosts, overlaps)

    parallel_map(find_from, range(0, curves.frames, _FRAMES_PER_TASK))
    near, owner, masses = np.flatnonzero(hosts >= 0), curves.curve_of_point, np.abs(curves.masses)
    pairs, pair_of_point = np.unique(owner[hosts[near]] * len(curves) + owner[near], return_inverse=True)
    host, guest = np.divmod(pairs, max(len(curves), 1))
    totals = np.bincount(owner, masses, len(curves))
    shared = np.bincount(pair_of_point, masses[near] * overlaps[near], len(pairs)) / totals[guest]
    order = np.argsort(-shared, kind="stable")
    order = order[(shared[order] > _SHARED) & (totals[host] >= totals[guest])[order]]
    return host[order], guest[order]
