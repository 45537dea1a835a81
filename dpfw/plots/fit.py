"""A movie's frame beside what its tracks make of it, and what is left."""

import numpy as np

from dpfw.core.errors import InputError
from dpfw.evaluation.assessment import data_at_hand
from dpfw.evaluation.fit import fitted_frame
from dpfw.pipeline.result import Result
from dpfw.plots.scene import MOST_FRAMES, frame_index
from dpfw.plots.style import Canvas


def obstacle(result: Result) -> str | None:
    """Return why the fit cannot be drawn, if that is so."""
    if not result.config.is_movie or result.tracks is None or result.config.operator.sigma is None:
        return "it has no tracks of a movie"
    return data_at_hand(result)[1]


def draw_fit(canvas: Canvas, result: Result, frame: int | None = None) -> None:
    """Draw one frame, by default the middle one; of a volume its projection, and of a kymograph the start."""
    if reason := obstacle(result):
        raise InputError(f"--view fit cannot draw this result: {reason}")
    data, corner = data_at_hand(result)[0], result.config.data.corner(result.curves.dim)
    numbers = result.config.data.kept(len(result.time))
    assert data is not None
    index = len(numbers) // 2 if frame is None else frame_index(numbers, frame, "the result")
    flat = result.curves.dim == 1
    frames = range(min(len(result.time), MOST_FRAMES)) if flat else [index]
    images = np.array([data.measurements[each : each + 1][0] for each in frames], np.float32)
    fits = np.array([fitted_frame(result, each, image) for each, image in zip(frames, images, strict=True)])
    images, fits = (each.reshape(-1, *images.shape[-2:]) for each in (images, fits))
    extreme = np.fmin if result.config.data.invert else np.fmax
    left = np.nan_to_num(images - fits).mean(axis=0)
    images, fits = extreme.reduce(images), extreme.reduce(fits)
    low, high = np.quantile(np.nan_to_num(images, nan=float(fits.min())), [0.002, 0.9995])
    limit = float(np.quantile(np.abs(left), 0.999)) or 1.0
    x, y = corner[0] - 0.5, numbers.start - numbers.step / 2 if flat else corner[1] - 0.5
    box = (x, x + left.shape[1], y + left.shape[0] * (numbers.step if flat else 1), y)
    panels = {
        "the movie" if flat else f"frame {numbers[index]}": (images, "gray", low, high),
        "fit": (fits, "gray", low, high),
        f"residual, ±{limit:.3g} counts": (left, "RdBu_r", -limit, limit),
    }
    for axes, (title, (image, colours, bottom, top)) in zip(
        canvas.subplots(1, 3, sharey=True), panels.items(), strict=True
    ):
        axes.imshow(
            image, cmap=colours, vmin=bottom, vmax=top, extent=box, aspect="auto" if flat else "equal"
        )
        axes.set_title(title, fontsize=9)
