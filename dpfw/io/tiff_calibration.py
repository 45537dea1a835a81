"""The pixel size and frame interval that ImageJ and OME metadata state."""

import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from dpfw.core.errors import notices

_METRES = {"Å": 1e-10, "nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "inch": 0.0254}
_SECONDS = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_SPELLINGS = {
    "µm": r"(?:[uµμ]|\\u00b5)m|microns?|micromet(?:er|re)s?",
    "µs": r"(?:[uµμ]|\\u00b5)s(?:ec)?",
    "ms": "msec",
    "s": "sec(?:onds?)?",
    "min": "minutes?",
    "h": "hr|hours?",
    "inch": "in|inches",
}
_PLAUSIBLE_METRES = (1e-12, 1e2)
_PLAUSIBLE_SECONDS = (1e-9, 1e7)


def calibration_of(file: tifffile.TiffFile, path: Path) -> dict[str, float | str]:
    """Return a Dataset's calibration. What is zero or absurd is left out, with a notice."""
    try:
        stated = _ome(file) if file.is_ome else _imagej(file) if file.is_imagej else {}
    except (ValueError, TypeError, ElementTree.ParseError):
        notices.warning(f"{path}: its calibration cannot be read; using pixels and frames")
        return {}
    calibration: dict[str, float | str] = {}
    rejected = []
    for name, (value, spelling) in stated.items():
        unit = next(
            (unit for unit, form in _SPELLINGS.items() if re.fullmatch(form, spelling, re.I)), spelling
        )
        is_time = name == "frame_interval"
        sizes, (least, most) = (_SECONDS, _PLAUSIBLE_SECONDS) if is_time else (_METRES, _PLAUSIBLE_METRES)
        # A pixel size in inches is a printer's setting, not a microscope's.
        if unit == "inch" or unit not in sizes or not least <= value * sizes[unit] <= most:
            rejected.append(f"{name.replace('_', ' ')} {value:g} {unit}")
            continue
        shared = str(calibration.setdefault("time_unit" if is_time else "length_unit", unit))
        calibration[name] = value if shared == unit else value * sizes[unit] / sizes[shared]
    if rejected:
        notices.warning(f"{path}: ignoring the calibration's {', '.join(rejected)}; using pixels and frames")
    return calibration


def _imagej(file: tifffile.TiffFile) -> dict[str, tuple[float, str]]:
    metadata: dict[str, Any] = file.imagej_metadata or {}
    stated = {}
    unit = str(metadata.get("unit", "pixel"))
    pixels, length = file.pages.first.tags.valueof("XResolution", (1, 1))
    calibrated = unit.strip().lower() not in ("pixel", "pixels", "px", "")
    if calibrated or not pixels or not length:
        stated["pixel_size"] = length / pixels if pixels else 0.0, unit
    if calibrated and "spacing" in metadata:
        stated["z_step"] = float(metadata["spacing"]), str(metadata.get("zunit", unit))
    time_unit = str(metadata.get("tunit", "s"))
    if "finterval" in metadata and not time_unit.lower().startswith("frame"):
        stated["frame_interval"] = float(metadata["finterval"]), time_unit
    return stated


def _ome(file: tifffile.TiffFile) -> dict[str, tuple[float, str]]:
    pixels = ElementTree.fromstring(file.ome_metadata or "").find(".//{*}Pixels")
    keys = {"pixel_size": "PhysicalSizeX", "z_step": "PhysicalSizeZ", "frame_interval": "TimeIncrement"}
    return {
        name: (float(pixels.attrib[key]), pixels.get(f"{key}Unit", "s" if name == "frame_interval" else "µm"))
        for name, key in keys.items()
        if pixels is not None and key in pixels.attrib
    }
