"""From a config's keys to the fidelity, the penalty and the problem."""

from typing import Any

import numpy as np

from dpfw.config.model import FidelityConfig, PenaltyConfig
from dpfw.config.schema import Config
from dpfw.core.errors import InputError, notices
from dpfw.model.fidelities import Fidelity, Huber, Poisson, Quadratic
from dpfw.model.operators.base import Operator
from dpfw.model.penalties import BenamouBrenier, StepCost, WassersteinFisherRao
from dpfw.model.problem import Problem
from dpfw.solver.control import Settings

PENALTY_WEIGHTS = {"bb": ("alpha", "beta"), "wfr": ("alpha", "beta", "delta")}
CUSTOM = "custom"  # the `kind` recorded for an object that was passed to the API


def solver_settings(config: Config) -> Settings:
    return Settings(**vars(config.solver))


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
        (notices.debug if config.data.mask else notices.warning)(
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
        step_cost(penalty),
        present,
        penalty.signed,
        penalty.max_speed,
        None if penalty.phi is None else 1 / penalty.phi,
    )


def _huber(config: FidelityConfig, data: np.ndarray, weights: np.ndarray | float) -> Fidelity:
    return Huber(weights, *_required("fidelity", config, "threshold"))


def _poisson(config: FidelityConfig, data: np.ndarray, weights: np.ndarray | float) -> Fidelity:
    if np.iscomplexobj(data) or data.min() < 0:
        raise InputError("fidelity.kind poisson needs counts, but the samples are complex or negative")
    return Poisson(weights, *_required("fidelity", config, "background"))


FIDELITIES = {
    "quadratic": lambda config, data, weights: Quadratic(weights),
    "huber": _huber,
    "poisson": _poisson,
}


def _fidelity(config: FidelityConfig, data: np.ndarray, weights: np.ndarray | float) -> Fidelity:
    if config.kind in FIDELITIES:
        return FIDELITIES[config.kind](config, data, weights)
    if isinstance(weights, np.ndarray):
        raise InputError(
            f"fidelity.kind {config.kind} cannot use the data's weights: apply them in its class"
        )
    return users_own("fidelity", config)


def step_cost(config: PenaltyConfig) -> StepCost:
    if config.kind == "bb":
        return BenamouBrenier(*_required("penalty", config, "alpha", "beta"))
    if config.kind == "wfr":
        return (WassersteinFisherRao.exact if config.exact else WassersteinFisherRao)(
            *_required("penalty", config, "alpha", "beta", "delta")
        )
    if config.exact:
        raise InputError(f"penalty.exact is for the built-in penalties, not for {config.kind}")
    if given := [f"penalty.{key}" for key in ("alpha", "beta", "delta") if getattr(config, key) is not None]:
        notices.warning(f"your own step cost does not see {', '.join(given)}: pass them to its class")
    return users_own("penalty", config)


def _required(name: str, section: Any, *keys: str) -> list[float]:
    missing = [f"{name}.{key}" for key in keys if getattr(section, key) is None]
    if missing:
        raise InputError(f"{name}.kind {section.kind} needs a value for {', '.join(missing)}")
    return [getattr(section, key) for key in keys]


def users_own(part: Any, section: Any) -> Any:
    """Return the object that was passed to the API, or else the installed plug-in."""
    if section._instance is not None:
        return section._instance
    if section.kind == CUSTOM:
        raise InputError(
            f"the {part} was a Python object, which a file cannot hold: register it as a plug-in"
        )
    from dpfw.model.plugins import load_plugin

    return load_plugin(part, section.kind, section.options)
