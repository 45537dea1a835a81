"""The outcome of a reconstruction."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dpfw.config.schema import Config
from dpfw.curves import Curves
from dpfw.dataset import Dataset
from dpfw.history import History

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Curves, their energy and how the run went. Made by `reconstruct` and `load`.

    The public attributes are these, with the properties and methods below.

    Attributes:
        time: (time,) the frames' times.
        energy: the energy of the curves.
        stop_reason: why the run ended.
        history: `energy`, `seconds` and `curves`, each (iteration,).
    """

    time: np.ndarray
    energy: float
    stop_reason: str
    history: History
    curves: Curves
    config: Config  # with every default and estimate filled in
    # `fidelity`, `penalty` and `relative_residual`; `lower_bound` if the run certified one.
    figures: dict[str, float] = field(default_factory=dict)
    tracks: Curves | None = None  # of a movie; None for other data, and in a checkpoint
    data: Dataset | None = None  # None if a loaded result only refers to its data file
    data_fingerprint: str = ""
    calibration: dict[str, float | str] = field(default_factory=dict)
    windowed: bool = False  # joined from pieces, and so not one global optimum

    def __repr__(self) -> str:
        return f"<Result: {len(self.curves)} curves, energy {self.energy:.10g}, {self.stop_reason}>"

    @property
    def positions(self) -> np.ndarray:
        """(curve, time, axis), with the axes in the order x, y, z; NaN where the mass is 0."""
        return self.curves.dense_positions()

    @property
    def masses(self) -> np.ndarray:
        """(curve, time)."""
        return self.curves.dense_masses()

    def at(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return positions (curve, len(times), axis) and masses (curve, len(times)) on the geodesics."""
        from dpfw.geodesics import interpolate

        return interpolate(self.curves, self.time, times, self.config.penalty)

    def table(self) -> "pd.DataFrame":
        """Return the tracks with the columns frame, particle, x[, y[, z]], mass."""
        import pandas as pd

        from dpfw.io.tables import columns, exported_tracks

        return pd.DataFrame(columns(exported_tracks(self)))

    def napari_tracks(self) -> np.ndarray:
        """Return the rows (particle, frame, [z,] y, x) that napari's Tracks layer takes."""
        from dpfw.io.tables import exported_tracks, napari_array

        return napari_array(exported_tracks(self))

    def save(self, path: str | Path) -> None:
        """Write an HDF5 result file, atomically."""
        from dpfw.io.result_file import save

        save(self, path)
