"""Cached machine code is reused until any source that went into it changes."""

import os
import shutil
import subprocess
import sys

from commands import PATIENCE, ROOT

CALLEE = """\
from dpfw.core.jit import kernel
from dpfw.core.constant import NUMBER

@kernel
def inner():
    return NUMBER
"""
CALLER = """\
from dpfw.core import (
    callee,
)
from dpfw.core.jit import kernel

@kernel
def outer():
    return callee.inner() + 10
"""
PROGRAM = "from dpfw.core.caller import outer; print(outer(), len(outer.stats.cache_hits))"


def test_a_change_two_imports_away_is_compiled_afresh(tmp_path):
    core = tmp_path / "dpfw" / "core"
    core.mkdir(parents=True)
    for name in ("jit.py", "errors.py", "subroutines.py"):
        shutil.copy(ROOT / "dpfw" / "core" / name, core)
    (core.parent / "__init__.py").touch()
    (core / "callee.py").write_text(CALLEE)
    (core / "caller.py").write_text(CALLER)

    def value_and_hits(number):
        (core / "constant.py").write_text(f"NUMBER = {number}")
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, timeout=PATIENCE).split()

    assert [value_and_hits(number) for number in (1, 1, 2)] == [[b"11", b"0"], [b"11", b"1"], [b"12", b"0"]]
