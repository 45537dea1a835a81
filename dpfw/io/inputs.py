"""The files that data is read from, none of which an output may replace."""

from contextlib import suppress
from pathlib import Path

import h5py

from dpfw.config.data import STREAM, DataConfig
from dpfw.io.hdf5 import linked_files


def files_of(config: DataConfig) -> list[Path]:
    """Return the data file and the mask, a folder's frames, and all that an HDF5 file links to."""
    files = [Path(name) for name in (config.path, config.mask) if name not in (None, STREAM)]
    frames: list[Path] = []
    for path in files:  # it grows as links are found
        with suppress(OSError, ValueError, RuntimeError):  # what is wrong with a file is said when it is read
            if path.is_dir():
                frames += [
                    each for each in path.iterdir() if each.suffix.lower() not in (".h5", ".csv", ".xml")
                ]
            elif path.is_file() and h5py.is_hdf5(path):
                with h5py.File(path, "r", locking=False) as file:
                    files += [each for each in linked_files(file) if each not in files]
    return files + frames
