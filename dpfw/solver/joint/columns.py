"""What each curve of a bundle gives at unit weight, and the products that the weights' problem needs."""

import numpy as np

from dpfw.core.lanes import LANES
from dpfw.solver.joint.bundle import Bundle, Landscape


class Columns:
    """In double precision, as one matrix (curve, real sample)."""

    ridge = 1e-11  # relative; duplicate curves make the Gram matrix singular

    def __init__(self, landscape: Landscape, bundle: Bundle) -> None:
        self._data = data = landscape.problem.data
        responses = landscape.problem.operator._responses(bundle.positions).astype(data.dtype, copy=False)
        parts = np.ascontiguousarray(responses).view(responses.real.dtype).swapaxes(0, 1)
        rows = np.multiply(parts, bundle.masses.T[..., None], order="C", dtype=parts.dtype)
        self._rows = rows.reshape(len(bundle), -1)

    def prediction(self, weights: np.ndarray) -> np.ndarray:
        return (weights @ self._rows).view(self._data.dtype).reshape(self._data.shape)

    def overlaps(self, dual: np.ndarray) -> np.ndarray:
        return self._rows @ dual.astype(self._data.dtype, copy=False).ravel().view(self._rows.dtype)

    def gram(self, stiffness: np.ndarray | float) -> np.ndarray:
        rows = self._rows
        if isinstance(stiffness, np.ndarray):
            rows, stiffness = rows * np.sqrt(stiffness).ravel().repeat(rows.shape[1] // stiffness.size), 1.0
        return stiffness * (rows @ rows.T)


class RoughColumns:
    """In single precision, a frame at a time: several times faster where frames have many samples."""

    ridge = 1e-6

    def __init__(self, landscape: Landscape, bundle: Bundle) -> None:
        self._data, self._masses = landscape.problem.data, bundle.masses
        self._rows = single_jets(landscape, bundle.positions, 1)[..., : real_samples(self._data)]

    def prediction(self, weights: np.ndarray) -> np.ndarray:
        masses = self._masses * weights
        scale = np.abs(masses).max() or 1.0
        sums = (masses / scale).astype(np.float32)[:, None] @ self._rows
        return (scale * sums.astype(np.float64)).view(self._data.dtype).reshape(self._data.shape)

    def overlaps(self, dual: np.ndarray) -> np.ndarray:
        dual = np.ascontiguousarray(dual, self._data.dtype).reshape(len(dual), -1).view(np.float64)
        scale = np.abs(dual).max() or 1.0
        return scale * np.vecdot(
            self._masses.T, (self._rows @ (dual / scale).astype(np.float32)[..., None])[..., 0].T
        )

    def gram(self, stiffness: np.ndarray | float) -> np.ndarray:
        roots, scale = stiffness_roots(stiffness, self._data)
        gram = np.zeros((self._masses.shape[1],) * 2)
        for frame, (rows, masses) in enumerate(zip(self._rows, self._masses, strict=True)):
            rows = rows if roots is None else rows * roots[frame]
            gram += (rows @ rows.T) * np.outer(masses, masses)
        return scale * gram


def real_samples(data: np.ndarray) -> int:
    """Return the numbers in a frame, counting a complex sample as two."""
    return data[0].size * (1 + np.iscomplexobj(data))


def single_jets(landscape: Landscape, positions: np.ndarray, parts: int) -> np.ndarray:
    """Return float32 (time, curve · part, real sample), padded with zeros: φ, and if `parts` > 1 ∂φ/∂x.

    The next call for as many parts overwrites it.
    """
    problem, samples = landscape.problem, real_samples(landscape.problem.data)
    shape = (problem.frames, positions.shape[1] * parts, -(-samples // LANES) * LANES)
    size = int(np.prod(shape))
    if len(landscape.room.get(parts, ())) < size:  # fresh memory costs more than filling it
        landscape.room[parts] = np.empty(size * 3 // 2, np.float32)
    jets = landscape.room[parts][:size].reshape(shape)
    jets[..., samples:] = 0
    problem.operator._fill_jets(positions, jets, np.iscomplexobj(problem.data))
    return jets


def stiffness_roots(stiffness: np.ndarray | float, data: np.ndarray) -> tuple[np.ndarray | None, float]:
    """Return float32 R (time, 1, real sample), or None for ones, and s such that F'' = s R²."""
    if not isinstance(stiffness, np.ndarray):
        return None, stiffness
    scale = float(stiffness.max()) or 1.0
    roots = np.sqrt(stiffness / scale).astype(np.float32).reshape(len(data), 1, -1)
    return roots.repeat(1 + np.iscomplexobj(data), axis=2), scale
