"""Lines of response, as positron emission tomography lists them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dpfw.core.curves import Curves
from dpfw.core.jit import bare_kernel, inner_kernel
from dpfw.model.operators.base import Operator

_NOTHING = 80.0  # a squared distance, in widths, at which φ is below rounding
_FAINT = 10.0  # and one at which a search can do without it


@dataclass(frozen=True)
class Framed:
    """Lines in frames of equal duration. Each frame's are padded to the same number.

    Attributes:
        time: (time,) the frames' middles.
        rays: (time, sample, 2, 4) two perpendicular planes through each line, as a unit normal n and
            −n · x. All are 0 in the padding.
        lags: (time, sample) each line's time from its frame's middle, in frames.
        counts: (time,) the lines in each frame.
        box: (axis, 2) the least and greatest coordinates of their ends.
    """

    time: np.ndarray
    rays: np.ndarray
    lags: np.ndarray
    counts: np.ndarray
    box: np.ndarray

    @classmethod
    def of(cls, lines: np.ndarray, frames: int) -> "Framed":
        """Cut the time of lines (line, 7: t and both ends), which are in its order, into so many frames."""
        start, duration = lines[0, 0], (lines[-1, 0] - lines[0, 0]) / frames
        clock = (lines[:, 0] - start) / duration
        frame = np.minimum(clock.astype(np.int64), frames - 1)
        counts = np.bincount(frame, minlength=frames)
        place = frame, np.arange(len(lines)) - (np.cumsum(counts) - counts)[frame]
        rays, lags = np.zeros((frames, counts.max(), 2, 4)), np.zeros((frames, counts.max()))
        rays[place], lags[place] = planes(lines), clock - frame - 0.5
        ends = lines[:, 1:].reshape(-1, 3)
        box = np.column_stack([ends.min(axis=0), ends.max(axis=0)])
        # The lines of a single ring lie in one plane.
        box += np.maximum(0.02 * np.ptp(box, axis=1).max() - np.ptp(box, axis=1), 0)[:, None] * [-1, 1]
        return cls(start + duration * (np.arange(frames) + 0.5), rays, lags, counts, box)

    @property
    def present(self) -> np.ndarray:
        return np.arange(self.rays.shape[1]) < self.counts[:, None]


def directions(lines: np.ndarray) -> np.ndarray:
    """Return (line, 3) unit vectors."""
    along = lines[:, 4:] - lines[:, 1:4]
    return along / np.linalg.norm(along, axis=1, keepdims=True)


def planes(lines: np.ndarray) -> np.ndarray:
    """Return (line, 2, 4), as `Framed.rays`."""
    along = directions(lines)
    first = np.cross(along, np.eye(3)[np.abs(along).argmin(axis=1)])
    first /= np.linalg.norm(first, axis=1, keepdims=True)
    normals = np.stack([first, np.cross(along, first)], axis=1)
    return np.concatenate([normals, -normals @ lines[:, 1:4, None]], axis=2)


class Lines(Operator):
    """φ_jk(x) = exp(−d² / 2σ²), with d the distance from x to line k of frame j.

    Each frame has one more sample before its lines, whose φ is 1: it measures the total mass.
    """

    def __init__(self, framed: Framed, sigma: float) -> None:
        self._rays = np.pad(framed.rays / sigma, ((0, 0), (1, 0), (0, 0), (0, 0)))
        self.bounds, self.feature_size = framed.box.tolist(), sigma

    def _evaluate(self, positions: np.ndarray, first: int, parts: int) -> np.ndarray:
        jets = np.zeros((*positions.shape[:2], parts, self._rays.shape[1]))
        _jets(self._rays[first : first + len(positions)], np.array(positions, np.float64, order="C"), jets)
        return jets

    def response(self, frame: int, positions: np.ndarray) -> np.ndarray:
        return self._evaluate(positions[None], frame, 1)[0, :, 0]

    def gradient(self, frame: int, positions: np.ndarray) -> np.ndarray:
        return self._evaluate(positions[None], frame, 4)[0, :, 1:]

    def curvature(self, frame: int, dual: np.ndarray) -> np.ndarray:
        return np.abs(dual) @ np.square(self._rays[frame, :, :, :3]).sum(axis=1)

    def adjoint_on_grid(self, frame: int, dual: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        return self._drawn(frame, dual, axes, _NOTHING)

    def _adjoint_on_grids(self, dual: np.ndarray, axes: Sequence[np.ndarray], first: int = 0) -> np.ndarray:
        return np.array(
            [self._drawn(frame, each, axes, _FAINT) for frame, each in enumerate(dual, first)], np.float32
        )

    def _drawn(self, frame: int, dual: np.ndarray, axes: Sequence[np.ndarray], furthest: float) -> np.ndarray:
        rays, sizes = self._rays[frame], np.array([len(axis) for axis in axes])
        lines = rays[:, 0].any(axis=1)
        eta = np.full(sizes[::-1], dual[~lines].sum(), np.float64)
        nodes = np.array([np.pad(np.asarray(axis, float), (0, sizes.max() - len(axis))) for axis in axes])
        _draw(rays[lines], dual[lines].astype(np.float64), nodes, sizes, furthest, eta.reshape(-1))
        return eta

    def _forward(self, curves: Curves) -> np.ndarray:
        responses = self._responses(curves.held_positions().swapaxes(0, 1))
        return (curves.dense_masses().T[:, None] @ responses)[:, 0]

    def _responses(self, positions: np.ndarray, first: int = 0) -> np.ndarray:
        return self._evaluate(positions, first, 1)[:, :, 0]

    def _jets(self, positions: np.ndarray, first: int = 0) -> np.ndarray:
        return self._evaluate(positions, first, 4)

    def _adjoint(self, dual: np.ndarray, positions: np.ndarray, order: int) -> tuple[np.ndarray, ...]:
        parts = np.zeros(positions.shape[:2]), np.zeros(positions.shape), np.zeros((*positions.shape, 3))
        _adjoint(self._rays, np.array(positions, np.float64, order="C"), np.array(dual, np.float64), *parts)
        return parts[: order + 1]


@inner_kernel
def across(ray: np.ndarray, x: float, y: float, z: float) -> tuple[float, float]:
    """Return a point's distances from a line's two planes."""
    return (
        ray[0, 0] * x + ray[0, 1] * y + ray[0, 2] * z + ray[0, 3],
        ray[1, 0] * x + ray[1, 1] * y + ray[1, 2] * z + ray[1, 3],
    )


@bare_kernel
def _jets(rays: np.ndarray, positions: np.ndarray, out: np.ndarray) -> None:
    for frame in range(len(positions)):
        for point in range(positions.shape[1]):
            x = positions[frame, point]
            for k in range(rays.shape[1]):
                ray = rays[frame, k]
                u, v = across(ray, x[0], x[1], x[2])
                if u * u + v * v < _NOTHING:
                    out[frame, point, 0, k] = bell = math.exp(-(u * u + v * v) / 2)
                    for axis in range(out.shape[2] - 1):
                        out[frame, point, 1 + axis, k] = -bell * (u * ray[0, axis] + v * ray[1, axis])


@bare_kernel
def _adjoint(
    rays: np.ndarray,
    positions: np.ndarray,
    dual: np.ndarray,
    value: np.ndarray,
    slope: np.ndarray,
    bend: np.ndarray,
) -> None:
    for frame in range(len(positions)):
        for point in range(positions.shape[1]):
            x = positions[frame, point]
            for k in range(rays.shape[1]):
                ray = rays[frame, k]
                u, v = across(ray, x[0], x[1], x[2])
                if u * u + v * v < _NOTHING and dual[frame, k]:
                    bell = dual[frame, k] * math.exp(-(u * u + v * v) / 2)
                    value[frame, point] += bell
                    for a in range(3):
                        pull = u * ray[0, a] + v * ray[1, a]
                        slope[frame, point, a] -= bell * pull
                        for b in range(3):
                            flat = ray[0, a] * ray[0, b] + ray[1, a] * ray[1, b]
                            bend[frame, point, a, b] += bell * (pull * (u * ray[0, b] + v * ray[1, b]) - flat)


@inner_kernel
def _first_from(nodes: np.ndarray, size: int, index: int, value: float) -> int:
    """Return the first of some sorted nodes that is at least `value`, looking from a near index."""
    while index > 0 and nodes[index - 1] >= value:
        index -= 1
    while index < size and nodes[index] < value:
        index += 1
    return index


@bare_kernel
def _draw(
    rays: np.ndarray, dual: np.ndarray, nodes: np.ndarray, sizes: np.ndarray, furthest: float, eta: np.ndarray
) -> None:
    """Add each line to a flat grid, a plane at a time across the axis a that it is most nearly along."""
    strides = (1, sizes[0], sizes[0] * sizes[1])
    for k in range(len(rays)):
        one, other, a, area = rays[k, 0], rays[k, 1], 0, 0.0
        for axis in range(3):
            minor = one[(axis + 1) % 3] * other[(axis + 2) % 3] - one[(axis + 2) % 3] * other[(axis + 1) % 3]
            if abs(minor) > abs(area):
                a, area = axis, minor
        b, c, low_b, low_c = (a + 1) % 3, (a + 2) % 3, 0, 0
        reach_b = math.sqrt(furthest * (one[c] ** 2 + other[c] ** 2)) / abs(area)
        reach_c = math.sqrt(furthest * (one[b] ** 2 + other[b] ** 2)) / abs(area)
        for plane in range(sizes[a]):
            u0, v0 = one[a] * nodes[a, plane] + one[3], other[a] * nodes[a, plane] + other[3]
            at_b, at_c = (one[c] * v0 - other[c] * u0) / area, (other[b] * u0 - one[b] * v0) / area
            low_b = _first_from(nodes[b], sizes[b], low_b, at_b - reach_b)
            low_c = _first_from(nodes[c], sizes[c], low_c, at_c - reach_c)
            for j in range(low_c, _first_from(nodes[c], sizes[c], low_c, at_c + reach_c)):
                i, row = low_b, plane * strides[a] + j * strides[c]
                while i < sizes[b] and nodes[b, i] < at_b + reach_b:
                    u, v = (
                        u0 + one[b] * nodes[b, i] + one[c] * nodes[c, j],
                        v0 + other[b] * nodes[b, i] + other[c] * nodes[c, j],
                    )
                    if u * u + v * v < furthest:
                        eta[row + i * strides[b]] += dual[k] * math.exp(-(u * u + v * v) / 2)
                    i += 1
