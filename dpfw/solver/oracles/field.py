"""η on a grid that is too fine to hold.

It is computed a slab at a time, and each cell of a coarser graph keeps only its lowest node. So no peak falls
between the graph's nodes, and memory is that of the graph.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise, product

import numpy as np

from dpfw.core.jit import bare_kernel
from dpfw.core.lanes import SPOT_LANES, if_less, lesser, load_spot, spot_zeros, store, times
from dpfw.core.stopping import Check
from dpfw.core.threads import parallel_map
from dpfw.model.operators.base import Operator

MOST_NODES, MOST_SLOW_NODES = 2**34, 2**27
"""Over all frames: minutes for one search. The second holds where η is computed node by node."""

_MOST_ALONG_AXIS = 2**16  # cells; a traversal's scratch grows with the square of this
_SLAB = 2**20  # nodes
_THREADED = 2**22  # nodes, below which threads cost more than they save


def size_for(operator: Operator, frames: int, nodes: float) -> float:
    """Return the spacing of a grid with so many nodes over all frames."""
    lower, upper = operator._box
    return float((np.prod(upper - lower) * frames / nodes) ** (1 / len(lower)))


def finest_size(operator: Operator, frames: int) -> float:
    """Return the least spacing that the limit on nodes allows."""
    return size_for(operator, frames, MOST_NODES if operator._has_fast_grids else MOST_SLOW_NODES)


@dataclass(frozen=True)
class Grid:
    """Evenly spaced nodes, gathered in cells. Each attribute has one entry for each of x[, y[, z]].

    Attributes:
        axes: the nodes' coordinates.
        pool: the nodes in a cell.
    """

    axes: list[np.ndarray]
    pool: np.ndarray

    @classmethod
    def over(cls, operator: Operator, counts: np.ndarray, most_cells: float, offsets: np.ndarray) -> "Grid":
        """Cover the domain with at least `counts` nodes, which are `offsets` of a step from its corner."""
        pool = np.ceil(counts / _MOST_ALONG_AXIS)
        while (cells := np.ceil(counts / pool)).prod() > most_cells and cells.max() > 4:
            pool[np.argmin(np.where(cells > 4, pool, np.inf))] *= 1.1
            pool = np.ceil(pool)
        axes = [
            lower + (upper - lower) * (np.arange(count) + offset) / count
            for lower, upper, count, offset in zip(*operator._box, cells * pool, offsets, strict=True)
        ]
        return cls(axes, pool.astype(np.int64))

    @property
    def shape(self) -> tuple[int, ...]:
        """The cells along ([z,] [y,] x)."""
        return tuple(len(axis) // int(pool) for axis, pool in zip(self.axes, self.pool, strict=True))[::-1]

    @property
    def spacing(self) -> np.ndarray:
        """(axis,) of the cells."""
        return self.pool * [axis[1] - axis[0] for axis in self.axes]

    @property
    def pooled(self) -> bool:
        return bool(self.pool.max() > 1)


@dataclass(frozen=True)
class Field:
    """`values` (layer, [z,] [y,] x) is each cell's lowest, and `where` that node's flat index in its cell."""

    grid: Grid
    values: np.ndarray
    where: np.ndarray | None = None

    def places(self, cells: np.ndarray) -> np.ndarray:
        """Return the positions (path, layer, axis) of paths through flat cells (path, layer)."""
        index = np.stack(np.unravel_index(cells, self.grid.shape)[::-1]) * self.grid.pool[:, None, None]
        if self.where is not None:
            inside = self.where.reshape(len(self.where), -1)[np.arange(cells.shape[1]), cells]
            index += np.stack(np.unravel_index(inside, tuple(self.grid.pool[::-1]))[::-1])
        return np.stack([axis[along] for axis, along in zip(self.grid.axes, index, strict=True)], axis=-1)


def lowest_fields(
    operator: Operator,
    dual: np.ndarray,
    grid: Grid,
    layerings: Sequence[np.ndarray],
    signs: Sequence[float],
    check: Check,
) -> list[list[Field]]:
    """Return for each layering and sign the field of sign × η, summed over the frames of each layer.

    A layering is the first frame of each layer.
    """
    frames, nodes = len(dual), int(np.prod([len(axis) for axis in grid.axes]))
    if not grid.pooled and nodes * frames <= _THREADED:
        eta = operator._adjoint_on_grids(dual, grid.axes)
        sums = [eta if len(starts) == frames else np.add.reduceat(eta, starts) for starts in layerings]
        return [[Field(grid, each * np.float32(sign)) for sign in signs] for each in sums]
    shapes = [(len(starts), *grid.shape) for starts in layerings]
    fields = [
        [Field(grid, np.empty(shape, np.float32), np.empty(shape, np.int32)) for _ in signs]
        for shape in shapes
    ]
    rows = max(_SLAB * grid.shape[0] // nodes, 1)
    batch = 2 * max(_SLAB // nodes, 1)

    def fill(task: tuple[int, tuple[int, int]]) -> None:
        cells, (first, stop) = slice(task[0], task[0] + rows), task[1]
        axes = [*grid.axes[:-1], grid.axes[-1][cells.start * grid.pool[-1] : cells.stop * grid.pool[-1]]]
        totals: list[np.ndarray] = [np.zeros(0, np.float32)] * len(layerings)
        for start in range(first, stop, batch):
            check()
            slabs = operator._adjoint_on_grids(dual[start : min(start + batch, stop)], axes, start)
            for (frame, slab), (index, starts) in product(enumerate(slabs, start), enumerate(layerings)):
                layer = int(np.searchsorted(starts, frame, side="right")) - 1
                totals[index] = slab if frame == starts[layer] else totals[index] + slab
                if frame + 1 == (starts[layer + 1] if layer + 1 < len(starts) else frames):
                    for sign, field in zip(signs, fields[index], strict=True):
                        _keep_lowest(totals[index], sign, field, layer, cells)

    # Work is shared out where all layerings begin a layer.
    shared = reduce(np.intersect1d, layerings)
    cuts = np.unique([*shared[np.unique(shared // (2 * batch), return_index=True)[1]], frames]).tolist()
    parallel_map(fill, product(range(0, grid.shape[0], rows), pairwise(cuts)))
    return fields


def _keep_lowest(slab: np.ndarray, sign: float, field: Field, layer: int, cells: slice) -> None:
    assert field.where is not None
    slab, values, where = (
        each.reshape((1,) * (3 - each.ndim) + each.shape)
        for each in (slab, field.values[layer, cells], field.where[layer, cells])
    )
    pool = np.append(field.grid.pool, [1, 1])[:3]
    if slab.shape[2] < SPOT_LANES:
        slab = np.pad(slab, ((0, 0), (0, 0), (0, SPOT_LANES)))
    line = np.empty((2, slab.shape[2]), np.float32)
    _pool(np.ascontiguousarray(slab), np.float32(sign), pool, line[0], line[1], values, where)


@bare_kernel
def _pool(
    slab: np.ndarray,
    sign: np.float32,
    pool: np.ndarray,
    least: np.ndarray,
    origin: np.ndarray,
    values: np.ndarray,
    where: np.ndarray,
) -> None:
    """Pool (z, y, x): first the rows of a cell into `least`, which runs on vectors, and then along x."""
    (height, width), (across, down, deep) = slab.shape[1:], (pool[0], pool[1], pool[2])
    for z in range(values.shape[0]):
        for y in range(values.shape[1]):
            corner = (z * deep * height + y * down) * width
            for start in range(0, width, SPOT_LANES):
                x = min(start, width - SPOT_LANES)
                lowest, mark = times(load_spot(slab, corner + x), sign), spot_zeros(slab)
                for plane in range(deep):
                    for row in range(down):
                        value = times(load_spot(slab, corner + (plane * height + row) * width + x), sign)
                        mark = if_less(value, lowest, (plane * down + row) * across, mark)
                        lowest = lesser(value, lowest)
                store(least, x, lowest)
                store(origin, x, mark)
            line, nodes, step = values[z, y], where[z, y], np.uint64(across)
            for offset in range(step):
                for cell in range(np.uint64(len(line))):
                    found, node = least[cell * step + offset], np.int32(origin[cell * step + offset])
                    before, earlier = line[cell], nodes[cell]
                    better = (offset == 0) | (found < before)
                    line[cell], nodes[cell] = (
                        found if better else before,
                        node + np.int32(offset) if better else earlier,
                    )
