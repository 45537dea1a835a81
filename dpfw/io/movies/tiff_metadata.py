"""What ImageJ, OME and Micro-Manager say of a TIFF's image: its calibration, channels and times."""

import json
from dataclasses import replace
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from dpfw.core.errors import notices
from dpfw.io.calibration import SIZES, Stated, calibration_from, seconds_in
from dpfw.io.stored import Stored


def described(stored: Stored, file: tifffile.TiffFile, series: Any) -> Stored:
    """Return the image of one of a file's series, with what the metadata says of it."""
    assert isinstance(stored.source, Path)
    try:
        if series.kind in ("mmstack", "ndtiff"):
            stored, stated = _micromanager(stored, file, series)
        elif file.pages.first.is_ome:
            stored, stated = _ome(stored, file, series)
        else:
            stated = _imagej(file) if file.is_imagej else {}
    except (ValueError, TypeError, ElementTree.ParseError):
        notices.warning(f"{stored.source}: its calibration cannot be read; using pixels and frames")
        return stored
    return replace(stored, calibration=calibration_from(stated, Path(file.filehandle.path)))


def _imagej(file: tifffile.TiffFile) -> Stated:
    metadata: dict[str, Any] = file.imagej_metadata or {}
    stated = {}
    unit = str(metadata.get("unit", "pixel"))
    calibrated = unit.strip().lower() not in ("pixel", "pixels", "px", "")
    for name, axis in zip(SIZES, "XY", strict=False):
        pixels, length = file.pages.first.tags.valueof(f"{axis}Resolution", (1, 1))
        if calibrated or not pixels or not length:
            stated[name] = length / pixels if pixels else 0.0, str(metadata.get(f"{axis.lower()}unit", unit))
    if calibrated and ("spacing" in metadata or metadata.get("slices", 1) > 1):  # ImageJ omits a step of 1
        stated["z_step"] = float(metadata.get("spacing", 1)), str(metadata.get("zunit", unit))
    time_unit = str(metadata.get("tunit", "s"))
    if "finterval" in metadata and not time_unit.lower().startswith("frame"):
        stated["frame_interval"] = float(metadata["finterval"]), time_unit
    return stated


def _ome(stored: Stored, file: tifffile.TiffFile, series: Any) -> tuple[Stored, Stated]:
    images = ElementTree.fromstring(file.ome_metadata or file.pages.first.description).findall(".//{*}Image")
    named = [image for image in images if image.get("Name") == series.name]
    index = next((index for index, each in enumerate(file.series) if each is series), 0)
    images = named if len(named) == 1 else images[index:]
    pixels = images[0].find("{*}Pixels") if images else None
    if pixels is None:
        return stored, {}
    keys = {name: f"PhysicalSize{axis}" for name, axis in zip(SIZES, "XYZ", strict=True)}
    stated = {
        name: (float(pixels.attrib[key]), pixels.get(f"{key}Unit", "µm" if name in SIZES else "s"))
        for name, key in (keys | {"frame_interval": "TimeIncrement"}).items()
        if key in pixels.attrib
    }
    times: dict[int, float] = {}
    for plane in pixels.findall("{*}Plane[@DeltaT]"):
        seconds = float(plane.attrib["DeltaT"]) * seconds_in(plane.get("DeltaTUnit", "s"))
        frame = int(plane.get("TheT", 0))
        times[frame] = min(times.get(frame, seconds), seconds)
    return replace(
        stored,
        channels=tuple(channel.get("Name", "") for channel in pixels.findall("{*}Channel")),
        times=partial(np.array, [times[frame] for frame in sorted(times)]) if len(times) > 1 else None,
    ), stated


def _micromanager(stored: Stored, file: tifffile.TiffFile, series: Any) -> tuple[Stored, Stated]:
    summary = (file.micromanager_metadata or {}).get("Summary") or {}
    given = summary | (file.pages.first.tags.valueof("MicroManagerMetadata") or {})
    keys = {
        "pixel_size": (("PixelSizeUm", "PixelSize_um"), "µm"),
        "z_step": (("z-step_um",), "µm"),
        "frame_interval": (("Interval_ms",), "ms"),
    }
    # A value that it does not know is 0.
    stated: dict[str, tuple[float, str]] = {
        name: (abs(value), unit)
        for name, (spellings, unit) in keys.items()
        for spelling in spellings
        if (value := float(given.get(spelling) or 0))
    }
    if file.pages.first.is_ome:
        stored, from_ome = _ome(stored, file, series)
        stated = {name: each for name, each in from_ome.items() if each[0]} | stated
    channels, times = tuple(map(str, summary.get("ChNames") or stored.channels)), stored.times
    if series.kind == "ndtiff":
        index = Path(file.filehandle.path).with_name("NDTiff.index")
        entries = list(tifffile.tifffile.read_ndtiff_index(index))
        names = [name for entry in entries if isinstance(name := entry[0].get("channel"), str)]
        channels, times = tuple(dict.fromkeys(names)) or channels, partial(_ndtiff_times, index)
    elif times is None and "T" in stored.labels:
        pages = page_table(series)
        firsts = np.moveaxis(pages, series.axes.index("T"), 0).reshape(
            pages.shape[series.axes.index("T")], -1
        )
        places = [(page.parent.filehandle.path, page.offset) for page in firsts[:, 0] if page is not None]
        times = partial(_page_times, places[: stored.shape[stored.labels.index("T")]])
    return replace(stored, channels=channels, times=times), stated


def page_table(series: Any) -> np.ndarray:
    """Return a series' pages, or None for absent ones, along its axes before Y."""
    pages = np.empty(len(series), object)
    for index, page in enumerate(series):
        pages[index] = page
    return pages.reshape(series.shape[: series.axes.index("Y")])


def _elapsed(notes: list[Any]) -> np.ndarray | None:
    known = all(isinstance(note, dict) and "ElapsedTime-ms" in note for note in notes)
    return np.array([float(note["ElapsedTime-ms"]) for note in notes]) / 1000 if notes and known else None


def _page_times(places: list[tuple[str, int]]) -> np.ndarray | None:
    notes = []
    for path, offsets in groupby(places, key=lambda place: place[0]):
        with tifffile.TiffFile(path, is_ome=False) as file:
            for _, offset in offsets:
                file.filehandle.seek(offset)
                notes.append(tifffile.TiffPage(file, index=0).tags.valueof("MicroManagerMetadata"))
    return _elapsed(notes)


def _ndtiff_times(index: Path) -> np.ndarray | None:
    notes = {}
    for axes, name, *_, offset, length, _ in tifffile.tifffile.read_ndtiff_index(index):
        if "time" in axes and axes["time"] not in notes:
            with index.with_name(name).open("rb") as stream:
                stream.seek(offset)
                notes[axes["time"]] = json.loads(stream.read(length) or "{}")
    return _elapsed([notes[frame] for frame in sorted(notes)])
