"""How a run is asked to end early, in whichever stage it is."""

from collections.abc import Callable

Check = Callable[[], None]
"""Called often. It raises `Stopped` to abandon the work."""


class Stopped(Exception):
    """The run must end now. The message is its `stop_reason`."""


class StopRequest:
    """A flag that a signal handler or another thread sets, to end a run with a valid result."""

    reason: str | None = None
