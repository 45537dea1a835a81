"""What goes to standard error: notices and progress."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from dpfw.batch import Report
from dpfw.core.errors import notices

_LOG_INTERVAL = 2.0  # seconds between plain lines of progress
# The modules whose kernels a run compiles early, and the rehearsal that helps it.
_FIRST_KERNELS = {
    "dpfw.spots.convolution": "movie",
    "dpfw.spots.peaks": "movie",
    "dpfw.model.operators.fourier_lines": "scan",
}


class _Lines(logging.Handler):
    """Prints each notice as one line, above the progress bar if there is one."""

    bar: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        try:
            if self.bar is None:
                print(prefix + record.getMessage(), file=sys.stderr, flush=True)
            else:
                self.bar.write(prefix + record.getMessage(), file=sys.stderr)
        except OSError:
            pass  # a log that is closed or full must not end the run


_lines = _Lines()


def show_notices() -> None:
    notices.addHandler(_lines)
    notices.setLevel(logging.INFO)
    notices.propagate = False


def announce_compiling(helped: bool) -> None:
    """Say so, once, if numba compiles one of our kernels. Loading one from the cache is no event.

    If `helped`, a second process compiles the later stages of a movie or a scan meanwhile.
    """
    from numba.core import event

    class Announcer(event.Listener):
        said = False

        def on_start(self, compilation: Any) -> None:
            kernel = compilation.data["dispatcher"]
            if not self.said and kernel.py_func.__module__.startswith("dpfw."):
                self.said = True
                later = "later runs reuse the result"
                if kernel.stats.cache_path is None:
                    later = "to keep the result for later runs, set NUMBA_CACHE_DIR to a writable folder"
                # Through a logger of its own, so that it is heard from inside a sweep's run too.
                notices.getChild("jit").info("Compiling for this machine; %s.", later)
            kind = _FIRST_KERNELS.get(kernel.py_func.__module__)
            if helped and kind and kernel.stats.cache_path:
                from dpfw.pipeline.rehearsal import start_rehearsal

                start_rehearsal(kind)

        def on_end(self, compilation: Any) -> None:
            pass

    event.register("numba:compile", Announcer())


@contextmanager
def progress() -> Iterator[Report]:
    """Yield a reporter: a bar on a terminal, and anywhere else a plain line now and then."""
    try:
        yield _draw_bar if sys.stderr is not None and sys.stderr.isatty() else _LogLines()
    finally:
        if _lines.bar is not None:
            _lines.bar.close()
            _lines.bar = None


def _draw_bar(unit: str, done: int, total: int | None, text: str) -> None:
    from tqdm import tqdm

    if _lines.bar is not None and _lines.bar.unit != unit:  # the next stage
        _lines.bar.close()
        _lines.bar = None
    if _lines.bar is None:
        layout = "{unit} {n}/{total} |{bar}| {elapsed}<{remaining}" if total else "{unit} {n} | {elapsed}"
        _lines.bar = tqdm(
            total=total, initial=done, unit=unit, postfix=text, bar_format=layout + "{postfix}", miniters=0
        )
    _lines.bar.set_postfix_str(text, refresh=False)
    _lines.bar.update(done - _lines.bar.n)


class _LogLines:
    def __init__(self) -> None:
        self.due = time.monotonic() + _LOG_INTERVAL

    def __call__(self, unit: str, done: int, total: int | None, text: str) -> None:
        if total or not done or time.monotonic() >= self.due:
            self.due = time.monotonic() + _LOG_INTERVAL
            notices.info("%s %d%s: %s", unit, done, f"/{total}" if total else "", text)
