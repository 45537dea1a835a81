"""From data and a config to a problem."""

from typing import Protocol

import numpy as np

from dpfw.config.schema import Config
from dpfw.core.curves import Curves
from dpfw.core.dataset import Dataset
from dpfw.core.errors import InputError
from dpfw.model.problem import Problem
from dpfw.pipeline.samples import pose_samples

SPOT_KINDS = ("gaussian", "airy")


class Model(Protocol):
    """A problem, and how its curves relate to those that a result stores."""

    @property
    def problem(self) -> Problem: ...

    @property
    def config(self) -> Config:
        """The config, with every default and estimate filled in."""

    def to_stored(self, curves: Curves) -> Curves: ...

    def from_stored(self, curves: Curves) -> Curves: ...

    def tracks(self, curves: Curves) -> Curves | None: ...


def assemble(data: Dataset, config: Config) -> Model:
    """Pose the problem, estimating for a movie whatever the config leaves open."""
    if config.operator.kind is None:
        config = config.filled("operator", kind="gaussian" if data.frequencies is None else "fourier")
    if config.operator.kind in SPOT_KINDS:
        if data.frequencies is not None or np.dtype(data.measurements.dtype).kind == "c":
            raise InputError(
                f"operator.kind {config.operator.kind} needs a movie, but the data is Fourier samples: "
                "set operator.kind to fourier, and data.frequencies if they have another name"
            )
        from dpfw.pipeline.movie import prepare

        return prepare(data, config)
    return pose_samples(data, config)
