"""The runs that a config's `sweep` section asks for, and their names."""

import glob
import hashlib
import itertools
import json
import math
import os
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dpfw.config.parsing import with_values
from dpfw.config.schema import Config
from dpfw.core.errors import InputError

MOST_RUNS = 10_000
_DATA = "data.path"
_LONGEST_NAME = 120  # bytes, well inside every file system's limit


@dataclass(frozen=True)
class Combination:
    """One run of a sweep.

    Attributes:
        name: its result's file name. That depends on its own values only, so a sweep can grow.
        labels: each swept key's value, as text.
        config: its settings, or why they are not valid.
    """

    name: str
    labels: dict[str, str]
    config: Config | InputError


def combinations(config: Config) -> list[Combination]:
    """Return every combination, the last key varying fastest. Refuses a sweep in which none is valid."""
    axes = dict(_axis(key, values) for key, values in config.sweep.items())
    if not axes:
        raise InputError("the config has no `sweep` section: list values there, as in `solver.seed: [0, 1]`")
    count = math.prod(map(len, axes.values()))
    if count > MOST_RUNS:
        raise InputError(f"the sweep has {count:,} runs, over the limit of {MOST_RUNS:,}: shorten `sweep`")
    base = config.model_copy(update={"sweep": {}, "output": None, "simulate": None})
    labels = [dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values())]
    configs = [_config_with(base, {key: axes[key][label] for key, label in row.items()}) for row in labels]
    if isinstance(configs[0], InputError) and all(isinstance(each, InputError) for each in configs):
        raise InputError(f"no run of the sweep is valid: {configs[0]}")
    return [Combination(*run) for run in zip(_names(labels), labels, configs, strict=True)]


def _axis(key: str, given: Any) -> tuple[str, dict[str, Any]]:
    """Return a swept key and its distinct values, by their labels."""
    values = given if isinstance(given, list) else [given]
    if not values:
        raise InputError(f"sweep: {key} has no values")
    if key.split(".")[0] in ("output", "simulate", "sweep"):
        raise InputError(f"sweep: {key} is not a setting of a reconstruction, so it cannot be swept")
    if key in ("data", _DATA) and all(isinstance(value, str) for value in values):
        paths = [path for pattern in values for path in _matches(pattern)]
        folder = os.path.commonpath([path.parent for path in paths])
        return _DATA, {path.relative_to(folder).as_posix(): str(path) for path in paths}
    return key, {
        value if isinstance(value, str) else json.dumps(value, default=str): value for value in values
    }


def _matches(pattern: str) -> list[Path]:
    """Return the files that a name or a glob stands for, leaving out results."""
    path = Path(os.path.abspath(pattern))  # noqa: PTH100  (`resolve` would rename links)
    # The part that exists is meant literally, even if it has brackets.
    root = next(part for part in (path, *path.parents) if os.path.lexists(part))
    rest = str(path.relative_to(root))
    if not re.search(r"[*?[]", rest):
        return [path]
    found = sorted(glob.glob(rest, root_dir=root, recursive=True))  # noqa: PTH207  (it skips hidden files)
    paths = [root / name for name in found if not name.endswith(".result.h5")]
    if not paths:
        raise InputError(f"sweep: no data file matches {pattern}")
    return paths


def _config_with(base: Config, values: dict[str, Any]) -> Config | InputError:
    try:
        config = with_values(base, values)
    except InputError as error:
        return error
    if config.data.path in (None, "-"):
        return InputError("a sweep needs a data file: set `data`, or list files under `sweep: data:`")
    return config


def _names(rows: list[dict[str, str]]) -> list[str]:
    """Return readable file names, with a digest added to those that would otherwise clash."""
    stems = ["_".join(_name_part(key, label) for key, label in row.items()) for row in rows]
    stems = [stem.encode()[:_LONGEST_NAME].decode(errors="ignore") for stem in stems]
    uses = Counter(stem.casefold() for stem in stems)
    for index, row in enumerate(rows):
        if uses[stems[index].casefold()] > 1:
            stems[index] += "_" + hashlib.sha256(json.dumps(row).encode()).hexdigest()[:8]
    return [f"{stem}.result.h5" for stem in stems]


def _name_part(key: str, label: str) -> str:
    text = str(Path(label).with_suffix("")) if key == _DATA else f"{key.rpartition('.')[2]}-{label}"
    return re.sub(r"[^\w.]+", "-", text).strip("-.") or "data"
