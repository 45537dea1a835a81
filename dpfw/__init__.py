"""Recover moving point sources from time-varying measurements, off the grid.

The names in `__all__` are the public API. Every submodule is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dpfw.api import reconstruct
    from dpfw.checker import check
    from dpfw.errors import InputError
    from dpfw.evaluation import evaluate
    from dpfw.fidelities import Fidelity
    from dpfw.io.result_file import load
    from dpfw.operators.base import Operator
    from dpfw.penalties import StepCost
    from dpfw.result import Result

__version__ = "0.1.0"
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
    "Fidelity": "fidelities",
    "InputError": "errors",
    "Operator": "operators.base",
    "Result": "result",
    "StepCost": "penalties",
    "check": "checker",
    "evaluate": "evaluation",
    "load": "io.result_file",
    "reconstruct": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dpfw' has no attribute {name!r}")
    return getattr(import_module(f"dpfw.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
