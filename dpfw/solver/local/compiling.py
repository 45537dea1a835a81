"""Compile kernels that call kernels of other files."""

import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType

from dpfw.jit import Function


def calling(compiler: Callable[[Function], Function], *modules: ModuleType) -> Callable[[Function], Function]:
    """Wrap one of `dpfw.jit`'s decorators so that the cache notices edits to these modules.

    Numba watches only a kernel's own file, but it names the cache after the function.
    """
    sources = [Path(module.__file__ or "") for module in modules]
    digest = zlib.crc32(b"".join(source.read_bytes() for source in sources if source.is_file()))

    def decorate(function: Function) -> Function:
        function.__qualname__ += f"_{digest:08x}"
        return compiler(function)

    return decorate
