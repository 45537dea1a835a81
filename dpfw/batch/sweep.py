"""Run what a sweep's folder lacks, and keep its summary table."""

import json
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from dpfw.batch import Report, describe
from dpfw.batch.combinations import Combination
from dpfw.batch.engine import Engine
from dpfw.batch.reconstruction import reconstruct_to_file
from dpfw.config.schema import Config
from dpfw.config.versions import unused_keys
from dpfw.core.errors import InputError, notices
from dpfw.core.stopping import StopRequest
from dpfw.io.atomic import check_output, replacing
from dpfw.io.authorship import check_replaceable
from dpfw.io.inputs import files_of
from dpfw.io.reading import fingerprint, read_dataset
from dpfw.io.result_file import UNFINISHED
from dpfw.io.summary import read_summary, write_summary
from dpfw.pipeline.result import Result, load

SUMMARY = "summary.csv"
_COLUMNS = (
    *("status", "energy", "fidelity", "penalty", "relative_residual", "curves", "tracks"),
    *("iterations", "seconds", "stop_reason", "error"),
)
_SUMMARY_INTERVAL = 5.0  # seconds between rewrites of the table

Row = dict[str, Any]


def run_sweep(
    runs: Sequence[Combination], folder: Path, engine: Engine, stop: StopRequest, resume: bool, report: Report
) -> list[Row]:
    """Bring `folder` up to date, and return a row of the summary for each run."""
    folder = folder.absolute()  # a worker has another current folder
    if (folder / SUMMARY).is_file() and (folder / SUMMARY).stat().st_size:
        try:
            read_summary(folder / SUMMARY)
        except InputError as error:
            raise InputError(
                f"a sweep would replace a file that it did not write. {error}; choose another folder"
            ) from None
    try:
        (folder / ".settings").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot use {folder} as the sweep's folder: {error.strerror}") from error
    check_output(folder / SUMMARY)
    rows: list[Row] = []
    missing: dict[int, _Run] = {}
    for index, run in enumerate(runs):
        if isinstance(run.config, InputError):
            rows.append(_failure(run, run.config))
            continue
        job = _Run(run.config, folder / run.name)
        rows.append((stop.reason is None and job.finished_row()) or {"status": "missing"})
        if rows[-1]["status"] == "missing":
            missing[index] = job
    notices.info("%d of %d runs to do.", len(missing), len(runs))
    indices, due = list(missing), 0.0
    try:
        with closing(engine.run([partial(job.solve, resume) for job in missing.values()], stop)) as outcomes:
            for done, (task, outcome) in enumerate(outcomes, 1):
                index = indices[task]
                for warning in outcome.warnings:
                    notices.warning("%s: %s", runs[index].name, warning)
                rows[index] = outcome.value if outcome.error is None else _failure(runs[index], outcome.error)
                report("run", done, len(missing), f"{runs[index].name} {rows[index]['status']}")
                if time.monotonic() >= due:
                    _write_summary(folder / SUMMARY, runs, rows)
                    due = time.monotonic() + _SUMMARY_INTERVAL
    finally:
        _write_summary(folder / SUMMARY, runs, rows)
    return rows


@dataclass(frozen=True)
class _Run:
    """A result file, and beside it a record of what was asked for when it was made.

    The result's own config cannot serve, because it does not tell a setting from an estimate.
    """

    config: Config
    path: Path

    @property
    def _record(self) -> Path:
        return self.path.parent / ".settings" / f"{self.path.stem}.json"

    def _request(self) -> dict[str, Any]:
        data = Path(str(self.config.data.path))
        files = [file.stat() for file in (sorted(data.iterdir()) if data.is_dir() else [data])]
        files += [Path(self.config.data.mask).stat()] if self.config.data.mask else []
        unused = unused_keys(self.config)
        unused.setdefault("data", {})["path"] = True
        return {
            "settings": self.config.model_dump(mode="json", exclude=unused, exclude_none=True),
            "data": [str(data), len(files), sum(file.st_size + file.st_mtime_ns for file in files)],
        }

    def finished_row(self) -> Row | None:
        """Return the run's row if the file holds its finished result, for these settings and data."""
        try:
            then, now, result = json.loads(self._record.read_bytes()), self._request(), load(self.path)
            if then["settings"] != now["settings"] or result.stop_reason in UNFINISHED:
                return None
            # Only data that was touched or moved has to be read to see whether it is the same.
            if then["data"] != now["data"] and result.data_fingerprint != self._data_fingerprint():
                return None
        except (OSError, ValueError):
            return None
        return _row(result)

    def _data_fingerprint(self) -> str:
        return fingerprint(read_dataset(self.config.data, lazy=True))

    def solve(self, resume: bool, stop: StopRequest) -> Row:
        if not self._record.parent.is_dir():
            raise InputError(f"a worker cannot see {self.path.parent}: use a shared file system")
        check_output(self.path, files_of(self.config.data))
        if not self._record.exists():  # else this sweep wrote the file, however damaged it is now
            check_replaceable(self.path)
        request = self._request()
        resume = resume and self.path.exists() and load(self.path).stop_reason in UNFINISHED
        self._record.unlink(missing_ok=True)
        result = reconstruct_to_file(self.config, str(self.path), stop, resume=resume)
        if result is None or result.stop_reason in UNFINISHED:
            return {"status": "missing"}
        with replacing(self._record) as temporary:
            Path(temporary).write_text(json.dumps(request))
        return _row(result)


def _row(result: Result) -> Row:
    return result.figures | {
        "status": "done",
        "energy": result.energy,
        "curves": len(result.curves),
        "tracks": None if result.tracks is None else len(result.tracks),
        "iterations": len(result.history.energy) - 1,
        "seconds": round(float(result.history.seconds[-1]), 3),
        "stop_reason": result.stop_reason,
    }


def _failure(run: Combination, error: BaseException) -> Row:
    notices.warning("%s failed: %s", run.name, describe(error))
    return {"status": "failed", "error": describe(error)}


def _write_summary(path: Path, runs: Sequence[Combination], rows: Sequence[Row]) -> None:
    cells = [
        [run.name, *run.labels.values(), *map(row.get, _COLUMNS)] for run, row in zip(runs, rows, strict=True)
    ]
    write_summary(path, [["result", *runs[0].labels, *_COLUMNS], *cells])
