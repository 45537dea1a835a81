"""Write a file whole or not at all."""

import errno
import os
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from dpfw.config.data import STREAM
from dpfw.core.errors import InputError, notices

_FOLDER_SUFFIX = ".geff"  # the one output that is a folder
_stand_ins: dict[Path, Path] = {}


def check_output(path: str | Path, inputs: Iterable[str | Path | None] = ()) -> None:
    """Refuse an output that cannot be written, or that would replace one of `inputs`."""
    if str(path) == STREAM:
        return
    try:
        _check_target(Path(os.path.realpath(path)), [Path(name) for name in inputs if name])
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write {path}: {getattr(error, 'strerror', None) or error}") from None


def _check_target(target: Path, inputs: list[Path]) -> None:
    if not target.parent.is_dir():
        raise InputError(f"the folder {target.parent} does not exist")
    if target.is_dir() and not _is_store(target):
        raise InputError("it is a folder")
    if target.exists():
        if is_among(target, inputs):
            raise InputError("it is also an input; choose another output")
        if _is_device(target):
            return
    # The mode bits state the owner's wish even where the system would let us ignore them.
    for place, what in ((target.parent, f"the folder {target.parent}"), (target, "it")):
        if place.exists() and not (os.access(place, os.W_OK) and place.stat().st_mode & 0o222):
            raise InputError(f"{what} is read-only")
    tempfile.TemporaryFile(dir=target.parent).close()


def is_among(path: str | Path, files: Iterable[str | Path | None]) -> bool:
    """Say whether a file exists and is one of these, by any name."""
    for name in filter(None, files):
        with suppress(OSError, ValueError):
            if Path(path).samefile(name):
                return True
    return False


def written_as(path: str) -> str:
    """Return the name under which an output was written: its own, unless another program held that."""
    return str(_stand_ins.get(Path(os.path.realpath(path)), path))


def _is_store(folder: Path) -> bool:
    marked = any((folder / name).exists() for name in (".zgroup", "zarr.json"))
    return folder.suffix.lower() == _FOLDER_SUFFIX and marked


def _is_device(path: Path) -> bool:
    return path.exists() and not path.is_file() and not path.is_dir()


@contextmanager
def replacing(path: str | Path) -> Iterator[Path]:
    """Yield a path with the same suffix to write to. It replaces `path` if the block succeeds.

    For "-", a pipe or a device, the finished file is copied there. If anything fails, the old
    file stays whole, and an OSError names `path`.
    """
    if str(path) == STREAM or _is_device(Path(path)):
        with tempfile.TemporaryDirectory() as folder:
            yield Path(folder, "output")
            write_bytes(path, Path(folder, "output").read_bytes())
        return
    check_output(path)
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.stem[:40]}.{os.urandom(4).hex()}.part{Path(path).suffix}")
    try:
        yield temporary
        _move(temporary, target)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno or errno.EIO, f"cannot write {path}: {cause}") from error
    finally:
        shutil.rmtree(temporary, ignore_errors=True)
        with suppress(OSError):
            temporary.unlink()


def _move(temporary: Path, target: Path) -> None:
    if temporary.is_file():
        with temporary.open("rb+") as stream:
            os.fsync(stream.fileno())  # a full disk may only show here
        if target.is_file():
            with suppress(OSError):
                shutil.copymode(target, temporary)
    if not (target.exists() and (temporary.is_dir() or target.is_dir())):
        _rename(temporary, target)
        return
    # No system call replaces a folder that holds files.
    old = target.replace(temporary.with_suffix(".old"))
    try:
        temporary.replace(target)
    except BaseException:
        old.replace(target)
        raise
    if old.is_dir():
        shutil.rmtree(old, ignore_errors=True)
    else:
        old.unlink()


def _rename(temporary: Path, target: Path) -> None:
    """Windows cannot replace a file that another program has open. The work is then kept beside it."""
    try:
        temporary.replace(target)
        _stand_ins.pop(target, None)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EPERM, errno.EBUSY) or not target.exists():
            raise
        if target not in _stand_ins:
            names = (target.with_stem(f"{target.stem}-{number}") for number in count(2))
            _stand_ins[target] = next(name for name in names if not name.exists())
            notices.warning(
                f"{target} cannot be replaced, and may be open in another program: "
                f"writing {_stand_ins[target].name}"
            )
        temporary.replace(_stand_ins[target])


def write_bytes(path: str | Path, contents: bytes | memoryview) -> None:
    """Write a file atomically, or to standard output for "-"."""
    if str(path) == STREAM:
        sys.stdout.flush()
        sys.stdout.buffer.write(contents)
        sys.stdout.buffer.flush()
    elif _is_device(Path(path)):
        Path(path).write_bytes(contents)
    else:
        with replacing(path) as temporary:
            temporary.write_bytes(contents)
