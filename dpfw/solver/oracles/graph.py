"""The layered graph of a mesh: its nodes, and which edges it has."""

from dataclasses import dataclass

import numpy as np

from dpfw.model.problem import Problem


@dataclass(frozen=True, eq=False)
class Mesh:
    """The nodes of each frame: every pair of a mass level and a point.

    Attributes:
        points: (time, point, axis).
        roots: (time, level), the levels' √h.
        axes: the coordinates x[, y[, z]] if every frame's points are their grid, with x running fastest.
    """

    points: np.ndarray
    roots: np.ndarray
    axes: tuple[np.ndarray, ...] | None = None


def longest_squared(problem: Problem, step: int) -> float:
    """Return the squared length of the longest edge, with room for rounding."""
    return float(problem.reach[step] ** 2 * (1 + 1e-12))
