"""Run independent tasks, in this process or on Dask."""

from collections.abc import Sequence
from dataclasses import dataclass

from dpfw.batch.tasks import Outcomes, Task, attempt
from dpfw.core.stopping import StopRequest


@dataclass(frozen=True)
class Engine:
    """Where tasks run: on a local cluster of `jobs` workers, on `scheduler`'s cluster, or else here."""

    jobs: int = 1
    scheduler: str | None = None

    @property
    def serial(self) -> bool:
        return self.jobs == 1 and self.scheduler is None

    def run(self, tasks: Sequence[Task], stop: StopRequest) -> Outcomes:
        """Yield each task's index and outcome as it ends. After a stop request no task begins."""
        if self.serial or not tasks:
            yield from ((index, attempt(task, stop)) for index, task in enumerate(tasks) if not stop.reason)
        else:
            from dpfw.batch.cluster import run_on_cluster

            yield from run_on_cluster(self.jobs, self.scheduler, tasks, stop)


HERE = Engine()
