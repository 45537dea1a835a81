"""The motion that sources share, and the sizes of their own steps, from pairs of spots in successive frames.

The flow is a steady field plus one for each frame. Each is a polynomial in x and y, of the degree that best
predicts the steps of spots that were left out. No links are needed: beyond the flat share that chance gives,
all pairs show the flow and the steps.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from dpfw.spots.points import close_pairs
from dpfw.spots.table import Spots, widths

LADDER = 2.0 ** np.arange(-3, 4.5)
"""The standard deviations, in pixels along one axis, among which the steps are shared out."""

_NODES = 33  # along each axis of the grid that holds the flow
_STEADY_DEGREE, _FRAME_DEGREE = 10, 6
_FOLDS = 3
_TOUCHING = 4.0  # widths
_GAIN = 0.03  # the least share of the steps' variance that a flow must predict
_TILES, _BIN = 8, 2.0  # of the vote: tiles along an axis, and pixels of displacement
_MOST_SPOTS, _MOST_PAIRS = 15_000, 250_000


@dataclass(frozen=True)
class Flow:
    """`field` (step, y, x, axis) is the move from each frame to the next, on a grid of this (2,) `cell`."""

    field: np.ndarray
    cell: np.ndarray
    terms: int = 0  # the number of coefficients that were fitted

    @classmethod
    def still(cls) -> "Flow":
        return cls(np.zeros((0, 2, 2, 3), np.float32), np.ones(2))

    def at(self, frames: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Return (spot, 3) the displacement out of each frame."""
        if not len(self.field):
            return np.zeros((len(frames), 3))
        place = np.clip(positions[:, :2] / self.cell, 0, np.array(self.field.shape[2:0:-1]) - 1.001)
        (i, k), (u, v) = place.astype(int).T, (place % 1).T[..., None]
        frames = np.minimum(frames, len(self.field) - 1)
        top, bottom = (
            (1 - u) * self.field[frames, row, i] + u * self.field[frames, row, i + 1] for row in (k, k + 1)
        )
        return (1 - v) * top + v * bottom


@dataclass(frozen=True)
class _Steps:
    """Spots that may have a successor, sorted by frame, and the moves to those that could be it, by owner."""

    frames: np.ndarray
    positions: np.ndarray
    errors: np.ndarray
    folds: np.ndarray
    owner: np.ndarray
    moves: np.ndarray


def survey(spots: Spots, extent: np.ndarray, clock: np.ndarray, reach: float) -> tuple[Flow, np.ndarray]:
    """Return the flow, and the shares of the steps on each rung of LADDER, before anything is linked."""
    lateral = 1 + (extent[1] > 1)
    density = len(spots) / len(clock) / extent[:2].prod()
    positions = spots.seen[:, ::3]
    few = np.flatnonzero(spots.frame < len(clock) - 1)
    others = density * (np.pi * reach**2 if lateral == 2 else 2 * reach)
    stride = int(max(len(few) / _MOST_SPOTS, len(few) * others / _MOST_PAIRS)) + 1
    first, second = close_pairs(spots.frame, positions[:, :2], 1, reach, few[::stride])
    few = few[::stride]
    moves = positions[second] - positions[first]
    if extent[2] > 1:  # slices may be far apart, so only those nearby are matched
        depth = 3 * np.exp(np.median(spots.values[:, -1]))
        first, moves = (each[np.abs(moves[:, 2]) < depth] for each in (first, moves))
        density *= min(2 * depth / extent[2], 1)
    folds = np.random.default_rng(0).integers(_FOLDS, size=len(few))
    steps = _Steps(
        spots.frame[few], positions[few], 2 * spots.errors[few, 0], folds, np.searchsorted(few, first), moves
    )
    shares = _even_shares(reach)
    # With no tracks to hold out, a source's own velocity would pass for a steady flow in nearby frames.
    eras = steps.frames * _FOLDS // len(clock)
    flow = _fitted(steps, *_votes(steps, Flow.still(), extent, density, reach), extent, clock, eras, True)
    for turn in range(7):
        shares, targets, weights, _ = _shared_out(steps, flow, shares, density, lateral, clock)
        if turn == 1:  # a jump of one frame is a clear vote only once the steady flow is known
            jumps, votes = _votes(steps, flow, extent, density, reach, by_frame=True)
            jumped = np.bincount(steps.frames, votes)[steps.frames] > 0
            targets[jumped], weights[jumped] = jumps[jumped], votes[jumped] * weights.mean()
        if turn == 6 or (turn > 2 and not len(flow.field)):
            break
        flow = _fitted(steps, targets, weights, extent, clock, eras, steady_only=turn == 0)
    return _if_worthwhile(steps, flow, density, lateral, clock, reach)


def refitted(flow: Flow, spots: Spots, order: np.ndarray, extent: np.ndarray, clock: np.ndarray) -> Flow:
    """Return the flow that the links of the tracks in `order` show."""
    linked = np.flatnonzero(~spots.heads(order)[1:] & (np.diff(spots.frame[order]) == 1))
    linked = linked[np.argsort(order[linked])][:: 1 + len(linked) // _MOST_SPOTS]
    early, late = order[linked], order[linked + 1]
    if not len(early):
        return Flow.still()
    # Spots that touch share a fold: as parts of one source they would vouch for its steps as a flow.
    touching = _TOUCHING * float(np.median(widths(spots.values[early])[:, 0]))
    one, other = close_pairs(spots.frame[early], spots.positions[early], 0, touching)
    groups = spots.track[early]
    np.minimum.at(groups, one, spots.track[early[other]])
    folds = np.random.default_rng(0).integers(_FOLDS, size=spots.track.max() + 1)[groups]
    positions, errors = spots.seen[early, ::3], spots.errors[early, 0] + spots.errors[late, 0]
    steps = _Steps(
        spots.frame[early], positions, errors, folds, np.arange(len(early)), spots.seen[late, ::3] - positions
    )
    chance, lateral = 1 / extent[:2].prod(), 1 + (extent[1] > 1)
    _, targets, weights, _ = _shared_out(steps, flow, _even_shares(np.inf), chance, lateral, clock)
    flow = _fitted(steps, targets, weights, extent, clock, folds)
    return _if_worthwhile(steps, flow, chance, lateral, clock, np.inf)[0] if flow.terms else flow


def _even_shares(reach: float) -> np.ndarray:
    return 0.8 * (reach / 2 > LADDER) / max(int(np.count_nonzero(reach / 2 > LADDER)), 1)


def _if_worthwhile(
    steps: _Steps, flow: Flow, density: float, lateral: int, clock: np.ndarray, reach: float
) -> tuple[Flow, np.ndarray]:
    """Return the flow or none, whichever is likelier by Akaike's criterion, with its shares.

    Pairs are weighted by how well they fit the last flow, so a false one can pass the folds' test.
    """
    trials = []
    for each in (Flow.still(), flow)[: 1 + bool(flow.terms)]:
        shares, _, _, likelihood = _shared_out(steps, each, _even_shares(reach), density, lateral, clock)
        trials.append((likelihood - each.terms, each, shares))
    return max(trials, key=lambda trial: trial[0])[1:]


def _shared_out(
    steps: _Steps, flow: Flow, shares: np.ndarray, density: float, lateral: int, clock: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Improve the shares by EM. Return them, each spot's expected move and weight, and the log-likelihood."""
    count, owner = len(steps.frames), steps.owner
    pairs = np.bincount(owner, minlength=count)
    misses = steps.moves[:, :2] - flow.at(steps.frames, steps.positions)[:, :2].repeat(pairs, axis=0)
    variances = (LADDER[:, None] ** 2 * np.diff(clock)[steps.frames] + steps.errors).astype(np.float32)
    bells = (-0.5 / variances).repeat(pairs, axis=1)
    bells *= (misses[:, 0] ** 2 + misses[:, 1] ** 2).astype(np.float32)
    np.exp(np.maximum(bells, -60, out=bells), out=bells)
    heights, ratios = (2 * np.pi * variances) ** (-lateral / 2) / density, np.zeros(variances.shape)
    ratios[:, pairs > 0] = np.add.reduceat(bells, (np.cumsum(pairs) - pairs)[pairs > 0], axis=1)
    ratios *= heights
    for _ in range(25):
        totals = shares @ ratios + max(1 - shares.sum(), 1e-3)
        shares = shares * (ratios @ (1 / totals)) / max(count, 1)
    bells *= (shares[:, None] * heights / variances / totals).astype(np.float32).repeat(pairs, axis=1)
    pulls = bells.sum(axis=0, dtype=np.float64)
    weights = np.bincount(owner, pulls, count)
    return shares, _mean_moves(owner, steps.moves, pulls, weights), weights, float(np.log(totals).sum())


def _mean_moves(groups: np.ndarray, moves: np.ndarray, pulls: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return (group, axis) the means of moves weighted by `pulls`, whose sum in each group is `totals`."""
    sums = np.column_stack([np.bincount(groups, pulls * each, len(totals)) for each in moves.T])
    return sums / (totals[:, None] + 1e-30)


def _votes(
    steps: _Steps, flow: Flow, extent: np.ndarray, density: float, reach: float, by_frame: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return moves and weights for the pairs that agree with a clear vote of their tile.

    Or of their frame, where that is for anything but the flow.
    """
    side, lateral = 2 * int(reach / _BIN + 2), 1 + (extent[1] > 1)
    misses = (steps.moves - flow.at(steps.frames, steps.positions)[steps.owner])[:, :2]
    bins = (misses / _BIN + side / 2 + 0.5).astype(int).clip(0, side - 1)
    tiles = np.clip(steps.positions[:, :2] * _TILES // extent[:2], 0, _TILES - 1).astype(int) @ [1, _TILES]
    groups = np.unique(steps.frames if by_frame else tiles, return_inverse=True)[1]
    voters, own = np.bincount(groups), groups[steps.owner]
    counts = np.bincount((own * side + bins[:, 0]) * side + bins[:, 1], minlength=len(voters) * side**2)
    counts = counts.reshape(-1, side, side)
    counts = counts[:, 1:] + counts[:, :-1]
    counts = counts[:, :, 1:] + counts[:, :, :-1]
    # Sources at rest vote for the offsets to their neighbours as steadily as for rest itself.
    rest = np.s_[:, side // 2 - 1 : side // 2 + 1, side // 2 - 1 : side // 2 + 1]
    resting = 2 * counts[rest].max(axis=(1, 2)) > counts.max(axis=(1, 2))
    counts[rest] *= 1 + resting[:, None, None]
    counts, chance = counts.reshape(len(voters), (side - 1) ** 2), voters * density * (2 * _BIN) ** lateral
    excess = counts.max(axis=1) / (1 + resting) - chance
    clear = (excess > np.maximum(4 * np.sqrt(chance) + 3, voters / 4)) & ~(resting & by_frame)
    corner = np.column_stack(np.divmod(counts.argmax(axis=1), side - 1))[own]
    agreed = clear[own] & ((bins >= corner) & (bins <= corner + 1)).all(axis=1)
    weights = np.bincount(steps.owner, agreed, len(steps.frames))
    return _mean_moves(steps.owner, steps.moves, agreed, weights), weights


def _basis(positions: np.ndarray, extent: np.ndarray, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Chebyshev's products (spot, term) by rising degree, and each term's degree."""
    x, y = chebvander(np.clip(2 * positions[:, :2] / np.maximum(extent[:2] - 1, 1) - 1, -1, 1).T, degree)
    i, k = np.array(
        [(total - k, k) for total in range(degree + 1) for k in range(total * (extent[1] > 1) + 1)]
    ).T
    return (x.T[i] * y.T[k]).T, i + k


def _fitted(
    steps: _Steps,
    targets: np.ndarray,
    weights: np.ndarray,
    extent: np.ndarray,
    clock: np.ndarray,
    folds: np.ndarray,
    steady_only: bool = False,
) -> Flow:
    """Fit the steady field, holding out `folds`, and then each frame's field to the rest."""
    spans = np.diff(clock)
    if not weights.any():
        return Flow.still()
    basis, degrees = _basis(steps.positions, extent, _STEADY_DEGREE)
    moving, weights = basis * spans[steps.frames, None], weights / weights.mean()
    few, starts = degrees <= _FRAME_DEGREE, np.searchsorted(steps.frames, np.arange(len(clock)))
    each = np.zeros((len(spans), np.count_nonzero(few), 3))
    for _ in range(2):  # the second time, no jump of one frame disturbs the steady field
        rest = targets - np.einsum("pk,pka->pa", basis[:, few], each[steps.frames]) if each.any() else targets
        steady = _regression(moving, degrees, rest, weights, folds, np.array([0, len(weights)]))[0]
        if not steady_only:
            each = _regression(
                basis[:, few], degrees[few], targets - moving @ steady, weights, steps.folds, starts
            )
            if not each.any():
                each[:, 0] = _jumps(steps.frames, targets - moving @ steady, weights, len(spans))
        if not (each.any() and steady.any()):
            break
    if not (steady.any() or each.any()):
        return Flow.still()
    cell = np.maximum(extent[:2] - 1, 1) / (_NODES - 1)
    rows = _NODES if extent[1] > 1 else 2
    nodes = _basis(np.indices((rows, _NODES)).reshape(2, -1)[::-1].T * cell, extent, _STEADY_DEGREE)[0]
    terms = int(np.count_nonzero(steady) + np.count_nonzero(each))
    field = spans[:, None, None] * (nodes @ steady) + nodes[:, few] @ each
    return Flow(field.reshape(len(spans), rows, _NODES, 3).astype(np.float32), cell, terms)


def _jumps(frames: np.ndarray, moves: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Return (step, axis) the mean move of the frames in which it is unmistakable, however few those are."""
    sums = np.bincount(frames, weights, count)
    means, totals = _mean_moves(frames, moves, weights, sums), sums + 1e-30
    scatter = np.bincount(frames, weights * np.square(moves - means[frames]).sum(axis=1), count) / totals
    voters = totals**2 / (np.bincount(frames, weights**2, count) + 1e-30)
    return (
        means
        * ((voters > 4) & (np.square(means).sum(axis=1) > scatter * (1 + 30 / (voters + 1e-9))))[:, None]
    )


def _regression(
    basis: np.ndarray,
    degrees: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    folds: np.ndarray,
    starts: np.ndarray,
) -> np.ndarray:
    """Return coefficients (run, term, axis) for runs of rows, up to the degree that predicts best."""
    terms, groups = len(degrees), len(starts) - 1
    parts = np.repeat(np.arange(groups) * _FOLDS, np.diff(starts)) + folds
    order, ends = np.argsort(parts, kind="stable"), np.bincount(parts, minlength=groups * _FOLDS).cumsum()
    columns = np.vstack([basis.T, targets.T]).take(order, axis=1)
    columns *= np.sqrt(weights[order])
    products = np.array([part @ part.T for part in np.split(columns, ends[:-1], axis=1)])
    products = products.reshape(groups, _FOLDS, terms + 3, terms + 3)
    whole = products.sum(axis=1, keepdims=True)
    # The ridge keeps the field tame where there are no spots.
    ridge = np.diag(0.002 * (1 + degrees) ** 2)
    unexplained = np.trace(whole[..., terms:, terms:].sum(axis=(0, 1)))
    least, best = (1 - _GAIN) * unexplained, 0
    for degree in range(degrees[-1] + 1):
        count = int(np.count_nonzero(degrees <= degree))
        rest = whole[..., :count, :] - products[..., :count, :]
        fit = np.linalg.solve(rest[..., :count] + ridge[:count, :count], rest[..., terms:])
        loss = np.vdot(fit, products[..., :count, :count] @ fit - 2 * products[..., :count, terms:])
        loss += unexplained
        if loss < least:
            least, best = loss, count
        elif degree > (degrees[best - 1] if best else 1) + 2:
            break
    coefficients = np.zeros((groups, terms, 3))
    coefficients[:, :best] = np.linalg.solve(
        whole[:, 0, :best, :best] + ridge[:best, :best], whole[:, 0, :best, terms:]
    )
    return coefficients
