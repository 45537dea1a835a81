"""Make paths obey a maximum speed."""

import numpy as np


def clip_steps(positions: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return positions (curve, time, axis) whose steps are no longer than reach (time − 1,).

    Each path chases its original at the allowed speed, so it stays inside a convex domain. The
    mean of a forward and a backward chase obeys the limit too, and lags in neither direction.
    """
    if (np.linalg.norm(np.diff(positions, axis=1), axis=2) <= reach).all():
        return positions
    return (_chase(positions, reach) + _chase(positions[:, ::-1], reach[::-1])[:, ::-1]) / 2


def _chase(positions: np.ndarray, reach: np.ndarray) -> np.ndarray:
    chaser = positions.copy()
    for step, longest in enumerate(reach * (1 - 1e-12)):
        jump = positions[:, step + 1] - chaser[:, step]
        length = np.linalg.norm(jump, axis=1, keepdims=True)
        chaser[:, step + 1] -= jump * (1 - longest / np.maximum(length, longest))
    return chaser
