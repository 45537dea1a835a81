"""A movie's frame beside what its tracks make of it, and what is left."""

import numpy as np

from dpfw.core.errors import InputError
from dpfw.core.tracks import Tracks
from dpfw.estimation.background import Cells, flat_scale
from dpfw.evaluation.assessment import data_at_hand
from dpfw.pipeline.result import Result
from dpfw.plots.scene import MOST_FRAMES
from dpfw.plots.style import Canvas
from dpfw.spots.points import PIXEL_VARIANCE, sampled_widths

_REACH = 4.0  # widths to which a spot is drawn


def obstacle(result: Result) -> str | None:
    """Return why the fit cannot be drawn, if that is so."""
    if not result.config.is_movie or result.tracks is None or result.config.operator.sigma is None:
        return "it has no tracks of a movie"
    return data_at_hand(result)[1]


def draw_fit(canvas: Canvas, result: Result, frame: int | None = None) -> None:
    """Draw one frame, by default the middle one; of a volume its projection, and of a kymograph the start."""
    if reason := obstacle(result):
        raise InputError(f"--view fit cannot draw this result: {reason}")
    data, (first, corner) = data_at_hand(result)[0], result.config.data.origin(result.curves.dim)
    assert data is not None
    index = len(result.time) // 2 if frame is None else frame - first
    if not 0 <= index < len(result.time):
        raise InputError(
            f"--frame {frame} is not among the frames, {first} to {first + len(result.time) - 1}"
        )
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
    x, y = corner[0] - 0.5, (first if flat else corner[1]) - 0.5
    box = (x, x + left.shape[1], y + left.shape[0], y)
    panels = {
        "the movie" if flat else f"frame {first + index}": (images, "gray", low, high),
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


def fitted_frame(result: Result, frame: int, image: np.ndarray) -> np.ndarray:
    """Return a frame's spots as Gaussians of the tracks' shapes, on a background fitted to the rest."""
    assert result.tracks is not None and result.config.operator.sigma is not None
    tracks, spot = Tracks.of(result.tracks), result.config.operator
    usual = sampled_widths(result.config.operator.sigma, spot.sigma_z or result.config.operator.sigma)
    light = np.zeros((1,) * (3 - image.ndim) + image.shape, np.float32)
    for point in np.flatnonzero(tracks.frame_of_point == frame):
        spread, angle = usual.copy(), 0.0
        if "angle" in tracks.details:
            spread[:2] = [
                np.sqrt(tracks.details[name][point] ** 2 + PIXEL_VARIANCE)
                for name in ("width_major", "width_minor")
            ]
            angle = tracks.details["angle"][point]
        centre, reach = np.pad(tracks.positions[point], (0, 3 - tracks.dim)), _REACH * spread[[0, 0, 2]]
        box = tuple(
            slice(max(int(c - r), 0), min(int(c + r) + 1, size))
            for c, r, size in zip(centre[::-1], reach[::-1], light.shape, strict=True)
        )
        z, y, x = (pixels - c for pixels, c in zip(np.ogrid[box], centre[::-1], strict=True))
        turned = (x + 1j * y) * np.exp(-1j * angle)
        squares = (turned.real / spread[0]) ** 2 + (turned.imag / spread[1]) ** 2 + (z / spread[2]) ** 2
        light[box] += (
            tracks.masses[point] * np.exp(-squares / 2) / np.prod(np.sqrt(2 * np.pi) * spread[: tracks.dim])
        )
    light *= -1 if result.config.data.invert else 1
    rest = image.reshape(light.shape) - light
    rest[np.isnan(rest)] = np.median(rest[np.isfinite(rest)]) if np.isfinite(rest).any() else 0
    grid = Cells(light.shape, usual, result.config.movie.background_scale or flat_scale(light.shape))
    return (light + grid.smooth(grid.means(rest[None]), light.shape)[0]).reshape(image.shape)
