"""Work on a movie a few frames at a time, or on a sample of its values."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from dpfw.core.threads import parallel_map

Value = TypeVar("Value")

_BATCH_PIXELS = 300_000  # a batch of frames fits in the processor's cache


def map_batches(function: Callable[[slice], Value], frames: int, pixels: int) -> list[Value]:
    """Call `function` on runs of frames of `pixels` pixels each, on the thread pool."""
    size = max(1, _BATCH_PIXELS // pixels)
    return parallel_map(
        function, [slice(start, min(start + size, frames)) for start in range(0, frames, size)]
    )


def thinned(values: np.ndarray, most: int) -> np.ndarray:
    """Return at most about this many of the values, evenly spread."""
    return values.ravel()[:: values.size // most | 1]
