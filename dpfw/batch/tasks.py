"""A unit of work that can run in any process, and what comes of it."""

import logging
from collections.abc import Callable, Generator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from dpfw.core.errors import notices
from dpfw.core.stopping import StopRequest

Task = Callable[[StopRequest], Any]
"""Picklable. It ends soon after the request is set."""


@dataclass(frozen=True)
class Outcome:
    """A task's value or its error, and the warnings that it gave."""

    value: Any = None
    error: BaseException | None = None
    warnings: Sequence[str] = ()


Outcomes = Generator[tuple[int, Outcome], None, None]


_warnings: ContextVar[list[str] | None] = ContextVar("task_warnings", default=None)


def _outside_tasks(record: logging.LogRecord) -> bool:
    """Hold back a task's notices: whoever asked for it shows the warnings, and says whose they are."""
    held = _warnings.get()
    if held is not None and record.levelno >= logging.WARNING:
        held.append(record.getMessage())
    return held is None


notices.addFilter(_outside_tasks)


def attempt(task: Task, stop: StopRequest) -> Outcome:
    warnings: list[str] = []
    token = _warnings.set(warnings)
    try:
        return Outcome(task(stop), None, warnings)
    except Exception as error:
        return Outcome(None, error, warnings)
    finally:
        _warnings.reset(token)
