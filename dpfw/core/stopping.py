"""How a run is asked to end early, in whichever stage it is."""

import math
import time
from collections.abc import Callable

Check = Callable[[], None]
"""Called often. It raises `Stopped` to abandon the work."""


class Stopped(Exception):
    """The run must end now. The message is its `stop_reason`."""


class StopRequest:
    """A flag that a signal handler or another thread sets, to end a run with a valid result."""

    reason: str | None = None

    def check(self) -> None:
        if (reason := self.reason) is not None:
            raise Stopped(reason)


class Limits(StopRequest):
    """Another request, and a time limit in seconds that counts from now."""

    def __init__(self, stop: StopRequest, seconds: float | None) -> None:
        self._stop, self._deadline = stop, time.perf_counter() + (seconds or math.inf)

    @property
    def reason(self) -> str | None:  # type: ignore[override]
        return self._stop.reason or ("time_limit" if time.perf_counter() > self._deadline else None)
