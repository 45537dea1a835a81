"""A movie's frame as its tracks explain it."""

import numpy as np

from dpfw.core.tracks import Tracks
from dpfw.estimation.background import Cells, flat_scale
from dpfw.pipeline.result import Result
from dpfw.spots.points import PIXEL_VARIANCE, sampled_widths

_REACH = 4.0  # widths to which a spot is drawn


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
