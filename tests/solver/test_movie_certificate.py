"""The certificate on even meshes, against a closed form and against solved movies."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from dpfw.config.parsing import config_from_mapping
from dpfw.model.fidelities import Quadratic
from dpfw.model.operators.gaussian import GaussianSpot
from dpfw.model.penalties import BenamouBrenier, WassersteinFisherRao
from dpfw.model.problem import Problem
from dpfw.pipeline import job
from dpfw.pipeline.assembly import assemble
from dpfw.simulation import simulate
from dpfw.solver.certificate import lower_bound
from dpfw.solver.certificate.pixels import refine_evenly

TIME = np.array([0, 1, 2.5, 3, 5])


@pytest.mark.parametrize("penalty", [BenamouBrenier(0.9, 1e-3), WassersteinFisherRao(0.9, 1e-3, 30)])
@pytest.mark.parametrize("shape", [(20,), (18, 20)])
def test_a_well_between_the_nodes_is_not_overlooked(penalty, shape):
    """With η_j = −τ_j at its deepest, the best curve rests there, and its energy per unit mass is α − 1."""
    spot = GaussianSpot(shape, 1.5)
    problem = Problem(TIME, np.zeros((len(TIME), *shape)), spot, Quadratic(1.0), penalty)
    image = spot.response(0, np.full((1, len(shape)), 9.0))[0]
    dual = -np.multiply.outer(problem.dwell, image.reshape(shape)) / (image @ image)
    bounds = [progress.bound for progress in islice(refine_evenly(problem, dual, 0.0, lambda: None), 4)]
    assert bounds == sorted(bounds)
    assert -0.125 < bounds[-1] <= -0.1


@pytest.mark.parametrize(("kind", "signed"), [("bb", False), ("wfr", False), ("wfr", True)])
@pytest.mark.slow
def test_no_curves_give_a_bound_above_the_optimum(kind, signed):
    curves = [{"waypoints": [[4, 5], [7, 6]], "masses": 400}]
    curves.append({"waypoints": [[11, 9], [10, 6]], "masses": -150 if signed else 250})
    keys = {"frames": 5, "movie": {"size": [16, 14]}, "curves": curves, "noise": {"level": 0.2}}
    config = config_from_mapping(
        {
            "simulate": keys,
            "operator": {"kind": "gaussian", "sigma": 1.5},
            "fidelity": {"weight": 1},
            "movie": {"background": 10},
            "penalty": {"kind": kind, "alpha": 1, "beta": 0.1, "delta": 3, "signed": signed},
        }
    )
    data = simulate(config)
    result = job.run(data, config)
    problem, best = assemble(data, result.config).problem, result.curves
    assert 0.99 * result.energy < lower_bound(problem, best, 0.01).value <= result.energy
    rng = np.random.default_rng(0)
    for size in (0.01, 0.1, 1):
        moved = replace(best, positions=best.positions + rng.normal(0, size, best.positions.shape))
        assert lower_bound(problem, moved.scaled(1 - size / 2), 0.05).value <= result.energy
