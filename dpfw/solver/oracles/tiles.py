"""One step of the mesh oracle for the two transport penalties: compiled, and pruned exactly.

Between two mass levels either penalty is `base + weight · g(|x1 − x0|²)`, where g rises from 0:
it is the identity for bb, and 1 − cos(min(u, π)) for wfr. Points are grouped into compact tiles.
A source tile is skipped for a pair of levels when its lowest value, moved by the gap between the
two tiles' boxes, cannot improve the worst node of the target tile. Near tiles go first.
"""

from dataclasses import dataclass

import numpy as np

from dpfw.core.jit import vector_kernel
from dpfw.core.stopping import Check
from dpfw.core.threads import parallel_map
from dpfw.model.penalties import BenamouBrenier, Transport
from dpfw.model.problem import Problem
from dpfw.solver.oracles.graph import Mesh, longest_squared

_TILE = 16  # points
_EDGES_PER_CALL = 2**31  # about a second's work, if nothing could be pruned
# The kernels may not meet an infinity. These stand in for it, as a value and as g.
_UNREACHED, _FORBIDDEN = 1e100, 1e200


@dataclass(frozen=True)
class _Tiles:
    """One frame's points in tiles. The last tile is filled up with copies of its last point.

    Attributes:
        members: (tile, _TILE) indices of the points.
        points: (tile, 3, _TILE), with 0 along missing axes.
        lower, upper: (3, tile), the corners of the tiles' boxes.
    """

    members: np.ndarray
    points: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def build(cls, points: np.ndarray) -> "_Tiles":
        """Cut points (point, axis) into slabs along each axis in turn."""
        (count, dim), tiles = points.shape, -(-len(points) // _TILE)
        order, slab, side = np.arange(count), np.zeros(count, np.int64), round(tiles ** (1 / points.shape[1]))
        for axis in reversed(range(dim)):
            order = order[np.lexsort((points[order, axis], slab))]
            slab = np.arange(count) // (_TILE * side**axis)
        members = order[np.minimum(np.arange(tiles * _TILE), count - 1)].reshape(tiles, _TILE)
        tiled = np.zeros((tiles, 3, _TILE))
        tiled[:, :dim] = points[members].swapaxes(1, 2)
        return cls(members, tiled, tiled.min(axis=2).T.copy(), tiled.max(axis=2).T.copy())


class TiledSteps:
    """The steps of one mesh."""

    def __init__(self, problem: Problem, penalty: Transport, mesh: Mesh, check: Check) -> None:
        self._problem, self._penalty, self._roots, self._check = problem, penalty, mesh.roots, check
        if mesh.axes is None:
            self._tiles = [_Tiles.build(points) for points in mesh.points]
        else:
            self._tiles = [_Tiles.build(mesh.points[0])] * problem.frames

    def _form(self, step: int) -> tuple[np.ndarray, np.ndarray, float]:
        """Return base and weight (source level, target level), and u² per squared length (0 for bb)."""
        penalty, dt, here = self._penalty, self._problem.intervals[step], np.zeros(1)
        r0, r1 = self._roots[step][:, None], self._roots[step + 1]
        base = penalty.cost(here, r0, here, r1, dt)
        if isinstance(penalty, BenamouBrenier):
            return base, r0 * r1 * penalty.beta / (2 * dt), 0.0
        return base, 2 * penalty.kappa(dt) * r0 * r1, 1 / (2 * penalty.delta) ** 2

    def arrivals(self, step: int, values: np.ndarray) -> np.ndarray:
        """Return the least cost (level, point) of reaching each node, from the values before the step."""
        sources, targets = self._tiles[step], self._tiles[step + 1]
        base, weight, bend = self._form(step)
        longest = longest_squared(self._problem, step)
        tiled = np.ascontiguousarray(np.minimum(values, _UNREACHED)[:, sources.members].swapaxes(0, 1))
        floors = tiled.min(axis=2)
        # A step into or out of the dark costs the same from anywhere.
        out = np.empty_like(tiled)
        out[:] = np.where(weight == 0, floors.min(axis=0)[:, None] + base, _UNREACHED).min(axis=0)[:, None]
        block = min(64, max(1, _EDGES_PER_CALL // (tiled.size * tiled[0].size)))

        def relax(start: int) -> None:
            self._check()
            _relax(
                sources.points, sources.lower, sources.upper, tiled, floors, floors.min(axis=0),
                targets.points, targets.lower, targets.upper, start, min(start + block, len(out)),
                base, weight, bend, longest, out, np.empty(len(out)), np.empty(len(base)),
                np.empty((_TILE, _TILE)),
            )  # fmt: skip

        parallel_map(relax, range(0, len(out), block))
        arrivals = np.empty_like(values)
        arrivals[:, targets.members] = np.where(out < _UNREACHED / 2, out, np.inf).swapaxes(0, 1)
        return arrivals


@vector_kernel
def _g(squared: float, bend: float) -> float:
    """Return g, by the cosine's series in u²: it needs no root, and unlike `cos` it runs on vectors."""
    z = min(squared * bend, np.pi**2)
    series = 1.0
    for k in range(12, 0, -1):
        series = 1 - z * series * (1 / ((2 * k + 1) * (2 * k + 2)))
    return z * series / 2 if bend > 0 else squared


@vector_kernel
def _fill_g(source: np.ndarray, target: np.ndarray, bend: float, longest: float, g: np.ndarray) -> None:
    """Set g (source point, target point) for two tiles."""
    for q in range(len(g)):
        x, y, z = source[0, q], source[1, q], source[2, q]
        for p in range(len(g)):
            g[q, p] = (target[0, p] - x) ** 2 + (target[1, p] - y) ** 2 + (target[2, p] - z) ** 2
    flat = g.reshape(g.size)
    if bend > 0:
        for i in range(len(flat)):
            flat[i] = _g(flat[i], bend) if flat[i] <= longest else _FORBIDDEN
    else:
        for i in range(len(flat)):
            flat[i] = flat[i] if flat[i] <= longest else _FORBIDDEN


@vector_kernel
def _relax(
    sources: np.ndarray,
    source_lower: np.ndarray,
    source_upper: np.ndarray,
    values: np.ndarray,
    floors: np.ndarray,
    lowest: np.ndarray,
    targets: np.ndarray,
    target_lower: np.ndarray,
    target_upper: np.ndarray,
    start: int,
    stop: int,
    base: np.ndarray,
    weight: np.ndarray,
    bend: float,
    longest: float,
    out: np.ndarray,
    gaps: np.ndarray,
    ceiling: np.ndarray,
    g: np.ndarray,
) -> None:
    """Lower out (tile, level, point) for the target tiles start:stop, from values shaped alike.

    `floors` (tile, level) and `lowest` (level,) are minima of the values. The last three are scratch.
    """
    levels = len(base)
    for t in range(start, stop):
        for s in range(len(gaps)):
            gaps[s] = 0.0
        outer = 1e-6 * longest
        for axis in range(3):
            lower, upper = target_lower[axis, t], target_upper[axis, t]
            outer += (upper - lower) ** 2 / 4
            for s in range(len(gaps)):
                gaps[s] += max(source_lower[axis, s] - upper, lower - source_upper[axis, s], 0.0) ** 2
        for m1 in range(levels):
            ceiling[m1] = out[t, m1, 0]
        inner, hopeful = -1.0, True
        while hopeful and inner < longest:
            outer = min(outer, longest)
            for s in range(len(gaps)):
                if not inner < gaps[s] <= outer:
                    continue
                least, filled = _g(gaps[s], bend), False
                for m0 in range(levels):
                    for m1 in range(levels):
                        fixed, factor = base[m0, m1], weight[m0, m1]
                        if factor == 0 or floors[s, m0] + fixed + factor * least >= ceiling[m1]:
                            continue
                        if not filled:
                            _fill_g(sources[s], targets[t], bend, longest, g)
                            filled = True
                        worst = -_UNREACHED
                        # The inner loop has a fixed length and unrolls; the outer runs on vectors.
                        for p in range(len(g)):
                            best = _UNREACHED
                            for q in range(_TILE):
                                best = min(best, values[s, m0, q] + factor * g[q, p])
                            best = min(best + fixed, out[t, m1, p])
                            out[t, m1, p], worst = best, max(worst, best)
                        ceiling[m1] = worst
            least, hopeful = _g(outer, bend), False
            for m0 in range(levels):
                for m1 in range(levels):
                    bound = lowest[m0] + base[m0, m1] + weight[m0, m1] * least
                    hopeful |= weight[m0, m1] > 0 and bound < ceiling[m1]
            inner, outer = outer, 3 * outer
