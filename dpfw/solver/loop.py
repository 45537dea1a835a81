"""Drive a method: keep the best curves and the history, and decide when to stop."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dpfw.config.model import SolverConfig
from dpfw.curves import Curves
from dpfw.history import History
from dpfw.penalties import Transport
from dpfw.problem import Problem
from dpfw.solver.control import Method, Run, Stopped, StopRequest


@dataclass(frozen=True)
class State:
    """The best curves so far. `stop_reason` is "running" until the end."""

    curves: Curves
    history: History
    stop_reason: str = "running"
    lower_bound: float | None = None

    @property
    def energy(self) -> float:
        return float(self.history.energy[-1])


def choose_method(problem: Problem, settings: SolverConfig) -> Method:
    """Import only the method that is used, since each brings kernels of its own."""
    if settings.method != "auto" or not isinstance(problem.penalty, Transport):
        from dpfw.solver.paper import iterate as paper

        return paper
    if hasattr(problem.operator, "sigma"):
        from dpfw.solver.local import iterate as local

        return local
    from dpfw.solver.joint import iterate as joint

    return joint


def solve(
    problem: Problem,
    settings: SolverConfig,
    start: Curves | None = None,
    history: History | None = None,
    observe: Callable[[State], None] | None = None,
    stop: StopRequest | None = None,
) -> State:
    """Minimise the energy from `start`, continuing `history`. `observe` sees every iteration."""
    began = time.perf_counter()
    run = Run(
        settings,
        np.random.default_rng(settings.seed),
        stop or StopRequest(),
        began + (settings.time_limit or np.inf),
    )
    curves = Curves.empty(problem.frames, problem.dim) if start is None else start
    state = State(curves, history or History().extended(problem.energy(curves), 0.0, len(curves)))
    iterates = choose_method(problem, settings)(problem, curves, run)
    try:
        while settings.max_iterations is None or len(state.history.energy) <= settings.max_iterations:
            run.check()
            curves, energy = next(iterates)
            if energy > state.energy:
                curves, energy = state.curves, state.energy
            state = State(curves, state.history.extended(energy, time.perf_counter() - began, len(curves)))
            if observe:
                observe(state)
    except (StopIteration, Stopped) as end:
        return replace(state, stop_reason=str(end))
    return replace(state, stop_reason="max_iterations")
