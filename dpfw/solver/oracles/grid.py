"""Best paths on a regular grid, in time linear in its nodes, for both transport penalties.

Let e_j(x) = η_j(x) + α τ_j. The least linearised energy of a curve up to frame j that ends at x
with unit mass is s_j(x) = e_j(x) + min_y [a(x − y) + g(x − y) w(y)], where

    bb:   w = s_{j−1},                      g = 1,                 a = β |x − y|² / (2Δ)
    wfr:  w = κ s_{j−1} / (κ + s_{j−1}),    g = Π_a exp(−u² − u⁴/6), a = κ (1 − g)

For wfr, κ + s is a pivot of the curve's tridiagonal form in √h, so masses need no grid, and
g, with u = (x_a − y_a) / 2δ, is a close upper bound on the true cos² that splits into one pass per
axis. docs/method.md has the derivation.
"""

from dataclasses import dataclass

import numpy as np

from dpfw.core.lanes import LANES, TILE
from dpfw.model.penalties import BenamouBrenier, Transport
from dpfw.solver.oracles import grid_kernels

_MOST_MOVES = 800  # in the box around a ball


@dataclass(frozen=True)
class Steps:
    """The step costs on one grid. Axes run z, y, x, with missing ones of length 1.

    Attributes:
        kappa: (step,) κ, or 0 for constant masses. A negative κ, with bb's other terms, lets a path
            begin anywhere: w = κ s / (κ + s) where s < 0, and 0 elsewhere.
        bend: (step, 3) the cost of a move by one node: a for bb, u² for wfr.
        limit: (step, 3) the longest allowed move, in nodes.
        share: (step, 3) a node's spacing over the longest step, where moves must lie in a ball; else 0.
        a, g: (step, 3, nodes) float32, for a move by 0, 1, 2, ... nodes.
    """

    kappa: np.ndarray
    bend: np.ndarray
    limit: np.ndarray
    share: np.ndarray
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

        A ball does not split into passes, so each of its moves is tried. If they are too many,
        `reach` limits each axis on its own.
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
            angles = bend[:1, :, None] * squares
            loss = -np.expm1(-np.minimum(angles + angles**2 / 6, 30))
            a, g = kappa[:, None, None] * loss, np.tile(1 - loss, (len(intervals), 1, 1))
        longest = np.full(len(intervals), np.inf) if reach is None else reach * (1 + 1e-9)
        limit = np.minimum(longest[:, None] / spacing, np.array(_padded(shape)) - 1).astype(np.int64)
        ball = reach is not None and max(np.count_nonzero(limit, axis=1)) > 1
        ball = ball and np.prod(2.0 * limit + 1, axis=1).mean() <= _MOST_MOVES
        share = spacing / longest[:, None] * ball
        return cls(kappa, bend, limit, share, a.astype(np.float32), g.astype(np.float32))


def traverse(
    costs: np.ndarray, steps: Steps, backward: bool = False, floor: float = 0.02
) -> tuple[np.ndarray, bool]:
    """Return s for float32 costs e (time, [z,] [y,] x), and whether a wfr pivot met the floor.

    Pivots are held at `floor` times κ or above. Without that, a curve of negative energy would
    have values of −∞ from there on. The best curve through a node scores s⁺ + s⁻ − e.
    """
    if steps.share.any():
        return _traverse_in_balls(costs, steps, backward, floor)
    values = np.empty_like(costs)
    frames, shape = len(costs), _padded(costs.shape[1:])
    rows = shape[0] * shape[1]
    plain, turned = _scratch(rows, shape[2]), _scratch(shape[2], rows)
    floored = grid_kernels.traverse(
        costs.reshape(frames, -1), values.reshape(frames, -1), *plain[:2], *turned[:2], (plain[2], turned[2]),
        np.empty((max(plain[2], turned[2]) // LANES, 2, max(shape) // TILE + 1), np.int64), np.array(shape),
        steps.kappa, steps.bend, steps.limit, steps.a, steps.g, backward, floor,
    )  # fmt: skip
    return values, floored


def _traverse_in_balls(
    costs: np.ndarray, steps: Steps, backward: bool, floor: float
) -> tuple[np.ndarray, bool]:
    values, floored = costs.reshape(len(costs), *_padded(costs.shape[1:])).copy(), False
    for step in range(len(costs) - 1)[:: -1 if backward else 1]:
        source, target = (step + 1, step) if backward else (step, step + 1)
        w, kappa = values[source].copy(), np.float32(steps.kappa[step])
        floored |= bool(kappa and w.min() < (floor - 1) * kappa)
        grid_kernels.carry(w.reshape(-1), kappa, np.float32(floor))
        best = w.copy()
        grid_kernels.ball_pass(w, best, steps.limit[step], steps.share[step], steps.a[step], steps.g[step])
        values[target] += best
    return values.reshape(costs.shape), floored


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
    count = grid_kernels.trace(
        forward, backward, forward.min(axis=1), backward.min(axis=1), shape,
        steps.kappa, steps.limit, steps.share, steps.a, steps.g, floor, seeds, paths,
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


def _scratch(rows: int, length: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Return two flat frames of zeros, in whole tiles and vectors, and the distance between their rows."""
    # Rows start on cache lines, an odd number of lines apart, so that a column spreads over the cache.
    pitch = -(-length // LANES) * LANES + LANES // 2
    size = -(-rows // TILE) * TILE * pitch
    room = np.zeros(2 * size + LANES, np.float32)
    room = room[-room.ctypes.data % 64 // 4 :]
    return room[:size], room[size : 2 * size], pitch


def _padded(shape: tuple[int, ...]) -> tuple[int, ...]:
    return (1,) * (3 - len(shape)) + tuple(shape)
