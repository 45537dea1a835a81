"""Compile kernels that call kernels of this package's other files."""

import zlib
from collections.abc import Callable
from pathlib import Path

from dpfw.jit import Function


def calling(compiler: Callable[[Function], Function], *modules: str) -> Callable[[Function], Function]:
    """Wrap one of `dpfw.jit`'s decorators so that the cache notices edits to the named sibling modules.

    Numba watches only a kernel's own file, but it names the cache after the function.
    """
    sources = [Path(__file__).with_name(f"{module}.py") for module in modules]
    digest = zlib.crc32(b"".join(source.read_bytes() for source in sources if source.exists()))

    def decorate(function: Function) -> Function:
        function.__qualname__ += f"_{digest:08x}"
        return compiler(function)

    return decorate
