"""Distances between two measures, which do not depend on how either is cut into curves."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from dpfw.core.curves import Curves
from dpfw.core.neighbours import close_pairs, lit_points_by_frame

FLAT_REACH = 2.0  # beyond this distance, removing a mass and creating it again is cheaper than moving it
_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


@dataclass(frozen=True)
class Matching:
    """The best partial transport between a true measure and a found one. Each field is (time,).

    Attributes:
        moved: the mass that is matched.
        distance, squared_distance: that mass times the distance it moves, and times its square.
        missed, spurious: the true and the found mass that is left over.
    """

    moved: np.ndarray
    distance: np.ndarray
    squared_distance: np.ndarray
    missed: np.ndarray
    spurious: np.ndarray


def flat_distances(truth: Curves, found: Curves) -> np.ndarray:
    """Return (time,) sup ∫f d(truth − found) over all f with |f| ≤ 1 and |∇f| ≤ 1."""
    matching = match(truth, found, FLAT_REACH)
    return matching.distance + matching.missed + matching.spurious


def match(truth: Curves, found: Curves, reach: float) -> Matching:
    """In each frame, minimise mass × distance moved, plus reach / 2 per unit of mass left over."""
    rows = []
    for true, own in zip(lit_points_by_frame(truth), lit_points_by_frame(found), strict=True):
        positions = np.concatenate([truth.positions[true], found.positions[own]])
        difference = np.concatenate([truth.masses[true], -found.masses[own]])
        # Splitting the difference by sign, not by owner, makes this right for signed sources too.
        above, below = np.flatnonzero(difference > 0), np.flatnonzero(difference < 0)
        start, end, distance = close_pairs(positions[above], positions[below], reach)
        ends = np.stack([above[start], below[end]])
        flow = _best_flow(ends, reach - distance, np.abs(difference))
        left = np.maximum(
            np.abs(difference) - np.bincount(ends.ravel(), np.tile(flow, 2), len(difference)), 0
        )
        rows.append(
            (
                flow.sum(),
                flow @ distance,
                flow @ distance**2,
                left[: len(true)].sum(),
                left[len(true) :].sum(),
            )
        )
    return Matching(*np.array(rows).T)


def _best_flow(ends: np.ndarray, gain: np.ndarray, capacity: np.ndarray) -> np.ndarray:
    """Return the flow (edge,) of greatest gain on edges (2, edge), within each node's capacity."""
    flow = capacity[ends].min(axis=0)
    # An edge that shares neither end is simply full. In a movie that is nearly all of them.
    shared = (np.bincount(ends.ravel(), minlength=len(capacity))[ends] > 1).any(axis=0)
    if shared.any():
        nodes, rows = np.unique(ends[:, shared].ravel(), return_inverse=True)
        columns = np.tile(np.arange(shared.sum()), 2)
        incidence = sparse.csr_array((np.ones(len(rows)), (rows, columns)))
        unit = capacity[nodes].max()
        costs = -gain[shared] / gain[shared].max()
        solved = linprog(costs, incidence, capacity[nodes] / unit, method="highs-ds", options=_TOLERANCES)
        if not solved.success:
            raise RuntimeError(f"the transport problem was not solved: {solved.message}")
        flow[shared] = unit * np.maximum(solved.x, 0)
    return flow
