"""What a result file holds."""

from dataclasses import dataclass, field

import numpy as np

from dpfw.config.schema import Config
from dpfw.core.curves import Curves
from dpfw.core.dataset import Dataset
from dpfw.core.history import History
from dpfw.core.tracks import Tracks


@dataclass(frozen=True, eq=False, repr=False)
class Record:
    """The values of a `Result`, without its methods."""

    time: np.ndarray
    energy: float
    stop_reason: str
    history: History
    curves: Curves
    config: Config  # with every default and estimate filled in
    # `fidelity`, `penalty` and `relative_residual`; `lower_bound` if the run certified one.
    figures: dict[str, float] = field(default_factory=dict)
    tracks: Tracks | None = None  # None if none were asked for, and in a checkpoint
    data: Dataset | None = None  # None if a loaded result only refers to its data file
    data_fingerprint: str = ""
    calibration: dict[str, float | str] = field(default_factory=dict)
    windowed: bool = False  # joined from pieces, and so not one global optimum
    problem_mark: tuple[float, ...] = ()  # of a movie's problem as it was posed; see `pipeline.marks`
