"""From a config to measurements and their truth."""

import numpy as np

from dpfw.config.schema import Config
from dpfw.config.simulate import FrequenciesConfig, SimulateConfig
from dpfw.core.curves import Curves
from dpfw.core.dataset import Dataset
from dpfw.core.errors import InputError
from dpfw.core.limits import require
from dpfw.core.neighbours import lit_points_by_frame
from dpfw.model.operators.base import Operator
from dpfw.simulation import camera, sampling, scanner
from dpfw.simulation.noise import photon_counts, with_white_noise
from dpfw.simulation.phantoms import PHANTOMS
from dpfw.simulation.sources import Stage, true_curves

MOST_FRAMES = 100_000
MOST_RESPONSES = 10**11  # sources × samples, summed over the frames: some minutes' work
_BLOCK = 2**22  # responses held at once


def simulate(config: Config) -> Dataset:
    """Return the data that `config.simulate` describes, with its truth."""
    settings = config.simulate
    if settings is None or not (settings.phantom or settings.curves or settings.walks):
        raise InputError(
            "there is nothing to simulate: give simulate.phantom, simulate.curves or simulate.walks"
        )
    if settings.movie is None and config.operator.kind in ("gaussian", "airy"):
        raise InputError(f"operator.kind {config.operator.kind} is for movies: give simulate.movie.size")
    if settings.movie is not None and config.operator.kind == "fourier":
        raise InputError("simulate.movie makes a movie, but operator.kind is fourier")
    if (settings.lines is None) == (config.operator.kind == "lines") and config.operator.kind is not None:
        raise InputError("simulate.lines and operator.kind lines go together: give both, or the first alone")
    # Separate streams, so that changing the noise or the sampling keeps the same sources.
    streams = np.random.default_rng(settings.seed).spawn(3)
    with np.errstate(over="ignore", invalid="ignore"):
        if settings.lines is not None:
            return _lines(settings, *streams[::2])
        data = (
            _samples(config, settings, *streams)
            if settings.movie is None
            else _movie(settings, *streams[::2])
        )
    if not all(np.isfinite(frame).all() for frame in data.measurements):
        raise InputError("the simulated data overflows: lower the masses, steps or noise under simulate")
    return data


def _lines(
    settings: SimulateConfig, source_rng: np.random.Generator, line_rng: np.random.Generator
) -> Dataset:
    assert settings.lines is not None
    time, size = _time(settings), np.array(settings.lines.size)
    _dimensions(settings, {"simulate.lines": 3})
    truth = true_curves(settings, Stage(time, np.zeros(3), size, margin=size.min() / 4), source_rng)
    lines = scanner.record(truth, time, settings.lines, line_rng)
    if len(lines) < 2:
        raise InputError(
            "the sources give no lines: a mass is the true lines per unit time, so raise the masses"
        )
    return Dataset(time, lines, truth=truth, listed=True)


def _movie(
    settings: SimulateConfig, source_rng: np.random.Generator, noise_rng: np.random.Generator
) -> Dataset:
    assert settings.movie is not None
    time = _time(settings)
    _dimensions(settings, {"simulate.movie.size": len(settings.movie.size)})
    spot = camera.spot_operator(settings.movie, len(time))
    size = np.array(settings.movie.size, np.float64)
    stage = Stage(time, np.full(len(size), -0.5), size - 0.5, margin=0.5, in_pixels=True)
    truth = true_curves(settings, stage, source_rng)
    movie = camera.record(truth, spot, settings.movie, settings.noise, noise_rng)
    return Dataset(time, movie, truth=truth.scaled(settings.movie.gain))


def _samples(
    config: Config,
    settings: SimulateConfig,
    source_rng: np.random.Generator,
    sampling_rng: np.random.Generator,
    noise_rng: np.random.Generator,
) -> Dataset:
    time = _time(settings)
    frequencies, margin = None, 0.0
    operator: Operator
    if config.operator.kind in (None, "fourier"):
        from dpfw.model.operators.fourier import Fourier

        frequencies = _frequencies(settings, len(time), sampling_rng)
        operator, margin = Fourier(frequencies, config.operator.window), config.operator.window
    else:
        operator = _plugin(config, settings)
    truth = true_curves(settings, Stage(time, *operator._box, margin=margin), source_rng)
    clean = _measure(operator, truth)
    if settings.noise.kind == "poisson":
        noisy = photon_counts(clean + (config.fidelity.background or 0.0), noise_rng)
    else:
        noisy = with_white_noise(clean, settings.noise.level, noise_rng)
    return Dataset(time, noisy, frequencies, truth=truth)


def _frequencies(settings: SimulateConfig, frames: int, rng: np.random.Generator) -> np.ndarray:
    wanted = settings.frequencies or FrequenciesConfig.model_construct()
    implied = {}
    if wanted.values is not None:
        implied["simulate.frequencies.values"] = sampling.listed_frequencies(wanted).shape[-1]
    pattern = PHANTOMS[settings.phantom].pattern if settings.phantom else "random"
    return sampling.frequencies(wanted, pattern, frames, _dimensions(settings, implied), rng)


def _plugin(config: Config, settings: SimulateConfig) -> Operator:
    from dpfw.model.plugins import load_plugin

    kind = str(config.operator.kind)
    if settings.frequencies is not None:
        raise InputError(f"simulate.frequencies is for operator.kind fourier, not {kind}")
    operator = load_plugin("operator", kind, config.operator.options)
    assert isinstance(operator, Operator)
    _dimensions(settings, {f"operator.kind {kind}": len(operator.bounds)})
    return operator


def _time(settings: SimulateConfig) -> np.ndarray:
    if settings.time is not None:
        return np.array(settings.time)
    frames = settings.frames or (PHANTOMS[settings.phantom].frames if settings.phantom else 21)
    require(frames, MOST_FRAMES, "frames", "simulate.frames")
    return np.linspace(0, 1, frames) if settings.movie is None else np.arange(frames, dtype=np.float64)


def _dimensions(settings: SimulateConfig, implied: dict[str, int]) -> int:
    """Return the number of axes, after checking that every key that implies one agrees."""
    votes = list(implied.items())
    if settings.dimensions is not None:
        votes.append(("simulate.dimensions", settings.dimensions))
    if settings.phantom is not None:
        votes.append(("simulate.phantom", 2))
    if settings.walks is not None and settings.walks.drift is not None:
        votes.append(("simulate.walks.drift", len(settings.walks.drift)))
    for index, curve in enumerate(settings.curves):
        votes += [
            (f"a waypoint of curve {index + 1} of simulate.curves", len(point)) for point in curve.waypoints
        ]
    for key, dim in votes:
        if dim != votes[0][1]:
            raise InputError(f"{votes[0][0]} is {votes[0][1]}-D, but {key} is {dim}-D")
    return votes[0][1] if votes else 2


def _measure(operator: Operator, truth: Curves) -> np.ndarray:
    """Return the clean samples (time, sample), in bounded memory however many sources there are."""
    probe = np.asarray(operator.response(0, operator._box[0][None]))[0]
    require(truth.frames * probe.size, sampling.MOST_SAMPLES, "samples", "simulate.frames")
    require(len(truth.masses) * probe.size, MOST_RESPONSES, "responses to compute", "simulate.walks.count")
    clean = np.zeros((truth.frames, probe.size), np.result_type(probe, np.float64))
    block = max(1, _BLOCK // probe.size)
    for frame, points in enumerate(lit_points_by_frame(truth)):
        for start in range(0, len(points), block):
            some = points[start : start + block]
            clean[frame] += truth.masses[some] @ operator.response(frame, truth.positions[some])
    return clean
