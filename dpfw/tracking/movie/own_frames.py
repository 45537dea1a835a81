"""Kernels for what a spot's own frame says of it, apart from its prior. The arrays are those of `Spots`."""

import math

import numpy as np

from dpfw.core.jit import bare_kernel
from dpfw.tracking.movie.spots import DEPTH, LIGHT, SIZE, UNSEEN, Z


@bare_kernel
def divide_out_priors(
    rows: np.ndarray,
    free: int,
    values: np.ndarray,
    anchors: np.ndarray,
    pulls: np.ndarray,
    spreads: np.ndarray,
    seen: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Set these rows' `seen` and `errors`, from posteriors with the mean `values` and variance `spreads`."""
    for row in rows:
        light, pull = values[row, LIGHT], pulls[row, LIGHT]
        errors[row, LIGHT] = 1 / max(1 / spreads[row, LIGHT] - pull, 1 / UNSEEN)
        seen[row, LIGHT] = light + pull * (light - anchors[row, LIGHT]) * errors[row, LIGHT]
        # A frame in which the spot is dimmer than its fit says that much less about its place and shape.
        lit = min(max(seen[row, LIGHT] / (light + 1e-30), 0.0), 1.0)
        for v in range(free):
            if v != LIGHT:
                room = 0.5 if v % 3 else 1.5 * math.exp(values[row, DEPTH if v == Z else SIZE])
                precision = max(1 / spreads[row, v] - pulls[row, v], 1 / UNSEEN)
                errors[row, v] = 1 / (lit * precision + 0.25 / (room * room))
                shift = pulls[row, v] * (values[row, v] - anchors[row, v]) * errors[row, v]
                seen[row, v] = values[row, v] + min(max(shift, -room), room)


@bare_kernel
def surprises(
    rows: np.ndarray,
    dim: int,
    anchors: np.ndarray,
    pulls: np.ndarray,
    seen: np.ndarray,
    errors: np.ndarray,
    out: np.ndarray,
) -> None:
    """Set (rows,) −log of the density with which the prior expected the position that is seen."""
    for turn in range(len(rows)):
        row, misfit, volume = rows[turn], 0.0, 1.0
        for v in range(0, 3 * dim, 3):
            variance, miss = errors[row, v] + 1 / pulls[row, v], seen[row, v] - anchors[row, v]
            misfit, volume = misfit + miss * miss / variance, volume * 2 * math.pi * variance
        out[turn] = (misfit + math.log(volume)) / 2
