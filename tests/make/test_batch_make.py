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
