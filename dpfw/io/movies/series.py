"""Choose one of a file's images."""

from collections.abc import Sequence

from dpfw.config.data import DataConfig
from dpfw.core.errors import InputError

_MOST_LISTED = 6


def chosen(axes: Sequence[str], config: DataConfig) -> int:
    """Return the index that `data.position` names among series, each described by its axes."""
    if not axes:
        raise InputError("holds no image")
    if (config.position is None and len(axes) > 1) or (config.position or 0) >= len(axes):
        raise InputError(
            f"holds {len(axes)} stage positions or series, with the axes {', '.join(axes[:_MOST_LISTED])}; "
            f"choose one with data.position, from 0 to {len(axes) - 1}"
        )
    return config.position or 0
