"""Best paths, in double precision, on a different uneven product mesh in each frame.

The recursion is that of `oracles.grid`, with a Gaussian for g. On uneven coordinates each pass
is a lower envelope of parabolas (Felzenszwalb and Huttenlocher).
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from dpfw.core.jit import kernel
from dpfw.model.penalties import BenamouBrenier, Transport
from dpfw.solver.certificate.tangents import tangent

Axes = Sequence[np.ndarray]
"""One frame's mesh: sorted coordinates along x[, y[, z]]."""


def at_nodes(per_interval: np.ndarray) -> np.ndarray:
    """Return for each coordinate the larger of the non-negative values on its two sides."""
    return np.maximum(np.append(per_interval, 0), np.append(0, per_interval))


def carry(
    penalty: Transport,
    interval: float,
    s: np.ndarray,
    source: Axes,
    target: Axes,
    touching: Sequence[float] = (0.0,),
) -> np.ndarray | None:
    """Return min_y [a + g w(y)] on the target mesh, for s ([z,] [y,] x) on the source mesh.

    For wfr, g is bounded by its `tangents` at the `touching` points. None means that a pivot is
    not positive, so some curve has no positive energy.
    """
    if isinstance(penalty, BenamouBrenier):
        return _transform(s, source, target, penalty.beta / (2 * interval))
    kappa = float(penalty.kappa(np.array(interval)))
    if s.min() <= -kappa:
        return None
    pivots = np.log1p(s / kappa)
    bounds = (
        _transform(pivots + offset, source, target, slope / (2 * penalty.delta) ** 2)
        for offset, slope in map(tangent, touching)
    )
    logs = reduce(np.maximum, bounds)
    return None if logs.min() < -100 else -kappa * np.expm1(-logs)


def _transform(values: np.ndarray, source: Axes, target: Axes, stiffness: float) -> np.ndarray:
    """Return min_y [values(y) + stiffness (|x − y|² − V)], where V bounds the variance of a rounded jump.

    Each pass moves its axis to the front.
    """
    for old, new in zip(source, target, strict=True):
        lines = np.ascontiguousarray(values).reshape(-1, len(old))
        out = np.empty((len(lines), len(new)))
        # On one axis V = max(g², g'²) / 4, which is at most (g² + g'² − finest²) / 4: a part for each end.
        widths = np.diff(old), np.diff(new)
        finest = min(width.min() for width in widths)
        leaving, arriving = (stiffness * (at_nodes(width**2) - finest**2 / 2) / 4 for width in widths)
        _envelopes(lines, old, new, leaving, arriving, stiffness, out)
        values = out.T
    return np.ascontiguousarray(values).reshape([len(axis) for axis in target[::-1]])


@kernel
def _envelopes(
    lines: np.ndarray,
    source: np.ndarray,
    target: np.ndarray,
    leaving: np.ndarray,
    arriving: np.ndarray,
    stiffness: float,
    out: np.ndarray,
) -> None:
    """Set out[:, i] = min_k lines[:, k] − leaving[k] + stiffness (target[i] − source[k])² − arriving[i]."""
    count = len(source)
    # The envelope is the lower convex hull of the points (y, value + stiffness y²).
    place, value, rise, run = np.empty(count), np.empty(count), np.empty(count), np.empty(count)
    one = np.uint64(1)
    for line in range(len(lines)):
        top = np.uint64(0)
        place[0], value[0] = source[0], lines[line, 0] - leaving[0]
        for k in range(one, np.uint64(count)):
            y, v = source[k], lines[line, k] - leaving[k]
            while True:
                # The new parabola takes over from the top one at x = up / (2 · stiffness · across).
                across = y - place[top]
                up = v - value[top] + stiffness * across * (y + place[top])
                if top == 0 or up * run[top] > rise[top] * across:
                    break
                top -= one
            top += one
            place[top], value[top], rise[top], run[top] = y, v, up, across
        at = np.uint64(0)
        for i in range(np.uint64(len(target))):
            x = target[i]
            while at < top and rise[at + one] < 2 * stiffness * x * run[at + one]:
                at += one
            out[line, i] = value[at] + stiffness * (x - place[at]) ** 2 - arriving[i]
