"""No command replaces someone's data, and none loses its work to a file that it cannot replace."""

import errno
import os
from pathlib import Path

import h5py
import imagecodecs
import numpy as np
import pytest
from commands import TINY, here, tiny_problem

from dpfw.batch.plan import plan
from dpfw.config.windows import WindowsConfig
from dpfw.config.yaml_text import Document
from dpfw.core import jit, system
from dpfw.core.errors import InputError
from dpfw.io.atomic import write_bytes


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def refused(path, *arguments):
    before = Path(path).read_bytes()
    return here(*arguments) == 2 and Path(path).read_bytes() == before


def test_simulate_replaces_its_own_file_but_no_other_with_a_truth(folder):
    assert here("simulate", tiny_problem(folder) / "tiny.yaml") == 0
    with h5py.File("tiny.h5", "w") as file:
        file["truth"] = [1, 2]
    assert refused("tiny.h5", "simulate", "tiny.yaml")


@pytest.mark.parametrize("link", ["external", "virtual", "storage"])
def test_an_output_may_not_be_a_file_that_the_input_links_to(folder, link, caplog):
    with h5py.File("raw.h5", "w") as file:
        file["movie"] = np.ones((3, 8, 8))
        layout = h5py.VirtualLayout((3, 8, 8), float)
        layout[:] = h5py.VirtualSource(file["movie"])
    with h5py.File("index.h5", "w") as file:
        if link == "external":
            file["movie"] = h5py.ExternalLink("raw.h5", "movie")
        elif link == "virtual":
            file.create_virtual_dataset("movie", layout)
        else:
            file.create_dataset("movie", (3, 8, 8), "u1", external="raw.h5")
    assert refused("raw.h5", "reconstruct", "index.h5", "--set", "data.follow_links=true", "-o", "raw.h5")
    assert "also an input" in caplog.text


def test_a_sweep_keeps_a_summary_that_is_not_its_own(folder):
    Path("tiny.yaml").write_text(TINY + "sweep: {penalty.alpha: [0.5, 1]}")
    Path("summary.csv").write_text("cell,area\n1,20\n")
    assert refused("summary.csv", "sweep", "tiny.yaml", "-o", ".")


def test_a_plot_does_not_replace_the_picture_that_its_result_is_of(folder):
    imagecodecs.imwrite("kymo.png", np.zeros((8, 16), np.uint8))
    with (
        h5py.File(Path(__file__).parents[1] / "fixtures/v1-fourier-result.h5") as old,
        h5py.File("kymo.result.h5", "w") as new,
    ):
        for name in old:
            old.copy(name, new)
        new.attrs.update(old.attrs)
        new.attrs["config"] = f"data: {folder / 'kymo.png'}\noperator: {{kind: fourier}}"
    assert refused("kymo.png", "plot", "kymo.result.h5", "-o", "kymo.png")
    before = Path("kymo.png").read_bytes()
    assert here("plot", "kymo.result.h5", "--view", "convergence") == 0
    assert Path("kymo.png").read_bytes() == before and Path("kymo.plot.png").exists()


def test_work_is_kept_beside_a_file_that_another_program_holds(folder, monkeypatch, caplog):
    def replace(source, target, replace=Path.replace):
        if Path(target).name == "summary.csv":
            raise PermissionError(errno.EACCES, "Access is denied")
        return replace(source, target)

    for name in ("summary.csv", "summary-2.csv"):
        Path(name).write_text("theirs")
    monkeypatch.setattr(Path, "replace", replace)
    for text in (b"first", b"second"):
        write_bytes("summary.csv", text)
    found = {path.name: path.read_text() for path in folder.iterdir()}
    assert found == {"summary.csv": "theirs", "summary-2.csv": "theirs", "summary-3.csv": "second"}
    assert caplog.text.count("summary-3.csv") == 1


def test_a_kernel_runs_though_its_cache_cannot_be_written(monkeypatch, caplog):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def doubled(value):
        return 2 * value

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full)
    assert jit.kernel(doubled)(2) == 4 and "No space left" in caplog.text


def test_memory_and_cores_are_known_without_the_calls_of_linux(monkeypatch):
    memory = system.memory()
    import psutil  # noqa: F401  (on Linux it needs those calls to load)

    for name in ("sysconf", "sched_getaffinity"):
        monkeypatch.delattr(os, name, raising=False)
    assert system.memory() == pytest.approx(memory, rel=0.01) and system.cores() == os.cpu_count()


def test_what_is_past_a_limit_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.delattr(Document, "_compose")
    with pytest.raises(InputError, match="209,999 values"):
        Document("a: [" + ", ".join("1" * 210_000) + "]", "long.yaml")
    monkeypatch.delattr("dpfw.batch.plan._spans")
    with pytest.raises(InputError, match="4,999,999 pieces"):
        plan((10**7, 8, 8), WindowsConfig(frames=4, overlap=2))
