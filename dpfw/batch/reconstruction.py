"""One reconstruction, from a config to a result file."""

from pathlib import Path

from dpfw import job
from dpfw.batch import Report
from dpfw.batch.checkpoints import Checkpoints, Snapshot
from dpfw.config.schema import Config
from dpfw.errors import notices
from dpfw.io import result_file
from dpfw.io.reading import read_dataset
from dpfw.result import Result
from dpfw.solver.control import StopRequest
from dpfw.solver.loop import State


def reconstruct_to_file(
    config: Config,
    output: str,
    stop: StopRequest,
    *,
    start: Result | None = None,
    resume: bool = False,
    report: Report | None = None,
) -> Result | None:
    """Solve, with checkpoints in `output`, and write the result there.

    With `resume`, a result already in `output` takes the place of `start`. Returns None, and leaves
    `output` alone, if the run was stopped before it had anything to write.
    """
    data = read_dataset(config.data)
    if resume and not Path(output).exists():
        notices.info("There is no %s to resume, so this is a new run.", output)
        resume = False
    if resume:
        start = result_file.load(output)
    checkpoints = Checkpoints(None if output == "-" else Path(output))

    def observe(state: State, snapshot: Snapshot) -> None:
        checkpoints.latest = snapshot
        if report:
            text = f"energy {state.energy:.10g}, {len(state.curves)} curves"
            report("iteration", len(state.history.energy) - 1, None, text)

    result = checkpoints.supervise(
        lambda: job.run(data, config, start=start, resume=resume, observe=observe, stop=stop), stop
    )
    if result is not None:
        result_file.save(result, output)
    return result
