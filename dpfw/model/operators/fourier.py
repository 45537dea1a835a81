"""Windowed Fourier samples on the unit cube."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from dpfw.core.curves import Curves
from dpfw.model.operators import fourier_kernels as kernels
from dpfw.model.operators import fourier_singles as singles
from dpfw.model.operators.base import Operator
from dpfw.model.operators.fourier_grids import eta_on_grid

# The largest |w'| and |w''| of w = 10v³ − 15v⁴ + 6v⁵ on [0, 1].
_TAPER_SLOPE, _TAPER_BEND = 15 / 8, 10 / np.sqrt(3)
_CACHED = 2**16  # responses that are held at a time
_PROBES_PER_WAVE, _MOST_PROBING = 10, 2**28  # of a grid that tightens a bound, and its nodes × samples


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
        return kernels.jets(waves, self.window, positions, parts)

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
        return np.where(untapered, self._untapered_bend(frame, dual, axis), np.inf)

    def _untapered_bend(self, frame: int, dual: np.ndarray, axis: int) -> float:
        """Bound ∂²η/∂x² from above, by its greatest value on a grid plus the most that it sags in between."""
        waves = self._of_frame(frame)[0]
        bent = -((2 * np.pi * waves[axis]) ** 2) * dual
        counts = np.ceil(_PROBES_PER_WAVE * np.abs(waves).max(axis=1)) + 1
        if counts.prod() * len(dual) > _MOST_PROBING:
            return float(np.abs(bent).sum())
        axes = [np.linspace(0, 1, int(count) + 1) for count in counts]
        sag = np.square(2 * np.pi * waves.T / counts).sum(axis=1) @ np.abs(bent) / 8
        top = Fourier(waves.T).adjoint_on_grid(0, bent, axes).max()
        return float(np.clip(top + sag + 1e-12 * np.abs(bent).sum(), 0, np.abs(bent).sum()))

    def _forward(self, curves: Curves) -> np.ndarray:
        positions, masses = curves.held_positions().swapaxes(0, 1), curves.dense_masses().T[:, None]
        block = max(_CACHED // (len(curves) * self._waves.shape[2] + 1), 1)
        parts = []
        for first in range(0, len(positions), block):
            frames = slice(first, first + block)
            parts.append(masses[frames] @ self._responses(positions[frames], first))
        return np.concatenate(parts)[:, 0]

    def _responses(self, positions: np.ndarray, first: int = 0) -> np.ndarray:
        return self._evaluate(self._of_frame(first, len(positions)), positions, 1)[:, :, 0]

    def _jets(self, positions: np.ndarray, first: int = 0) -> np.ndarray:
        return self._evaluate(self._of_frame(first, len(positions)), positions, 1 + len(self.bounds))

    @cached_property
    def _padded(self) -> tuple[np.ndarray, np.ndarray]:
        waves = singles.padded_waves(self._waves)
        return waves, waves.astype(np.float32)

    def _fill_jets(self, positions: np.ndarray, out: np.ndarray, paired: bool) -> None:
        singles.values(self._padded[0], self.window, np.ascontiguousarray(positions), out)
        out[..., 2 * self._waves.shape[2] :] = 0

    def _plane_waves(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes = np.zeros(positions.shape)
        if self.window:
            singles.taper_slopes(np.ascontiguousarray(positions), self.window, slopes)
        return self._padded[1].repeat(2, axis=2), slopes

    def _rough_adjoint(self, dual: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, ...]:
        shape, scale = positions.shape, np.abs(dual).max() or 1.0
        sums = np.empty(shape[:2]), np.empty(shape), np.empty((*shape, shape[2]))
        entries = np.zeros((len(dual), 2, self._padded[0].shape[2]), np.float32)
        entries[:, 0, : dual.shape[1]], entries[:, 1, : dual.shape[1]] = dual.real / scale, dual.imag / scale
        singles.adjoint(*self._padded, self.window, np.ascontiguousarray(positions), entries, *sums)
        return tuple(scale * each for each in sums)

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
        """Return one axis's factor of φ, (coordinate, sample), for its waves (sample,)."""
        return self._evaluate(waves[None, None].copy(), coordinates[None, :, None], 1)[0, :, 0]

    def adjoint_on_grid(self, frame: int, dual: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        x, *others = map(self._table, self._of_frame(frame)[0], axes)
        eta = np.empty([len(axis) for axis in axes[::-1]])
        y = (others[0] if others else np.ones((1, 1))).conj() * dual
        for plane, z in zip(
            eta.reshape(-1, len(y), len(x)), others[1].conj() if others[1:] else [1], strict=True
        ):
            np.matmul((y * z).view(np.float64), x.view(np.float64).T, out=plane)
        return eta

    def _adjoint_on_grids(self, dual: np.ndarray, axes: Sequence[np.ndarray], first: int = 0) -> np.ndarray:
        eta = eta_on_grid(self._of_frame(first, len(dual)), dual, axes)
        for axis, coordinates in enumerate(axes if self.window else ()):
            eta *= self._table(np.zeros(1), coordinates).real.astype(np.float32).reshape(-1, *[1] * axis)
        return eta
