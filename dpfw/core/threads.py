"""How many threads dpfw uses, and the pool that runs its kernels."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar, cast

from dpfw.core import system

Item = TypeVar("Item")
Value = TypeVar("Value")

BLAS_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_LARGE_BLOCK = 30_000_000  # bytes
_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def thread_count() -> int:
    """Return the limit in force, or else the number of cores that this process may use."""
    return _limit.get() or system.cores()


@contextmanager
def limit_threads(count: int | None) -> Iterator[None]:
    """Use at most `count` threads inside the block. None keeps the limit in force.

    BLAS gets one thread whatever the count: our matrices are small, its threads would compete
    with ours, and its rounding would depend on their number.
    """
    from threadpoolctl import threadpool_limits

    if any(os.environ.get(name) != "1" for name in BLAS_VARIABLES):
        import scipy.linalg  # noqa: F401  (its own BLAS must be loaded before it can be limited)

    # Once glibc has freed a block this large, it reuses smaller ones instead of mapping each afresh.
    # Otherwise every page of a temporary array faults, and threads queue for the page tables.
    bytes(_LARGE_BLOCK)
    token = _limit.set(count or _limit.get())
    try:
        with threadpool_limits(1):
            yield
    finally:
        _limit.reset(token)


def parallel_map(function: Callable[[Item], Value], items: Iterable[Item]) -> list[Value]:
    """Return `function` of each item, in order. Calls nested inside it run serially."""
    items = list(items)
    workers = min(thread_count(), len(items))
    if workers <= 1:
        return [function(item) for item in items]
    with ThreadPoolExecutor(workers, initializer=_limit.set, initargs=(1,)) as pool:
        return list(pool.map(function, items))


def side_by_side(first: Callable[[], Item], second: Callable[[], Value]) -> tuple[Item, Value]:
    """Return what two functions return, having run them at once if there are threads for that."""
    one, other = parallel_map(lambda function: function(), [first, second])
    return cast(Item, one), cast(Value, other)
