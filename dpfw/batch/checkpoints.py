"""Keep a solve's latest state on disk, and get a result from it promptly when it must stop.

The solver works on a thread of its own, because one kernel, or its compiling, can take many
seconds. The calling thread stays free to write checkpoints and to answer signals.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextvars import copy_context
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from dpfw.batch import describe
from dpfw.core.errors import InputError, notices
from dpfw.core.stopping import StopRequest
from dpfw.io.result_file import save
from dpfw.pipeline.result import Result

Value = TypeVar("Value")
Snapshot = Callable[[], Result]

POLL = 0.1  # seconds between looks at a stop request
_INTERVAL = 2.0  # least seconds between checkpoints
_SHARE = 0.03  # of the run's time that checkpoints may take
GRACE = 3.0  # seconds that a solver gets to end by itself after a stop request


def in_background(work: Callable[[], Value]) -> "Future[Value]":
    """Start `work` under the caller's thread limit, on a thread that cannot keep the process alive."""
    future: Future[Value] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=copy_context().run, args=(run,), daemon=True).start()
    return future


class Checkpoints:
    """Supervises one solve. With no path it writes nothing."""

    def __init__(self, path: Path | None) -> None:
        self._latest: Snapshot | None = None
        self._path = path
        self._saved: Snapshot | None = None
        self._due = time.monotonic() + _INTERVAL

    def offer(self, snapshot: Snapshot) -> None:
        """Take, from the solver's thread, a function that builds the result so far."""
        self._latest = snapshot

    def supervise(
        self, solve: Callable[[], Result], stop: StopRequest, grace: float = GRACE
    ) -> Result | None:
        """Return what `solve` returns, or its latest state if it is slow to obey `stop`.

        None means that it was stopped before it had any state.
        """
        solving = in_background(solve)
        while stop.reason is None and not wait([solving], POLL).done:
            self._save_if_due()
        if wait([solving], grace).done:
            return solving.result()
        return self._latest and replace(self._latest(), stop_reason=str(stop.reason))

    def _save_if_due(self) -> None:
        snapshot, began = self._latest, time.monotonic()
        if self._path is None or snapshot is None or snapshot is self._saved or began < self._due:
            return
        try:
            save(snapshot(), self._path)
        except (OSError, InputError) as error:
            notices.warning("No checkpoint was written: %s", describe(error))
            self._due = began + 30 * _INTERVAL
        else:
            self._saved = snapshot
            self._due = began + max(_INTERVAL, (time.monotonic() - began) / _SHARE)
