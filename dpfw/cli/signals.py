"""Ctrl-C and SIGTERM as requests to stop."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

from dpfw.core.stopping import StopRequest

_REASONS = {signal.SIGINT: "interrupted", signal.SIGTERM: "terminated"}


@contextmanager
def stop_on_signals() -> Iterator[StopRequest]:
    """Inside the block a signal only sets the flag. It interrupts the command when the block ends."""
    stop = StopRequest()

    def request(number: int, frame: object) -> None:
        stop.reason = stop.reason or _REASONS[signal.Signals(number)]

    before = {number: signal.signal(number, request) for number in _REASONS}
    try:
        yield stop
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
    if stop.reason is not None:
        raise KeyboardInterrupt
