"""The `dpfw` command: set the process up, run a command, and turn its end into an exit status."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

import click

from dpfw.batch import describe
from dpfw.cli.commands import dpfw
from dpfw.cli.console import show_notices
from dpfw.core.errors import InputError, notices
from dpfw.core.threads import BLAS_VARIABLES

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line, and exit."""
    # BLAS never gets more than one thread (see `limit_threads`). Saying so before it loads keeps it
    # from starting the others at all.
    os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Importing numba makes many objects and no garbage. Searching them, as they are made and again
    # at exit, would take a good part of a short run.
    gc.set_threshold(100_000)
    show_notices()
    status = status_of(arguments)
    if status != DONE and threading.active_count() > 1:
        os._exit(status)  # a solver that was told to stop may still be inside a kernel
    gc.freeze()
    sys.exit(status)


def status_of(arguments: Sequence[str] | None) -> int:
    """Run a command, report any failure in one line, and return the exit status."""
    try:
        with dpfw.make_context("dpfw", list(sys.argv[1:] if arguments is None else arguments)) as context:
            dpfw.invoke(context)
        return DONE
    except click.exceptions.Exit as request:
        return request.exit_code
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        return BAD_INPUT
    except click.UsageError as error:
        command = error.ctx.command_path if error.ctx else "dpfw"
        notices.error("%s See `%s --help`.", " ".join(error.format_message().split()), command)
        return BAD_INPUT
    except InputError as error:
        notices.error("%s", describe(error))
        return BAD_INPUT
    except KeyboardInterrupt:
        notices.info("Interrupted.")
        return INTERRUPTED
    except BrokenPipeError:
        # The reader has gone. Python would complain when it flushes standard output at exit.
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except Exception as error:
        if os.environ.get("DPFW_DEBUG"):
            raise
        hint = "" if isinstance(error, OSError | MemoryError) else " (DPFW_DEBUG=1 shows the traceback)"
        notices.error("%s%s", describe(error), hint)
        return FAILED
