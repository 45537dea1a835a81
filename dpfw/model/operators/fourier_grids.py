"""η of Fourier samples on an even grid, in single precision, without the window.

`waves` is (time or 1, axis, sample), `dual` is (time, sample), and the result is (time, [z,] [y,] x).
The ways to it differ in how many axes take the non-uniform FFT's shortcut: none, x alone, or all.
"""

from collections.abc import Sequence

import numpy as np

from dpfw.core.lanes import SPOT_LANES, aligned
from dpfw.model.operators import fourier_kernels
from dpfw.model.operators.fourier_lines import sum_lines

_MANY_SAMPLES = {1: 200, 2: 4000, 3: 2500}  # from which the non-uniform FFT is the fastest
_ACCURACY = 1e-3  # of that, relative to all of η. Whatever is found on a grid is evaluated again exactly
_WIDTH, _OVERSAMPLING = 5, 1.5  # of the spreading into bins, for about that accuracy
_FEW_NODES = 2**13  # in a frame, for which the bins' shares cost more than they save
_SPREADING = 24  # nodes along x whose sums cost as much as spreading a sample


def eta_on_grid(waves: np.ndarray, dual: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
    eta = np.empty((len(dual), *(len(axis) for axis in axes[::-1])), np.float32)
    waves, samples = np.broadcast_to(waves, (len(dual), *waves.shape[1:])), dual.shape[1]
    bins = np.abs(waves[:, 0]).max() / _bin_width(axes[0]) + _WIDTH
    if samples >= _MANY_SAMPLES[len(axes)] and min(eta.shape[1:]) >= 16:
        by_fft(waves, dual, axes, eta)
    elif (samples - bins) * len(axes[0]) > _SPREADING * samples and eta[0].size > _FEW_NODES:
        by_bins(waves, dual, axes, eta)
    else:
        by_products(waves, dual, axes, eta)
    return eta


def by_products(waves: np.ndarray, dual: np.ndarray, axes: Sequence[np.ndarray], eta: np.ndarray) -> None:
    """Sum a wave along x for every sample."""
    own = np.broadcast_to(np.arange(dual.shape[1]), dual.shape)
    _sum_terms(waves, dual, axes, waves[:, 0], own, np.ones((*dual.shape, 1)), 1.0, eta)


def by_bins(waves: np.ndarray, dual: np.ndarray, axes: Sequence[np.ndarray], eta: np.ndarray) -> None:
    """Spread the samples over fewer, evenly spaced waves along x, and divide out the resulting window."""
    # The sum's real part is the same for a sample's mirror image, so bins are needed on one side only.
    mirror = waves[:, 0] < 0
    waves, dual = np.where(mirror[:, None], -waves, waves), np.where(mirror, dual.conj(), dual)
    width = _bin_width(axes[0])
    place = waves[:, 0] / width
    first = np.ceil(place - _WIDTH / 2)
    shares = _spread((first - place)[..., None] + np.arange(_WIDTH))
    bins = width * np.arange(first.min(), first.max() + _WIDTH)
    probes = (np.arange(4 * _WIDTH) + 0.5) / 8
    window = np.cos(2 * np.pi * width * _offsets(axes[0])[:, None] * probes) @ _spread(probes) / 4
    window = window.astype(np.float32)
    _sum_terms(waves, dual, axes, np.tile(bins, (len(dual), 1)), first - first.min(), shares, window, eta)


def by_fft(waves: np.ndarray, dual: np.ndarray, axes: Sequence[np.ndarray], eta: np.ndarray) -> None:
    """Use finufft's type 1. With mirrored samples a frame's sum is real, so one transform does two."""
    import finufft

    plan = finufft.Plan(
        1, eta.shape[1:], eps=_ACCURACY, isign=-1, dtype="complex64", nthreads=1, upsampfac=1.25
    )
    middle, steps = np.array([(axis[len(axis) // 2], axis[1] - axis[0]) for axis in axes]).T
    for frame in range(0, len(dual), 2):
        pair = waves[frame : frame + 2]
        halves = dual[frame : frame + 2].conj() * np.exp(-2j * np.pi * (middle @ pair)) / 2
        strengths = np.hstack([halves, halves.conj()]) * np.array([[1], [1j]])[: len(pair)]
        turns = np.hstack(list(np.concatenate([pair, -pair], axis=2))) * steps[:, None]
        plan.setpts(*(2 * np.pi * (turns - np.round(turns)))[::-1].astype(np.float32))
        # Single precision has too small a range for some units.
        scale = np.abs(strengths).max() or 1.0
        both = plan.execute((strengths / scale).ravel().astype(np.complex64))
        for index, part in enumerate((both.real, both.imag)[: len(pair)]):
            np.multiply(part, np.float32(scale), out=eta[frame + index])


def _bin_width(x: np.ndarray) -> float:
    return float(1 / (_OVERSAMPLING * len(x) * (x[1] - x[0])))


def _spread(distances: np.ndarray) -> np.ndarray:
    """Return the exponential of a semicircle (Barnett, Magland and af Klinteberg), at distances in bins."""
    steepness = 0.97 * np.pi * _WIDTH * (1 - 0.5 / _OVERSAMPLING)
    return np.exp(steepness * (np.sqrt(np.maximum(1 - (2 * distances / _WIDTH) ** 2, 0)) - 1))


def _offsets(x: np.ndarray) -> np.ndarray:
    """Return how far beyond the middle the second half of x lies, and its last again up to whole vectors."""
    return _in_vectors((x[1] - x[0]) * (np.arange(len(x) - len(x) // 2) + 0.5))


def _in_vectors(coordinates: np.ndarray) -> np.ndarray:
    return coordinates.take(np.arange(len(coordinates) + -len(coordinates) % SPOT_LANES), mode="clip")


def _sum_terms(
    waves: np.ndarray,
    dual: np.ndarray,
    axes: Sequence[np.ndarray],
    terms: np.ndarray,
    first: np.ndarray,
    shares: np.ndarray,
    window: np.ndarray | float,
    eta: np.ndarray,
) -> None:
    """Set η from `terms` (time, term), the frequencies along x, of which the window (offset,) is taken out.

    Each sample has `shares` (time, sample, share) in the terms from its `first` (time, sample) on.
    """
    (frames, samples), (x, y, z) = dual.shape, (*axes, np.zeros(1), np.zeros(1))[:3]
    middle = np.full((frames, 1, 1), x[len(x) // 2] - (x[1] - x[0]) / 2)
    turned = fourier_kernels.jets(waves[:, :1].copy(), 0.0, middle, 1)
    others = np.zeros((frames, 2, samples))
    others[:, : len(axes) - 1] = waves[:, 1:]
    offsets = _offsets(x)
    along_x, amplitudes, along_y, along_z = (
        aligned((*shape, 2 * SPOT_LANES))
        for shape in (
            (len(offsets) // SPOT_LANES, terms.shape[1]),
            (terms.shape[1],),
            (samples,),
            (-(-len(z) // SPOT_LANES), samples),
        )
    )
    sum_lines(
        (turned[:, 0, 0] * dual.conj()).astype(np.complex64), np.array(terms, order="C"), others,
        first.astype(np.int64, "C"), shares.astype(np.float32), np.ones_like(offsets, np.float32) / window,
        offsets, _in_vectors(y), _in_vectors(z), along_x, amplitudes, along_y, along_z,
        aligned((SPOT_LANES, 2 * len(offsets))), eta.reshape(frames, len(z), len(y), len(x)),
    )  # fmt: skip
