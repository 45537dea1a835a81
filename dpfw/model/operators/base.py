"""The interface of a measurement model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from dpfw.core.curves import Curves

_GRID_BLOCK = 1024  # points per call of `response`, to bound its memory
_DIFFERENCE_STEP = 1e-6  # of the domain's width


class Operator(ABC):
    """What a unit source at x gives in frame j: the samples φ_j(x), real or complex.

    A subclass sets `bounds` and writes `response` and `gradient`. `curvature`, `adjoint_on_grid` and
    `feature_size` are optional. The other methods are internal: they derive from these, and the
    built-in operators replace them with faster ones.

    Attributes:
        bounds: the domain, as one (lower, upper) pair per axis, in the order x, y, z.
        feature_size: the distance over which φ changes appreciably. It sets the coarsest grid
            that is searched. None means 1/32 of the domain's width.
    """

    bounds: Sequence[tuple[float, float]]
    feature_size: float | None = None
    _is_spot = False  # a source touches only a few pixels of a movie

    @abstractmethod
    def response(self, frame: int, positions: np.ndarray) -> np.ndarray:
        """Return φ at positions (point, axis), shaped (point, sample)."""

    @abstractmethod
    def gradient(self, frame: int, positions: np.ndarray) -> np.ndarray:
        """Return ∂φ/∂x at positions (point, axis), shaped (point, axis, sample)."""

    def curvature(self, frame: int, dual: np.ndarray) -> np.ndarray | None:
        """Return (axis,) true bounds on |∂²η/∂x_a²| over the domain, or None if there are none.

        Here η(x) = Re Σ_k φ_k(x) conj(dual_k), with `dual` shaped like one frame of the data.
        Without these bounds a result has no certificate.
        """
        return None

    def adjoint_on_grid(self, frame: int, dual: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
        """Return η, float64 ([z,] [y,] x), on the product of the coordinates x[, y[, z]] in `axes`.

        η and `dual` are as for `curvature`. The coordinates increase, and need not be evenly spaced.
        By default `response` is called at every node, which is most of the time that a run takes.
        """
        points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1)
        flat, samples = points.reshape(-1, len(axes)), dual.ravel().conj()
        blocks = [flat[start : start + _GRID_BLOCK] for start in range(0, len(flat), _GRID_BLOCK)]
        values = np.concatenate([(self.response(frame, block) @ samples).real for block in blocks])
        return values.reshape(points.shape[:-1])

    # Internal from here on. `dual` is shaped like the measurements.

    @property
    def _box(self) -> tuple[np.ndarray, np.ndarray]:
        """The domain's lower and upper corners, each (axis,)."""
        lower, upper = np.array(self.bounds, dtype=np.float64).T
        return lower.copy(), upper.copy()

    def _curvature_between(
        self, frame: int, dual: np.ndarray, axis: int, coordinates: np.ndarray
    ) -> np.ndarray | float:
        """Return bounds ≥ 0 on ∂²η/∂x², from above only, for the slabs between sorted coordinates."""
        return np.inf

    def _forward(self, curves: Curves) -> np.ndarray:
        """Return the data that the curves give, (time, ...)."""
        frames = []
        for frame in range(curves.frames):
            here = curves.frame_of_point == frame
            if here.any():
                frames.append(curves.masses[here] @ self.response(frame, curves.positions[here]))
            else:  # a user's `response` need not handle zero points
                frames.append(np.zeros_like(self.response(frame, self._box[0][None])[0]))
        return np.array(frames)

    def _responses(self, positions: np.ndarray, first: int = 0) -> np.ndarray:
        """Return φ (time, point, sample) at positions (time, point, axis), from the frame `first` on."""
        return np.array([self.response(frame, points) for frame, points in enumerate(positions, first)])

    def _jets(self, positions: np.ndarray, first: int = 0) -> np.ndarray:
        """Return (time, point, 1 + axis, sample) at positions (time, point, axis): φ, then ∂φ/∂x."""
        slopes = np.array([self.gradient(frame, points) for frame, points in enumerate(positions, first)])
        return np.concatenate([self._responses(positions, first)[:, :, None], slopes], axis=2)

    def _fill_jets(self, positions: np.ndarray, out: np.ndarray, paired: bool) -> None:
        """Begin the rows of float32 (time, row, sample) with φ, or the jets; if `paired`, as complex.

        An operator with `_plane_waves` is asked for φ alone.
        """
        jets = (self._responses if out.shape[1] == positions.shape[1] else self._jets)(positions)
        jets = np.ascontiguousarray(jets, complex if paired else float).reshape(*out.shape[:2], -1)
        rows = jets.view(np.float64)
        out[..., : rows.shape[2]] = rows

    def _plane_waves(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """If φ is tapered plane waves, return f (time or 1, 3, entry), and ∇ log taper at the positions."""
        return None

    def _rough_adjoint(self, dual: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return `_adjoint` of order 2, in single precision if that is faster."""
        return self._adjoint(dual, positions, 2)

    def _adjoint(self, dual: np.ndarray, positions: np.ndarray, order: int) -> tuple[np.ndarray, ...]:
        """Return η and its derivatives up to `order` (0, 1 or 2) at positions (time, point, axis).

        They are shaped (time, point), (time, point, axis) and (time, point, axis, axis).
        """
        samples = dual.reshape(len(dual), -1).conj()
        if order == 0:
            return (np.ascontiguousarray(np.einsum("tps,ts->tp", self._responses(positions), samples).real),)
        jets = np.einsum("tpas,ts->tpa", self._jets(positions), samples).real
        value, slope = jets[..., 0].copy(), jets[..., 1:].copy()
        if order == 1:
            return value, slope
        hessian = np.empty((*slope.shape, slope.shape[-1]))
        for axis, (lower, upper) in enumerate(self.bounds):
            # Step towards the middle, so that φ is never asked for outside its domain.
            step = (
                _DIFFERENCE_STEP * (upper - lower) * np.where(2 * positions[..., axis] < lower + upper, 1, -1)
            )
            moved = positions.copy()
            moved[..., axis] += step
            hessian[..., axis] = (self._adjoint(dual, moved, 1)[1] - slope) / step[..., None]
        return value, slope, (hessian + hessian.swapaxes(2, 3)) / 2

    def _adjoint_on_grids(self, dual: np.ndarray, axes: Sequence[np.ndarray], first: int = 0) -> np.ndarray:
        """Return η, float32 (time, [z,] [y,] x), on one evenly spaced grid, from the frame `first` on."""
        return np.array(
            [self.adjoint_on_grid(frame, each, axes) for frame, each in enumerate(dual, first)], np.float32
        )

    @property
    def _has_fast_grids(self) -> bool:
        return type(self).adjoint_on_grid is not Operator.adjoint_on_grid
