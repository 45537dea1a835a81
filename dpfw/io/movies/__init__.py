"""Files that hold one movie. Each format is a module with `open_movie(path, config) -> Stored`.

That reads only metadata. The `Stored` has the axes' labels, the calibration and a reader of frames.
"""

from importlib import import_module
from pathlib import Path

from dpfw.config.data import DataConfig
from dpfw.io.stored import Stored

FORMATS = ("tiff", "nikon", "zeiss", "leica", "imaris", "ome_zarr", "video", "picture", "folder")
"""As `sources.format_of` names them."""


def open_movie(kind: str, path: Path, config: DataConfig) -> Stored:
    return import_module(f"{__name__}.{kind}").open_movie(path, config)
