"""From data and a config to a problem."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dpfw.config.model import FidelityConfig, PenaltyConfig
from dpfw.config.schema import Config
from dpfw.curves import Curves
from dpfw.dataset import Dataset
from dpfw.errors import InputError, notices
from dpfw.fidelities import Fidelity, Huber, Poisson, Quadratic
from dpfw.operators.base import Operator
from dpfw.penalties import BenamouBrenier, StepCost, WassersteinFisherRao
from dpfw.problem import Problem

SPOT_KINDS = ("gaussian", "airy")
CUSTOM = "custom"  # the `kind` recorded for an object that was passed to the API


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
        from dpfw.movie.prepare import prepare

        return prepare(data, config)
    if config.data.invert:
        raise InputError("data.invert is for movies of dark spots; for negative sources set penalty.signed")
    if config.fidelity.weight is None and config.fidelity.kind in _FIDELITIES:
        config = config.filled("fidelity", weight="mean")
    operator = _operator(data, config)
    measurements = np.asarray(data.measurements)
    if data.frequencies is not None:
        if measurements.any() and not measurements.imag.any():
            notices.warning("the Fourier samples are real, so their imaginary parts are taken to be 0")
        measurements = np.where(np.isnan(data.frequencies).any(axis=-1), np.nan, measurements)
    measurements = measurements.astype(_sample_type(operator, measurements))
    return PlainModel(build_problem(data.time, measurements, config, operator, data.weights), config)


def build_problem(
    time: np.ndarray,
    measurements: np.ndarray,
    config: Config,
    operator: Operator,
    weights: np.ndarray | None = None,
) -> Problem:
    """Pose the problem for floating-point measurements, in which NaN marks a missing sample."""
    present, count = None, measurements.size
    if np.isnan(measurements.sum()):
        present = ~np.isnan(measurements)
        measurements, count = np.where(present, measurements, 0), int(present.sum())
        if count == 0:
            raise InputError("every measurement is NaN")
        notices.warning(
            f"{present.size - count} of {present.size} samples are NaN and are left out of the fit"
        )
        # A missing sample is a prediction of 0 for data of 0, which Poisson's loss would charge for.
        if weights is not None or config.fidelity.kind == "poisson":
            weights = np.where(present, 1.0 if weights is None else weights, 0)
    scale = config.fidelity.weight if isinstance(config.fidelity.weight, float | int) else 1 / count
    fidelity = _fidelity(config.fidelity, measurements, scale if weights is None else scale * weights)
    penalty = config.penalty
    return Problem(
        time,
        measurements,
        operator,
        fidelity,
        _penalty(penalty),
        present,
        penalty.signed,
        penalty.max_speed,
        None if penalty.phi is None else 1 / penalty.phi,
    )


def _operator(data: Dataset, config: Config) -> Operator:
    if config.operator.kind != "fourier":
        return _users_own("operator", config.operator)
    if data.frequencies is None:
        raise InputError("operator.kind fourier needs frequencies: name their dataset with data.frequencies")
    from dpfw.operators.fourier import Fourier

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


def _huber(config: FidelityConfig, data: np.ndarray, weights: np.ndarray | float) -> Fidelity:
    return Huber(weights, *_required("fidelity", config, "threshold"))


def _poisson(config: FidelityConfig, data: np.ndarray, weights: np.ndarray | float) -> Fidelity:
    if np.iscomplexobj(data) or data.min() < 0:
        raise InputError("fidelity.kind poisson needs counts, but the samples are complex or negative")
    return Poisson(weights, *_required("fidelity", config, "background"))


_FIDELITIES = {
    "quadratic": lambda config, data, weights: Quadratic(weights),
    "huber": _huber,
    "poisson": _poisson,
}


def _fidelity(config: FidelityConfig, data: np.ndarray, weights: np.ndarray | float) -> Fidelity:
    if config.kind in _FIDELITIES:
        return _FIDELITIES[config.kind](config, data, weights)
    if isinstance(weights, np.ndarray):
        raise InputError(
            f"fidelity.kind {config.kind} cannot use the data's weights: apply them in its class"
        )
    return _users_own("fidelity", config)


def _penalty(config: PenaltyConfig) -> StepCost:
    if config.kind == "bb":
        return BenamouBrenier(*_required("penalty", config, "alpha", "beta"))
    if config.kind == "wfr":
        return WassersteinFisherRao(*_required("penalty", config, "alpha", "beta", "delta"))
    if given := [f"penalty.{key}" for key in ("alpha", "beta", "delta") if getattr(config, key) is not None]:
        notices.warning(f"your own step cost does not see {', '.join(given)}: pass them to its class")
    return _users_own("penalty", config)


def _required(name: str, section: Any, *keys: str) -> list[float]:
    missing = [f"{name}.{key}" for key in keys if getattr(section, key) is None]
    if missing:
        raise InputError(f"{name}.kind {section.kind} needs a value for {', '.join(missing)}")
    return [getattr(section, key) for key in keys]


def _users_own(part: Any, section: Any) -> Any:
    """Return the object that was passed to the API, or else the installed plug-in."""
    if section._instance is not None:
        return section._instance
    if section.kind == CUSTOM:
        raise InputError(
            f"the {part} was a Python object, which a file cannot hold: register it as a plug-in"
        )
    from dpfw.plugins import load_plugin

    return load_plugin(part, section.kind, section.options)
