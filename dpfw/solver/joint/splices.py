"""Paths that follow one curve and then another that it passes.

Near the optimum these are most of what is left to gain. They gain so little that a grid's rounding
hides them.
"""

import numpy as np

from dpfw.core.jit import bare_kernel
from dpfw.solver.joint.bundle import Bundle, Landscape

_LIT = 0.01  # of a curve's greatest r
_KINK = 0.5  # about the share of a junction's own cost that polishing leaves


def best_splices(
    landscape: Landscape, dual: np.ndarray, bundle: Bundle, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the paths (time, path, axis) that promise the lowest linearised energy, and their signs."""
    x, r = bundle.positions, bundle.roots
    lit, squares = np.where(r > _LIT * r.max(axis=0), bundle.signs, 0), np.empty((3, len(bundle)))
    marks, passes, by_axis = np.zeros(r.shape, bool), [], x.swapaxes(1, 2).copy()
    for curve in range(len(bundle)):
        _mark_passes(by_axis, lit, curve, landscape.feature_size**2, squares, marks)
        passes.append(np.flatnonzero(marks))
    frame, second = np.divmod(np.concatenate(passes), len(bundle))
    first = np.repeat(np.arange(len(bundle)), [len(each) for each in passes])

    masses = np.cumsum(landscape.rent[:, None] * r**2, axis=0)
    eta = landscape.problem.operator._adjoint(dual, x, 0)[0]
    costs = (eta * bundle.signs + landscape.rent[:, None]) * r**2
    costs[1:] += landscape.steps(bundle)
    costs = np.cumsum(costs, axis=0)

    def joined(sums: np.ndarray, head: np.ndarray, tail: np.ndarray) -> np.ndarray:
        """Return the total of a running sum, with each part scaled to unit mass at the junction."""
        rest = sums[-1, tail] - sums[frame, tail]
        return sums[frame, head] / r[frame, head] ** 2 + rest / r[frame, tail] ** 2

    def energy(head: np.ndarray, tail: np.ndarray) -> np.ndarray:
        jump, own = (np.square(x[frame + 1, tail] - x[frame, each]).sum(axis=1) for each in (head, tail))
        return joined(costs, head, tail) + landscape.terms[0, frame] / 2 * (jump - own)

    # A splice and its opposite leave the data as it is, so their sum is the cost of the two junctions.
    one, opposite = energy(first, second), energy(second, first)
    promise = (one - (1 - _KINK) * (one + opposite) / 2) / joined(masses, first, second)
    best = np.argsort(promise, kind="stable")[:most]
    early = np.arange(len(x))[:, None, None] <= frame[best, None]
    return np.where(early, x[:, first[best]], x[:, second[best]]), bundle.signs[second[best]]


@bare_kernel
def _mark_passes(
    x: np.ndarray, lit: np.ndarray, curve: int, near: float, squares: np.ndarray, passing: np.ndarray
) -> None:
    """Mark (time, curve) where others are closer to one curve than just before and after.

    `x` is (time, axis, curve), and `lit` (time, curve) the sign, or 0 where a curve is dark.
    """
    frames, dim, curves = x.shape
    for frame in range(frames):
        after, now, before = squares[frame % 3], squares[(frame + 2) % 3], squares[(frame + 1) % 3]
        for k in range(np.uint64(curves)):
            after[k] = 0.0
        for axis in range(dim):
            own = x[frame, axis, curve]
            for k in range(np.uint64(curves)):
                after[k] += (x[frame, axis, k] - own) ** 2
        if frame > 1:
            marks, signs, own = passing[frame - 1], lit[frame - 1], lit[frame - 1, curve]
            for k in range(np.uint64(curves)):
                marks[k] = (now[k] < min(after[k], near)) & (now[k] <= before[k]) & (signs[k] * own > 0)
