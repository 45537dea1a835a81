"""Long runs and many runs: checkpoints, sweeps, and movies solved in pieces."""

from typing import Protocol

from dpfw.core.errors import InputError


class Report(Protocol):
    def __call__(self, unit: str, done: int, total: int | None, text: str) -> None:
        """Show that `done` of `total` units are finished; `total` is None if it is not known."""


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def describe(error: BaseException) -> str:
    """Return a failure as one line, for the terminal or for a table."""
    text = " ".join(line.strip() for line in str(error).splitlines())
    if isinstance(error, InputError | OSError):
        return text
    return f"{type(error).__name__}: {text}" if text else type(error).__name__
