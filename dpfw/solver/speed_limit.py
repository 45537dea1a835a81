"""Make paths obey a maximum speed."""

import numpy as np

from dpfw.core.jit import kernel


def clip_steps(positions: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return positions (curve, time, axis) whose steps are no longer than reach ([curve,] time − 1).

    Each path chases its original at the allowed speed, so it stays inside a convex domain. The
    mean of a forward and a backward chase obeys the limit too, and lags in neither direction.
    """
    lengths = np.linalg.norm(np.diff(positions, axis=1), axis=2)
    if (lengths <= reach).all():
        return positions
    longest = np.broadcast_to(reach * (1 - 1e-12), lengths.shape)
    forward, backward = positions.copy(), positions[:, ::-1].copy()
    _chase(forward, longest.copy())
    _chase(backward, longest[:, ::-1].copy())
    return (forward + backward[:, ::-1]) / 2


@kernel
def _chase(positions: np.ndarray, longest: np.ndarray) -> None:
    for curve in range(len(positions)):
        x = positions[curve]
        for step in range(len(x) - 1):
            square = 0.0
            for axis in range(x.shape[1]):
                square += (x[step + 1, axis] - x[step, axis]) ** 2
            if square > longest[curve, step] ** 2:
                excess = 1 - longest[curve, step] / np.sqrt(square)
                for axis in range(x.shape[1]):
                    x[step + 1, axis] -= excess * (x[step + 1, axis] - x[step, axis])
