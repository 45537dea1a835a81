"""A folder with a TIFF, PNG or JPEG file for each frame, or one that Micro-Manager wrote."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import groupby, pairwise, product
from pathlib import Path

import numpy as np

from dpfw.config.data import DataConfig
from dpfw.core.errors import InputError, notices
from dpfw.io.sources import reading
from dpfw.io.stored import PlaneReader, Stored

_SUFFIXES = {"tiff": (".tif", ".tiff", ".btf"), "picture": (".png", ".jpg", ".jpeg")}
_PREFIXES = {"P": "position|pos|xy", "C": "channel|chan|ch|c|w", "Z": "slice|z"}
_MOST_INTERLEAVED = 16  # values of a number with no such prefix, for it to be taken for the channel


def open_movie(folder: Path, config: DataConfig) -> Stored:
    names = sorted(path for path in folder.iterdir() if path.name[0] != ".")
    listed = {
        kind: [path for path in names if path.suffix.lower() in ends] for kind, ends in _SUFFIXES.items()
    }
    kind = next((kind for kind, files in listed.items() if files), None)
    if kind is None:
        raise InputError("is a folder with no TIFF, PNG or JPEG frames in it")
    reader = import_module(f"dpfw.io.movies.{kind}")
    if stacks := [path for path in listed["tiff"] if re.search("_MMStack|NDTiffStack", path.name)]:
        return reader.open_movie(min(stacks, key=lambda path: len(path.name)), config)
    files, axes = _arranged(listed[kind])
    with reading(files.flat[0]):
        first = reader.one_frame(files.flat[0], calibrated=True)
    if "T" in first.labels:
        raise InputError(
            f"{files.flat[0].name} is a movie and not one frame; name one file, or sweep over them"
        )
    opened = partial(_opened, reader.one_frame, files, first.shape, first.dtype)
    return replace(
        first,
        source=folder,
        name="the folder",
        shape=(*files.shape, *first.shape),
        read=PlaneReader(opened, len(first.shape), first.dtype),
        labels="".join(axes) + "T" + first.labels.replace("I", "Q"),
        channels=axes.get("C", first.channels),
        times=None,
    )


@contextmanager
def _opened(
    one_frame: Callable[[Path], Stored], files: np.ndarray, shape: tuple[int, ...], dtype: np.dtype
) -> Iterator[Callable[..., np.ndarray]]:
    def read(index: tuple[int, ...]) -> np.ndarray:
        with reading(files[index]):
            stored = one_frame(files[index])
            if (stored.shape, stored.dtype) != (shape, dtype):
                raise InputError(
                    f"is {stored.shape} {stored.dtype}, but {files.flat[0].name} is {shape} {dtype}"
                )
            return stored.whole(2**40)

    yield read


def _arranged(files: list[Path]) -> tuple[np.ndarray, dict[str, tuple[str, ...]]]:
    """Return the files along any axes that their names number and then time, and those axes' names."""
    parts = {path: re.split(r"([0-9]+)", path.stem.lower()) for path in files}
    texts = parts[files[-1]][::2]
    if stray := next((path for path in files if parts[path][::2] != texts), None):
        raise InputError(
            f"{stray.name} and {files[-1].name} are not of one numbered series; keep one per folder"
        )
    numbers = {path: [int(number) for number in parts[path][1::2]] for path in files}
    values = [sorted(set(column)) for column in zip(*numbers.values(), strict=True)]
    changing = [column for column, each in enumerate(values) if len(each) > 1]
    named = {
        letter: column
        for (letter, prefix), column in product(_PREFIXES.items(), changing)
        if re.search(rf"(?<![a-z])({prefix})[-_ ]?$", texts[column])
    }
    named = named if len(named) < len(changing) else {}  # something must count the frames
    rest = [column for column in changing if column not in named.values()]
    if not named and (column := _interleaved(files, numbers, rest)) is not None:
        named, rest = {"C": column}, [each for each in rest if each != column]
    groups: dict[tuple[int, ...], list[Path]] = {
        key: [] for key in product(*(values[c] for c in named.values()))
    }
    for path in files:
        groups[tuple(numbers[path][column] for column in named.values())].append(path)
    frames = min(map(len, groups.values()))
    if max(map(len, groups.values())) > frames + 1 or not frames:
        raise InputError(
            "its channels, slices or positions differ in their frames; keep one of each per folder"
        )
    table = np.array(
        [_in_order(group, numbers, rest, bool(named))[:frames] for group in groups.values()], object
    )
    axes = {
        letter: tuple(re.sub(r".*[\W_]", "", texts[column]) + str(value) for value in values[column])
        for letter, column in named.items()
    }
    return table.reshape(*map(len, axes.values()), frames), axes


def _interleaved(files: list[Path], numbers: dict[Path, list[int]], columns: list[int]) -> int | None:
    """Return the one number beside the counter, if it keeps returning to a few values as channels do."""
    counters = [column for column in columns if len({numbers[path][column] for path in files}) == len(files)]
    others = [column for column in columns if column not in counters]
    if not (counters and others):
        return None
    ordered = _in_order(files, numbers, counters, True)
    runs = [key for key, _ in groupby([numbers[path][column] for column in others] for path in ordered)]
    if (distinct := len(set(map(tuple, runs)))) == len(runs) or distinct > _MOST_INTERLEAVED:
        return None
    if len(others) > 1:
        raise InputError(
            f"the names ({ordered[0].name}, {ordered[1].name}, ...) interleave channels or positions; "
            "keep one of each per folder"
        )
    return others[0]


def _in_order(
    files: list[Path], numbers: dict[Path, list[int]], columns: list[int], sparse: bool
) -> list[Path]:
    """Sort by the number that is most like a counter. Unless its steps may be `sparse`, say if they skip."""
    if len(files) == 1:
        return files
    orders: dict[tuple[bool, bool], list[list[Path]]] = {}
    for column in columns:
        ordered = sorted(files, key=lambda path: numbers[path][column])
        steps = [numbers[late][column] - numbers[early][column] for early, late in pairwise(ordered)]
        if min(steps) > 0:
            orders.setdefault((max(steps) == 1, max(steps) == min(steps)), []).append(ordered)
            if len(columns) == 1 and max(steps) > min(steps) and not sparse:
                after = ordered[steps.index(max(steps))].name
                notices.warning(
                    f"{files[0].parent}: the numbers skip after {after}; frames are taken as consecutive"
                )
    example = f"the names ({files[0].name}, {files[1].name}, ...)"
    if not orders:
        raise InputError(
            f"no number in {example} counts the frames; keep one channel, slice and position per folder"
        )
    best, *rivals = orders[max(orders)]
    if any(rival != best for rival in rivals):
        raise InputError(
            f"two numbers in {example} could count the frames, and they disagree; "
            "which is it? Rename the files to keep that one"
        )
    return best
