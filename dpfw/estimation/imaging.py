"""How a movie was recorded, as far as that is known."""

from dataclasses import dataclass

import numpy as np

from dpfw.spots.points import sampled_widths


@dataclass(frozen=True)
class Imaging:
    """Values in pixels, frames and counts. None is still to be estimated.

    docs/config.md describes each, under `operator` and `movie`.

    Attributes:
        background: one level for the whole movie. If None, it is fitted in every frame.
    """

    sigma: float | None = None
    sigma_z: float | None = None
    background: float | None = None
    background_scale: float | None = None
    background_time: float | None = None
    noise: float | None = None
    gain: float | None = None
    offset: float | None = None
    clutter: float | None = None
    step: float | None = None
    texture: bool | None = None

    @property
    def widths(self) -> np.ndarray:
        """(3,) widths of the sampled spot, once `sigma` is known."""
        assert self.sigma is not None
        return sampled_widths(self.sigma, self.sigma_z or self.sigma)
