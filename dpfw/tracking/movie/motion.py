"""Statistics of how the sources move and shine, as the linker needs them."""

import math

import numpy as np

from dpfw.estimation.footage import Footage
from dpfw.estimation.steps import LEAST_STEP
from dpfw.spots.points import chosen, gathered
from dpfw.tracking.movie.link_kernels import MODEL

_FEWEST_STEPS = 30
_MOST_STEPS = 4000
_TAILS = (2.0, 3.0, 5.0, 10.0, 30.0)
_LEAST_FLUTTER, _MOST_FLUTTER = 0.08, 0.4


def first_model(
    points: np.ndarray, footage: Footage, step: float, max_gap: int, max_speed: float
) -> np.ndarray:
    """Return a model (1,) of Brownian motion."""
    models = np.zeros(1, MODEL)
    model = models[0]
    model["dim"], model["max_gap"], model["max_speed"] = footage.dim, max_gap, max_speed
    model["extent"], volume = footage.extent, footage.counts.size
    model["diffusion"], model["persistence"], model["tail"] = step**2, 0.9, 8
    model["flutter"], model["variety"] = 0.25**2, 0.25**2
    model["birth"], model["death"], model["blink"] = math.log(20 * volume / len(points)), math.log(20), 2
    return models


def learn_motion(
    model: np.void, points: np.ndarray, order: np.ndarray, clock: np.ndarray, step: float
) -> None:
    """Fit the steps' sizes, persistence and tail to the tracks that `order` lists, staying near `step`."""
    frame, track, dim = points["frame"][order], points["track"][order], model["dim"]
    starts = np.flatnonzero((track[5:] == track[:-5]) & (frame[5:] - frame[:-5] == 5))
    if len(starts) < _FEWEST_STEPS:
        return
    run = order[starts[:: 1 + len(starts) // _MOST_STEPS, None] + np.arange(6)]
    spans = np.diff(clock[points["frame"][run]], axis=1)[..., None]
    # Steps two frames apart share no error of position, so all that they share is velocity.
    steps = np.diff(points["seen_position"][run, :dim], axis=1) / spans
    errors = points["error"][run, :dim]
    errors = (errors[:, 1:] + errors[:, :-1]) / spans**2
    trust = 1 / (step**2 + errors.sum(axis=(1, 2)) / (5 * dim)) ** 2
    near, far = (np.average(steps[:, 0] * steps[:, lag], axis=0, weights=trust) for lag in (2, 4))
    chance = 3 * np.sqrt(np.sum((trust[:, None] * steps[:, 0] * steps[:, 2]) ** 2)) / trust.sum()
    directed = near.sum() > chance
    model["persistence"] = math.sqrt(np.clip(far.sum() / near.sum(), 0.5, 0.98)) if directed else 0.9
    model["drift"][:dim] = _isotropic(np.maximum(near, 0)) * directed / model["persistence"] ** 2
    # Successive steps share one error of position, with opposite signs, which shows how large errors are.
    shared = model["drift"][:dim] * model["persistence"] - steps[:, :-1] * steps[:, 1:]
    errors *= np.clip(2 * (trust @ shared.mean(axis=(1, 2))) / (trust @ errors.mean(axis=(1, 2))), 0.3, 1.5)
    change, exposure = (steps[:, 0] - steps[:, 2]) ** 2, 1 / spans[:, 0] + 1 / spans[:, 2]
    model["tail"], diffusion = _student_fit(change / exposure, (errors[:, 0] + errors[:, 2]) / exposure, step)
    diffusion = np.maximum(diffusion - model["drift"][:dim] * (1 - model["persistence"] ** 2), diffusion / 2)
    total = diffusion[0] + model["drift"][0]
    model["diffusion"][:dim] = diffusion * np.clip(total, (step / 4) ** 2, (2 * step) ** 2) / total


def _isotropic(by_axis: np.ndarray) -> np.ndarray:
    """Share one value between x and y. Slices along z may be any distance apart."""
    by_axis[:2] = by_axis[:2].mean()
    return by_axis


def _student_fit(squares: np.ndarray, errors: np.ndarray, step: float) -> tuple[float, np.ndarray]:
    """Return the degrees of freedom and the (axis,) squared scale of steps seen with these errors."""
    dim, fits = squares.shape[1], []
    variance = np.full(dim, step**2)
    squares, errors = np.ascontiguousarray(squares.T), np.ascontiguousarray(errors.T)
    for tail in _TAILS:
        for _ in range(5):
            precision = 1 / (variance[:, None] + errors)
            misfit, trust = (squares * precision).sum(axis=0), precision**2
            excess = (tail + dim) / (tail + misfit) * squares - errors
            variance = _isotropic(np.maximum(np.vecdot(excess, trust) / trust.sum(axis=1), LEAST_STEP**2))
        constant = math.lgamma((tail + dim) / 2) - math.lgamma(tail / 2) - dim / 2 * math.log(tail)
        density = np.log(precision).sum(axis=0) / 2 - (tail + dim) / 2 * np.log1p(misfit / tail)
        fits.append((constant + density.mean(), tail, variance))
    return max(fits, key=lambda fit: fit[0])[1:]


def learn_brightness(model: np.void, points: np.ndarray) -> None:
    """Fit how masses vary within and between tracks, from points that know their track's usual mass."""
    few = gathered(points, np.arange(0, len(points), 1 + len(points) // _MOST_STEPS))
    few = chosen(few, (few["usual_mass"] > 0) & (few["usual_mass"] != few["seen_mass"]))
    if len(few) < _FEWEST_STEPS:
        return
    scatter = (1.48 * np.median(np.abs(few["seen_mass"] / few["usual_mass"] - 1))) ** 2
    noise = np.median(1 / (few["mass_precision"] * few["usual_mass"] ** 2))
    model["flutter"] = np.clip(scatter - noise, _LEAST_FLUTTER**2, _MOST_FLUTTER**2)
    model["variety"] = (np.diff(np.quantile(np.log(few["usual_mass"]), [0.16, 0.84]))[0] / 2) ** 2


def learn_lifetimes(model: np.void, points: np.ndarray, order: np.ndarray, volume: float) -> None:
    """Fit how often tracks begin, end and blink."""
    same = np.diff(points["track"][order]) == 0
    tracks, gaps = len(order) - same.sum(), (same & (np.diff(points["frame"][order]) > 1)).sum()
    model["birth"] = math.log(volume / tracks)
    model["death"] = math.log((len(order) + 20) / (tracks + 1))
    model["blink"] = -math.log(np.clip((gaps + 1) / (len(order) + 10), 0.01, 0.3))
