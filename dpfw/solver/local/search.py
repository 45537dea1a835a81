"""Traverse the movie tile by tile, for candidates for new curves."""

import itertools
import math
import threading
from dataclasses import dataclass

import numpy as np

from dpfw.core.curves import Curves
from dpfw.core.lanes import SPOT_LANES
from dpfw.core.threads import parallel_map
from dpfw.solver.control import Run
from dpfw.solver.local import descent
from dpfw.solver.local.scene import Scene, as_tuple, lit_half_widths, spot_peak, triple
from dpfw.solver.local.traversal import WALL, Axis, Moves, fill_costs, find_seeds, trace, traverse

_TILE = (4096, 128, 40)  # nodes along each axis of a tile, by the number of axes
_TILE_FRAMES = 128
_HALO_FRAMES = 8
_GLARING = -1.0  # a seed with a lower score is traced even where nothing has changed
_NODES_PER_TRACE = 2**29  # looked at in one call, at most
_SIGMA_IN_NODES = 1.1  # on the coarsest grid a spot is at least this wide


@dataclass(frozen=True)
class Mesh:
    """How thorough a search is.

    Attributes:
        refinement: nodes per step of the coarsest grid, along each axis.
        shifted: whether the grid is shifted at random, or else on pixel centres.
        depth: how far under zero the floor lies, in units of a weak source's own values.
        credit: the same for constant masses, in units of the rent of one frame.
        leap: the longest move along an axis, in units of δ.
        margin: paths are traced from scores below this. Above zero, it allows for the grid's error.
        cutoff: the spot is cut where it falls to this share of its peak.
        dearest: the highest cost of a seed's own node. Noise beside a bright source has a fine score, from
            the frames before and after.
    """

    refinement: int
    shifted: bool
    depth: float
    credit: float
    leap: float
    margin: float
    cutoff: float
    dearest: float = math.inf


@dataclass(frozen=True)
class _Span:
    """A tile along one axis: the indices that it answers for, and those with its halo."""

    core: range
    traversed: range


def _spans(count: int, length: int, halo: int) -> list[_Span]:
    edges = np.linspace(0, count, math.ceil(count / length) + 1).astype(int)
    return [
        _Span(range(low, high), range(max(low - halo, 0), min(high + halo, count)))
        for low, high in itertools.pairwise(edges)
    ]


class Search:
    """One grid over the movie. Curves of constant mass span the movie, so they get a single tile."""

    def __init__(self, scene: Scene, mesh: Mesh, run: Run, spare: threading.local) -> None:
        """`spare` keeps each thread's volumes from one search to the next."""
        self.scene, self.mesh, self.check, self.spare = scene, mesh, run.check, spare
        sigma = scene.spot.sigma
        self.spacing = triple(np.maximum(sigma // _SIGMA_IN_NODES, 1) / mesh.refinement, 1)
        self.nodes = [self._coordinates(axis, run.rng) for axis in range(3)]
        self.dual = scene.canvas.dual.astype(np.float32, copy=False)
        self.half = lit_half_widths(scene.spot, mesh.cutoff)
        self.axes = [self._axis(axis) for axis in range(3)]
        self.radius = self._radius()

    def _coordinates(self, axis: int, rng: np.random.Generator) -> np.ndarray:
        if axis >= self.scene.problem.dim:
            return np.zeros(1)
        spacing, size = self.spacing[axis], self.scene.size[axis]
        first = rng.uniform(0, min(spacing, size)) - 0.5 if self.mesh.shifted else (size - 1) % spacing // 2
        return np.arange(first, size - 0.5, spacing)

    def _axis(self, axis: int) -> Axis:
        spot, nodes = self.scene.spot, self.nodes[axis]
        count = max(2 * int(self.half[axis]), 1)
        taps = np.zeros((spot.table.shape[1], len(nodes), count + SPOT_LANES), np.float32)
        if axis >= self.scene.problem.dim:
            taps[..., 0] = 1
            return Axis(np.zeros(1, np.int64), taps, count)
        pixels, profiles = spot._taps(axis, nodes)
        cut = spot.half_widths[axis] - self.half[axis]
        if not (nodes % 1).any():  # on a pixel's centre the last tap has no twin on the other side
            count -= 1
        taps[..., :count] = profiles[..., cut : cut + count] / (self.scene.norm if axis == 0 else 1)
        return Axis(pixels[:, cut].copy(), taps, count)

    def _radius(self) -> np.ndarray:
        """Return (step, 3) the longest move in nodes."""
        rules = self.scene.rules
        steps = rules.steps[1:-1]
        # A longer move would cost more than a few frames of the brightest source pay.
        longest = np.sqrt(2 * self.mesh.leap / steps[:, descent.SPRING])
        furthest = self.mesh.leap / (2 * rules.turn) if rules.turn else np.inf
        if furthest > longest.min():
            peak = spot_peak(self.scene.spot) / self.scene.norm
            longest *= math.sqrt(1 + float(max(self.dual.max(), -self.dual.min())) / peak)
        longest = np.minimum(longest, furthest)
        radius = np.maximum(longest[:, None] // self.spacing, 1)
        if rules.limited:  # a limit of under one node per step allows a move every few steps
            travelled = np.cumsum(np.concatenate([[0], steps[:, descent.REACH]]))
            radius = np.minimum(radius, np.diff(travelled[:, None] * (1 + 1e-9) // self.spacing, axis=0))
        return np.minimum(radius, [len(nodes) - 1 for nodes in self.nodes]).astype(np.int64)

    def candidates(self, stirred: np.ndarray) -> Curves:
        """Return paths through the cells marked in `stirred`, best first, with rough masses."""
        problem, lengths = self.scene.problem, (2**62, 2**62)
        halos = self.radius.max(axis=0) + 2
        if self.scene.rules.turn:
            lengths = (_TILE_FRAMES, max(_TILE[problem.dim - 1], 8 * int(halos.max())))
        spans = [_spans(problem.frames, lengths[0], _HALO_FRAMES)]
        spans += [_spans(len(nodes), lengths[1], halo) for nodes, halo in zip(self.nodes, halos, strict=True)]

        def search(task: tuple) -> tuple[Curves, np.ndarray]:
            return self._search_tile(task[0], task[1], task[2:], stirred)

        found = parallel_map(search, itertools.product(problem.signs, *spans))
        paths = Curves.concatenate([curves for curves, _ in found])
        return paths.select(np.argsort(np.concatenate([scores for _, scores in found]), kind="stable"))

    def _frames_to_traverse(self, time: _Span, space: tuple[_Span, ...], stirred: np.ndarray) -> range:
        cells = [
            ((nodes[[span.core[0], span.core[-1]]] + 0.5) / cell).astype(int)
            for nodes, span, cell in zip(self.nodes, space, self.scene.cell, strict=True)
        ]
        region = stirred[
            time.core.start : time.core.stop, *(slice(max(a - 1, 0), b + 2) for a, b in cells[::-1])
        ]
        busy = time.core.start + np.flatnonzero(region.any(axis=(1, 2, 3)))
        if len(busy) == 0:
            return range(0)
        halo = _HALO_FRAMES if self.scene.rules.turn else len(stirred)
        return range(max(busy[0] - halo, 0), min(busy[-1] + halo + 1, len(stirred)))

    def _moves(self, frames: range, shape: list[int]) -> tuple[Moves, int]:
        """Return a tile's moves, and the length of its flat frames."""
        rules, dim = self.scene.rules, self.scene.problem.dim
        steps = rules.steps[frames.start + 1 : frames.stop]
        radius = self.radius[frames.start : frames.stop - 1]
        still = int(radius.max())
        apart = np.abs(np.arange(-still, still + 1 + SPOT_LANES))
        distance = self.spacing[:, None] * apart
        if rules.turn:
            kappa = steps[:, descent.KAPPA]
            keep = np.tile(np.cos(np.minimum(distance * rules.turn, np.pi / 2)) ** 2, (len(steps), 1, 1))
            toll, softness = kappa[:, None, None] * (1 - keep), 1 / kappa
            # A source that just pays its rent has values of about √κ, and pivots must stay positive.
            floor = -np.minimum(
                self.mesh.depth * np.sqrt(kappa), self.mesh.depth / (1 + self.mesh.depth) * kappa
            )
        else:
            toll = steps[:, descent.SPRING, None, None] * distance**2 / 2
            keep, softness = np.ones_like(toll), np.zeros(len(steps))
            floor = np.full(len(steps), -min(self.mesh.credit, WALL))
        toll = np.where(apart <= radius[..., None], toll, WALL)
        walls = [int(radius[:, axis].max()) + 1 if axis < dim - 1 else 0 for axis in range(3)]
        extent = np.cumprod([1, *np.add(shape, walls)])
        nodes = int(extent[3] + 3 * SPOT_LANES) // (2 * SPOT_LANES) * 2 * SPOT_LANES
        stride = as_tuple([extent[axis] if axis < dim else nodes for axis in range(3)])
        tolls, keeps, softnesses, floors = (part.astype(np.float32) for part in (toll, keep, softness, floor))
        return Moves(tolls, keeps, still, radius, softnesses, floors, as_tuple(shape), stride), nodes

    def _volumes(self, frames: int, nodes: int) -> np.ndarray:
        """Return (3, time, node) to work in. Fresh memory would cost as much as the traversal."""
        if len(getattr(self.spare, "memory", ())) < 3 * frames * nodes:
            self.spare.memory = np.empty(4 * frames * nodes, np.float32)
        return self.spare.memory[: 3 * frames * nodes].reshape(3, frames, nodes)

    def _traverse_tile(
        self, sign: float, frames: range, space: tuple[_Span, ...]
    ) -> tuple[Moves, np.ndarray]:
        """Return the tile's moves and its volumes: the scores, s⁺ and s⁻."""
        steps = self.scene.rules.steps
        moves, nodes = self._moves(frames, [len(span.traversed) for span in space])
        volumes = self._volumes(len(frames), nodes)
        x, y, z = (
            Axis(
                axis.start[span.traversed],
                np.float32(factor) * axis.taps.take(span.traversed, axis=1),
                axis.lit,
            )
            for axis, span, factor in zip(self.axes, space, (sign, 1, 1), strict=True)
        )
        window = slice(frames.start, frames.stop)
        line = np.zeros(x.start[-1] - x.start[0] + x.lit + 3 * SPOT_LANES, np.float32)
        rent, on_pixels = steps[window, descent.RENT].copy(), bool(self.spacing[0] == 1)
        self.check()
        fill_costs(
            self.dual[window],
            self.scene.canvas.size,
            x,
            y,
            z,
            on_pixels,
            rent,
            moves.stride,
            line,
            volumes[0],
        )
        guard = int((moves.radius * moves.stride).max())
        carried = np.full((2, nodes + 2 * guard), WALL, np.float32)
        self.check()
        traverse(moves, volumes[0], volumes[1], carried, steps[frames.start, descent.KAPPA], volumes[1, :0])
        self.check()
        traverse(moves, volumes[0], volumes[2], carried, steps[frames.stop, descent.KAPPA], volumes[1])
        return moves, volumes

    def _search_tile(
        self, sign: float, time: _Span, space: tuple[_Span, ...], stirred: np.ndarray
    ) -> tuple[Curves, np.ndarray]:
        """Return the tile's paths and the scores of their seeds."""
        problem, frames = self.scene.problem, self._frames_to_traverse(time, space, stirred)
        if not frames:
            return Curves.empty(problem.frames, problem.dim), np.zeros(0, np.float32)
        moves, volumes = self._traverse_tile(sign, frames, space)

        def locate(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            """Return the frames and positions of flat indices, and which are in the tile's core."""
            frame, node = np.divmod(points, volumes.shape[2])
            frame += frames.start
            owned = (frame >= time.core.start) & (frame < time.core.stop)
            positions = np.empty((len(points), problem.dim))
            for axis in reversed(range(problem.dim)):
                index, node = np.divmod(node, moves.stride[axis])
                index += space[axis].traversed.start
                owned &= (index >= space[axis].core.start) & (index < space[axis].core.stop)
                positions[:, axis] = self.nodes[axis].take(index, mode="clip")
            return frame, positions, owned

        seeds = np.empty(volumes[0].size // 2, np.int64)
        seeds = seeds[: find_seeds(volumes[0], moves.stride, self.mesh.margin, seeds)]
        scores, ahead, behind = volumes.reshape(3, -1)[:, seeds]
        seeds, scores = (each[ahead + behind - scores < self.mesh.dearest] for each in (seeds, scores))
        frame, positions, owned = locate(seeds)
        # A source on the shoulder of another had no seed until that one was taken, some way off.
        wanted = owned & (stirred.ravel()[self.scene.cells(frame, positions)] | (scores < _GLARING))
        seeds, scores = seeds[wanted], scores[wanted]
        order = np.argsort(scores, kind="stable")
        lengths, points = self._trace(moves, volumes, seeds[order])
        offsets = np.concatenate([[0], np.cumsum(lengths[lengths > 0])])
        frame, positions, _ = locate(points)
        paths = Curves(problem.frames, frame[offsets[:-1]], offsets, positions, np.full(len(frame), sign))
        return paths, scores[order][lengths > 0]

    def _trace(self, moves: Moves, volumes: np.ndarray, seeds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each seed's number of frames, which may be 0, and the paths end to end as flat indices."""
        mesh, frames = self.mesh, volumes.shape[1]
        lengths, points = np.zeros(len(seeds), np.int64), np.empty(volumes[0].size // 16 + frames, np.int64)
        work = np.empty(frames, np.int64), np.empty(SPOT_LANES, np.float32)
        batch = 1 + _NODES_PER_TRACE // (frames * int(np.prod(2 * moves.radius.max(axis=0) + 1)))
        used = 0
        for start in range(0, len(seeds), batch):
            self.check()
            part = slice(start, start + batch)
            trace(
                moves, volumes, seeds[part], mesh.margin, mesh.refinement, *work, lengths[part], points[used:]
            )
            used += lengths[part].sum()
        return lengths, points[:used]
