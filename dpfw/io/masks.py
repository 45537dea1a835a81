"""Leave out the pixels of a movie where another image is 0."""

from dataclasses import dataclass

import numpy as np

from dpfw.core.errors import InputError
from dpfw.io.stored import Box, LazyArray, Stored


@dataclass(frozen=True)
class _Masked:
    """Reads a box of a movie, with NaN where a mask along some of its `axes` is 0."""

    movie: LazyArray
    mask: LazyArray
    axes: tuple[int, ...]
    dtype: np.dtype

    def __call__(self, box: Box) -> np.ndarray:
        values = self.movie[box].astype(self.dtype)
        mask = np.nan_to_num(self.mask[tuple(box[axis] for axis in self.axes)])
        kept = mask.reshape(*mask.shape[: len(self.axes)], -1).any(axis=-1)
        np.copyto(
            values, np.nan, where=~np.expand_dims(kept, [k for k in range(len(box)) if k not in self.axes])
        )
        return values


def masked(movie: LazyArray, letters: str, mask: Stored) -> LazyArray:
    """Return the movie, whose stored axes have these letters, with NaN outside the mask.

    The mask has the size of the whole file's frames, and is cropped as they are.
    """
    if movie.dtype.kind == "c":
        raise InputError("data.mask applies to movies; mark a missing sample with NaN")
    colours = [axis for axis, label in enumerate(mask.labels) if label == "S" and axis == len(mask.shape) - 1]
    own = [axis for axis, size in enumerate(mask.shape) if size > 1 and axis not in colours]
    stored = {letter: letters.index(letter) for letter in "TZYX" if letter in letters}
    stored = {letter: axis for letter, axis in stored.items() if movie.stored.shape[axis] > 1}
    layouts = ["".join(each for each in stored if each not in absent) for absent in ("TZ", "T", "Z", "")]
    shapes = {layout: tuple(movie.stored.shape[stored[letter]] for letter in layout) for layout in layouts}
    fitting = [layout for layout, shape in shapes.items() if shape == tuple(mask.shape[axis] for axis in own)]
    if not fitting:
        wanted = " or ".join(f"{layout} {shape}" for layout, shape in shapes.items())
        raise InputError(f"data.mask has the shape {mask.shape}, but the movie calls for {wanted}")
    layout = fitting[-1] if "T" in mask.labels else fitting[0]
    box = [slice(0, min(size, 3) if axis in colours else 1) for axis, size in enumerate(mask.shape)]
    for letter, axis in zip(layout, own, strict=True):
        box[axis] = movie.box[stored[letter]]
    shared = {
        movie.order.index(stored[letter]): axis
        for letter, axis in zip(layout, own, strict=True)
        if stored[letter] in movie.order
    }
    dtype = np.promote_types(movie.dtype, np.float32)
    read = _Masked(movie, LazyArray(mask, tuple(box), (*shared.values(), *colours)), tuple(shared), dtype)
    whole = Stored(None, movie.stored.name, movie.shape, dtype, read)
    return LazyArray(whole, tuple(slice(0, size) for size in movie.shape), tuple(range(movie.ndim)))
