"""PNG and JPEG. One alone is a kymograph."""

from dataclasses import replace
from pathlib import Path

import imagecodecs

from dpfw.config.data import DataConfig
from dpfw.io.stored import Stored


def one_frame(path: Path, calibrated: bool = False) -> Stored:
    raw = path.read_bytes()
    pixels = (imagecodecs.png_decode if raw.startswith(b"\x89PNG") else imagecodecs.jpeg8_decode)(raw)
    if pixels.ndim == 3:  # without the opacity
        pixels = pixels[..., :3] if pixels.shape[2] >= 3 else pixels[..., 0]
    return replace(Stored.of(pixels, "the picture", path), labels="YXS"[: pixels.ndim])


def open_movie(path: Path, config: DataConfig) -> Stored:
    stored = one_frame(path)
    pixels = stored.whole(2**40)
    if pixels.ndim == 3 and config.channel is None and (pixels == pixels[..., :1]).all():
        stored = Stored.of(pixels[..., 0], stored.name, path)
    return replace(stored, labels="TXS"[: len(stored.shape)])
