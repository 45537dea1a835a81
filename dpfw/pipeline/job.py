"""One reconstruction, from data and a config to a result."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from dpfw.config.resuming import ONLY_FOR_TRACKS, check_same_settings
from dpfw.config.schema import Config
from dpfw.core.curves import Curves
from dpfw.core.dataset import Dataset
from dpfw.core.errors import InputError, notices
from dpfw.core.history import History
from dpfw.core.stopping import Limits, StopRequest
from dpfw.core.threads import limit_threads
from dpfw.io.reading import fingerprint, read_whole
from dpfw.model.fidelities import ListMode, Poisson, Quadratic, squared_distance
from dpfw.model.problem import Problem
from dpfw.pipeline.announcements import announce_outcome
from dpfw.pipeline.assembly import Model, assemble
from dpfw.pipeline.marks import Mark, estimated_otherwise, mark_of
from dpfw.pipeline.parts import solver_settings
from dpfw.pipeline.result import Result
from dpfw.solver.control import Settings
from dpfw.solver.loop import State, filled_settings, solve
from dpfw.solver.warm_start import admissible

Observer = Callable[[State, Callable[[], Result]], None]
"""Called after each iteration, with a function that builds the result so far."""


def run(
    data: Dataset,
    config: Config,
    *,
    start: Result | None = None,
    resume: bool = False,
    observe: Observer | None = None,
    observe_tracks: Callable[[int], None] | None = None,
    stop: StopRequest | None = None,
) -> Result:
    """Read, estimate, solve, track. `start` gives the first curves; `resume` continues its history too."""
    with limit_threads(None):
        data = read_whole(data)
        data_fingerprint = fingerprint(data)
        if resume and start is not None and start.data_fingerprint != data_fingerprint:
            raise InputError("cannot resume: the data has changed since the result was written")

        model = assemble(data, config)  # estimates whatever the config leaves open
        settings = filled_settings(model.problem, solver_settings(model.config))
        mark = mark_of(model)
        result_of = partial(_result, data, data_fingerprint, model, mark, settings)

        def report(state: State) -> None:
            if observe is not None:
                observe(state, partial(result_of, state))

        limits = Limits(stop or StopRequest(), settings.time_limit)
        if settings.time_limit and model.wants_tracks and not model.config.is_movie:
            settings = replace(settings, time_limit=settings.time_limit / 2)  # the rest is for the tracks
        curves = None if start is None else _starting_curves(model, start)
        history = None
        if resume and start is not None and curves is not None:
            history = _history_so_far(start, model.problem.energy(curves), config, mark)
        state = solve(model.problem, settings, curves, history, report, stop)

        result = result_of(state)
        if model.wants_tracks:
            result = _tracked(result, model, state.curves, limits, observe_tracks)
        announce_outcome(result)
        return result


def _result(
    data: Dataset, data_fingerprint: str, model: Model, mark: Mark, settings: Settings, state: State
) -> Result:
    bound = {} if state.lower_bound is None else {"lower_bound": state.lower_bound}
    return Result(
        time=model.problem.time,
        energy=state.energy,
        stop_reason=state.stop_reason,
        history=state.history,
        curves=model.to_stored(state.curves),
        config=model.config.filled("solver", **vars(settings)),
        figures=figures(model.problem, state.curves, state.energy) | bound,
        data=data,
        data_fingerprint=data_fingerprint,
        calibration=data.calibration,
        problem_mark=mark,
    )


def _tracked(
    result: Result, model: Model, curves: Curves, run: Limits, report: Callable[[int], None] | None
) -> Result:
    """Add the tracks. If the run is stopped meanwhile, the result has those found so far, if any."""
    tracks = model.tracks(curves, run.check, report or (lambda count: None))
    if not (tracks.figures.get("unfinished") and run.reason):
        return replace(result, tracks=tracks)
    if not len(tracks):
        notices.warning("the run stopped before it had made any track, so the result has only curves")
    return replace(result, tracks=tracks if len(tracks) else None, stop_reason=run.reason)


def _starting_curves(model: Model, start: Result) -> Curves:
    problem = model.problem
    if (start.curves.frames, start.curves.dim) != (problem.frames, problem.dim):
        raise InputError(
            f"cannot start from a result of {start.curves.frames} frames in {start.curves.dim}-D: "
            f"the data has {problem.frames} frames in {problem.dim}-D"
        )
    return admissible(problem, model.from_stored(start.curves))


def _history_so_far(start: Result, energy: float, config: Config, mark: Mark) -> History | None:
    """Return the history that a resumed run continues, given the `energy` that its curves have now.

    One that is spliced from two different energies would mean nothing.
    """
    if np.isclose(energy, start.energy, rtol=1e-6, atol=0):
        return start.history
    if start.windowed:
        raise InputError(
            "cannot resume: the result was solved in windows; give the same `windows` keys, or use --start"
        )
    if start.config.is_movie:
        check_same_settings(config, start.config, but=ONLY_FOR_TRACKS)
    if not estimated_otherwise(start, mark):
        raise InputError(
            "cannot resume: the settings define another energy than the result's; "
            "use it as a starting point (--start) instead"
        )
    notices.info(
        "Another version of dpfw estimated the result's background and noise. "
        "The run goes on from its curves, with a new history."
    )
    return None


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
    if isinstance(fidelity, ListMode):  # events have no residual
        return {"fidelity": misfit, "penalty": penalty}
    return {"fidelity": misfit, "penalty": penalty, "relative_residual": relative}
