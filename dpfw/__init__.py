"""Recover moving point sources from time-varying measurements, off the grid.

The names in `__all__` are the public API. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dpfw.api import reconstruct
    from dpfw.core.errors import InputError
    from dpfw.evaluation.assessment import evaluate
    from dpfw.model.checker import check
    from dpfw.model.fidelities import Fidelity
    from dpfw.model.operators.base import Operator
    from dpfw.model.penalties import StepCost
    from dpfw.pipeline.result import Result, load

__version__ = "0.2.0"
__all__ = [
    "Fidelity",
    "InputError",
    "Operator",
    "Result",
    "StepCost",
    "check",
    "evaluate",
    "load",
    "reconstruct",
]

# Imported on first use, so that `dpfw --help` loads nothing heavy.
_HOMES = {
    "Fidelity": "model.fidelities",
    "InputError": "core.errors",
    "Operator": "model.operators.base",
    "Result": "pipeline.result",
    "StepCost": "model.penalties",
    "check": "model.checker",
    "evaluate": "evaluation.assessment",
    "load": "pipeline.result",
    "reconstruct": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dpfw' has no attribute {name!r}")
    return getattr(import_module(f"dpfw.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
