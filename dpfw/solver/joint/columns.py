"""What each curve of a bundle gives at unit weight, and the products that the weights' problem needs."""

import numpy as np

from dpfw.core.jit import bare_kernel
from dpfw.core.lanes import LANES, TILE, aligned, load_tile, store, times
from dpfw.solver.joint.bundle import Bundle, Landscape

# Beyond both, the Gram matrix is most of the cost. With fewer samples the curves are so alike that it must be
# exact.
_MANY_CURVES, _MANY_SAMPLES = 64, 128
_SAMPLED = 24  # entries for each of many curves. A step then gains all but about one part in so many
_RUN = TILE  # entries that are sampled together, since that is far faster to copy
_BATCH = 8192  # entries that are summed in single precision


class Columns:
    """In double precision, as one matrix (curve, real sample)."""

    ridge = 1e-11  # relative; duplicate curves make the Gram matrix singular

    def __init__(self, landscape: Landscape, bundle: Bundle) -> None:
        self._data = data = landscape.problem.data
        responses = landscape.problem.operator._responses(bundle.positions).astype(data.dtype, copy=False)
        parts = np.ascontiguousarray(responses).view(responses.real.dtype)
        rows = np.empty_like(parts.swapaxes(0, 1), order="C")
        _scale_by_curve(parts, bundle.masses, rows)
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


@bare_kernel
def _scale_by_curve(responses: np.ndarray, masses: np.ndarray, rows: np.ndarray) -> None:
    """Set rows (curve, time, sample) from responses (time, curve, sample). numpy takes thrice as long."""
    for frame in range(len(masses)):
        for curve in range(masses.shape[1]):
            mass = masses[frame, curve]
            for k in range(np.uint64(rows.shape[2])):
                rows[curve, frame, k] = mass * responses[frame, curve, k]


class RoughColumns:
    """In single precision, a frame at a time: several times faster where frames have many samples."""

    ridge = 3e-7

    def __init__(self, landscape: Landscape, bundle: Bundle) -> None:
        self._data, self._masses = landscape.problem.data, bundle.masses
        self._padded = single_jets(landscape, bundle.positions, 1, "weights")
        self._rows = self._padded[..., : real_samples(self._data)]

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
        frames, curves, entries = self._padded.shape
        peaks = np.abs(self._masses).max(axis=0) + 1e-300
        gram, rng = np.zeros((curves, curves)), np.random.default_rng(0)
        masses, runs = (self._masses / peaks).astype(np.float32), entries // _RUN
        count = runs
        if is_sampled(self._data, curves):
            count = min(-(-_SAMPLED * curves // (frames * _RUN)), runs)
        factors = np.zeros((frames, entries), np.float32)
        factors[:, : self._rows.shape[2]] = 1 if roots is None else roots[:, 0]
        chosen = np.tile(np.arange(runs), (frames, 1))
        if count < runs:
            chosen = np.sort(rng.permuted(chosen, axis=1)[:, :count], axis=1)
        batch = max(_BATCH // (count * _RUN), 1)
        for start in range(0, frames, batch):
            part = slice(start, start + batch)
            stacked = np.empty((curves, len(chosen[part]) * count * _RUN), np.float32)
            _stack_runs(self._padded[part], factors[part], masses[part], chosen[part], stacked)
            gram += stacked @ stacked.T
        return scale * runs / count * gram * np.outer(peaks, peaks)


@bare_kernel
def _stack_runs(
    responses: np.ndarray, factors: np.ndarray, masses: np.ndarray, chosen: np.ndarray, rows: np.ndarray
) -> None:
    """Set rows (curve, entry) to the chosen runs (time, run) of responses (time, curve, entry), scaled."""
    (frames, curves, entries), count = responses.shape, chosen.shape[1]
    for frame in range(frames):
        for curve in range(curves):
            source, target = (frame * curves + curve) * entries, (curve * frames + frame) * count
            for run in range(count):
                at = chosen[frame, run] * _RUN
                scales = times(load_tile(factors, frame * entries + at), masses[frame, curve])
                store(rows, (target + run) * _RUN, times(load_tile(responses, source + at), scales))


def is_sampled(data: np.ndarray, curves: int) -> bool:
    """Say whether a rough Gram matrix is summed over only some of the samples."""
    return curves > _MANY_CURVES and data[0].size >= _MANY_SAMPLES


def real_samples(data: np.ndarray) -> int:
    """Return the numbers in a frame, counting a complex sample as two."""
    return data[0].size * (1 + np.iscomplexobj(data))


def single_jets(landscape: Landscape, positions: np.ndarray, parts: int, room: str) -> np.ndarray:
    """Return float32 (time, curve · part, real sample), padded with zeros: φ, and if `parts` > 1 ∂φ/∂x.

    The next call for the same `room` overwrites it.
    """
    problem, samples = landscape.problem, real_samples(landscape.problem.data)
    shape = (problem.frames, positions.shape[1] * parts, -(-samples // LANES) * LANES)
    size = int(np.prod(shape))
    if len(landscape.room.get(room, ())) < size:  # fresh memory costs more than filling it
        landscape.room[room] = aligned((size * 3 // 2,))
    jets = landscape.room[room][:size].reshape(shape)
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
