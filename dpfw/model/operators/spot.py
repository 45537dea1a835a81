"""A source that lights the few pixels around it."""

import math
from abc import abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from dpfw.core.curves import Curves
from dpfw.core.errors import InputError
from dpfw.core.jit import kernel
from dpfw.model.operators.base import Operator

_PIECES_PER_SIGMA = 64  # cubic pieces this short are within 1e-9 of a Gaussian's peak
_SIGMA_RANGE = (0.01, 1000.0)  # in pixels; it bounds the size of the table
_PATCH_BLOCK = 2**21  # pixels gathered at once
_BAND_NODES = 48  # filtered by one matrix product
_CURVATURE_NODES = 2**20  # per frame; more nodes give a tighter bound


class Spot(Operator):
    """A spot of fixed shape, integrated over each pixel. Positions are in pixels.

    The spot is a short sum of products of one profile per axis. Each profile is stored as a C¹
    cubic spline of bounded support, and that spline *is* the operator: values, derivatives and
    curvature bounds all come from it.

    Attributes:
        shape: one frame's, ([z,] [y,] x).
        sigma: (axis,) widths in the order x, y, z.
        half_widths: (3,) a source at x lights the pixels floor(x) + 1 − half to floor(x) + half.
            It is 0 for an axis that the movie lacks.
        table: (3, term, piece, power, tap). A pixel is cut into equal pieces. For a source a
            fraction s through one, tap k of a profile is Σ table[..., power, k] s^power.
    """

    _is_spot = True

    def __init__(self, shape: Sequence[int], sigma: Sequence[float] | np.ndarray | float) -> None:
        self.shape = tuple(int(size) for size in shape)
        dim, widths = len(self.shape), np.asarray(sigma, np.float64).ravel()
        if not 1 <= dim <= 3 or min(self.shape) < 1:
            raise InputError(f"a frame needs 1 to 3 axes, none of them empty, but has the shape {self.shape}")
        least, most = _SIGMA_RANGE
        if len(widths) not in (1, dim) or not ((widths >= least) & (widths <= most)).all():
            raise InputError(
                f"operator.sigma needs one width, or one per axis, from {least:g} to {most:g} pixels, "
                f"but is {widths.tolist()}"
            )
        self.sigma = np.broadcast_to(widths, dim).copy()
        self.bounds = [(-0.5, size - 0.5) for size in self.shape[::-1]]
        self.feature_size = float(max(self.sigma.min(), 0.5))
        self.half_widths = np.zeros(3, np.int64)
        self.half_widths[:dim] = [np.ceil(self._radius(a) * self.sigma[a] + 0.5) for a in range(dim)]
        self.table = self._tabulate()

    @abstractmethod
    def _radius(self, axis: int) -> float:
        """Return the distance beyond which the spot is dark, in units of σ."""

    @abstractmethod
    def _profile(self, axis: int, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each term's antiderivative and density at offsets in units of σ, both (term, offset)."""

    def _tabulate(self) -> np.ndarray:
        pieces = 8 * math.ceil(_PIECES_PER_SIGMA / 8 / self.sigma.min())
        splines = [self._spline(axis, pieces) for axis in range(len(self.shape))]
        table = np.zeros((3, len(splines[0]), pieces, 4, 2 * self.half_widths.max()))
        table[len(splines) :, :, :, 0, 0] = 1
        for axis, spline in enumerate(splines):
            table[axis, ..., : spline.shape[-1]] = spline
        return table

    def _spline(self, axis: int, pieces: int) -> np.ndarray:
        """Return one axis of the table, by Hermite interpolation."""
        half, sigma = self.half_widths[axis], self.sigma[axis]
        edges = np.arange(0.5 - half, half + 1) - np.linspace(0, 1, pieces + 1)[:, None]
        integral, density = self._profile(axis, edges.ravel() / sigma)
        value = np.diff(integral.reshape(-1, *edges.shape))
        slope = -np.diff(density.reshape(-1, *edges.shape)) / (sigma * pieces)
        for knots in (value, slope):  # join the darkness outside without a kink
            knots[:, -1, 0] = knots[:, 0, -1] = 0
        rise, before, after = np.diff(value, axis=1), slope[:, :-1], slope[:, 1:]
        powers = [value[:, :-1], before, 3 * rise - 2 * before - after, before + after - 2 * rise]
        return np.stack(powers, axis=2)

    def _taps(self, axis: int, coordinates: np.ndarray, order: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """Return the lit pixels (point, tap), and the profiles' derivative there (term, point, tap).

        The pixels may lie outside the image.
        """
        half, pieces = self.half_widths[axis], self.table.shape[2]
        base = np.floor(coordinates)
        place = (coordinates - base) * pieces
        piece = np.minimum(place.astype(np.int64), pieces - 1)
        fraction = (place - piece)[:, None]
        taps = np.zeros((self.table.shape[1], len(base), 2 * half))
        for power in range(3, order - 1, -1):
            taps = taps * fraction + math.perm(power, order) * self.table[axis][:, piece, power, : 2 * half]
        return base.astype(np.int64)[:, None] + np.arange(1 - half, half + 1), taps * pieces**order

    def _spread(self, axis: int, pixels: np.ndarray, taps: np.ndarray) -> np.ndarray:
        """Lay taps along a whole axis of the image: (term, point, pixel)."""
        size = self.shape[-1 - axis]
        rows = np.zeros((*taps.shape[:2], size + 2))
        rows[:, np.arange(len(pixels))[:, None], np.clip(pixels + 1, 0, size + 1)] = taps
        return rows[..., 1:-1]

    def _images(self, positions: np.ndarray, orders: Iterable[int]) -> np.ndarray:
        """Return (point, sample): φ, differentiated along each axis as often as `orders` says."""
        rows = [self._spread(a, *self._taps(a, positions[:, a], order)) for a, order in enumerate(orders)]
        names = "xyz"[: len(rows)]
        images = np.einsum(",".join(f"rp{name}" for name in names) + f"->p{names[::-1]}", *rows)
        return images.reshape(len(positions), math.prod(self.shape))

    def response(self, frame: int, positions: np.ndarray) -> np.ndarray:
        return self._images(positions, [0] * len(self.shape))

    def gradient(self, frame: int, positions: np.ndarray) -> np.ndarray:
        return np.stack([self._images(positions, row) for row in np.eye(len(self.shape), dtype=int)], axis=1)

    def _forward(self, curves: Curves) -> np.ndarray:
        padding = 3 - len(self.shape)
        movie = np.zeros((curves.frames, *(1,) * padding, *self.shape))
        if len(curves):
            positions = np.zeros((len(curves.masses), 3))
            positions[:, : curves.dim] = curves.positions
            masses = np.array(curves.masses, np.float64)
            _render(movie, self.table, self.half_widths, curves.frame_of_point, positions, masses)
        return movie.reshape(curves.frames, *self.shape)

    def _adjoint(self, dual: np.ndarray, positions: np.ndarray, order: int) -> tuple[np.ndarray, ...]:
        frames, points, dim = positions.shape
        movie, flat = dual.reshape(frames, *self.shape), positions.reshape(-1, dim)
        frame = np.repeat(np.arange(frames), points)
        moments = np.empty((len(flat), *(order + 1,) * dim))
        block = max(1, _PATCH_BLOCK // int(np.prod(2 * self.half_widths[:dim])))
        for start in range(0, len(flat), block):
            part = slice(start, start + block)
            moments[part] = self._moments(movie, frame[part], flat[part], order)
        unit = np.eye(dim, dtype=int)
        wanted = (np.zeros(dim, int), unit, unit[:, :, None] + unit[:, None, :])[: order + 1]
        return tuple(
            np.ascontiguousarray(moments[:, *index]).reshape(frames, points, *index.shape[1:])
            for index in wanted
        )

    def _moments(self, movie: np.ndarray, frame: np.ndarray, positions: np.ndarray, order: int) -> np.ndarray:
        """Return η's mixed derivatives, indexed (point, order in x[, order in y[, order in z]])."""
        dim = len(self.shape)
        index, factors = [], []
        for axis, size in enumerate(self.shape[::-1]):
            jets = [self._taps(axis, positions[:, axis], degree) for degree in range(order + 1)]
            pixels = jets[0][0]
            inside = np.clip(pixels, 0, size - 1)
            factors.append(np.stack([taps * (pixels == inside) for _, taps in jets], axis=-1))
            index.append(inside.reshape(len(frame), *(1,) * (dim - 1 - axis), -1, *(1,) * axis))
        moments = movie[frame.reshape(-1, *(1,) * dim), *index[::-1]][None]
        for axis, factor in enumerate(factors):
            moments = np.moveaxis(moments, 1 + dim - axis, -1)
            product = moments.reshape(*moments.shape[:2], -1, moments.shape[-1]) @ factor
            moments = product.reshape(len(product), *moments.shape[1:-1], order + 1)
        return moments.sum(axis=0)

    def _filter(self, image: np.ndarray, rows: Sequence[np.ndarray]) -> np.ndarray:
        """Apply one (term, node, pixel) matrix per axis x, y, z to a frame, and sum the terms."""
        bands = [_bands(row) for row in rows]
        frame = image.reshape(self.shape).astype(np.float64, copy=False)
        total = np.zeros([row.shape[1] for row in rows[::-1]])
        for term in range(self.table.shape[1]):
            part = frame
            for row, blocks in zip(rows, bands, strict=True):
                lines = part.reshape(-1, part.shape[-1]).T
                filtered = np.empty((row.shape[1], lines.shape[1]))
                for nodes, pixels in blocks:
                    np.matmul(row[term, nodes, pixels], lines[pixels], out=filtered[nodes])
                part = filtered.reshape(-1, *part.shape[:-1])
            total += part
        return total

    def adjoint_on_grid(self, frame: int, dual: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        return self._filter(dual, self._grid_rows(axes))

    def _adjoint_on_grids(self, dual: np.ndarray, axes: Sequence[np.ndarray], first: int = 0) -> np.ndarray:
        rows = self._grid_rows(axes)
        return np.array([self._filter(image, rows) for image in dual], np.float32)

    def _grid_rows(self, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [
            self._spread(a, *self._taps(a, np.asarray(nodes, np.float64))) for a, nodes in enumerate(axes)
        ]

    def curvature(self, frame: int, dual: np.ndarray) -> np.ndarray:
        """Bound each second derivative by its value at the centres of small cells, plus its drift in one.

        If each profile is at most S at a centre and drifts by at most D within the cell, a product
        of profiles drifts by at most Π(S + D) − ΠS.
        """
        dim = len(self.shape)
        bounds = np.empty(dim)
        for axis in range(dim):
            parts = [self._envelopes[a][a == axis] for a in range(dim)]
            centres, sizes, widened = zip(*parts, strict=True)
            drift = self._filter(np.abs(dual), widened) - self._filter(np.abs(dual), sizes)
            bounds[axis] = np.abs(self._filter(dual, centres)).max() + drift.max()
        return bounds * (1 + 1e-9)  # room for rounding

    @cached_property
    def _envelopes(self) -> list[list[tuple[np.ndarray, np.ndarray, np.ndarray]]]:
        """For each axis, `_envelope` of the profile and of its second derivative."""
        dim = len(self.shape)
        cells = next((n for n in (8, 4, 2) if math.prod(self.shape) * n**dim <= _CURVATURE_NODES), 1)
        return [[self._envelope(axis, order, cells) for order in (0, 2)] for axis in range(dim)]

    def _envelope(self, axis: int, order: int, cells: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return matrices for `_filter`: a derivative at the cells' centres, then S and S + D by pixel."""
        size, half, pieces = self.shape[-1 - axis], self.half_widths[axis], self.table.shape[2]
        powers = [math.perm(p, order) * self.table[axis, :, :, p, : 2 * half] for p in range(order, 4)]
        by_cell = np.reshape(powers, (len(powers), -1, cells, pieces // cells, 2 * half)) * pieces**order
        centre = by_cell[0, :, :, pieces // cells // 2]
        drift = np.abs(by_cell[0] - centre[:, :, None]) + np.abs(by_cell[1:]).sum(axis=0)
        largest = np.abs(centre).max(axis=1, keepdims=True)
        widened = largest + drift.max(axis=(1, 2))[:, None]
        # Cells are counted from the pixel centre −1, and just enough are kept to cover the domain.
        cell = np.arange(cells // 2, (size + 1) * cells - cells // 2)
        pixels = np.arange(-1, size)[:, None] + np.arange(1 - half, half + 1)
        return (
            self._spread(axis, pixels[cell // cells], centre[:, cell % cells]),
            self._spread(axis, pixels, np.repeat(largest, size + 1, axis=1)),
            self._spread(axis, pixels, np.repeat(widened, size + 1, axis=1)),
        )


def _bands(row: np.ndarray) -> list[tuple[slice, slice]]:
    """Cut a (term, node, pixel) matrix into blocks of nodes, each with the pixels that it touches."""
    blocks = []
    for start in range(0, row.shape[1], _BAND_NODES):
        nodes = slice(start, start + _BAND_NODES)
        lit = np.flatnonzero(row[:, nodes].any(axis=(0, 1)))
        blocks.append((nodes, slice(lit[0], lit[-1] + 1) if len(lit) else slice(0)))
    return blocks


@kernel
def _render(
    movie: np.ndarray,
    table: np.ndarray,
    half_widths: np.ndarray,
    frames: np.ndarray,
    positions: np.ndarray,
    masses: np.ndarray,
) -> None:
    """Add a spot for each point to a movie (time, z, y, x)."""
    pieces = table.shape[2]
    taps = np.empty((3, table.shape[4]))
    start, count = np.empty(3, np.int64), np.empty(3, np.int64)
    for point in range(len(masses)):
        for term in range(table.shape[1]):
            for axis in range(3):
                base = math.floor(positions[point, axis])
                place = (positions[point, axis] - base) * pieces
                piece = max(0, min(int(place), pieces - 1))
                s = place - piece
                corner = base + 1 - max(half_widths[axis], 1)
                start[axis] = max(corner, 0)
                count[axis] = min(base + half_widths[axis] + 1, movie.shape[3 - axis]) - start[axis]
                c = table[axis, term, piece]
                for k in range(count[axis]):
                    tap = k + start[axis] - corner
                    taps[axis, k] = c[0, tap] + s * (c[1, tap] + s * (c[2, tap] + s * c[3, tap]))
            for z in range(count[2]):
                for y in range(count[1]):
                    row = movie[frames[point], start[2] + z, start[1] + y, start[0] :]
                    weight = masses[point] * taps[2, z] * taps[1, y]
                    for x in range(count[0]):
                        row[x] += weight * taps[0, x]
