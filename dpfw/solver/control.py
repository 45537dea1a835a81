"""What a method and the loop that drives it say to each other."""

from collections.abc import Callable, Generator
from dataclasses import dataclass

import numpy as np

from dpfw.core.curves import Curves
from dpfw.core.stopping import StopRequest
from dpfw.model.problem import Problem


@dataclass(frozen=True)
class Settings:
    """How to solve, and when to stop. docs/config.md describes each, under `solver`."""

    method: str = "auto"
    multistart: int = 1
    resolution: int | None = None
    mass_levels: int | None = None
    importance: bool = False
    max_iterations: int | None = None
    time_limit: float | None = None
    tolerance: float | None = None
    min_gain: float | None = None
    seed: int = 0


@dataclass(frozen=True)
class Run:
    """What a method is given besides the problem.

    Attributes:
        effort: 0 at first. A method that has converged short of `solver.tolerance` is started
            again from its curves with 1, 2, ..., and should then search and slide more finely.
    """

    settings: Settings
    rng: np.random.Generator
    stop: StopRequest
    effort: int = 0

    def check(self) -> None:
        """Raise `Stopped` if the run must end. A method calls this at least about once a second."""
        self.stop.check()


Iterates = Generator[tuple[Curves, float], None, str]
"""Yields the curves and their energy after each iteration, and returns why it stopped.

Yielded curves are the caller's: the method does not change their arrays afterwards.
"""

Method = Callable[[Problem, Curves, Run], Iterates]
"""Minimises from the given curves. It honours `signed` and `max_speed`, but not `mass_bound`."""
