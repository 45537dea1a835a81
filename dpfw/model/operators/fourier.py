"""Windowed Fourier samples on the unit cube."""

from collections.abc import Sequence

import numpy as np

from dpfw.core.curves import Curves
from dpfw.model.operators import fourier_kernels as kernels
from dpfw.model.operators.base import Operator

# The largest |w'| and |w''| of w = 10v³ − 15v⁴ + 6v⁵ on [0, 1].
_TAPER_SLOPE, _TAPER_BEND = 15 / 8, 10 / np.sqrt(3)
_TABLE_ENTRIES = 2**22  # of the wave tables built at once, to bound their memory


class Fourier(Operator):
    """φ_jk(x) = exp(−2πi f_jk · x) Π_a w(x_a), where w rises from 0 to 1 within `window` of a face.

    Args:
        frequencies: (time, sample, axis) or (sample, axis), in cycles per unit length. NaN marks
            a sample that a frame lacks; the problem masks its response.
        window: 0 for no taper.
    """

    def __init__(self, frequencies: np.ndarray, window: float = 0.0) -> None:
        frequencies = np.nan_to_num(np.array(frequencies, np.float64, ndmin=3))
        # Samples come last so that the kernels' inner loops run on vectors.
        self._waves = np.ascontiguousarray(frequencies.swapaxes(1, 2))
        self.window = float(window)
        self.bounds = [(0.0, 1.0)] * frequencies.shape[2]
        highest = max(float(np.abs(frequencies).max()), 2.0)
        self.feature_size = min(1 / (4 * highest), max(self.window / 2, 1 / 64) if self.window else 1)

    def _of_frame(self, frame: int, count: int = 1) -> np.ndarray:
        """Return (1 or count, axis, sample)."""
        return self._waves if len(self._waves) == 1 else self._waves[frame : frame + count]

    def _evaluate(self, waves: np.ndarray, positions: np.ndarray, parts: int) -> np.ndarray:
        jets = np.empty((*positions.shape[:2], parts, waves.shape[2]), np.complex128)
        kernels.jets(waves, self.window, np.array(positions, np.float64, order="C"), jets)
        return jets

    def response(self, frame: int, positions: np.ndarray) -> np.ndarray:
        return self._evaluate(self._of_frame(frame), positions[None], 1)[0, :, 0]

    def gradient(self, frame: int, positions: np.ndarray) -> np.ndarray:
        return self._evaluate(self._of_frame(frame), positions[None], 1 + len(self.bounds))[0, :, 1:]

    def curvature(self, frame: int, dual: np.ndarray) -> np.ndarray:
        # |(w e)''| = |w'' − ω² w − 2iω w'| for e = exp(−iωx), and the other axes' tapers are at most 1.
        omega = 2 * np.pi * np.abs(self._of_frame(frame)[0])
        if not self.window:
            return omega**2 @ np.abs(dual)
        bend, slope = _TAPER_BEND / self.window**2, _TAPER_SLOPE / self.window
        return np.hypot(omega**2 + bend, 2 * omega * slope) @ np.abs(dual)

    def _curvature_between(
        self, frame: int, dual: np.ndarray, axis: int, coordinates: np.ndarray
    ) -> np.ndarray:
        untapered = (coordinates[:-1] >= self.window) & (coordinates[1:] <= 1 - self.window)
        return np.where(untapered, (2 * np.pi * self._of_frame(frame)[0, axis]) ** 2 @ np.abs(dual), np.inf)

    def _forward(self, curves: Curves) -> np.ndarray:
        responses = self._responses(curves.held_positions().swapaxes(0, 1))
        return (curves.dense_masses().T[:, None] @ responses)[:, 0]

    def _responses(self, positions: np.ndarray, first: int = 0) -> np.ndarray:
        return self._evaluate(self._of_frame(first, len(positions)), positions, 1)[:, :, 0]

    def _jets(self, positions: np.ndarray, first: int = 0) -> np.ndarray:
        return self._evaluate(self._of_frame(first, len(positions)), positions, 1 + len(self.bounds))

    def _adjoint(self, dual: np.ndarray, positions: np.ndarray, order: int) -> tuple[np.ndarray, ...]:
        shape = positions.shape
        value, slope, hessian = np.empty(shape[:2]), np.empty(shape), np.empty((*shape, shape[2]))
        real, imaginary = (
            np.array(dual.real, np.float64, order="C"),
            np.array(dual.imag, np.float64, order="C"),
        )
        points = np.array(positions, np.float64, order="C")
        kernels.adjoint(self._waves, self.window, points, real, imaginary, value, slope, hessian)
        return (value, slope, hessian)[: order + 1]

    def _table(self, waves: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Return one axis's factor of φ, (time, coordinate, sample), for its waves (time, sample)."""
        points = np.broadcast_to(coordinates[:, None], (len(waves), len(coordinates), 1))
        return self._evaluate(np.ascontiguousarray(waves[:, None]), points, 1)[:, :, 0]

    def _even_table(self, waves: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
        """Like `_table`, in single precision, for evenly spaced coordinates."""
        places = np.broadcast_to([[coordinates[0]], [coordinates[1] - coordinates[0]]], (len(waves), 2, 1))
        phases = np.empty((len(waves), 2, 1, waves.shape[1]), np.complex128)
        kernels.jets(np.ascontiguousarray(waves[:, None]), 0.0, places.copy(), phases)
        first, turn = phases[:, 0, 0].copy(), phases[:, 1, 0].copy()
        table = np.empty((len(waves), len(coordinates), waves.shape[1]), np.complex64)
        kernels.fill_table(first, turn, self._table(np.zeros((1, 1)), coordinates).real.ravel(), table)
        return table

    def _adjoint_on_grid(self, frame: int, dual: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        tables = [self._table(self._of_frame(frame)[:, axis], x) for axis, x in enumerate(axes)]
        return _contracted(dual[frame : frame + 1], tables)[0]

    def _adjoint_on_grids(self, dual: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        rows = int(np.prod([len(coordinates) for coordinates in axes[1:]])) + len(axes[0])
        block, parts = max(1, _TABLE_ENTRIES // (rows * dual.shape[1])), []
        for start in range(0, len(dual), block):
            waves = self._waves if len(self._waves) == 1 else self._waves[start : start + block]
            tables = [self._even_table(waves[:, axis], x) for axis, x in enumerate(axes)]
            parts.append(_contracted(dual[start : start + block], tables))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _contracted(dual: np.ndarray, tables: list[np.ndarray]) -> np.ndarray:
    """Return η (time, [z,] [y,] x) for dual (time, sample), as a matrix product of the axes' tables."""
    rows = dual.conj().astype(tables[0].dtype)[:, None]
    for table in tables[:0:-1]:
        rows = (rows[:, :, None] * table[:, None]).reshape(len(dual), -1, dual.shape[1])
    real = rows.real.dtype
    values = np.conjugate(rows, out=rows).view(real) @ tables[0].view(real).swapaxes(1, 2)
    return values.reshape(len(dual), *(table.shape[1] for table in tables[::-1]))
