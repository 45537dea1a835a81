"""TIFF stacks, folders of frames, and movies that are read lazily."""

import os
import pickle
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

from dpfw.config.data import DataConfig
from dpfw.core.errors import InputError
from dpfw.io.reading import fingerprint, read_dataset

VOLUMES = np.random.default_rng(0).integers(0, 250, (11, 5, 16, 18)).astype(np.uint16)
MOVIE = VOLUMES[:, 0]
SHARED = Path(__file__).parents[3] / "shared" / "files"
STYLES = {
    "plain": {"metadata": None},
    "shaped": {},
    "imagej": {"imagej": True, "metadata": {"axes": "TYX"}},
    "imagej, one directory": {"imagej": True, "truncate": True, "metadata": {"axes": "TYX"}},
    "ome": {"ome": True, "metadata": {"axes": "TYX"}},
    "ome, compressed": {"ome": True, "compression": "zlib", "metadata": {"axes": "TYX"}},
    "bigtiff": {"bigtiff": True},
    "lzw": {"compression": "lzw", "predictor": True, "metadata": None},
    "tiled": {"tile": (16, 16)},
    "big-endian": {"byteorder": ">"},
}


def read(path, lazy=False, **keys):
    return read_dataset(DataConfig(path=str(path), **keys), lazy)


@pytest.fixture
def tiff(tmp_path):
    def write(*arrays, **options):
        for values in arrays:
            tifffile.imwrite(tmp_path / "film é.tif", values, append=len(arrays) > 1 and "force", **options)
        return tmp_path / "film é.tif"

    return write


def write_folder(folder, frames, name="f{}.tif"):
    folder.mkdir(exist_ok=True)
    for number, frame in enumerate(frames, 1):
        tifffile.imwrite(folder / name.format(number), frame)
    return folder


@pytest.mark.parametrize("style", STYLES)
def test_every_style_gives_the_same_movie(tiff, style, caplog):
    data = read(tiff(MOVIE, **STYLES[style]))
    assert np.array_equal(data.measurements, MOVIE) and data.measurements.dtype == np.uint16
    assert bool(caplog.text) == (STYLES[style].get("metadata", {}) is None)


@pytest.mark.parametrize("style", STYLES)
def test_a_truncated_file_never_loses_frames_silently(tiff, style):
    path = tiff(MOVIE, **STYLES[style])
    size, refused = path.stat().st_size, 0
    for length in range(size - 1, 0, -(size // 23)):
        os.truncate(path, length)
        try:
            assert np.array_equal(read(path).measurements, MOVIE)  # only metadata was cut
        except InputError as error:
            assert "truncated" in str(error)
            refused += 1
    assert refused > 12


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "metadata": {"axes": "ZYX"}},
        {"ome": True, "metadata": {"axes": "ZYX"}},
        {"imagej": True},
    ],
)
def test_time_under_another_label_is_read_with_a_notice(tiff, options, caplog):
    assert np.array_equal(read(tiff(MOVIE, **options)).measurements, MOVIE)
    assert "read as time" in caplog.text


@pytest.mark.parametrize(
    ("parts", "options"),
    [
        (MOVIE, {}),
        (MOVIE, {"metadata": None}),
        (MOVIE, {"compression": "zlib"}),
        (MOVIE, {"imagej": True}),
        (MOVIE[:, None], {}),
        ((MOVIE[:5], MOVIE[5:]), {}),
    ],
)
def test_appended_pages_are_all_read_with_a_notice(tiff, parts, options, caplog):
    assert np.array_equal(read(tiff(*parts, **options)).measurements, MOVIE)
    assert "read as time" in caplog.text


def test_equal_appended_stacks_may_be_frames_or_volumes(tiff):
    path = tiff(*VOLUMES)
    with pytest.raises(InputError, match=r"data\.axes"):
        read(path)
    assert np.array_equal(read(path, axes="TZYX").measurements, VOLUMES)


@pytest.mark.parametrize(
    "options", [{}, {"imagej": True, "metadata": {"axes": "TZYX"}}, {"compression": "zlib"}]
)
def test_volumes(tiff, options):
    path = tiff(VOLUMES, **options)
    assert np.array_equal(read(path).measurements, VOLUMES)
    assert np.array_equal(read(path, crop={"z": (2, 3)}).measurements, VOLUMES[:, 2])


def test_a_single_image_is_a_kymograph_only_if_something_says_so(tiff):
    image = MOVIE[0]
    with pytest.raises(InputError, match=r"one frame.*data\.axes=TX"):
        read(tiff(image))
    assert np.array_equal(read(tiff(image), axes="TX").measurements, image)
    assert np.array_equal(read(tiff(image), axes="XT").measurements, image.T)
    assert np.array_equal(read(tiff(image, metadata={"axes": "TX"})).measurements, image)
    assert np.array_equal(
        read(tiff(image[:, None], imagej=True, metadata={"axes": "TYX"})).measurements, image
    )
    with pytest.raises(InputError, match="one frame"):
        read(tiff(MOVIE[:1]))


@pytest.mark.parametrize("planar", [False, True])
def test_equal_colours_are_one_channel_and_others_need_a_choice(tiff, planar):
    def write(colours):
        return tiff(np.stack(colours, 1 if planar else -1), photometric="rgb", planarconfig=1 + planar)

    assert np.array_equal(read(write([MOVIE] * 3)).measurements, MOVIE)
    other = MOVIE.copy()
    other[-1, -1, -1] += 1
    with pytest.raises(InputError, match=r"colours differ.*data\.channel"):
        read(write([MOVIE, other, MOVIE]))
    assert np.array_equal(read(write([MOVIE, other, MOVIE]), channel=1).measurements, other)


@pytest.mark.parametrize("frames", [3, 4])
def test_a_few_frames_that_tifffile_took_for_colours_are_time(tiff, frames, caplog):
    as_by_default = {"photometric": "rgb", "planarconfig": "separate"}
    assert np.array_equal(read(tiff(MOVIE[:frames], **as_by_default)).measurements, MOVIE[:frames])
    assert "read as time" in caplog.text
    with pytest.raises(InputError, match="one frame"):
        read(tiff(MOVIE[:frames], metadata=None, **as_by_default))


def test_channels_need_a_choice(tiff):
    path = tiff(VOLUMES[:, :2], imagej=True, metadata={"axes": "TCYX"})
    for channel in (None, 2):
        with pytest.raises(InputError, match=r"TCYX \(11, 2, 16, 18\).*data\.channel, from 0 to 1"):
            read(path, channel=channel)
    assert np.array_equal(read(path, channel=1).measurements, VOLUMES[:, 1])
    with pytest.raises(InputError, match=r"data\.axes"):
        read(tiff(VOLUMES[:, :2]))


def test_stage_positions_need_a_choice(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.ome.tif") as writer:
        for position in range(2):
            writer.write(VOLUMES[:, position], metadata={"axes": "TYX"})
    with pytest.raises(InputError, match=r"2 stage positions.*TYX.*data\.position"):
        read(tmp_path / "a.ome.tif")
    assert np.array_equal(read(tmp_path / "a.ome.tif", position=1).measurements, VOLUMES[:, 1])


def test_calibration_is_kept_beside_the_data(tiff):
    stated = {"axes": "TZYX", "unit": "um", "spacing": 0.5, "finterval": 20, "tunit": "msec"}
    expected = {
        "pixel_size": 0.125,
        "z_step": 0.5,
        "length_unit": "µm",
        "frame_interval": 20,
        "time_unit": "ms",
    }
    assert read(tiff(VOLUMES, imagej=True, resolution=(8, 8), metadata=stated)).calibration == expected
    stated = {"axes": "TZYX", "PhysicalSizeX": 0.125, "PhysicalSizeZ": 500, "PhysicalSizeZUnit": "nm"}
    stated |= {"TimeIncrement": 20, "TimeIncrementUnit": "ms"}
    assert read(tiff(VOLUMES, ome=True, metadata=stated)).calibration == pytest.approx(expected)


@pytest.mark.parametrize(("resolution", "unit"), [(0, "um"), (1e9, "nm"), (72, "inch")])
def test_absurd_calibration_is_dropped_with_a_notice(tiff, resolution, unit, caplog):
    stated = {"axes": "TYX", "unit": unit, "finterval": 0}
    data = read(tiff(MOVIE, imagej=True, resolution=(resolution, resolution), metadata=stated))
    assert data.calibration == {} and "pixels and frames" in caplog.text


def test_a_folder_is_read_in_numeric_order(tmp_path, caplog):
    folder = write_folder(tmp_path / "frames", MOVIE)
    for stray in ("._f1.tif", "Thumbs.db"):
        (folder / stray).write_bytes(b"not a frame")
    assert np.array_equal(read(folder).measurements, MOVIE)
    (folder / "f4.tif").unlink()
    assert len(read(folder).time) == 10 and "skip after f3.tif" in caplog.text
    tifffile.imwrite(folder / "f4.tif", MOVIE[0, 1:])
    with pytest.raises(InputError, match=r"f4\.tif: is \(15, 18\)"):
        read(folder)


@pytest.mark.parametrize("names", [("t{}_c1.tif", "t{}_c2.tif"), ("red{}.tif", "green{}.tif")])
def test_two_series_in_one_folder_are_not_interleaved(tmp_path, names):
    for name in names:
        write_folder(tmp_path, MOVIE[:3], name)
    with pytest.raises(InputError, match=r"per folder|2 channels \(0: c1, 1: c2\)"):
        read(tmp_path)


def write_as(kind, folder, movie):
    path = folder / f"movie.{kind}"
    if kind == "folder":
        write_folder(path, movie)
    elif kind == "npy":
        np.save(path, np.asfortranarray(movie))
    elif kind == "h5":
        with h5py.File(path, "w") as file:
            file["movie"] = movie
    else:
        tifffile.imwrite(path, movie, compression="zlib" if kind == "tiff" else None)
    return path


@pytest.mark.parametrize("kind", ["tif", "tiff", "folder", "npy", "h5"])
def test_a_lazy_crop_slices_like_an_array(tmp_path, kind):
    path = write_as(kind, tmp_path, VOLUMES)
    keys = {"frames": (2, None), "crop": {"x": (3, 11), "y": (1, 9), "z": (1, 4)}}
    lazy, loaded = read(path, True, **keys), read(path, **keys)
    expected, movie = VOLUMES[2:, 1:4, 1:9, 3:11], pickle.loads(pickle.dumps(lazy.measurements))
    assert np.array_equal(loaded.measurements, expected) and lazy.time.tolist() == list(range(2, 11))
    assert fingerprint(lazy) == fingerprint(loaded)
    for index in (
        np.s_[-1],
        np.s_[2:5, ..., 1:4],
        np.s_[::3, 1],
        np.s_[[4, 0]],
        np.s_[3:3],
        np.s_[..., ::-2],
    ):
        assert np.array_equal(movie[index], expected[index])


@pytest.mark.parametrize("kind", ["tif", "tiff", "folder", "npy", "h5"])
def test_a_lazy_movie_is_fingerprinted_in_bounded_memory(tmp_path, kind, monkeypatch):
    monkeypatch.setattr("dpfw.io.stored._BLOCK_SAMPLES", 2**16)
    movie = np.zeros((80, 256, 256), np.uint16)
    path = write_as(kind, tmp_path, movie)
    read(path, lazy=True)  # imports its libraries
    tracemalloc.start()
    fingerprint(read(path, lazy=True))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < movie.nbytes / 4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"frames": (3, 4)}, "data.frames keeps one frame"),
        ({"crop": {"x": (18, 30)}}, "data.crop.x starts at 18"),
        ({"crop": {"z": (0, 1)}}, "data.crop.z is set"),
        ({"channel": 1}, "one channel"),
        ({"axes": "TZYX"}, "data.axes is 'TZYX', but"),
        ({"dataset": "movie"}, "TIFF files and other movies have none"),
    ],
)
def test_keys_that_do_not_fit_the_file_are_refused(tiff, keys, message):
    with pytest.raises(InputError, match=message):
        read(tiff(MOVIE), **keys)


@pytest.mark.skipif(not SHARED.exists(), reason="needs files written by other programs")
def test_files_written_by_other_programs():
    volumes, shapes = SHARED / "4D-series.ome.tif", SHARED / "shapes_lzw.tif"
    assert np.array_equal(read(volumes).measurements, tifffile.imread(volumes))
    assert np.array_equal(read(shapes, axes="TXC", channel=1).measurements, tifffile.imread(shapes)[..., 1])
