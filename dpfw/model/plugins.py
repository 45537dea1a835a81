"""Operators, fidelities and penalties that other installed packages register as entry points.

A config gives only the name of an entry point. It cannot name a module, so it runs no code that
was not installed for the purpose.
"""

from difflib import get_close_matches
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal

from dpfw.core.errors import InputError
from dpfw.model.fidelities import Fidelity
from dpfw.model.operators.base import Operator
from dpfw.model.penalties import StepCost

Part = Literal["operator", "fidelity", "penalty"]

# For each part: its group of entry points, its base class and the built-in kinds.
_PARTS: dict[str, tuple[str, type, tuple[str, ...]]] = {
    "operator": ("dpfw.operators", Operator, ("fourier", "gaussian", "airy")),
    "fidelity": ("dpfw.fidelities", Fidelity, ("quadratic", "poisson", "huber")),
    "penalty": ("dpfw.penalties", StepCost, ("bb", "wfr")),
}


def load_plugin(part: Part, kind: str, options: dict[str, Any]) -> Any:
    """Return the class that is registered as `kind`, called with `options`."""
    base, entry = _PARTS[part][1], _entry_point(part, kind)
    try:
        plugin = entry.load()
    except Exception as error:  # whatever another package's import raises
        raise InputError(f"{part}.kind {kind}: cannot load {entry.value}: {_one_line(error)}") from error
    if not (isinstance(plugin, type) and issubclass(plugin, base)):
        raise InputError(f"{part}.kind {kind}: {entry.value} is not a subclass of dpfw.{base.__name__}")
    try:
        return plugin(**options)
    except (TypeError, ValueError, OSError) as error:
        raise InputError(
            f"{part}.kind {kind} cannot be built from {part}.options: {_one_line(error)}"
        ) from error


def _entry_point(part: Part, kind: str) -> EntryPoint:
    group, _, built_in = _PARTS[part]
    installed = entry_points(group=group)
    matches = {entry.value: entry for entry in installed if entry.name.lower() == kind.lower()}
    if len(matches) > 1:
        raise InputError(
            f"{part}.kind {kind} is registered as both {' and '.join(sorted(matches))}: uninstall one"
        )
    if matches:
        return next(iter(matches.values()))
    known = [*built_in, *sorted({name.lower() for name in installed.names} - set(built_in))]
    nearest = get_close_matches(kind.lower(), known, n=1, cutoff=0.5)
    hint = f"did you mean {nearest[0]}? " if nearest else ""
    raise InputError(
        f"unknown {part}.kind {kind!r}: {hint}The kinds are {', '.join(known)}; plug-ins register in {group}"
    )


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split()) or type(error).__name__
