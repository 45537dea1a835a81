"""Track a tiny movie in a second process, so that a first run finds the tracker's kernels in the cache.

numba compiles under one lock, so a thread would gain nothing.
"""

import atexit
import subprocess
import sys
from contextlib import suppress
from functools import cache

import numpy as np

from dpfw.core.curves import Curves
from dpfw.estimation.footage import Footage
from dpfw.estimation.noise import Noise
from dpfw.estimation.scene import Scene
from dpfw.estimation.survey import constant_background
from dpfw.tracking.movie.tracker import Settings, find_tracks


@cache
def start_rehearsal() -> None:
    """Start it once, to end with this process at the latest. If it fails, the run compiles for itself."""
    silent = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with suppress(OSError):
        helper = subprocess.Popen([sys.executable, "-P", "-m", __name__], **silent)  # type: ignore[call-overload]
        atexit.register(helper.wait)
        atexit.register(helper.kill)


def rehearse() -> int:
    """Return the number of tracks found for nine spots in a flow."""
    clock, rng = np.arange(8.0), np.random.default_rng(0)
    paths = np.indices((3, 3)).reshape(2, 9).T[:, None] * 12.0 + 6 + clock[:, None]
    offsets = np.indices((44, 44))[::-1] - paths[..., None, None]
    movie = rng.poisson(10 + 100 * np.exp(-np.square(offsets).sum(axis=2) / 4.5).sum(axis=0))
    footage, widths = Footage(movie.astype(np.uint16), False, None, False), np.full(3, 1.5)
    background = constant_background(footage, widths, footage.level_of(10), len(clock))
    scene = Scene(footage, background, Noise(0.03, 0.007, 0.001), widths)
    curves = Curves.from_dense(paths, np.full(paths.shape[:2], 10.0))
    return len(find_tracks(scene, curves, clock, Settings(1.0), lambda count: None))


if __name__ == "__main__":
    rehearse()
