"""YAML as plain values, with the line of every key. No tag is obeyed, so no code runs."""

import io
import re
import warnings
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode
from ruamel.yaml.representer import SafeRepresenter

from dpfw.core import limits
from dpfw.core.errors import InputError

Key = tuple[str | int, ...]
"""The way from the top of a config to one value."""

_STANDARD = "tag:yaml.org,2002:"
_TEXT_TAGS = {_STANDARD + name for name in ("str", "timestamp", "value", "merge")}
_PLAIN_TAGS = _TEXT_TAGS | {_STANDARD + name for name in ("map", "seq", "int", "float", "bool", "null")}
DECIMAL_COMMA = "has a decimal comma; write a point, as in 0.5"


def dotted(key: Key) -> str:
    return "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in key).removeprefix(".")


def folded(key: Key) -> Key:
    return tuple(part.strip().lower() if isinstance(part, str) else part for part in key)


class Document:
    """One parsed YAML text.

    Attributes:
        value: dicts, lists, strings, numbers, booleans and None.
        lines: the line of each key, which is in lower case here.
    """

    def __init__(self, text: str, name: str) -> None:
        self.name = name
        self.lines: dict[Key, int] = {}
        self._yaml = YAML(typ="safe", pure=True)
        # Pasting from a web page or a word processor brings these spaces, which look like any other.
        text = re.sub(r"(?m)(^|[:,])([ \xa0]+)", lambda gap: gap[1] + " " * len(gap[2]), text)
        # Parsing is slow, so what is plainly too long is refused before.
        bare = re.sub(r"(?m)#.*$|\"[^\"\n]*\"|'[^'\n]*'", "", text)
        limits.require(
            len(re.findall(r"(?m),\s*[^\s\]}]|^ *- ", bare)), limits.CONFIG_VALUES, f"values in {name}"
        )
        root = self._compose(re.sub(r"(?m)[ \t]+$", "", text))
        self.value = None if root is None else self._build(root, ())

    def _compose(self, text: str) -> Node | None:
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._yaml.compose(text)
        except RecursionError:
            raise InputError(f"{self.name}: nested more than {limits.CONFIG_DEPTH} deep") from None
        except (YAMLError, ValueError, OverflowError, AssertionError) as error:
            raise InputError(f"{self.name}{_syntax_cause(error, text)}") from None

    def _refusal(self, node: Node, key: Key, cause: str) -> InputError:
        subject = f"{dotted(key)}: " if key else ""
        return InputError(f"{self.name}, line {node.start_mark.line + 1}: {subject}{cause}")

    def _build(self, node: Node, key: Key) -> Any:
        if not key:
            self._check_size(node)
        if node.tag not in _PLAIN_TAGS:
            tag = str(node.tag).replace(_STANDARD, "!!")
            raise self._refusal(node, key, f"the tag {tag} is not allowed; a config holds plain values")
        if isinstance(node, MappingNode):
            return self._mapping(node, key)
        if isinstance(node, SequenceNode):
            for index, item in enumerate(node.value):
                self.lines[folded((*key, index))] = item.start_mark.line + 1
            if _has_decimal_commas(node.value):
                raise self._refusal(node, key, f"{DECIMAL_COMMA}, or put a space after every comma")
            return [self._build(item, (*key, index)) for index, item in enumerate(node.value)]
        if node.tag in _TEXT_TAGS:
            return node.value
        try:
            with warnings.catch_warnings(action="ignore"):
                return self._yaml.constructor.construct_object(node, deep=True)
        except (YAMLError, ValueError, LookupError):
            raise self._refusal(node, key, f"cannot read {node.value[:40]!r}") from None

    def _check_size(self, root: Node) -> None:
        """Count the values as if aliases were expanded, without expanding them."""
        sizes: dict[int, tuple[int, int]] = {}

        def measure(node: Node, key: Key, depth: int) -> tuple[int, int]:
            if id(node) not in sizes and depth <= limits.CONFIG_DEPTH:
                below = [measure(child, key or (name,), depth + 1) for name, child in _children(node)]
                count = 1 + sum(size for size, _ in below)
                sizes[id(node)] = count, 1 + max((height for _, height in below), default=0)
            if id(node) not in sizes or sizes[id(node)][1] > limits.CONFIG_DEPTH:
                raise self._refusal(node, key, f"nested more than {limits.CONFIG_DEPTH} deep")
            return sizes[id(node)]

        total = measure(root, (), 0)[0]
        if total > limits.CONFIG_VALUES:
            name, node = max(_children(root), key=lambda child: sizes[id(child[1])])
            where = f"{name} (line {node.start_mark.line + 1})"
            limits.require(
                total, limits.CONFIG_VALUES, f"values in {self.name}, with aliases expanded,", where
            )

    def _mapping(self, node: MappingNode, key: Key) -> dict[str, Any]:
        values: dict[str, Any] = {}
        inherited: dict[str, Any] = {}
        previous: Node | None = None
        for name, child in node.value:
            if not isinstance(name, ScalarNode):
                raise self._refusal(name, key, "a key must be a plain name")
            if name.tag == _STANDARD + "merge":
                merged = self._build(child, (*key, "<<"))
                for part in merged if isinstance(merged, list) else [merged]:
                    if not isinstance(part, dict):
                        raise self._refusal(name, key, "<< takes a mapping")
                    inherited = part | inherited
                continue
            if previous is not None and child.value == "" and _split_number(previous, name):
                raise self._refusal(name, (*key, next(reversed(values))), DECIMAL_COMMA)
            inner = (*key, name.value)
            if name.value in values or (folded(inner) in self.lines and "options" not in folded(key)):
                first = self.lines[folded(inner)]
                raise self._refusal(name, inner, f"duplicate key, first given on line {first}")
            self.lines[folded(inner)] = name.start_mark.line + 1
            values[name.value] = self._build(child, inner)
            previous = child
        return inherited | values


def _children(node: Node) -> list[tuple[str | int, Node]]:
    if isinstance(node, MappingNode):
        return [(name.value if isinstance(name, ScalarNode) else "?", child) for name, child in node.value]
    return list(enumerate(node.value)) if isinstance(node, SequenceNode) else []


def _split_number(left: Node, right: Node) -> bool:
    """Tell whether two nodes are digits with only a comma between them."""
    digits = all(isinstance(node, ScalarNode) and node.value.lstrip("+-").isdigit() for node in (left, right))
    return digits and right.start_mark.index == left.end_mark.index + 1


def _has_decimal_commas(items: list[Node]) -> bool:
    """Recognise [0,5, 1,5], in which tight and spaced commas alternate."""
    if len(items) < 4 or len(items) % 2:
        return False
    return all(_split_number(*items[at : at + 2]) == (at % 2 == 0) for at in range(len(items) - 1))


def _syntax_cause(error: Exception, text: str) -> str:
    mark = getattr(error, "problem_mark", None)
    cause = " ".join(filter(None, [getattr(error, "context", None), getattr(error, "problem", None)]))
    if mark is None:
        return f": not YAML ({str(error).partition(chr(10))[0]})"
    line = "".join(text.split("\n")[mark.line : mark.line + 1])
    if "\t" in line:
        cause = "a tab; YAML indents and separates with spaces"
    elif "\\" in line and '"' in line:
        cause = "a backslash inside double quotes; use single quotes or /"
    return f", line {mark.line + 1}: {line.strip()[:40]!r}: {cause}"


class _Representer(SafeRepresenter):
    def ignore_aliases(self, data: Any) -> bool:
        return True

    def portable_float(self, value: float) -> ScalarNode:
        # YAML 1.1 readers take 1e-05 for a string, and 1.0e-05 for a number.
        node = self.represent_float(value)
        node.value = re.sub(r"^(-?\d+)e", r"\1.0e", node.value)
        return node

    def short_list(self, values: list[Any]) -> SequenceNode:
        flat = not any(isinstance(value, dict) for value in values)
        return self.represent_sequence(_STANDARD + "seq", values, flow_style=flat)

    def safe_text(self, value: str) -> ScalarNode:
        bare = value.isprintable() and "\xa0" not in value
        return self.represent_scalar(_STANDARD + "str", value, style=None if bare else '"')

    def plain_null(self, _: None) -> ScalarNode:
        return self.represent_scalar(_STANDARD + "null", "null")


_Representer.add_representer(float, _Representer.portable_float)
_Representer.add_representer(list, _Representer.short_list)
_Representer.add_representer(str, _Representer.safe_text)
_Representer.add_representer(type(None), _Representer.plain_null)


def to_yaml(value: Any) -> str:
    """Write plain values as block YAML, with keys in their own order."""
    yaml = YAML(typ="safe", pure=True)
    yaml.Representer = _Representer
    yaml.default_flow_style = False
    yaml.width = 2**20
    yaml.representer.sort_base_mapping_type_on_output = False
    stream = io.StringIO()
    yaml.dump(value, stream)
    return stream.getvalue()
