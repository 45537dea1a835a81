"""The exact wfr step, and step costs that see the time."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from own_parts import Drift
from random_problems import random_problem
from scans import CLOCK, scan

import dpfw
from dpfw.core.curves import Curves
from dpfw.model.geodesics import interpolate
from dpfw.model.penalties import WassersteinFisherRao
from dpfw.solver.control import Settings
from dpfw.solver.loop import solve

WEIGHTS = {"alpha": 3.0, "beta": 0.2, "delta": 0.3}


def test_the_exact_step_is_the_continuous_cost_of_its_geodesic_and_beats_the_cones_straight_line():
    exact, ends = (
        WassersteinFisherRao.exact(**WEIGHTS),
        Curves.from_dense(np.array([[[0.1], [0.6]]]), np.array([[1.0, 2.5]])),
    )
    clock, costs = np.linspace(0, 0.4, 2001), []
    for omega in (exact.omega, 0.0):
        x, h = (each.ravel() for each in interpolate(ends, clock[[0, -1]], clock, "wfr", 0.3, omega))
        rates = 3.0 * h + 0.2 / 2 * h * (
            np.gradient(x, clock) ** 2 + 0.3**2 * (np.gradient(h, clock) / h) ** 2
        )
        costs.append(np.trapezoid(rates, clock))
    step = exact.cost(np.array([0.1]), np.array(1.0), np.array([0.6]), np.sqrt(2.5), np.array(0.4))
    assert step == pytest.approx(costs[0], rel=1e-5) and step < 0.9 * costs[1]
    dpfw.check(exact)
    dpfw.check(exact.surcharged(0.5))


@pytest.mark.parametrize("mass_bound", [None, 0.7])
def test_the_exact_energy_is_minimised_and_certified(mass_bound):
    problem, _ = random_problem(0, "wfr", dim=1, mass_bound=mass_bound)
    penalty = problem.penalty
    exact = replace(problem, penalty=WassersteinFisherRao.exact(penalty.alpha, penalty.beta, penalty.delta))
    found, usual = solve(exact, Settings(tolerance=3e-3)), solve(problem, Settings())
    assert found.stop_reason == "tolerance" and found.energy == pytest.approx(exact.energy(found.curves))
    assert found.lower_bound <= found.energy < exact.energy(usual.curves) < usual.energy


def test_a_result_keeps_its_exact_geodesics(tmp_path):
    data, frequencies = scan()
    keys = {"alpha": 0.2, "beta": 0.01, "delta": 0.1, "exact": True}
    dpfw.reconstruct(data[::5], time=CLOCK[::5], frequencies=frequencies[::5], penalty=keys).save(
        tmp_path / "a.h5"
    )
    result = dpfw.load(tmp_path / "a.h5")
    straight = replace(result, config=result.config.filled("penalty", exact=False))
    assert result.at([0.5])[1].sum() < 0.5 * straight.at([0.5])[1].sum()
    assert_allclose(result.at(result.time)[1], result.masses, atol=1e-12)
    assert dpfw.evaluate(result)["energy"] == pytest.approx(result.energy)


class Tide(Drift):
    """Motion is free at a velocity that turns with the time."""

    uses_time = True

    def cost(self, x0, r0, x1, r1, dt, t):
        return Drift(velocity=0).cost(x0 + self.carried(dt, t), r0, x1, r1, dt)

    def gradient(self, x0, r0, x1, r1, dt, t):
        return Drift(velocity=0).gradient(x0 + self.carried(dt, t), r0, x1, r1, dt)

    def carried(self, dt, t):
        return 0.1 * (np.sin(6 * (t + dt)) - np.sin(6 * t))[..., None]


@pytest.mark.parametrize("extra", [{}, {"phi": 0.5}])
def test_a_step_cost_may_see_the_time(extra):
    time = 2 + CLOCK[::2]
    path = 0.5 + 0.1 * np.sin(6 * time)[:, None] * np.ones(2)
    data, frequencies = scan(path[None], 1.0, noise=0)
    dpfw.check(Tide(), time=time)
    result = dpfw.reconstruct(data, time=time, frequencies=frequencies, penalty={"kind": Tide()} | extra)
    # On the tide only α is paid: the mass is 1 − α T, and the energy α T − (α T)² / 2.
    price = 0.1 * np.ptp(time)
    assert result.energy == pytest.approx(price - price**2 / 2, rel=1e-4)
