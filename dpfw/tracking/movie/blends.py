"""One oval source, or two round ones? No single frame can tell, so whole stretches of track are judged."""

import numpy as np

from dpfw.estimation.runs import best_runs
from dpfw.spots.points import close_pairs
from dpfw.tracking.movie.canvas import Canvas
from dpfw.tracking.movie.population import Population
from dpfw.tracking.movie.spots import (
    LIGHT,
    OVAL,
    SHAPE,
    SIZE,
    SLANT,
    UNSEEN,
    Spots,
    elongation,
    mass_per_light,
    widths,
)

_OVAL = 0.15  # the elongation from which a spot could be two
_CLOSE = 3.5  # widths within which two spots could be one
_BRIEF = 5  # frames; a shorter companion is left to be cut, or to grow
_SURPRISE = 2.5  # standard deviations of a trait at which a second spot is tried
_UNSTEADY = 6.0  # the most that one frame's change in one trait counts
_FREEDOM = 1.0  # log-likelihood that two spots gain over one in each frame, by fitting noise
_LOOSE, _HELD = 0.4, 0.03  # standard deviations of a shape that is free, and of one that is not


def resolved(canvas: Canvas, spots: Spots, population: Population) -> Spots:
    """Return the spots in raster order, after merging pairs of tracks and splitting single ones."""
    for change in (_merged, _split)[: 1 + (canvas.dim > 1)]:
        spots = change(canvas, spots, population)
    return spots


def neighbouring(spots: Spots) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows of guests that could be one with a host of a longer track, and their tracks' pair."""
    sizes = widths(spots.values)
    scale = np.quantile(widths(spots.sampled_values), 0.9, axis=0)
    guest, host = close_pairs(spots.frame, spots.positions / scale, 0, _CLOSE)
    apart = np.linalg.norm(
        (spots.positions[guest] - spots.positions[host]) * 2 / (sizes[guest] + sizes[host]), axis=1
    )
    lengths = np.bincount(spots.track)
    rank = lengths * len(lengths) + np.arange(len(lengths))
    near = (
        (apart < _CLOSE)
        & (rank[spots.track[guest]] < rank[spots.track[host]])
        & (spots.sign[guest] == spots.sign[host])
    )
    guest, host = guest[near], host[near]
    return (
        guest,
        host,
        np.unique(spots.track[guest] * len(lengths) + spots.track[host], return_inverse=True)[1],
    )


def lifelong(spots: Spots, guest: np.ndarray, pair: np.ndarray) -> np.ndarray:
    """Return a mask of the guests that are beside their host for most of their life."""
    return np.bincount(pair)[pair] > 0.7 * np.bincount(spots.track)[spots.track[guest]]


def disjoint(guest: np.ndarray, host: np.ndarray, pair: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return indices into the `wanted` mask such that no spot is taken twice. The longest pairs go first."""
    chosen = np.flatnonzero(wanted)
    chosen = chosen[np.lexsort((pair[chosen], -np.bincount(pair)[pair[chosen]]))]
    first = np.zeros(2 * len(chosen), bool)
    first[np.unique(np.column_stack([guest[chosen], host[chosen]]), return_index=True)[1]] = True
    return chosen[first.reshape(-1, 2).all(axis=1)]


def union_trial(canvas: Canvas, spots: Spots, guest: np.ndarray, host: np.ndarray) -> "Trial":
    """Fit one spot of a free shape in the place of each guest and its host."""
    whole = Spots.candidates(
        spots.frame[host], spots.sign[host], _union(spots.values[guest], spots.values[host], canvas)
    )
    whole.track[:] = spots.track[host]
    _loosen(whole, np.arange(len(whole)), _LOOSE)
    return Trial(canvas, spots, np.column_stack([host, guest]), [whole])


def _merged(canvas: Canvas, spots: Spots, population: Population) -> Spots:
    """Merge a track into another that it is beside for most of its life, if it adds too little."""
    guest, host, pair = neighbouring(spots)
    shared = np.bincount(pair)
    chosen = disjoint(guest, host, pair, lifelong(spots, guest, pair) & (shared[pair] > _BRIEF))
    if not len(chosen):
        return spots
    guest, host, pair = guest[chosen], host[chosen], pair[chosen]
    trial = union_trial(canvas, spots, guest, host)
    # Two free sources do not keep a fixed offset, so their union would keep changing its look.
    fitted = trial.rivals[0]
    fitted.track[:] = pair
    looks = population.traits.observed(fitted)
    before = population.traits.filtered(fitted, fitted.track_order(), looks)[0]
    variances = before[..., 1] + looks[..., 1]
    changes = (looks[..., 0] - before[..., 0]) ** 2 / variances + np.log(variances / looks[..., 1]) * (
        before[..., 1] < 1
    )
    unsteady = np.minimum(changes / 2, _UNSTEADY).sum(axis=1)
    # Where the host is seen without its guest, it shows which of the two accounts it resembles.
    traits, count = population.traits, len(shared)
    hosts, alone = np.zeros(count, np.int64), np.ones(len(spots), bool)
    hosts[pair], alone[host], alone[guest] = spots.track[host], False, False
    alone &= ~spots.crowded
    elsewhere = traits.pooled(spots[alone], spots.track[alone], spots.track.max() + 1)[hosts]
    one, first, second = (traits.pooled(each, pair, count) for each in (fitted, spots[host], spots[guest]))
    # The guest's positions cost half a unit more than they gain. It may be young, and so pays half a birth.
    worth = np.bincount(pair, trial.leads - _FREEDOM - 0.5 + unsteady, count)
    worth += traits.cost(one, elsewhere) - traits.cost(first, elsewhere) - traits.cost(second)
    return trial.committed(worth[pair] < population.price / 2)


def _split(canvas: Canvas, spots: Spots, population: Population) -> Spots:
    """Replace the stretches of an oval track that two round spots fit better by two tracks."""
    order = spots.track_order()
    stretch, angle = elongation(spots.seen[order])
    own = np.hypot(*(spots.seen[order][:, [OVAL, SLANT]] - np.nan_to_num(spots.smear[order, 1:])).T)
    oval = (np.minimum(stretch, own) > _OVAL) & (stretch**2 > 4 * spots.errors[order, OVAL])
    # Two spots can gain a birth's price over an oval one only where that gains far more over a round one.
    clarity = oval * np.minimum(stretch, own) ** 2 / (2 * spots.errors[order, OVAL]) - _FREEDOM
    oval &= _in_best_runs(clarity, population.price, spots.heads(order))
    rows, stretch, angle = order[oval], np.minimum(stretch[oval], 0.7), angle[oval]
    if not len(rows):
        return spots
    halves = _halves(canvas, spots, rows, stretch, angle, spots.seen[rows, SIZE] - stretch)
    _loosen(spots, rows, _LOOSE)
    trial = Trial(canvas, spots, np.column_stack([rows, np.full(len(rows), -1)]), halves)
    gains = np.full(len(order), -_FREEDOM)
    gains[oval] -= np.maximum(trial.leads, -population.price / 2)
    accepted = _in_best_runs(gains, population.price, spots.heads(order))[oval]
    spots = trial.committed(accepted)
    if accepted.any():
        population.link(spots)
    return spots


def _in_best_runs(gains: np.ndarray, price: float, heads: np.ndarray) -> np.ndarray:
    """Return a mask of the stretches of track whose gains exceed the price."""
    starts, stops = (
        np.bincount(each, minlength=len(gains) + 1) for each in best_runs(gains, price, UNSEEN * heads)
    )
    return np.cumsum(starts - stops)[:-1] > 0


def doubled(canvas: Canvas, spots: Spots, population: Population) -> Spots:
    """Try two of the usual spots in the place of each that is brighter or longer than its track expects."""
    columns = population.traits.columns
    surprise = (spots.seen - spots.anchors)[:, columns] / np.sqrt(spots.errors + 1 / spots.pulls)[:, columns]
    rows = np.flatnonzero(
        (surprise[:, :2].max(axis=1) > _SURPRISE)
        | (np.square(surprise[:, 2:4]).sum(axis=1) > 1.5 * _SURPRISE**2)
    )
    if not len(rows):
        return spots
    stretch, angle = elongation(spots.seen[rows] - spots.anchors[rows])
    if canvas.dim == 1:
        stretch = (spots.seen - spots.anchors)[rows, SIZE] / 2
    halves = _halves(canvas, spots, rows, stretch.clip(0.02, 0.5), angle, spots.anchors[rows, SIZE])
    for half in halves:
        half.values[:, SHAPE] = spots.anchors[rows[:, None], SHAPE]
        population.traits.anchor_as_new(half)
        half.anchors[:, LIGHT] = spots.anchors[rows, LIGHT]
    swapped = np.square(halves[1].positions - spots.anchors[rows, ::3]).sum(axis=1) < np.square(
        halves[0].positions - spots.anchors[rows, ::3]
    ).sum(axis=1)
    for half, heir in zip(halves, (~swapped, swapped), strict=True):
        half.track[heir], half.anchors[heir], half.pulls[heir] = (
            each[rows[heir]] for each in (spots.track, spots.anchors, spots.pulls)
        )
    trial = Trial(canvas, spots, np.column_stack([rows, np.full(len(rows), -1)]), halves)
    accepted = trial.odds < 0
    # The newcomer has only the evidence that it adds.
    gains = np.log(2 * np.pi * np.exp(2 * spots.values[rows, SIZE])) * canvas.dim / 2 - trial.odds
    return trial.committed(accepted, gains)


def _halves(
    canvas: Canvas, spots: Spots, rows: np.ndarray, stretch: np.ndarray, angle: np.ndarray, size: np.ndarray
) -> list[Spots]:
    """Return pairs of round spots of this size, with each row's mass and together this elongation."""
    values = spots.values[rows]
    values[:, SIZE], values[:, [OVAL, SLANT]] = np.clip(size, *canvas.bounds[:, SIZE]), 0
    values[:, LIGHT] *= (
        mass_per_light(spots.values[rows], canvas.dim) / mass_per_light(values, canvas.dim) / 2
    )
    offsets = (
        np.exp(values[:, SIZE]) * np.sqrt(np.expm1(4 * stretch)) * np.array([np.cos(angle), np.sin(angle)])
    )
    halves = []
    for side in (1, -1):
        halves.append(Spots.candidates(spots.frame[rows], spots.sign[rows], values))
        halves[-1].positions[:, :2] += side * offsets.T
        _loosen(halves[-1], np.arange(len(rows)), _HELD)
    return halves


class Trial:
    """Fits rivals in the place of some spots, without yet replacing those.

    Attributes:
        leads: (trial,) by how much the spots' log-likelihood exceeds their rivals'.
        rivals: as they were fitted.
    """

    def __init__(self, canvas: Canvas, spots: Spots, rows: np.ndarray, rivals: list[Spots]) -> None:
        every = Spots.joined([spots, *rivals])
        order = every.raster_order()
        place = np.append(np.argsort(order), -1)
        self.canvas, self.spots, self.jobs = canvas, every[order], np.full((len(rows), 4), -1)
        self.jobs[:, :2] = place[rows]
        self.jobs[:, 2 : 2 + len(rivals)] = place[len(spots) : -1].reshape(len(rivals), -1).T
        # The rivals go first, since only the first account is measured. They can never win.
        turn = np.argsort(self.jobs[:, 0])
        outcomes = -canvas.contest(
            self.spots, self.jobs[turn][:, [2, 3, 0, 1]].copy(), np.full(len(rows), np.inf)
        )
        self.odds, self.leads = outcomes[np.argsort(turn), :2].T
        self.rivals = [self.spots[self.jobs[:, 2 + index]] for index in range(len(rivals))]

    def committed(self, accepted: np.ndarray, gains: np.ndarray | None = None) -> Spots:
        """Return the spots in raster order, with the rivals of these trials in place."""
        spots, jobs = self.spots, self.jobs[accepted]
        spots.evidence[jobs[:, 2:][jobs[:, 2:] >= 0]] = np.repeat(
            np.minimum(spots.evidence[jobs[:, 0]], 20), (jobs[:, 2:] >= 0).sum(axis=1)
        )
        # Each of two spots may have had little evidence, since the other could stand in for it.
        unions = jobs[jobs[:, 3] < 0, 2]
        spots.evidence[unions] = np.maximum(spots.evidence[unions], spots.scores[unions].clip(0) ** 2 / 4)
        if gains is not None:
            newcomers = np.where(spots.track[jobs[:, 2]] < 0, jobs[:, 2], jobs[:, 3])
            spots.evidence[newcomers] = gains[accepted]
        for rows, drawn in ((jobs[:, :2], False), (jobs[:, 2:], True)):
            self.canvas.draw(spots[rows[rows >= 0]], -1 if drawn else 1)
            spots.drawn[rows[rows >= 0]] = drawn
        return spots[spots.raster_order(spots.drawn)]


def _loosen(spots: Spots, rows: np.ndarray, shape: float) -> None:
    """Let these spots' own frames decide, apart from a prior of this standard deviation on their shapes."""
    spots.anchors[rows] = spots.values[rows]
    spots.pulls[rows, ::3] = widths(spots.values[rows]) ** -2
    spots.pulls[rows, LIGHT] = (spots.values[rows, LIGHT] + 1e-12) ** -2
    spots.pulls[rows[:, None], SHAPE] = shape**-2


def _union(one: np.ndarray, other: np.ndarray, canvas: Canvas) -> np.ndarray:
    """Return the values of the spots with the mass, the centre and about the spread of two."""
    masses = [each[:, LIGHT] * mass_per_light(each, canvas.dim) + 1e-30 for each in (one, other)]
    share = masses[1] / (masses[0] + masses[1])
    values, offsets = one + share[:, None] * (other - one), (other - one)[:, 0] + 1j * (other - one)[:, 3]
    stretch = np.log1p(share * (1 - share) * np.abs(offsets) ** 2 / np.exp(2 * values[:, SIZE])) / 2
    values[:, SIZE] += stretch / min(canvas.dim, 2)
    if canvas.dim > 1:
        values[:, OVAL] += stretch / 2 * np.cos(2 * np.angle(offsets))
        values[:, SLANT] += stretch / 2 * np.sin(2 * np.angle(offsets))
    values[:, LIGHT] = (masses[0] + masses[1]) / mass_per_light(values, canvas.dim)
    return np.clip(values, *canvas.bounds)
