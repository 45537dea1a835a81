"""Solve until the energy reaches a target."""

import time
from dataclasses import dataclass

from dpfw.config.schema import Config
from dpfw.core.dataset import Dataset
from dpfw.core.stopping import StopRequest
from dpfw.pipeline import job
from dpfw.solver.loop import State


@dataclass(frozen=True)
class Cost:
    """What a run took. `seconds` leaves compiling out, and a `capped` run ended short of the target."""

    iterations: int
    seconds: float
    cpu_seconds: float
    capped: bool


def cost_to_reach(data: Dataset, config: Config, target: float, cap: float = float("inf")) -> Cost:
    """Solve until the energy is at the target, or for `cap` CPU seconds."""
    stop, clock = StopRequest(), []

    def observe(state: State, _: object) -> None:
        clock.append(time.process_time())
        if state.energy <= target or clock[-1] - clock[0] > cap:
            stop.reason = "interrupted"

    result = job.run(data, config, observe=observe, stop=stop)
    seconds = float(result.history.seconds[-1])
    return Cost(len(clock) - 1, seconds, clock[-1] - clock[0], result.energy > target)
