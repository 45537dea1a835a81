"""Where bytes come from, which format they are in, and how a failure to read them is reported."""

import errno
import io
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from dpfw.config.data import STREAM
from dpfw.core.errors import InputError

Source = Path | io.BytesIO
"""A file or folder, or all that a pipe held."""

_PATH_ERRORS = (errno.EACCES, errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG, errno.ELOOP)
_HDF5 = b"\x89HDF\r\n\x1a\n"
_SIGNATURES = {
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "npy": (b"\x93NUMPY",),
    "npz": (b"PK\x03\x04",),
    "mat": (b"MATLAB",),
}


def name_of(source: Source) -> str:
    return str(source) if isinstance(source, Path) else "the piped input"


@contextmanager
def reading(source: Source) -> Iterator[None]:
    """Report any failure inside the block as bad input, naming the source.

    Readers of binary formats raise almost any exception on a damaged file.
    """
    name = name_of(source)
    try:
        yield
    except InputError as error:
        message = " ".join(str(error).splitlines())
        raise InputError(message if name in message else f"{name}: {message}") from None
    except FileNotFoundError:
        raise InputError(f"{name}: no such file") from None
    except UnicodeEncodeError:
        raise InputError(f"{name}: this locale cannot spell the name; set PYTHONUTF8=1") from None
    except MemoryError:
        raise InputError(f"{name}: too large for this machine's memory") from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno in _PATH_ERRORS:
            raise InputError(f"{name}: {os.strerror(error.errno).lower()}") from None
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{name}: cannot be read; it may be truncated or damaged ({cause})") from error


def open_source(path: str | Path) -> Source:
    """Return the path itself, or the contents of a pipe, which can be read only once."""
    if str(path) == STREAM:
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("nothing is piped into standard input")
        return io.BytesIO(sys.stdin.buffer.read())
    path = Path(path)
    with reading(path):
        return io.BytesIO(path.read_bytes()) if stat.S_ISFIFO(path.stat().st_mode) else path


def format_of(source: Source) -> str:
    """Return "hdf5", "tiff", "npy", "npz", "mat", "folder", "text" or "unknown", from the contents."""
    with reading(source):
        if isinstance(source, io.BytesIO):
            head = bytes(source.getbuffer()[:8200])
        elif source.is_dir():
            return "folder"
        else:
            with source.open("rb") as stream:
                head = stream.read(8200)
        if not head:
            raise InputError("is empty")
    # HDF5 may follow a block of other bytes, as it does in MATLAB's files.
    if any(head.startswith(_HDF5, start) for start in (0, 512, 1024, 2048, 4096, 8192)):
        return "hdf5"
    for name, signatures in _SIGNATURES.items():
        if head.startswith(signatures):
            return name
    return "unknown" if any(0 < byte < 8 for byte in head[:512]) else "text"
