"""Kernels for what a spot's own frame says of it, apart from its prior. The arrays are those of `Spots`."""

import math

import numpy as np

from dpfw.core.jit import bare_kernel
from dpfw.spots.table import DEPTH, LIGHT, SIZE, UNSEEN, Z


@bare_kernel
def divide_out_priors(
    rows: np.ndarray,
    free: int,
    values: np.ndarray,
    prior_means: np.ndarray,
    prior_precisions: np.ndarray,
    variances: np.ndarray,
    seen: np.ndarray,
    errors: np.ndarray,
) -> None:
    """Set these rows' `seen` and `errors`, from the posteriors' `values` and `variances`."""
    for row in rows:
        light, pull = values[row, LIGHT], prior_precisions[row, LIGHT]
        errors[row, LIGHT] = 1 / max(1 / variances[row, LIGHT] - pull, 1 / UNSEEN)
        room = 2 * (light + prior_means[row, LIGHT]) + 4 / math.sqrt(pull)
        shift = pull * (light - prior_means[row, LIGHT]) * errors[row, LIGHT]
        seen[row, LIGHT] = light + min(max(shift, -room), room)
        # A frame in which the spot is dimmer than its fit says that much less about its place and shape.
        lit = min(max(seen[row, LIGHT] / (light + 1e-30), 0.0), 1.0)
        for v in range(free):
            if v != LIGHT:
                room = 0.5 if v % 3 else 1.5 * math.exp(values[row, DEPTH if v == Z else SIZE])
                precision = max(1 / variances[row, v] - prior_precisions[row, v], 1 / UNSEEN)
                errors[row, v] = 1 / (lit * precision + 0.25 / (room * room))
                shift = prior_precisions[row, v] * (values[row, v] - prior_means[row, v]) * errors[row, v]
                seen[row, v] = values[row, v] + min(max(shift, -room), room)
