"""Run independent tasks, in this process or on Dask."""

import logging
from collections.abc import Callable, Generator, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from dpfw.errors import notices
from dpfw.solver.control import StopRequest

Task = Callable[[StopRequest], Any]
"""Picklable. It ends soon after the request is set."""


@dataclass(frozen=True)
class Outcome:
    """A task's value or its error, and the warnings that it gave."""

    value: Any = None
    error: BaseException | None = None
    warnings: Sequence[str] = ()


Outcomes = Generator[tuple[int, Outcome], None, None]


@dataclass(frozen=True)
class Engine:
    """Where tasks run: on a local cluster of `jobs` workers, on `scheduler`'s cluster, or else here."""

    jobs: int = 1
    scheduler: str | None = None

    @property
    def serial(self) -> bool:
        return self.jobs == 1 and self.scheduler is None

    def run(self, tasks: Sequence[Task], stop: StopRequest) -> Outcomes:
        """Yield each task's index and outcome as it ends. After a stop request no task begins."""
        if self.serial or not tasks:
            yield from ((index, attempt(task, stop)) for index, task in enumerate(tasks) if not stop.reason)
        else:
            from dpfw.batch.cluster import run_on_cluster

            yield from run_on_cluster(self, tasks, stop)


HERE = Engine()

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
