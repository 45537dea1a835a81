"""An output replaces what dpfw wrote, and nothing else."""

import shutil
from pathlib import Path

import av
import h5py
import numpy as np
import pytest
import tifffile
from commands import TINY, here
from matplotlib.figure import Figure
from PIL import Image

import dpfw
from dpfw.io.authorship import looks_like_ours

RESULT = Path(__file__).parents[1] / "fixtures/v1-movie-result.h5"
PIXELS = np.random.default_rng(0).integers(0, 200, (3, 16, 16), np.uint8)
QUICK = ["--set=solver.max_iterations=0"]
TEXTS = {
    "trackmate.xml": '<?xml version="1.0" encoding="UTF-8"?>\n<TrackMate version="7.11.1"></TrackMate>',
    "isbi.xml": '<?xml version="1.0" encoding="UTF-8"?>\n<root>\n'
    '<TrackContestISBI2012 snr="?" density="?" scenario="a" generationDateTime="today"/></root>',
    "cells.csv": "cell,area\n1,20\n",
    "reference.csv": "frame,particle,x,y\n0,0,1.5,2\n",
    "NDTiff.index": "\x0b\0\0\0" + '{"time": 0}',
    "tracks.geff/.zgroup": '{"zarr_format": 2}',
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(RESULT, "kymo.result.h5")
    Path("tiny.yaml").write_text(TINY)
    assert here("simulate", "tiny.yaml") == 0


def foreign(name):
    """Write a file as another program would, and return its bytes."""
    path = Path(name)
    path.parent.mkdir(exist_ok=True)
    if name in TEXTS:
        path.write_text(TEXTS[name])
    elif path.stem == "graph":
        Figure().savefig(path)
    elif path.suffix in (".lsm", ".stk"):
        tifffile.imwrite(path, PIXELS, photometric="minisblack")
    elif path.suffix == ".h5":
        with h5py.File(path, "w") as file:
            file["movie"] = PIXELS
            file.attrs.update({"format": "dpfw-data"} if path.stem == "measured" else {})
    elif path.suffix == ".mp4":
        with av.open(name, "w") as file:
            stream = file.add_stream("h264", rate=10)
            stream.width = stream.height = 16
            file.mux(stream.encode(av.VideoFrame.from_ndarray(PIXELS[0], format="gray")) + stream.encode())
    else:
        Image.fromarray(PIXELS[0]).save(path, duration=100)
    return path.read_bytes()


def names():
    return {path.name for path in Path().iterdir()}


@pytest.mark.parametrize(
    ("command", "taken", "output"),
    [
        (["plot", "kymo.result.h5", "--view=masses"], ["kymo.png"], "kymo.plot.png"),
        (["plot", "kymo.result.h5", "--view=masses"], ["kymo.png", "kymo.plot.png"], "kymo.plot-2.png"),
        (["plot", "kymo.result.h5", "--view=masses"], [], "kymo.png"),
        (["reconstruct", "tiny.yaml", *QUICK], ["tiny.result.h5"], "tiny.result-2.h5"),
        (["reconstruct", "tiny.yaml", "--resume", *QUICK], ["tiny.result.h5"], "tiny.result-2.h5"),
        (["simulate", "tiny.yaml", "--set=data.path=null"], ["tiny.h5"], "tiny-2.h5"),
    ],
)
def test_a_default_output_takes_another_name_and_keeps_to_it(command, taken, output):
    theirs, before = {name: foreign(name) for name in taken}, names()
    assert here(*command) == 0
    first = Path(output).stat().st_ino
    assert here(*command) == 0
    assert names() - before == {output} and Path(output).stat().st_ino != first
    assert theirs == {name: Path(name).read_bytes() for name in taken}


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *(("reconstruct tiny.yaml", name) for name in ("a.lsm", "a.stk", "a.h5", "measured.h5")),
        ("reconstruct tiny.yaml", "NDTiff.index"),
        ("simulate tiny.yaml", "a.h5"),
        *(("export kymo.result.h5", name) for name in TEXTS if name != "NDTiff.index"),
        *(("plot kymo.result.h5", f"a.{kind}") for kind in ("png", "gif", "mp4")),
        *(("plot kymo.result.h5", f"graph.{kind}") for kind in ("png", "pdf", "svg")),
    ],
)
def test_a_named_output_is_refused_if_it_is_someone_elses(command, name, caplog):
    theirs = foreign(name)
    assert here(*command.split(), "-o", name.partition("/")[0]) == 2
    assert "a file that dpfw did not write" in caplog.text and Path(name).read_bytes() == theirs


def test_the_configs_output_and_a_sweeps_result_are_refused_too(caplog):
    theirs = foreign("out/seed-0.result.h5")
    assert here("reconstruct", "tiny.yaml", "--set=output=out/seed-0.result.h5") == 2
    assert here("sweep", "tiny.yaml", "--set=sweep={solver.seed: [0]}", "-o", "out") == 1
    assert caplog.text.count("did not write") == 2 and Path("out/seed-0.result.h5").read_bytes() == theirs


@pytest.mark.parametrize("kind", ["csv", "xml", "geff", "png", "pdf", "svg", "gif", "mp4"])
def test_every_kind_of_output_replaces_an_empty_file_and_is_known_as_ours(kind):
    (path := Path(f"out.{kind}")).touch()
    command = ["export"] if kind in ("csv", "xml", "geff") else ["plot", "--view=tracks"]
    assert here(*command, "kymo.result.h5", "-o", path) == 0
    assert path.stat().st_size and looks_like_ours(path)


def test_a_result_that_was_cut_short_is_replaced():
    Path("r.h5").write_bytes(RESULT.read_bytes()[:10_000])
    assert here("reconstruct", "tiny.yaml", "-o", "r.h5", *QUICK) == 0
    assert dpfw.load("r.h5").stop_reason == "max_iterations"


@pytest.mark.parametrize(("size", "overview"), [((13.36, 5.9), True), ((11.4, 9.8), True), ((8, 5.2), False)])
def test_a_figure_of_an_earlier_release_is_replaced_if_it_is_named_or_is_the_overview(size, overview):
    Figure(figsize=size).savefig("kymo.png", dpi=150)
    old, command = Path("kymo.png").read_bytes(), ["plot", "kymo.result.h5", "--view=masses"]
    assert here(*command) == 0
    assert (Path("kymo.png").read_bytes() != old) == overview != Path("kymo.plot.png").exists()
    assert here(*command, "-o", "kymo.png") == 0 and Path("kymo.png").read_bytes() != old
