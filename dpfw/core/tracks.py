"""Tracks: one curve for each source, with what is known about how far to trust it."""

from dataclasses import dataclass, field, replace

import numpy as np

from dpfw.core.curves import Curves

DOUBT = np.dtype([("particle", np.int64), ("other", np.int64), ("frame", np.int64), ("chance", np.float64)])
"""Two tracks that may have exchanged their sources at about this frame, and the chance that they have."""

OWN = "own_"
"""Begins the name of a detail that is one frame's own fit, such as `own_x`. It is NaN where there is none."""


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

    def moved(self, offset: np.ndarray) -> "Tracks":
        """Return the tracks with (axis,) added to all their positions."""
        shifts = {OWN + axis: shift for axis, shift in zip("xyz", offset, strict=False)}
        own = {name: self.details[name] + shifts[name] for name in shifts.keys() & self.details.keys()}
        return replace(self, positions=self.positions + offset, details=self.details | own)

    @property
    def has_own_fits(self) -> bool:
        return f"{OWN}x" in self.details

    @property
    def measured(self) -> np.ndarray:
        """(point,) a mask of the points that do not lie in a gap."""
        return np.logical_and(self.masses, self.details.get("measured", True))

    @property
    def independent(self) -> np.ndarray:
        """(point,) a mask of the points that `unsmoothed` gives as measured in their own frame.

        Tracks that hold no such fits give all their measured points.
        """
        return self.measured & np.isfinite(self.details.get(f"{OWN}x", 0.0))

    def unsmoothed(self) -> "Tracks":
        """Return the tracks with each frame's own fit in place of the smoothed one, wherever there is one."""
        if not self.has_own_fits:
            return self
        placed = self.independent
        values = self.details | dict(zip("xyz", self.positions.T, strict=False))
        values |= {
            name: np.where(placed, values[OWN + name], values[name])
            for name in values
            if OWN + name in values
        }
        positions = np.column_stack([values.pop(axis) for axis in "xyz"[: self.dim]])
        return replace(self, positions=positions, details=values)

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
