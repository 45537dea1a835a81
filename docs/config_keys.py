"""Rewrite the tables of keys in docs/config.md from the config's models: python docs/config_keys.py"""

import json
from pathlib import Path

from pydantic.fields import FieldInfo

from dpfw.config.keys import all_keys, section_of

PAGE = Path(__file__).with_name("config.md")
MARK = "<!-- Below this line, the page is written by `python docs/config_keys.py`. -->\n"


def default_of(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default in (None, [], {}):
        return ""
    return f"`{field.default if isinstance(field.default, str) else json.dumps(field.default)}`"


def tables() -> str:
    """Return one table for the keys at the top, and one for each section."""
    sections: dict[str, list[str]] = {"Top level": []}
    for key, field in all_keys():
        if field.description is None and section_of(field):
            continue
        if field.description is None:
            raise ValueError(f"{key} has no description")
        title = f"`{key.partition('.')[0]}`" if "." in key else "Top level"
        meaning = field.description.replace("|", r"\|")
        sections.setdefault(title, []).append(f"| `{key}` | {default_of(field)} | {meaning} |\n")
    return "".join(
        f"\n## {title}\n\n| key | default | meaning |\n|---|---|---|\n{''.join(rows)}"
        for title, rows in sections.items()
    )


def page() -> str:
    return PAGE.read_text(encoding="utf-8").partition(MARK)[0] + MARK + tables()


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
