"""The still detail of a background, such as the edges of cells: a Gaussian field whose spectrum is learnt."""

from dataclasses import dataclass
from functools import reduce

import numpy as np

from dpfw.spots.filters import blur
from dpfw.spots.peaks import peaks
from dpfw.spots.points import nearest_pixels

_PURSUITS = 5  # rounds of taking out still spots and learning the spectrum again
_AROUND = 2.0  # widths over which the local roughness is measured
_BAND = 0.12  # the width of a band of the spectrum, in the logarithm of frequency


@dataclass(frozen=True)
class Texture:
    """A fitted texture.

    Attributes:
        levels: (z, y, x) its posterior mean, less its mean over the frame.
        cost: what its freedom takes from the log-evidence.
        mass_errors: (z, y, x) the standard error that it gives the mass of a spot that stays put.
    """

    levels: np.ndarray
    cost: float
    mass_errors: np.ndarray

    def mass_error_at(self, positions: np.ndarray) -> np.ndarray:
        """Return (spot,) for positions (spot, 3)."""
        return self.mass_errors[nearest_pixels(positions, self.levels.shape)]


def fit_texture(
    mean: np.ndarray, noise: np.ndarray, widths: np.ndarray, signed: bool, threshold: float
) -> Texture:
    """Wiener-filter the mean of some frames (z, y, x), given an image that has only the same `noise`.

    A spot that stands out from it by the z-score `threshold` is a still source, and is left out.
    """
    from scipy.fft import dctn, idctn

    axes = [
        (np.pi * np.arange(size) / size * width) ** 2
        for size, width in zip(mean.shape, widths[::-1], strict=True)
    ]
    squares = reduce(np.add.outer, axes).astype(np.float32)  # of the frequency, in radians per width
    lowest = 12 * np.pi * widths[0] / max(mean.shape)
    bands = np.unique((np.log(np.sqrt(squares) + lowest) / _BAND).astype(np.int16), return_inverse=True)[
        1
    ].reshape(mean.shape)
    counts = np.bincount(bands.ravel())

    def power(spectrum: np.ndarray) -> np.ndarray:
        return np.bincount(bands.ravel(), spectrum.ravel() ** 2) / counts + 1e-20

    spectrum, floor, spot = dctn(mean, norm="ortho"), power(dctn(noise, norm="ortho")), np.exp(-squares / 2)
    spectrum[0, 0, 0] = 0
    for _ in range(_PURSUITS):
        matched = spot / np.maximum(power(spectrum), floor).astype(np.float32)[bands]
        information = float(np.mean(spot * matched))
        scores = idctn(spectrum * matched, norm="ortho") / np.float32(information**0.5)
        # It is rougher along a sharp edge, and along the crease where the transform mirrors the image.
        roughness = np.maximum(1.25 * blur(np.minimum(np.abs(scores), 5)[None], _AROUND * widths)[0], 1)
        excess = scores / roughness
        found = peaks((np.abs(excess) if signed else excess)[None], threshold)[1:]
        if not len(found[0]):
            break
        masses = np.zeros_like(scores)
        masses[found] = scores[found] / information**0.5
        spectrum -= spot * dctn(masses, norm="ortho")
    # Less its standard error, so that noise alone gives no texture.
    gains = np.maximum(1 - floor * (1 + np.sqrt(4 / counts)) / power(spectrum), 0)
    spectrum *= gains.astype(np.float32)[bands]
    cost = counts @ (gains - np.log1p(-np.minimum(gains, 1 - 1e-12))) / 2
    return Texture(
        idctn(spectrum, norm="ortho").astype(np.float32), float(cost), information**-0.5 * roughness
    )
