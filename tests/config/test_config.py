"""Configs as people and their editors write them."""

import codecs
import json

import numpy as np
import pytest

from dpfw.config.parsing import (
    config_from_mapping,
    dump_config,
    parse_config,
    with_values,
)
from dpfw.core.errors import InputError
from dpfw.io.config_file import is_config, load_config

CLEAN = """\
data: données 1.h5
operator: {kind: fourier, window: 0.1}
penalty:
  kind: wfr
  alpha: 0.001
  beta: 0.5
solver:
  method: random
"""


@pytest.fixture
def load(tmp_path):
    def load(text, *overrides):
        path = tmp_path / "c.yaml"
        path.write_bytes(text.encode() if isinstance(text, str) else text)
        return load_config(path, overrides)

    return load


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("0.001", "1e-3"),
        CLEAN.replace("0.001", '"1E-3"'),
        CLEAN.replace("kind: wfr", "Kind: WFR").replace("solver", "SOLVER").replace("random", "Random"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", " \t\n\n"),
        CLEAN.replace("  ", "\xa0\xa0").replace(": ", ":\xa0"),
        "---\n" + CLEAN + "fidelity:\n\x1a",
        CLEAN.replace("  beta: 0.5", "  <<: {beta: 0.5, alpha: 7}"),
        b"# caf\xe9\n" + CLEAN.encode(),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
    ],
    ids=lambda _: "",
)
def test_an_untidy_config_equals_the_clean_one(load, text, tmp_path):
    config = load(text)
    assert config == load(CLEAN)
    assert (config.penalty.alpha, config.data.path) == (0.001, str(tmp_path / "données 1.h5"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("  beta", "  alpha", "line 6: penalty.alpha: duplicate key, first given on line 5"),
        ("  beta", "  Alpha", "line 6: penalty.Alpha: duplicate key"),
        ("alpha", "alhpa", "line 5: penalty.alhpa: unknown key; the nearest is penalty.alpha"),
        ("penalty", "penality", "line 3: penality: unknown key; the nearest is penalty$"),
        ("  beta", "beta", "line 6: beta: unknown key; the nearest is penalty.beta"),
        ("  beta", "penalty.beta", "line 6: .*indent beta under penalty"),
        ("  beta", "\tbeta", "line 6: .*beta.*a tab"),
        ("  kind: wfr", "\tkind: wfr", "line 4: .*kind.*a tab"),
        ("0.5", "0,5", "line 6: penalty.beta: 0,5 has a decimal comma"),
        ("window: 0.1", "window: 0,1", "line 2: operator.window: has a decimal comma"),
        ("solver:", "sweep: {penalty.beta: [1,5, 2,5]}\nsolver:", "line 7: .*decimal comma"),
        ("solver:", "sweep: {penalty.bta: [1]}\nsolver:", "line 7: .*nearest is penalty.beta"),
        ("0.5", "-1", r"line 6: penalty.beta: should be greater than 0 \(got -1\)"),
        ("0.5", ".nan", "line 6: penalty.beta: should be"),
        ("0.5", "true", "line 6: penalty.beta: true is not"),
        ("random", "fast", "line 8: solver.method: should be 'auto', 'random' or 'uniform'"),
        ("window: 0.1", "window:0.1", "line 2: .*a colon and a space"),
        ("données 1.h5", "{frames: [5, 2]}", "line 1: data.frames: .*stop above its start"),
        ("données 1.h5", r'"C:\Users\me.h5"', "line 1: .*backslash"),
        ("0.5", "!!python/object/apply:builtins.float ['1']", "line 6: penalty.beta: the tag !!python"),
        ("0.5", "&loop [*loop]", "nested more than"),
        ("0.5", "[" * 400 + "]" * 400, "nested more than"),
    ],
    ids=lambda _: "",
)
def test_a_mistake_is_named_with_its_file_line_and_key(load, old, new, message):
    with pytest.raises(InputError, match=r"c\.yaml.*" + message) as caught:
        load(CLEAN.replace(old, new, 1))
    assert "\n" not in str(caught.value)


def test_an_alias_bomb_is_refused_with_its_size(load):
    rows = [f"  k{level}: &k{level} [{', '.join([f'*k{level - 1}'] * 10)}]" for level in range(1, 16)]
    with pytest.raises(InputError, match=r"1\.\de\+15 values .* limit of 200,000; change sweep"):
        load("\n".join(["sweep:", "  k0: &k0 1", *rows]))


def test_overrides_add_to_sections_and_take_paths_from_the_current_folder(load, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")
    config = load(
        "data: {path: a.h5, invert: true}\noutput: out\\r.h5\nsweep: {Data.Path: ['*.tif']}",
        *("data=b #1.h5", "Penalty.Alpha=2e-1", "data.crop.x=[2, null]", "data.dataset=1"),
        "sweep.solver.seed=[0,1]",
    )
    assert (config.data.path, config.data.invert) == (str(tmp_path / "here" / "b #1.h5"), True)
    assert (config.penalty.alpha, config.data.crop.x, config.data.dataset) == (0.2, (2, None), "1")
    assert config.output == str(tmp_path / "out" / "r.h5")
    assert config.sweep == {"data.path": [str(tmp_path / "*.tif")], "solver.seed": [0, 1]}


@pytest.mark.parametrize(
    ("override", "message"),
    [("penalty.alpha=0,5", "decimal comma"), ("alpha=1", "nearest is penalty.alpha"), ("seed", "KEY=VALUE")],
)
def test_a_bad_override_is_blamed_on_itself(load, override, message):
    with pytest.raises(InputError, match=f"^--set {override}: .*{message}"):
        load(CLEAN, override)


def test_python_values_are_checked_like_those_of_a_file():
    config = config_from_mapping({"penalty": {"Kind": "BB", "alpha": np.float32(0.5)}, "solver": None})
    changed = with_values(config, {"solver.seed": np.int64(3)})
    assert (changed.penalty.kind, changed.penalty.alpha, changed.solver.seed) == ("bb", 0.5, 3)
    with pytest.raises(InputError, match=r"^solver\.seed: should be greater"):
        with_values(config, {"solver.seed": -1})


def test_a_dump_holds_defaults_and_numbers_that_yaml_1_1_reads(load):
    config = load(CLEAN).filled("penalty", alpha=np.float64(1e-5))
    text = dump_config(config)
    assert "alpha: 1.0e-05\n" in text and "seed: 0\n" in text
    assert parse_config(text, "dump") == config


def test_a_config_is_told_from_data_without_a_suffix(tmp_path):
    (tmp_path / "settings").write_text(json.dumps({"data": "a.h5"}))
    with (tmp_path / "movie").open("wb") as stream:
        np.save(stream, np.zeros(3))
    assert [is_config(tmp_path / name) for name in ("settings", "movie", ".")] == [True, False, False]
