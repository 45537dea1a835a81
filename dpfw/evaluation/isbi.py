"""The five measures of the ISBI 2012 particle tracking challenge.

Two tracks are as far apart as the sum over frames of their distance, cut off at the gate; a frame
in which only one of them exists costs the whole gate. Tracks are paired one to one at least cost.
"""

import numpy as np
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components

from dpfw.core.curves import Curves
from dpfw.core.neighbours import close_pairs, lit_points_by_frame

GATE = 5.0  # pixels


def isbi_measures(truth: Curves, found: Curves, gate: float = GATE) -> dict[str, float | None]:
    """Return `alpha`, `beta`, `jsc`, `jsc_tracks` and `rmse`, which is None if no point is hit."""
    true_frames, found_frames = _presence(truth), _presence(found)
    true_sizes, found_sizes = _count(true_frames), _count(found_frames)
    true, own, hits, distance, squared = _encounters(truth, found, gate)
    # What a pairing saves over leaving the true track unpaired. It is 0 or less for tracks that never meet.
    alone = found_sizes[own] - _count(true_frames[true] & found_frames[own])
    saving = gate * (hits - alone) - distance
    useful = np.flatnonzero(saving > 0)
    paired = useful[_best_pairing(true[useful], own[useful], saving[useful])]

    saved, hit = saving[paired].sum(), hits[paired].sum()
    spurious = found_sizes.sum() - found_sizes[own[paired]].sum()
    tracks = int(np.count_nonzero(true_sizes) + np.count_nonzero(found_sizes))
    return {
        "alpha": float(saved / (gate * max(true_sizes.sum(), 1))),
        "beta": float(saved / (gate * max(true_sizes.sum() + spurious, 1))),
        "jsc": float(hit / max(true_sizes.sum() + found_sizes.sum() - hit, 1)),
        "jsc_tracks": float(len(paired) / max(tracks - len(paired), 1)),
        "rmse": float(np.sqrt(squared[paired].sum() / hit)) if hit else None,
    }


def _presence(curves: Curves) -> np.ndarray:
    """Return (curve, byte): one bit for each frame in which the curve is lit."""
    lit = curves.masses != 0
    byte, bit = np.divmod(curves.frame_of_point[lit], 8)
    bits = np.zeros((len(curves), (curves.frames + 7) // 8), np.uint8)
    np.bitwise_or.at(bits, (curves.curve_of_point[lit], byte), (1 << bit).astype(np.uint8))
    return bits


def _count(bits: np.ndarray) -> np.ndarray:
    return np.bitwise_count(bits).sum(axis=1, dtype=np.int64)


def _encounters(truth: Curves, found: Curves, gate: float) -> tuple[np.ndarray, ...]:
    """For each two tracks that come within the gate, return their indices, and there Σ 1, Σ d and Σ d²."""
    keys, distances = [], []
    for true, own in zip(lit_points_by_frame(truth), lit_points_by_frame(found), strict=True):
        i, j, distance = close_pairs(truth.positions[true], found.positions[own], gate)
        keys.append(truth.curve_of_point[true[i]] * len(found) + found.curve_of_point[own[j]])
        distances.append(distance)
    pairs, pair = np.unique(np.concatenate(keys), return_inverse=True)
    distance = np.concatenate(distances)
    sums = [np.bincount(pair, distance**power, len(pairs)) for power in range(3)]
    return (*np.divmod(pairs, max(len(found), 1)), *sums)


def _best_pairing(true: np.ndarray, own: np.ndarray, saving: np.ndarray) -> np.ndarray:
    """Return the indices of the one-to-one pairs that save most, one group of rivals at a time."""
    if not len(saving):
        return np.zeros(0, np.int64)
    shifted = own + true.max() + 1
    graph = sparse.coo_array((saving, (true, shifted)), shape=(shifted.max() + 1,) * 2)
    group = connected_components(graph, directed=False)[1][true]
    order = np.argsort(group, kind="stable")
    chosen = []
    for pairs in np.split(order, np.flatnonzero(np.diff(group[order])) + 1):
        rows, columns = (np.unique(side[pairs], return_inverse=True)[1] for side in (true, own))
        index = np.full((rows.max() + 1, columns.max() + 1), -1)
        index[rows, columns] = pairs
        best = index[linear_sum_assignment(np.where(index >= 0, saving[index], 0), maximize=True)]
        chosen.append(best[best >= 0])
    return np.concatenate(chosen)
