"""The page of config keys says what the models say."""

import re
import runpy
from pathlib import Path

from dpfw.config.keys import all_keys
from dpfw.config.parsing import parse_config

DOCS = Path(__file__).parents[2] / "docs"


def test_the_page_lists_every_key_as_it_is():
    script = runpy.run_path(str(DOCS / "config_keys.py"))
    assert script["PAGE"].read_text(encoding="utf-8") == script["page"](), "run python docs/config_keys.py"


def test_the_pages_on_files_use_real_keys():
    text = "".join(
        (DOCS / f"{name}.md").read_text(encoding="utf-8") for name in ("config", "formats", "limits")
    )
    mentioned = set(re.findall(r"`((?:data|solver|windows|simulate)\.[a-z_.]+)", text))
    assert mentioned and mentioned <= dict(all_keys()).keys()
    examples = re.findall(r"```yaml\n(.*?)```", text, re.DOTALL)
    assert [parse_config(example, "docs").data.path for example in examples] == ["three-wfr.h5", "scan.mat"]
