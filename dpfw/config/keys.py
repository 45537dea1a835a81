"""Check plain values against the config's models, and say what is wrong in a user's terms."""

import difflib
import os
import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo

from dpfw.config.schema import Config
from dpfw.config.yaml_text import DECIMAL_COMMA, Key, dotted


class BadKey(Exception):
    """A key and what is wrong with it. The caller knows where the key was written."""

    def __init__(self, key: Key, cause: str) -> None:
        super().__init__(f"{dotted(key)}: {cause}" if key else cause)
        self.key = key


def _parts(annotation: Any) -> Iterator[Any]:
    """Yield a type and every type inside it."""
    yield annotation
    if get_origin(annotation) is not Literal:
        for argument in get_args(annotation):
            yield from _parts(argument)


def section_of(field: FieldInfo) -> type[BaseModel] | None:
    """Return the model of a field that holds a section, or a list of sections."""
    models = (part for part in _parts(field.annotation) if get_origin(part) is None)
    return next((part for part in models if isinstance(part, type) and issubclass(part, BaseModel)), None)


def all_keys(model: type[BaseModel] = Config, prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Yield every dotted key with its field, each section before its own keys."""
    for name, field in model.model_fields.items():
        yield prefix + name, field
        if section := section_of(field):
            yield from all_keys(section, f"{prefix}{name}.")


def is_text(field: FieldInfo) -> bool:
    return field.annotation in (str, str | None)


def _unknown(key: Key) -> BadKey:
    """Suggest the nearest key: of the same section if one is close, else of any."""
    *section, name = (part.lower() for part in key if isinstance(part, str))
    known = [path for path, _ in all_keys()]
    if re.search(r"\w(:\S| ?=)", name):
        return BadKey(key, "unknown key; write `key: value`, with a colon and a space")
    if ".".join([*section, name]) in known:
        return BadKey(key, f"unknown key; indent {name.partition('.')[2]} under {name.partition('.')[0]}")

    def likeness(path: str) -> float:
        *home, last = path.split(".")
        return difflib.SequenceMatcher(None, name, last).ratio() + 0.25 * (home == section)

    return BadKey(key, f"unknown key; the nearest is {max(known, key=likeness)}")


def resolve(name: str) -> tuple[tuple[str, ...], FieldInfo | None]:
    """Return the parts of a dotted key as the models spell them, and its field if it has one."""
    parts = [part.strip() for part in name.split(".")]
    model: type[BaseModel] | None = Config
    field = None
    for depth, part in enumerate(parts):
        if model is None and field is not None and get_origin(field.annotation) is dict:
            rest = [".".join(parts[depth:])] if parts[0] == "sweep" else parts[depth:]
            return (*parts[:depth], *rest), None
        if model is None or part.lower() not in model.model_fields:
            raise _unknown(tuple(parts[: depth + 1]))
        parts[depth] = part.lower()
        field = model.model_fields[parts[depth]]
        model = section_of(field)
    return tuple(parts), field


def plain(value: Any) -> Any:
    """Turn tuples, paths and numpy's values into the types that YAML has."""
    if isinstance(value, BaseModel):
        value = {name: getattr(value, name) for name in value.model_fields_set}
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def tidy(values: Any, model: type[BaseModel] = Config, key: Key = ()) -> Any:
    """Return plain `values` with keys and choices in lower case. Refuse unknown keys."""
    if isinstance(values, list):
        return [tidy(item, model, (*key, index)) for index, item in enumerate(values)]
    if not isinstance(values, dict):
        return values
    tidied = {}
    for given, value in values.items():
        name = given.strip().lower()
        if name not in model.model_fields:
            raise _unknown((*key, given))
        if name in tidied:
            raise BadKey((*key, given), "duplicate key")
        field = model.model_fields[name]
        if value is not None or field.default is None or not _holds_keys(field):
            tidied[name] = _tidy_value(value, field, (*key, name))
    return tidied


def _holds_keys(field: FieldInfo) -> bool:
    return section_of(field) is not None or get_origin(field.annotation) is dict


def _tidy_value(value: Any, field: FieldInfo, key: Key) -> Any:
    if key == ("data",) and isinstance(value, str):
        return {"path": value}
    if key == ("sweep",) and isinstance(value, dict):
        return _tidy_sweep(value)
    if section := section_of(field):
        return tidy(value, section, key)
    if isinstance(value, str):
        parts = _parts(field.annotation)
        if "\0" in value:
            raise BadKey(key, "holds a null character")
        choices = [choice for part in parts if get_origin(part) is Literal for choice in get_args(part)]
        word = unicodedata.normalize("NFKC", value).strip().lower()
        if key[-1] == "kind" or word in choices:
            return word
    return value


def _tidy_sweep(sweep: dict[str, Any]) -> dict[str, Any]:
    tidied = {}
    for given, values in sweep.items():
        try:
            name = ".".join(resolve(given)[0])
        except BadKey as error:
            raise BadKey(("sweep", given), str(error).partition(": ")[2]) from None
        tidied[name] = values
    return tidied


def validate(values: dict[str, Any]) -> Config:
    """Build a config from tidy values."""
    try:
        config = Config.model_validate(values)
    except ValidationError as error:
        raise _first_problem(values, error.errors(include_url=False)) from None
    _refuse_truth_as_number(values, config, ())
    return config


def _refuse_truth_as_number(given: Any, built: Any, key: Key) -> None:
    if isinstance(given, bool) and type(built) in (int, float):
        raise BadKey(key, f"{str(given).lower()} is not a number")
    if isinstance(given, dict) and isinstance(built, BaseModel):
        for name, value in given.items():
            _refuse_truth_as_number(value, getattr(built, name), (*key, name))
    elif isinstance(given, list) and isinstance(built, list | tuple):
        for index, pair in enumerate(zip(given, built, strict=False)):
            _refuse_truth_as_number(*pair, (*key, index))


def _first_problem(values: dict[str, Any], problems: list[Any]) -> BadKey:
    key = _given_key(values, problems[0]["loc"])
    # A key that takes one of several types fails once for each.
    causes = [_cause(problem) for problem in problems if _given_key(values, problem["loc"]) == key]
    given = problems[0]["input"]
    if isinstance(given, str) and re.fullmatch(r"[-+]?\d*,\d+([eE][-+]?\d+)?", given.strip()):
        return BadKey(key, f"{given} {DECIMAL_COMMA}")
    shown = "" if isinstance(given, dict) else f" (got {'nothing' if given is None else repr(given)[:60]})"
    return BadKey(key, ", or ".join(dict.fromkeys(causes)) + shown)


def _given_key(values: Any, location: Key) -> Key:
    """Drop the parts of pydantic's location that name a type and not a key."""
    key = []
    for part in location:
        in_list = isinstance(values, list) and isinstance(part, int) and part < len(values)
        if in_list or (isinstance(values, dict) and part in values):
            key.append(part)
            values = values[part]
    return tuple(key)


def _cause(problem: Any) -> str:
    if problem["type"] in ("model_type", "dict_type"):
        return "should hold keys with their values, each as `key: value`"
    if problem["type"] == "missing":
        last = problem["loc"][-1]
        return f"needs the key {last}" if isinstance(last, str) else "has too few values"
    message = re.sub(r"^(Input|Value error,|Assertion failed,) |, unable to parse.*", "", problem["msg"])
    return message.replace("valid tuple", "list in [brackets]").replace("Tuple", "the list")
