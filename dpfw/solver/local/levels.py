"""How closely a movie is solved. Gains are in the scene's units, in which α² is 1."""

from dataclasses import dataclass, replace
from math import inf

from dpfw.solver.local.fitting import Goals
from dpfw.solver.local.search import Mesh


@dataclass(frozen=True)
class Level:
    """One rung of accuracy.

    Attributes:
        passes: the most times that the curves slide after each search.
        enough: a round is idle if it gains less than this per point.
        patience: the level ends after so many idle rounds in a row,
        rounds: or after so many in all.
    """

    goals: Goals
    mesh: Mesh
    passes: int
    enough: float
    patience: int
    rounds: int


LEVELS = (
    Level(Goals(3e-2, 2e-2, 2e-3, 8), Mesh(1, False, 0.15, 2.5, 1.4, 0.0, 1e-2), 2, 3e-3, 1, 60),
    Level(Goals(1e-3, 1e-3, 1e-5, 12), Mesh(1, True, 0.5, 25.0, 2.0, 0.1, 1e-3), 6, 1e-4, 2, 30),
    Level(Goals(1e-5, 1e-6, 1e-8, 20), Mesh(2, True, 1.0, inf, 3.0, 0.2, 1e-5), 20, 1e-6, 2, 30),
    Level(Goals(1e-7, 1e-8, 1e-10, 30), Mesh(2, True, 3.0, inf, 3.2, 0.2, 1e-6), 50, 1e-8, 3, 40),
    Level(Goals(1e-9, 1e-10, 1e-12, 30), Mesh(3, True, 9.0, inf, 3.2, 0.1, 1e-7), 100, 1e-10, 3, 60),
    Level(Goals(1e-11, 1e-12, 1e-14, 30), Mesh(4, True, 9.0, inf, 3.2, 0.1, 1e-7), 200, 1e-12, 4, 80),
)

DRAFT = Level(
    Goals(3e-2, 2e-2, 2e-2, 2), replace(LEVELS[0].mesh, margin=-0.45, dearest=-0.15), 0, 3e-3, 1, 60
)
"""For a run that asks only for proposals: it inserts the paths that promise clearly, and nothing slides."""

_SMALL = (2**19, 2**17)  # a movie with no more pixels than these climbs one level for each


def ladder(pixels: int, effort: int) -> tuple[Level, ...]:
    """Return the levels to go through, for a movie with so many pixels in all its frames."""
    top = sum(pixels <= limit for limit in _SMALL) + effort
    return LEVELS[: top + 1]
