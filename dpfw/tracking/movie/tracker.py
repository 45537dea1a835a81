"""From the solver's curves to a movie's tracks. docs/movies.md states the model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dpfw.core.curves import Curves
from dpfw.core.progress import working_on
from dpfw.core.tracks import Tracks
from dpfw.estimation.scene import Scene
from dpfw.tracking.movie import blends, flow, parts, proposals
from dpfw.tracking.movie.canvas import CERTAIN, Canvas
from dpfw.tracking.movie.measurement import measured_tracks
from dpfw.tracking.movie.motion import Motion
from dpfw.tracking.movie.population import Limits, Population
from dpfw.tracking.movie.spots import LIGHT, TRAITS, UNSEEN, Spots, widths
from dpfw.tracking.movie.traits import CENTRE, Traits

_ROUNDS = 5
_REDRAWN = 2  # the round that begins by refitting the background and the profile, and adding peaks
_MOST_PARTS = 5  # of one source
_PEAK = 3.5  # the z-score of a peak in the residual that is worth a fit
# The rest are log-odds.
_MARGIN = 4.0  # by which a track must beat chance, for the freedom of its own traits
_PATIENCE = -3.0  # at which a spot stays until its track has been judged as a whole
_SECOND = 4.0  # that a spot needs beside another, before tracks can tell
_PLAIN = 30.0  # that need no second look
# A faint spot's likelihood has more peaks than the one that is fitted, so its evidence is understated.
# These are the credits for a population of this typical z-score.
_FAINT, _CREDITS = (4.5, 7.5), (1.4, 0.3)
_CLUTTER_TOLL = 3.5  # on each spot if all noise is clutter, whose lumps last as sources do


@dataclass(frozen=True)
class Settings:
    """The keys of `movie` and `penalty` that shape tracks, in pixels and frames."""

    step: float
    sensitivity: float = 1.0
    max_gap: int = 4
    max_speed: float = 1e9
    signed: bool = False


def find_tracks(
    scene: Scene, curves: Curves, clock: np.ndarray, settings: Settings, report: Callable[[int], None]
) -> Tracks:
    """Return the tracks of a movie. Masses are in levels, and `clock` is in units of the usual interval."""
    # Above 1 the noise is played down by less, since false tracks multiply fast.
    caution = settings.sensitivity ** (-2 if settings.sensitivity < 1 else -0.7)
    canvas = Canvas(scene, settings.signed, caution)
    spots, traits = _first_spots(canvas, curves)
    population = _first_population(canvas, spots, traits, clock, settings)
    toll = _CLUTTER_TOLL * max(1 - scene.noise.clutter**-2, 0)
    for turn in range(_ROUNDS):
        if turn == _REDRAWN:
            canvas.redraw(spots, learn=True)
            spots = _with_new(canvas, spots, _peaks(canvas, population.traits), population.traits)
        if not len(spots):
            break
        # A young track gets the benefit of the doubt, to grow into the frames that will prove it. So does
        # a long step, or the motion would be learnt only from the steps that it already expects.
        youth = max(1 - turn / (_ROUNDS - 2), 0)
        replace(population, price=population.price + _MARGIN * youth).link(spots)
        typical = np.quantile(spots.scores, 0.5, weights=spots.evidence.clip(0.1), method="inverted_cdf")
        population = population.learnt(
            _teachers(spots, population), passes=3 if turn < 2 else 1, choose=turn > 0
        )
        population.traits.smear.mark(spots)
        if 0 < turn < _ROUNDS - 1:
            spots = blends.resolved(canvas, spots, population)

        spots = Spots.joined([spots, proposals.continuations(spots, population.motion.flow, len(clock), 2)])
        population.anchor(spots)
        spots = canvas.within(spots)
        _weigh_the_doubtful(canvas, spots, afresh=turn in (0, _REDRAWN))
        # In a blank frame or under a mask a spot cannot be refuted, which is no reason to keep it.
        spots = canvas.keep(spots, spots.errors[:, LIGHT] < UNSEEN / 10)
        if not len(spots):
            break

        credit = np.interp(typical, _FAINT, _CREDITS) + youth / 3 - toll
        population = population.cut(spots, (population.price + _MARGIN) * (1 - youth / 2), credit)
        pieces = spots[(spots.track < 0) & spots.crowded]
        spots = canvas.keep(spots, spots.track >= 0)
        report(len(np.unique(spots.track)))
        if turn < _ROUNDS - 3:
            spots = blends.doubled(canvas, spots, population)
        if turn < _ROUNDS - 1:
            # Pieces of one spot can each stand in for the others, so all may have been cut at once.
            again = Spots.candidates(pieces.frame, pieces.sign, pieces.values)
            spots = _with_new(canvas, spots, again, population.traits, population.price)
    spots, population = _whole_sources(canvas, spots, population)
    if caution != 1 and len(spots):  # it decides which tracks there are, and has no say in their errors
        canvas.caution = 1.0
        canvas.redraw(spots, learn=False)
        for _ in range(2):
            canvas.weigh(spots, CERTAIN)
            population = population.learnt(spots, passes=3)
            population.anchor(spots)
            spots = spots[spots.raster_order()]
    return measured_tracks(canvas, spots, population)


def _teachers(spots: Spots, population: Population) -> Spots:
    """Return the tracks to learn from. Scraps of noise may be more numerous, but have little evidence."""
    worth = np.bincount(spots.track, spots.evidence)[spots.track]
    return spots[worth >= min(population.price, worth.max() / 2, worth.max())]


def _whole_sources(canvas: Canvas, spots: Spots, population: Population) -> tuple[Spots, Population]:
    """Unite parts. This comes last, since what their union leaves in the residual would bring them back."""
    for _ in range(_MOST_PARTS if len(spots) else 0):
        count, spots = len(spots), parts.united(canvas, spots, population)
        if len(spots) == count:
            break
        population.link(spots)
        if len(spots) < 0.99 * count:  # else the population is as it was
            population = population.learnt(spots, passes=1)
            population.link(spots)
        population = population.cut(spots, population.price, 0.0)
        spots = canvas.keep(spots, spots.track >= 0)
    return spots, population


def _weigh_the_doubtful(canvas: Canvas, spots: Spots, afresh: bool) -> None:
    """A spot that is plain and looks as expected needs no weighing, and if it is alone no fit."""
    surprise = (spots.pulls * (spots.values - spots.anchors) ** 2)[:, TRAITS].max(axis=1)
    plain = (
        spots.drawn & (np.minimum(spots.evidence, spots.scores.clip(0) ** 2 / 2) > _PLAIN) & (surprise < 12)
    )
    canvas.weigh(spots, np.where(plain, CERTAIN, _PATIENCE), ~plain | spots.crowded | afresh)


def _first_spots(canvas: Canvas, curves: Curves) -> tuple[Spots, Traits]:
    """Return the spots that single frames support, starting from the curves' points, and how they look."""
    noise = canvas.scene.noise.floor * canvas.scene.noise.clutter
    offered = proposals.from_curves(curves, canvas.usual, canvas.dim, 0.05 * noise)
    usual = canvas.usual.copy()
    usual[LIGHT] = np.median(offered.values[:, LIGHT]) + 2 * noise if len(offered) else 5 * noise
    traits, spots = Traits.broad(usual, canvas.dim, 2 * noise), offered[np.zeros(0, np.int64)]
    offered.values[:, LIGHT] += 2 * noise  # what the solver's penalty took
    canvas.redraw(spots, learn=False)
    # Rings must be learnt before any spot is fitted to them.
    later = proposals.outshone(offered, usual)
    spots = _with_new(canvas, spots, offered[~later], traits)
    # Spots start merged, since pieces of one would teach the population to expect pieces.
    for _ in range(2):
        spots.anchors[:, ::3] = spots.positions
        canvas.weigh(spots, np.where(spots.crowded, _SECOND, _PATIENCE), spots.crowded)
        spots = canvas.keep(spots)
    for candidates in (offered[later], None):
        if len(spots):
            traits = traits.learnt(spots[spots.scores >= min(5, np.median(spots.scores))])
        canvas.redraw(spots, learn=True)
        spots = _with_new(canvas, spots, _peaks(canvas, traits) if candidates is None else candidates, traits)
    traits.anchor_as_new(spots)
    canvas.weigh(spots, _PATIENCE)
    return canvas.keep(spots), traits


def _peaks(canvas: Canvas, traits: Traits) -> Spots:
    shape = canvas.usual.copy()
    shape[traits.columns[1:]] = traits.table[1:, CENTRE]
    return canvas.peaks(_PEAK, shape)


def _with_new(
    canvas: Canvas, spots: Spots, candidates: Spots, traits: Traits, bar: float = _PATIENCE
) -> Spots:
    """Return the spots in raster order, with those of the candidates that their own frames support."""
    working_on("fitting spots")
    traits.anchor_as_new(candidates)
    candidates.pulls[:, ::3] = widths(candidates.values) ** -2
    spots = Spots.joined([spots, candidates])
    spots = spots[spots.raster_order()]
    canvas.weigh(spots, bar, ~spots.drawn)
    return canvas.keep(spots)


def _first_population(
    canvas: Canvas, spots: Spots, traits: Traits, clock: np.ndarray, settings: Settings
) -> Population:
    extent = canvas.scene.footage.extent
    reach = float(min(max(5 * settings.step, 15 * canvas.scene.widths[0], 30), extent[:2].max()))
    clear = spots[spots.scores > min(4.5, np.median(spots.scores))] if len(spots) else spots
    shared, shares = (
        flow.survey(clear, extent, clock, reach) if len(clear) > 1 else (flow.Flow.still(), 0 * flow.LADDER)
    )
    motion = Motion.first(canvas.dim, clock, shared, shares, settings.step, canvas.scene.noise.clutter)
    life = 1 / max(1 - shares.sum(), 0.05)
    price = math.log(extent.prod() * len(clock) / (len(clear) + 1) * life**2)
    return Population(
        extent, Limits(settings.max_gap, settings.max_speed, 1.5 * reach), motion, traits, price
    )
