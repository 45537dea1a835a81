"""The paper's two phantoms, on the unit square and the times [0, 1]."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dpfw.core.curves import Curves


class Phantom(NamedTuple):
    paths: Callable[[np.ndarray], np.ndarray]  # (time,) to (curve, axis, time)
    frames: int
    pattern: str


def _crossing(t: np.ndarray) -> np.ndarray:
    return np.array([[0.2 + 0.6 * t, 0.2 + 0.6 * t], [0.8 - 0.6 * t, 0.2 + 0.6 * t]])


def _three(t: np.ndarray) -> np.ndarray:
    radius, turn = np.sqrt(0.32) - 0.1, np.pi * t / 2
    reach = 0.3 * np.minimum(1, 5 * (1 - t))
    angle = 9 * np.pi / 8 - 2.94 * (np.minimum(t, 0.8) / 0.8) ** 2
    line = [0.2 + 0.6 * t, 0.1 + 0.8 * t]
    arc = [0.1 + radius * np.sin(turn), 0.9 - radius * np.cos(turn)]
    hook = [0.74 + reach * np.cos(angle), 0.32 + reach * np.sin(angle)]
    return np.array([line, arc, hook])


PHANTOMS = {"crossing": Phantom(_crossing, 21, "spiral"), "three": Phantom(_three, 51, "lines")}


def phantom_curves(name: str, unbalanced: bool, time: np.ndarray) -> Curves:
    """Return the phantom, run once from the first frame to the last."""
    t = (time - time[0]) / (time[-1] - time[0])
    positions = PHANTOMS[name].paths(t).swapaxes(1, 2)
    masses = np.array([(1 + 3 * t**2) / 2, 1.5 * np.sqrt(1 - t), 1.25 - 3 * (t - 0.5) ** 2])
    return Curves.from_dense(positions, (masses if unbalanced else np.ones_like(masses))[: len(positions)])
