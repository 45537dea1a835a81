"""Lets a long stage say that it is still at work, without knowing who listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], None] | None] = ContextVar("progress_listener", default=None)


def working_on(what: str) -> None:
    """Tell this thread's listener, if there is one. It may raise, to stop the run."""
    if (listener := _listener.get()) is not None:
        listener(what)


@contextmanager
def listening(listener: Callable[[str], None] | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
