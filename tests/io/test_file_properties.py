"""Any config or data file runs or is refused cleanly, and what is written reads back equal."""

import os
from contextlib import contextmanager
from dataclasses import asdict, replace

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from dpfw.config.data import DataConfig
from dpfw.config.keys import all_keys
from dpfw.config.parsing import config_from_mapping, dump_config, with_values
from dpfw.core.curves import Curves
from dpfw.core.errors import InputError
from dpfw.core.history import History
from dpfw.core.tracks import Tracks
from dpfw.io import data_file
from dpfw.io.config_file import load_config
from dpfw.io.export import export
from dpfw.io.reading import dataset_from_arrays, fingerprint, read_dataset
from dpfw.io.truth import read_truth
from dpfw.pipeline import job
from dpfw.pipeline.result import Result, load


def seeded(examples):
    """DPFW_FUZZ=20 tries twenty times as many examples."""
    examples *= int(os.environ.get("DPFW_FUZZ", 1))
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


@contextmanager
def runs_or_is_refused():
    try:
        yield
    except InputError as error:
        assert len(str(error).splitlines()) == 1


KEYS = [key for key, _ in all_keys()]
NUMBERS = st.floats(allow_nan=False, allow_infinity=False)
WORDS = st.sampled_from(
    ["bb", "WFR", "mean", "auto", "uniform", "random", "huber", "poisson", "airy", "KT", "0,5"]
)
SCALARS = st.none() | st.booleans() | st.integers(-2, 9) | st.floats() | WORDS | st.text(max_size=5)
VALUES = st.recursive(
    SCALARS, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2)
)
CONFIG = b"data: {path: d.h5, frames: [0, 3]}\npenalty:\n  kind: bb\n  alpha: &a 0.1\n  beta: *a\n"
PENALTY = {"alpha": 0.1, "beta": 0.1, "delta": 0.1}
FOURIER = dataset_from_arrays(np.exp(-1j * np.outer([1, 1.1, 1.2], [0, 1, 2, 3])), None, np.arange(4.0))


@st.composite
def damaged(draw, contents, insertions):
    contents = bytearray(contents)
    for _ in range(draw(st.integers(1, 3))):
        at, patch = draw(st.integers(0, len(contents))), draw(insertions)
        contents[at : at + draw(st.sampled_from([0, len(patch), len(patch), len(contents)]))] = patch
    return bytes(contents)


@st.composite
def curves(draw, frames, dim):
    count = draw(st.integers(0, 3))
    masses = draw(arrays(float, (count, frames), elements=st.just(0.0) | st.floats(0, 1e30)))
    return Curves.from_dense(draw(arrays(float, (count, frames, dim), elements=NUMBERS)), masses)


@st.composite
def datasets(draw):
    frames, dim = draw(st.sampled_from([2, 3, 32, 33, 70])), draw(st.integers(1, 3))
    time = np.cumsum(draw(arrays(float, frames, elements=st.floats(0.01, 100))))
    frequencies = None
    if draw(st.booleans()):
        shape, dtype = (frames, 5), "c16"
        frequencies = draw(arrays(float, draw(st.sampled_from([(5, dim), (*shape, dim)])), elements=NUMBERS))
    else:
        shape, dtype = (
            (frames, *draw(array_shapes(min_dims=dim, max_dims=dim))),
            draw(st.sampled_from("BHifd")),
        )
    elements = {} if np.dtype(dtype).kind in "iu" else {"allow_infinity": False}
    weights = draw(st.none() | arrays(float, shape, elements=st.floats(0.5, 2)))
    data = dataset_from_arrays(draw(arrays(dtype, shape, elements=elements)), time, frequencies, weights)
    calibration = draw(st.sampled_from([{}, {"pixel_size": 0.16, "length_unit": "µm"}]))
    return replace(data, truth=draw(st.none() | curves(frames, dim)), calibration=calibration), dim


def assert_same(first, second):
    np.testing.assert_equal(asdict(first), asdict(second))


@seeded(40)
@given(datasets())
def test_a_data_file_reads_back_equal(tmp_path, drawn):
    data, path = drawn[0], tmp_path / "d.h5"
    data_file.save(data, path)
    assert_same(read_dataset(DataConfig(path=str(path))), replace(data, path=path))
    assert fingerprint(read_dataset(DataConfig(path=str(path)), lazy=True)) == fingerprint(data)


@seeded(25)
@given(datasets(), st.data())
def test_a_result_and_its_exports_read_back_equal(tmp_path, drawn, more):
    data, dim = drawn
    frames, energy = len(data.time), more.draw(NUMBERS)
    found, tracks = more.draw(curves(frames, dim)), more.draw(st.none() | curves(frames, dim).map(Tracks.of))
    config = config_from_mapping({"penalty": {"alpha": more.draw(st.floats(1e-300, 1e300))}})
    result = Result(
        *(data.time, energy, "converged", History().extended(energy, 0.5, 3), found, config),
        *({"penalty": energy}, tracks, data, fingerprint(data), data.calibration, more.draw(st.booleans())),
    )
    result.save(tmp_path / "r.h5")
    assert_same(load(tmp_path / "r.h5"), result)
    expected = found if tracks is None else tracks
    for name in ("t.csv", "t.xml"):
        export(result, tmp_path / name)
        back = read_truth(tmp_path / name, frames, dim)
        np.testing.assert_equal(back.dense_positions(), expected.dense_positions())


@seeded(150)
@given(st.dictionaries(st.sampled_from(KEYS), VALUES, min_size=1, max_size=2), st.text())
def test_any_values_are_refused_or_read_back_equal(tmp_path, values, text):
    values = {"data.dataset": text} | {key: value for key, value in values.items() if key != "data"}
    with runs_or_is_refused():
        config = with_values(config_from_mapping({}), values | {"data.path": None, "output": None})
        (tmp_path / "c.yaml").write_text(dump_config(config), encoding="utf-8")
        try:
            back = load_config(tmp_path / "c.yaml")
        except InputError as error:
            pytest.fail(f"its own dump was refused: {error}")
        assert dump_config(back) == dump_config(config)


@seeded(200)
@given(
    damaged(
        CONFIG, st.binary(max_size=3) | st.text("[]{}:,&*!|>'\"%@#-?<= \t\n1e_", max_size=4).map(str.encode)
    )
)
def test_any_config_text_is_read_or_refused(tmp_path, text):
    (tmp_path / "c.yaml").write_bytes(text)
    with runs_or_is_refused():
        assert "seed: " in dump_config(load_config(tmp_path / "c.yaml"))


@seeded(100)
@given(st.sampled_from(KEYS) | st.text(max_size=6), st.text(max_size=6))
def test_any_override_is_read_or_refused(key, text):
    with runs_or_is_refused():
        assert "seed: " in dump_config(load_config(None, [f"{key}={text}"]))


@seeded(100)
@given(st.data())
def test_any_truth_text_is_read_or_refused(tmp_path, data):
    texts = [
        b"frame;particle;x\n0;a;1,5\n1;a;2\n",
        b'<root><particle><detection t="0" x="1"/></particle></root>',
    ]
    patches = st.text('<>/";,.-e019 \n', max_size=3).map(str.encode)
    (tmp_path / "t").write_bytes(data.draw(damaged(data.draw(st.sampled_from(texts)), patches)))
    with runs_or_is_refused():
        truth = read_truth(tmp_path / "t", 3, 1)
        assert np.isfinite(truth.positions).all() and (truth.frame_of_point < 3).all()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["a.tif", "a.npy", "a.npz"])
@seeded(50)
@given(st.data())
def test_a_damaged_movie_is_read_or_refused(tmp_path, name, data):
    write = {"a.tif": tifffile.imwrite, "a.npy": np.save, "a.npz": np.savez}[name]
    write(tmp_path / name, np.ones((2, 5, 6), np.uint8))
    (tmp_path / name).write_bytes(data.draw(damaged((tmp_path / name).read_bytes(), st.binary(max_size=2))))
    with runs_or_is_refused():
        movie = read_dataset(DataConfig(path=str(tmp_path / name)))
        assert len(movie.time) == len(movie.measurements) >= 2


def assert_solves(data, config):
    result = job.run(data, with_values(config, {"solver.max_iterations": 2}))
    assert np.isfinite(result.energy) and np.isfinite(result.curves.positions).all()
    assert (np.diff(result.history.energy) <= 0).all()


SOLVER_KEYS = [key for key in KEYS if key.split(".")[0] in ("operator", "fidelity", "penalty", "solver")]
SIZES = st.sampled_from([0, 1, 2, 3, 1e-300, 1e-12, 1e-3, 0.3, 1e3, 1e12, 1e300, True])


@seeded(80)
@given(st.dictionaries(st.sampled_from(SOLVER_KEYS), SIZES | WORDS, min_size=1, max_size=2))
@example({"penalty.max_speed": 1e-300})  # asks for an endless grid on one axis
def test_any_settings_solve_or_are_refused(values):
    with runs_or_is_refused():
        assert_solves(FOURIER, with_values(config_from_mapping({"penalty": PENALTY}), values))


@st.composite
def loose_arrays(draw):
    """Arrays that mostly fit together, with values of any size."""
    frames, samples, dim = draw(st.integers(1, 4)), draw(st.integers(1, 5)), draw(st.integers(1, 3))
    shapes = {"measurements": (frames, samples), "time": (frames,), "frequencies": (samples, dim)}
    if draw(st.booleans()):
        shapes = {"measurements": (frames + 1, *draw(array_shapes(max_dims=3, max_side=9)))}
    random = np.random.default_rng(draw(st.integers(0, 99)))
    made = {name: np.sort(random.uniform(size=shape), axis=0) for name, shape in shapes.items()}
    name, value = draw(st.sampled_from(list(made))), draw(SIZES | st.sampled_from([np.nan, np.inf, -1]))
    change = draw(st.sampled_from(["scale", "one value", "transpose"]))
    if change == "one value":
        made[name].flat[-1] = value
    return made | {
        name: {"scale": made[name] * value, "one value": made[name], "transpose": made[name].T}[change]
    }


@seeded(60)
@given(loose_arrays())
def test_any_data_file_solves_or_is_refused(tmp_path, made):
    with h5py.File(tmp_path / "d.h5", "w") as file:
        file.update(made)
    config = config_from_mapping({"data": tmp_path / "d.h5", "penalty": PENALTY if "time" in made else {}})
    with runs_or_is_refused():
        assert_solves(read_dataset(config.data), config)
