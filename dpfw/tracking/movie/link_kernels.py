"""Follow tracks with a Kalman filter, link points into them, and cut them where evidence runs out.

Along each axis a source takes a random step and also has a velocity that slowly changes. Each
track learns how agile it is, and how bright.
"""

import math

import numpy as np

from dpfw.core.jit import bare_kernel, inner_kernel
from dpfw.spots.points import TRY

STATE = np.dtype(
    [
        ("position", np.float64, 3),
        ("velocity", np.float64, 3),
        ("xx", np.float64, 3),  # the covariance of position and velocity
        ("xv", np.float64, 3),
        ("vv", np.float64, 3),
        ("surprise", np.float64),  # recent squared steps, in units of the population's
        ("steps", np.float64),  # and their number
        ("mass", np.float64),
        ("mass_variance", np.float64),
        ("time", np.float64),
    ]
)

MODEL = np.dtype(
    [
        ("dim", np.int64),
        ("extent", np.float64, 3),  # pixels along x, y and z
        ("diffusion", np.float64, 3),  # variance of the random step
        ("drift", np.float64, 3),  # variance of the velocity
        ("persistence", np.float64),  # of the velocity, from one frame to the next
        ("tail", np.float64),  # degrees of freedom of the steps: few if some are far longer than most
        ("flutter", np.float64),  # relative variance of one source's mass
        ("variety", np.float64),  # relative variance of mass among sources
        ("birth", np.float64),  # −log of new tracks per pixel and frame
        ("death", np.float64),  # −log of the chance that a track ends
        ("blink", np.float64),  # −log of the chance that a gap begins
        ("max_gap", np.int64),
        ("max_speed", np.float64),
    ]
)

_DARK_FRAME = 0.5  # cost of each further frame of a gap
_FORGETTING = 0.9
_FADING = 0.03**2  # relative variance of a lasting change in mass, per frame
_ODD_MASS = 0.02  # chance of a mass that has nothing to do with the last
MOST_RIVALS = 6  # links considered for each track's end


@inner_kernel
def _agility(state: np.void, model: np.void) -> float:
    return (model["tail"] + state["surprise"]) / (model["tail"] + state["steps"])


@inner_kernel
def _advance(state: np.void, time: float, model: np.void) -> None:
    span, agility = abs(time - state["time"]), _agility(state, model)
    kept = model["persistence"] if span == 1 else model["persistence"] ** span
    for a in range(model["dim"]):
        state["position"][a] += span * state["velocity"][a]
        state["xx"][a] += span * (
            2 * state["xv"][a] + span * state["vv"][a] + agility * model["diffusion"][a]
        )
        state["xv"][a] = kept * (state["xv"][a] + span * state["vv"][a])
        state["vv"][a] = kept * kept * state["vv"][a] + (1 - kept * kept) * agility * model["drift"][a]
        state["velocity"][a] *= kept
    state["mass_variance"] += span * _FADING * state["mass"] ** 2
    state["time"] = time


@inner_kernel
def _mass_error(point: np.void, mass: float, model: np.void) -> float:
    return 1 / (point["mass_precision"] * (1.05 - point["crowding"])) + model["flutter"] * mass * mass


@inner_kernel
def _begin(state: np.void, point: np.void, time: float, model: np.void) -> None:
    for a in range(model["dim"]):
        state["position"][a], state["xx"][a] = point["seen_position"][a], point["error"][a]
        state["velocity"][a], state["xv"][a], state["vv"][a] = 0.0, 0.0, model["drift"][a]
    state["mass"], state["mass_variance"] = point["seen_mass"], _mass_error(point, point["seen_mass"], model)
    state["surprise"], state["steps"], state["time"] = 0.0, 0.0, time


@inner_kernel
def _misfit(state: np.void, point: np.void, model: np.void) -> float:
    misfit = 0.0
    for a in range(model["dim"]):
        misfit += (point["seen_position"][a] - state["position"][a]) ** 2 / (
            state["xx"][a] + point["error"][a]
        )
    return misfit


@inner_kernel
def _absorb(state: np.void, point: np.void, model: np.void) -> None:
    misfit, dim = _misfit(state, point, model), model["dim"]
    # A long step says that the source jumped, not that the point is misplaced.
    jump = max((model["tail"] + misfit) / (model["tail"] + dim), 1.0)
    share = state["xx"][0] / (state["xx"][0] + point["error"][0])
    state["surprise"] = _FORGETTING * state["surprise"] + share * misfit * _agility(state, model)
    state["steps"] = _FORGETTING * state["steps"] + share * dim
    for a in range(dim):
        xx, xv = jump * state["xx"][a], state["xv"][a]
        total, miss = xx + point["error"][a], point["seen_position"][a] - state["position"][a]
        state["position"][a] += xx / total * miss
        state["velocity"][a] += xv / total * miss
        state["xx"][a], state["xv"][a] = xx * (1 - xx / total), xv * (1 - xx / total)
        state["vv"][a] -= xv * xv / total
    miss = point["seen_mass"] - state["mass"]
    total = state["mass_variance"] + _mass_error(point, state["mass"], model)
    total = max(total, miss * miss / 4)
    state["mass"] += state["mass_variance"] / total * miss
    state["mass_variance"] *= 1 - state["mass_variance"] / total


@inner_kernel
def _step_odds(state: np.void, point: np.void, model: np.void) -> float:
    """Return the log of the density with which the track expects the point's position."""
    volume, tail = 1.0, model["tail"] + state["steps"] / 4
    for a in range(model["dim"]):
        volume *= 2 * math.pi * (state["xx"][a] + point["error"][a])
    return -math.log(volume) / 2 - (tail + model["dim"]) / 2 * math.log(
        1 + _misfit(state, point, model) / tail
    )


@inner_kernel
def _mass_odds(state: np.void, point: np.void, model: np.void) -> float:
    """Return the log of how much better the track predicts the point's mass than the population does."""
    variance = state["mass_variance"] + _mass_error(point, state["mass"], model)
    sharpness = math.sqrt(1 + model["variety"] * state["mass"] ** 2 / variance)
    return math.log(
        _ODD_MASS + sharpness * math.exp(-((point["seen_mass"] - state["mass"]) ** 2) / variance / 2)
    )


@inner_kernel
def _gap_cost(dark_frames: int, model: np.void) -> float:
    return model["blink"] + _DARK_FRAME * (dark_frames - 1) if dark_frames else 0.0


@bare_kernel
def anchor(
    points: np.ndarray, order: np.ndarray, clock: np.ndarray, models: np.ndarray, states: np.ndarray
) -> None:
    """Pull each point towards where the rest of its track expects it, and put the candidates there.

    `order` lists each track's points in turn. `models` holds one model, and `states` is scratch.
    """
    model, state, track = models[0], states[0], -1
    for turn in range(2 * len(order)):
        forwards = turn < len(order)
        point = points[order[turn if forwards else 2 * len(order) - 1 - turn]]
        if forwards:
            for a in range(3):
                point["anchor"][a], point["pull"][a] = point["position"][a], 1e-3 / point["width"][a] ** 2
        if point["track"] != track or turn == len(order):
            track = -1
            if point["task"] != TRY:
                _begin(state, point, clock[point["frame"]], model)
                track = point["track"]
        else:
            _advance(state, clock[point["frame"]], model)
            for a in range(model["dim"]):
                point["pull"][a] += 1 / state["xx"][a]
                point["anchor"][a] += (state["position"][a] - point["anchor"][a]) / (
                    state["xx"][a] * point["pull"][a]
                )
            if point["task"] != TRY:
                _absorb(state, point, model)
        if point["task"] == TRY and not forwards:
            for a in range(model["dim"]):
                point["position"][a] = min(max(point["anchor"][a], -0.5), model["extent"][a] - 0.5)


@inner_kernel
def _offer(
    points: np.ndarray,
    end: int,
    low: int,
    high: int,
    state: np.void,
    model: np.void,
    span: float,
    rivals: np.ndarray,
    worth: np.ndarray,
) -> None:
    """Fill `rivals` and `worth` with the best links from a track's end to one frame's points low:high."""
    last = points[end]
    gap = abs(points[low]["frame"] - last["frame"]) - 1
    budget = model["birth"] + model["death"] - _gap_cost(gap, model)
    tail = model["tail"] + state["steps"] / 4
    variance = state["xx"][0] + last["width"][0] ** 2 / 8
    reach = math.sqrt(
        variance * min(tail * (math.exp(2 * max(budget, 0.0) / (tail + model["dim"])) - 1), 400)
    )
    first, top = low, high
    while first < top:
        middle = (first + top) // 2
        if points[middle]["position"][0] < state["position"][0] - reach:
            first = middle + 1
        else:
            top = middle
    for slot in range(MOST_RIVALS):
        rivals[slot], worth[slot] = -1, 0.0
    for index in range(first, high):
        point = points[index]
        if point["position"][0] > state["position"][0] + reach:
            break
        if (
            point["sign"] != last["sign"]
            or abs(point["position"][1] - last["position"][1]) > 2 * reach + 20 * span
        ):
            continue
        length = 0.0
        for a in range(3):
            length += (point["position"][a] - last["position"][a]) ** 2
        if (
            length > (model["max_speed"] * span) ** 2
            or _misfit(state, point, model) * state["xx"][0] > reach**2
        ):
            continue
        value, worst = budget + _step_odds(state, point, model) + _mass_odds(state, point, model), 0
        for slot in range(1, MOST_RIVALS):
            if worth[slot] < worth[worst]:
                worst = slot
        if value > worth[worst]:
            rivals[worst], worth[worst] = index, value


@inner_kernel
def _bid(end: int, rivals: np.ndarray, worth: np.ndarray, prices: np.ndarray, previous: np.ndarray) -> None:
    """Enter an end in Bertsekas' auction, which finds the best links to within 0.02 each."""
    while end >= 0:
        best, second, choice = 0.0, 0.0, -1
        for slot in range(MOST_RIVALS):
            if rivals[end, slot] >= 0:
                profit = worth[end, slot] - prices[rivals[end, slot]]
                second = max(second, min(best, profit))
                if profit > best:
                    best, choice = profit, rivals[end, slot]
        if choice < 0:
            return
        prices[choice] += best - second + 0.02
        end, previous[choice] = previous[choice], end


@bare_kernel
def link(
    points: np.ndarray,
    starts: np.ndarray,
    direction: int,
    clock: np.ndarray,
    models: np.ndarray,
    states: np.ndarray,
    rivals: np.ndarray,
    worth: np.ndarray,
    prices: np.ndarray,
    previous: np.ndarray,
) -> None:
    """Set each point's track, going through the frames in one direction.

    Points are in raster order, frame j at starts[j]:starts[j + 1]. The last five arrays are
    scratch with a row for each point; `prices` starts as 0 and `previous` as −1.
    """
    model, frames = models[0], len(clock)
    for turn in range(frames):
        frame = turn if direction > 0 else frames - 1 - turn
        low, high = starts[frame], starts[frame + 1]
        if low == high:
            continue
        oldest = min(max(frame - direction * (model["max_gap"] + 1), 0), frames - 1)
        for end in range(
            starts[oldest] if direction > 0 else high, low if direction > 0 else starts[oldest + 1]
        ):
            if prices[end] >= 0:  # a negative price marks a point that has a successor
                _advance(states[end], clock[frame], model)
                span = abs(clock[frame] - clock[points[end]["frame"]])
                _offer(points, end, low, high, states[end], model, span, rivals[end], worth[end])
                _bid(end, rivals, worth, prices, previous)
        for index in range(low, high):
            point, end = points[index], previous[index]
            if end < 0:
                point["track"] = index
                _begin(states[index], point, clock[frame], model)
            else:
                point["track"], prices[end] = points[end]["track"], -1.0
                states[index] = states[end]
                _absorb(states[index], point, model)


@inner_kernel
def _own_evidence(point: np.void, model: np.void) -> float:
    """Return the point's evidence without its pull, since the filter prices each step, over all positions."""
    freed = 0.0
    for a in range(model["dim"]):
        position, error = point["position"][a], point["error"][a]
        freed += point["pull"][a] * (position - point["anchor"][a]) ** 2
        freed += (position - point["seen_position"][a]) ** 2 / error + math.log(2 * math.pi * error)
    # No single frame may outweigh the margin many times over, so that sums stay exact.
    return min(point["evidence"] + freed / 2, 1e3)


@bare_kernel
def cut(
    points: np.ndarray,
    order: np.ndarray,
    clock: np.ndarray,
    models: np.ndarray,
    states: np.ndarray,
    margin: float,
    leniency: float,
    paths: np.ndarray,
) -> None:
    """Cut the tracks down to their stretches that beat chance by `margin`. Other points get the track −1.

    A stretch scores the log-likelihood ratio of the frames with it against those without, with its
    positions integrated out, plus `leniency` for each point; a crowded one gets no credit.
    `paths` is scratch, (len(order), 2) bool.
    """
    model, state, track, frame = models[0], states[0], -1, 0
    inside, closed = -1e30, 0.0  # the best totals with the last point in a stretch, and in any case
    for turn in range(len(order)):
        point = points[order[turn]]
        if point["track"] != track:
            _begin(state, point, clock[point["frame"]], model)
            inside, closed, track = -1e30, 0.0, point["track"]
        else:
            _advance(state, clock[point["frame"]], model)
            inside += _step_odds(state, point, model) - _gap_cost(point["frame"] - frame - 1, model)
            _absorb(state, point, model)
        opening, frame = closed - model["birth"] - model["death"] - margin, point["frame"]
        paths[turn, 0] = opening > inside
        inside = max(opening, inside) + _own_evidence(point, model)
        inside += leniency if point["crowding"] < 0.05 else min(leniency, 0.0)
        paths[turn, 1] = inside > closed
        closed = max(closed, inside)
    label = -1
    for turn in range(len(order) - 1, -1, -1):
        if label < 0 and paths[turn, 1]:
            label = order[turn]
        points[order[turn]]["track"] = label
        if paths[turn, 0]:
            label = -1
