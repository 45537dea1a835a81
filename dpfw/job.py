"""One reconstruction, from data and a config to a result."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dpfw.assembly import Model, assemble
from dpfw.config.schema import Config
from dpfw.curves import Curves
from dpfw.dataset import Dataset
from dpfw.errors import InputError, notices
from dpfw.fidelities import Poisson, Quadratic, squared_distance
from dpfw.history import History
from dpfw.io.reading import fingerprint
from dpfw.problem import Problem
from dpfw.result import Result
from dpfw.solver.control import StopRequest
from dpfw.solver.loop import State, filled_settings, solve
from dpfw.solver.warm_start import admissible
from dpfw.threads import limit_threads

Observer = Callable[[State, Callable[[], Result]], None]
"""Called after each iteration, with a function that builds the result so far."""


def run(
    data: Dataset,
    config: Config,
    *,
    start: Result | None = None,
    resume: bool = False,
    observe: Observer | None = None,
    stop: StopRequest | None = None,
) -> Result:
    """Reconstruct. `start` gives the first curves; with `resume` its history is continued too."""
    data_fingerprint = fingerprint(data)
    if resume and start is not None and start.data_fingerprint != data_fingerprint:
        raise InputError("cannot resume: the data has changed since the result was written")
    with limit_threads(None):
        model = assemble(data, config)
        problem = model.problem
        config = model.config.model_copy(update={"solver": filled_settings(problem, config.solver)})
        curves, history = _starting_point(model, start, resume)

        def result_of(state: State) -> Result:
            return Result(
                time=data.time,
                energy=state.energy,
                stop_reason=state.stop_reason,
                history=state.history,
                curves=model.to_stored(state.curves),
                config=config,
                figures=figures(problem, state.curves, state.energy)
                | ({} if state.lower_bound is None else {"lower_bound": state.lower_bound}),
                data=data,
                data_fingerprint=data_fingerprint,
                calibration=data.calibration,
            )

        def report(state: State) -> None:
            if observe is not None:
                observe(state, lambda: result_of(state))

        state = solve(problem, config.solver, curves, history, report, stop)
        result = replace(result_of(state), tracks=model.tracks(state.curves))
        _hint_if_empty(result)
        return result


def _hint_if_empty(result: Result) -> None:
    if result.stop_reason != "converged" or not result.energy:
        return
    if result.tracks is not None and not len(result.tracks):
        notices.info(
            "found no tracks: dark spots need data.invert=true, and faint ones a higher movie.sensitivity"
        )
    elif not len(result.curves):
        notices.info(
            "no source is worth its price: lower penalty.alpha and penalty.beta to find fainter ones"
        )


def _starting_point(model: Model, start: Result | None, resume: bool) -> tuple[Curves | None, History | None]:
    if start is None:
        return None, None
    problem = model.problem
    if (start.curves.frames, start.curves.dim) != (problem.frames, problem.dim):
        raise InputError(
            f"cannot start from a result of {start.curves.frames} frames in {start.curves.dim}-D: "
            f"the data has {problem.frames} frames in {problem.dim}-D"
        )
    curves = admissible(problem, model.from_stored(start.curves))
    if not resume:
        return curves, None
    # A history spliced from two different energies would mean nothing.
    if not np.isclose(problem.energy(curves), start.energy, rtol=1e-6, atol=0):
        raise InputError(
            "cannot resume: the settings define another energy than the result's; "
            "use it as a starting point (--start) instead"
        )
    return curves, start.history


def figures(problem: Problem, curves: Curves, energy: float | None = None) -> dict[str, float]:
    """Return the energy's two parts and the relative residual. A known `energy` can spare a prediction."""
    fidelity, penalty = problem.fidelity, float(problem.prices(curves).sum())
    if energy is not None and type(fidelity) is Quadratic and np.isscalar(fidelity.weights):
        misfit = residual = max(energy - penalty, 0.0)
        size = problem.misfit_of_nothing
    else:
        prediction, signal = problem.predict(curves), problem.data
        if isinstance(fidelity, Poisson):  # its data includes a background that the prediction leaves out
            signal = problem.masked(signal - fidelity.background)
        misfit, residual = problem.misfit(prediction), squared_distance(prediction, signal)
        size = squared_distance(signal, np.broadcast_to(0.0, signal.shape))
    relative = float(np.sqrt(residual / size)) if size else 0.0
    return {"fidelity": misfit, "penalty": penalty, "relative_residual": relative}
