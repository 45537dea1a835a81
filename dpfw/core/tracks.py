"""Tracks: one curve for each source, with what is known about how far to trust it."""

from dataclasses import dataclass, field

import numpy as np

from dpfw.core.curves import Curves

DOUBT = np.dtype([("particle", np.int64), ("other", np.int64), ("frame", np.int64), ("chance", np.float64)])
"""Two tracks that may have exchanged their sources at about this frame, and the chance that they have."""


@dataclass(frozen=True, eq=False)
class Tracks(Curves):
    """Curves that are lit from their first frame to their last.

    Attributes:
        details: further (point,) values by their column's name, such as `x_error` and `measured`.
        doubts: (doubt,) of DOUBT.
        figures: what was learnt of the data as a whole, such as its `noise`.
        residuals: (time,) the root mean square of what the tracks leave, in units of the noise.
    """

    details: dict[str, np.ndarray] = field(default_factory=dict)
    doubts: np.ndarray = field(default_factory=lambda: np.zeros(0, DOUBT))
    figures: dict[str, float] = field(default_factory=dict)
    residuals: np.ndarray | None = None

    @classmethod
    def of(cls, curves: Curves) -> "Tracks":
        """Return the curves as tracks, with nothing more known if they are not tracks already."""
        if isinstance(curves, Tracks):
            return curves
        return cls(curves.frames, curves.first, curves.offsets, curves.positions, curves.masses)

    @property
    def position_errors(self) -> np.ndarray | None:
        """(point, axis) standard deviations, if they are known."""
        if "x_error" not in self.details:
            return None
        return np.column_stack([self.details[f"{axis}_error"] for axis in "xyz"[: self.dim]])


def error_details(errors: np.ndarray) -> dict[str, np.ndarray]:
    """Name the columns of (point, axis + 1) standard deviations, the mass's being the last."""
    names = [*"xyz"[: errors.shape[1] - 1], "mass"]
    return {f"{name}_error": column for name, column in zip(names, errors.T, strict=True)}
