"""A config from text or plain values, and back."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dpfw.config.data import STREAM
from dpfw.config.keys import BadKey, is_text, plain, resolve, tidy, validate
from dpfw.config.schema import Config
from dpfw.config.yaml_text import Document, Key, folded, to_yaml
from dpfw.core.errors import InputError


def overridden_config(text: str, path: str | Path | None, overrides: Sequence[str]) -> Config:
    """Parse the text of the file at `path`, if there is one, and apply KEY=VALUE overrides.

    Paths become absolute: the file's own from its folder, and those of overrides from the
    current folder.
    """
    places: dict[Key, str] = {}
    values: dict[str, Any] = {}
    with _explained(places):
        if path is not None:
            values = _file_values(text, str(path), places)
            _anchor_paths(values, Path(path).absolute().parent)
        for override in overrides:
            _apply_override(values, override, places)
        _anchor_paths(values, Path.cwd())
        return validate(values)


def parse_config(text: str, name: str) -> Config:
    """Read what `dump_config` wrote. `name` stands for the text in messages."""
    places: dict[Key, str] = {}
    with _explained(places):
        return validate(_file_values(text, name, places))


def config_from_mapping(values: Mapping[str, Any]) -> Config:
    """Check nested dicts of keys. Paths stay as they are."""
    with _explained({}):
        return validate(tidy(plain(values)))


def with_values(config: Config, values: Mapping[str, Any]) -> Config:
    """Return a checked copy with these dotted keys set."""
    merged = plain(config)
    with _explained({}):
        for name, value in values.items():
            _set(merged, resolve(name)[0], plain(value))
        return validate(merged)


def dump_config(config: Config, without: dict[str, Any] | None = None) -> str:
    """Return YAML with every key, defaults included, but for those in `without`, pydantic's `exclude`."""
    return to_yaml(_writable(config.model_dump(warnings=False, exclude=without)))


def _writable(value: Any) -> Any:
    """Return plain values. Any other object, which only Python can pass, is recorded by its repr."""
    value = plain(value)
    if isinstance(value, dict):
        return {name: _writable(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_writable(item) for item in value]
    return value if type(value) in (str, int, float, bool, type(None)) else repr(value)


@contextmanager
def _explained(places: dict[Key, str]) -> Iterator[None]:
    """Turn a BadKey into an InputError that says where the key was written."""
    try:
        yield
    except BadKey as error:
        key = folded(error.key)
        place = next((places[key[:end]] for end in range(len(key), -1, -1) if key[:end] in places), None)
        message = f"{place}: {error}" if place else str(error)
        raise InputError(" ".join(message.splitlines())) from None


def _file_values(text: str, name: str, places: dict[Key, str]) -> dict[str, Any]:
    document = Document(text, name)
    places[()] = name
    places.update({key: f"{name}, line {line}" for key, line in document.lines.items()})
    if ("data",) in places:
        places.setdefault(("data", "path"), places["data",])
    if not isinstance(document.value, dict | None):
        raise InputError(f"{name}: a config holds keys with their values, each as `key: value`")
    return tidy(document.value or {})


def _apply_override(values: dict[str, Any], override: str, places: dict[Key, str]) -> None:
    name, equals, text = override.partition("=")
    place = "--set " + " ".join(override.splitlines())
    if not equals:
        raise InputError(f"{place}: write KEY=VALUE, as in penalty.alpha=0.1")
    with _explained({(): place}):
        key, field = resolve(name)
        names_file = key == ("data",) and not text.lstrip().startswith("{")
        literal = names_file or (field is not None and is_text(field))
        if literal and text not in ("", "null") and text[0] not in "'\"":
            value: Any = text
        else:
            try:
                value = Document(text, place).value
            except InputError as error:
                raise InputError(str(error).replace(", line 1:", ":", 1)) from None
        _set(values, key, value)
    for known in [known for known in places if known[: len(key)] == folded(key)]:
        del places[known]
    places[folded(key)] = place


def _set(values: dict[str, Any], key: tuple[str, ...], value: Any) -> None:
    """Set one key. A mapping adds to its section, so `data=FILE` keeps the other keys of `data`."""
    if value is None and len(key) == 1:
        values.pop(key[0], None)
        return
    for part in reversed(key):
        value = {part: value}
    _merge(values, tidy(value))


def _merge(values: dict[str, Any], changes: dict[str, Any]) -> None:
    for name, change in changes.items():
        if change and isinstance(change, dict) and isinstance(values.get(name), dict):
            _merge(values[name], change)
        else:
            values[name] = change


def _anchor_paths(values: dict[str, Any], folder: Path) -> None:
    def anchored(value: Any) -> Any:
        if isinstance(value, list):
            return [anchored(item) for item in value]
        if isinstance(value, dict):
            return {
                name: anchored(item) if name.lower() in ("path", "mask") else item
                for name, item in value.items()
            }
        if not isinstance(value, str) or value in ("", STREAM):
            return value
        if "\\" in value and not os.path.lexists(folder / value):  # written on Windows
            value = value.replace("\\", "/")
        return str(folder / os.path.expanduser(value))  # noqa: PTH111 (Path raises on unknown users)

    for holder, names in (
        (values, ("data", "output")),
        (values.get("sweep"), ("data", "data.path", "data.mask")),
    ):
        if isinstance(holder, dict):
            holder.update({name: anchored(holder[name]) for name in names if name in holder})
