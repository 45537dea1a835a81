"""Tell whether a movie's stored energy is that of the problem which this dpfw poses.

A result stores its data and settings, but not the background, the noise and the repairs that are
estimated from them. Another version of dpfw estimates those otherwise, and then the same curves have
another energy. A result's mark is three numbers that tell this apart from a result that was edited.
"""

import json
import zlib

import numpy as np

from dpfw.config.resuming import ENERGY_SECTIONS, ONLY_FOR_TRACKS
from dpfw.config.schema import Config
from dpfw.core.curves import Curves
from dpfw.io.record import Record
from dpfw.pipeline.assembly import Model

Mark = tuple[float, ...]
"""A checksum of the settings, the energy of no curves, and the weight of a probe. Empty if unknown."""

_ROUNDING = 1e-10  # relative; far below any change that could show in an energy


def mark_of(model: Model) -> Mark:
    """Return the mark of a movie's problem. Other problems have none, since the config states all of them."""
    if not model.config.is_movie:
        return ()
    problem = model.problem
    # One source that crosses the movie shows a change in the unit of mass, the penalty or the spot.
    lower, upper = np.array(problem.operator.bounds, np.float64).T
    path = lower + (upper - lower) * np.linspace(0.3, 0.6, problem.frames)[:, None]
    probe = model.from_stored(Curves.from_dense(path[None], np.ones((1, problem.frames))))
    weight = problem.prices(probe).sum() + np.square(problem.operator.response(0, path[:1])).sum()
    return _checksum(model.config), problem.misfit_of_nothing, float(weight)


def same_marks(first: Mark, second: Mark) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=_ROUNDING, atol=0)


def estimated_otherwise(result: Record, today: Mark) -> bool:
    """Say whether another version's estimates can explain a change in the result's energy.

    `today` is the mark of the problem that is posed now from the result's data and settings.
    """
    if not result.config.is_movie:
        return False
    if not result.problem_mark:  # written before results had marks
        return True
    edited = result.problem_mark[0] != _checksum(result.config)
    return not edited and not same_marks(result.problem_mark, today)


def _checksum(config: Config) -> float:
    """Keys at their defaults are left out, so that a version with more keys finds the same sum."""
    keys = {
        f"{section}.{key}": float(value) if isinstance(value, int) else value
        for section in ENERGY_SECTIONS
        for key, value in getattr(config, section).model_dump(exclude_defaults=True).items()
        if key != "options" and f"{section}.{key}" not in ONLY_FOR_TRACKS  # options need not be JSON
    }
    return float(zlib.crc32(json.dumps([keys, config.data.invert], sort_keys=True).encode()))
