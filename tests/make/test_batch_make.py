import json
import os
import shlex
import shutil
import subprocess

import pytest
from commands import DPFW, ROOT, TINY, tiny_problem

import dpfw

pytestmark = pytest.mark.skipif(shutil.which("make") is None, reason="needs make")


def make(folder, *arguments):
    command = ["make", "-f", ROOT / "make/batch.mk", f"DPFW={shlex.join(DPFW)}", "CONFIGS=.", *arguments]
    environment = {name: value for name, value in os.environ.items() if not name.startswith("MAKE")}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.slow
def test_a_folder_of_configs_is_brought_up_to_date(tmp_path):
    tiny_problem(tmp_path)
    measured = "".join(line for line in TINY.splitlines(True) if not line.startswith("simulate"))
    (tmp_path / "measured.yaml").write_text(measured.replace("tiny.h5", "{path: 'tiny.h5'}  # mine"))
    targets = ["results/tiny.json", "results/tiny.png", "results/measured.result.h5"]
    done = make(tmp_path, "-j2", *targets)
    assert done.returncode == 0, done.stderr
    results = tmp_path / "results"
    energy = json.loads((results / "tiny.json").read_text())["energy"]
    assert energy == pytest.approx(dpfw.load(results / "measured.result.h5").energy)
    assert (results / "tiny.png").read_bytes().startswith(b"\x89PNG")
    assert not list(results.glob("*.part"))
    assert make(tmp_path, "--question", *targets).returncode == 0
    (tmp_path / "tiny.h5").touch()
    planned = make(tmp_path, "--dry-run", *targets).stdout
    assert "reconstruct measured.yaml" in planned and "tiny.yaml" not in planned


RECORDER = """#!/bin/sh
printf '%s\\t%s\\n' "$1" "$2" >> calls
while [ $# -gt 0 ]; do [ "$1" = -o ] && : > "$2"; shift; done; true
"""


@pytest.mark.parametrize(
    "name", ["plain", "cell(1)", "5'UTR", "R&D", "a;touch RAN;b", "$(touch RAN) 100% #é"]
)
@pytest.mark.parametrize(
    "text",
    [
        "\ufeffdata: my cells.tif\r\n",
        "data: {path: 'my cells.tif', invert: true}  # mine",
        "data:\n  path: my cells.tif",
    ],
)
def test_names_stay_text_and_newer_data_is_seen(tmp_path, name, text):
    (tmp_path / "recorder").write_text(RECORDER)
    (tmp_path / "my cells.tif").touch()
    (tmp_path / f"{name}.yaml").write_text(text, "utf-8")

    def calls():
        (tmp_path / "calls").write_text("")
        done = make(tmp_path, "DPFW=sh recorder")
        assert done.returncode == 0, done.stderr
        return [line.split("\t") for line in (tmp_path / "calls").read_text("utf-8").splitlines()]

    first = calls()
    assert [step for step, _ in first] == ["reconstruct", "evaluate", "plot"]
    assert first[0][1].removeprefix("./") == f"{name}.yaml" and first[1][1] == f"results/{name}.result.h5"
    assert calls() == [] and not (tmp_path / "RAN").exists()
    for path in (tmp_path / f"{name}.yaml", *(tmp_path / "results").iterdir()):
        os.utime(path, (1e9, 1e9))
    assert calls() == first


@pytest.mark.parametrize("name", ["plain", "R&D (2)"])
def test_a_config_with_a_byte_order_mark_is_simulated(tmp_path, name):
    (tmp_path / "recorder").write_text(RECORDER)
    (tmp_path / f"{name}.yaml").write_text("simulate: {phantom: three}", "utf-8-sig")
    assert make(tmp_path, "DPFW=sh recorder").returncode == 0
    assert (tmp_path / "calls").read_text().split()[0] == "simulate"
    assert (tmp_path / "results" / f"{name}.data.h5").exists()
