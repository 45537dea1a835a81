"""Pose the problem for data that is not a movie of spots."""

from dataclasses import dataclass

import numpy as np

from dpfw.config.schema import Config
from dpfw.core.curves import Curves
from dpfw.core.dataset import Dataset
from dpfw.core.errors import InputError, notices
from dpfw.model.operators.base import Operator
from dpfw.model.problem import Problem
from dpfw.pipeline.parts import FIDELITIES, build_problem, users_own


@dataclass(frozen=True)
class PlainModel:
    """A problem posed on the data as it is."""

    problem: Problem
    config: Config

    def to_stored(self, curves: Curves) -> Curves:
        return curves

    def from_stored(self, curves: Curves) -> Curves:
        return curves

    def tracks(self, curves: Curves) -> None:
        return None


def pose_samples(data: Dataset, config: Config) -> PlainModel:
    """Pose the problem for Fourier samples, or for a user's own operator."""
    if config.data.invert:
        raise InputError("data.invert is for movies of dark spots; for negative sources set penalty.signed")
    if config.fidelity.weight is None and config.fidelity.kind in FIDELITIES:
        config = config.filled("fidelity", weight="mean")
    operator = _operator(data, config)
    measurements = np.asarray(data.measurements)
    if data.frequencies is not None:
        if measurements.any() and not measurements.imag.any():
            notices.warning("the Fourier samples are real, so their imaginary parts are taken to be 0")
        measurements = np.where(np.isnan(data.frequencies).any(axis=-1), np.nan, measurements)
    measurements = measurements.astype(_sample_type(operator, measurements))
    return PlainModel(build_problem(data.time, measurements, config, operator, data.weights), config)


def _operator(data: Dataset, config: Config) -> Operator:
    if config.operator.kind != "fourier":
        return users_own("operator", config.operator)
    if data.frequencies is None:
        raise InputError("operator.kind fourier needs frequencies: name their dataset with data.frequencies")
    from dpfw.model.operators.fourier import Fourier

    return Fourier(data.frequencies, config.operator.window)


def _sample_type(operator: Operator, measurements: np.ndarray) -> type:
    """Return the type that holds both the data and φ, after checking that their shapes agree."""
    try:
        bounds = np.array(operator.bounds, np.float64)
    except (AttributeError, TypeError, ValueError):
        bounds = np.zeros(0)
    if bounds.shape not in ((1, 2), (2, 2), (3, 2)) or not (
        np.isfinite(bounds).all() and (np.diff(bounds) > 0).all()
    ):
        raise InputError("an operator's `bounds` must be 1 to 3 pairs (lower, upper) with lower < upper")
    response = np.asarray(operator.response(0, bounds.mean(axis=1)[None]))
    if response.shape != (1, measurements[0].size):
        raise InputError(
            f"the operator's response at 1 point has shape {response.shape}, "
            f"but the data calls for (1, {measurements[0].size})"
        )
    return np.complex128 if np.iscomplexobj(response) or np.iscomplexobj(measurements) else np.float64
