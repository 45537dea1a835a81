"""Write a small movie in each format that a library can write, and track one. It needs no pytest.

The checks of an installed copy and of the oldest dependencies run it as a script.
"""

import sys
import tempfile
from importlib import import_module
from pathlib import Path

import av
import h5py
import imagecodecs
import numpy as np
import tifffile
import zarr

from dpfw.cli import status_of
from dpfw.config.data import DataConfig
from dpfw.io.reading import read_dataset

ROOT = Path(__file__).parents[1]
VENDORS = {
    "cluster.nd2": (3, 10, 31, 38),
    "CD_s_1_t_3_c_2_z_5.czi": (3, 5, 170, 240),
    "xz-example.lif": (20, 128, 128),
}


def written(folder, movie):
    tifffile.imwrite(folder / "a.ome.tif", movie, metadata={"axes": "TYX"}, compression="lzw")
    (folder / "frames").mkdir()
    for index, frame in enumerate(movie):
        imagecodecs.imwrite(folder / "frames" / f"{index}.png", frame)
    group = zarr.open_group(folder / "a.zarr", mode="w", zarr_format=2)
    group.create_array("0", shape=movie.shape, dtype=movie.dtype)[:] = movie
    group.attrs["multiscales"] = [{"axes": [{"name": name} for name in "tyx"], "datasets": [{"path": "0"}]}]
    with h5py.File(folder / "a.ims", "w") as file:
        for index, frame in enumerate(movie):
            file[f"DataSet/ResolutionLevel 0/TimePoint {index}/Channel 0/Data"] = frame[None]
    with av.open(str(folder / "a.avi"), "w") as file:
        stream = file.add_stream("ffv1", rate=25, width=movie.shape[2], height=movie.shape[1], pix_fmt="gray")
        for frame in [*(av.VideoFrame.from_ndarray(each, "gray") for each in movie), None]:
            file.mux(stream.encode(frame))
    return sorted(folder.iterdir())


def main(solve):
    movie = tifffile.imread(ROOT / "data" / "movie.tif")
    movie = (255.0 * movie / movie.max()).astype(np.uint8)
    with tempfile.TemporaryDirectory() as scratch:
        for path in written(Path(scratch), movie):
            assert np.array_equal(read_dataset(DataConfig(path=str(path))).measurements, movie), path.name
        result = f"{scratch}/r.h5"
        for source in [f"{scratch}/a.zarr", str(ROOT / "data" / "three-wfr.h5")] * solve:
            assert status_of(["reconstruct", source, "-o", result]) == 0
            for command, name in (("export", "t.csv"), ("plot", "p.png")):
                assert status_of([command, result, "-o", f"{scratch}/{name}"]) == 0
    # No free library writes the vendors' formats, so without samples their readers are only imported.
    for name in ("nikon", "zeiss", "leica"):
        import_module(f"dpfw.io.movies.{name}")
    for name, shape in VENDORS.items():
        if (path := ROOT.parent / "shared" / "files" / name).exists():
            keys = {"channel": 0, "position": 0 if name.endswith(".lif") else None}
            assert read_dataset(DataConfig(path=str(path), **keys)).measurements.shape == shape
    print("every format was read")


if __name__ == "__main__":
    main("--solve" in sys.argv)
