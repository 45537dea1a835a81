"""Searches whose grid is too large to hold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from own_parts import Sensors

import dpfw
from dpfw.core.curves import Curves
from dpfw.model.fidelities import Quadratic
from dpfw.model.operators import fourier_grids
from dpfw.model.operators.fourier import Fourier
from dpfw.model.penalties import WassersteinFisherRao
from dpfw.model.problem import Problem
from dpfw.solver.control import Settings
from dpfw.solver.joint.bundle import Bundle, Landscape
from dpfw.solver.joint.weights import reweight
from dpfw.solver.loop import solve
from dpfw.solver.oracles import field


def scan(dim, top, samples, frames, seed=0):
    """Return a problem with two moving sources, and those."""
    rng, time = np.random.default_rng(seed), np.linspace(0, 1, frames)
    paths = rng.uniform(0.3, 0.7, (2, 1, dim)) + 0.1 * time[:, None] * rng.normal(size=(2, 1, dim))
    frequencies = rng.uniform(-top, top, (frames, samples, dim))
    data = np.exp(-2j * np.pi * np.einsum("cta,tka->ctk", paths, frequencies)).sum(axis=0)
    data += 0.05 * rng.normal(size=(*data.shape, 2)) @ [1, 1j]
    problem = Problem(
        time, data, Fourier(frequencies), Quadratic(1 / data.size), WassersteinFisherRao(0.2, 0.55, 0.23)
    )
    return problem, Curves.from_dense(paths, np.ones((2, frames)))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_each_cell_keeps_its_lowest_node(dim, monkeypatch):
    monkeypatch.setattr(field, "_SLAB", 200)
    problem, _ = scan(dim, 6, 20, 7)
    grid = field.Grid.over(problem.operator, np.array([37, 22, 18][:dim]), 5**dim, np.full(dim, 0.3))
    eta = np.array([problem.operator.adjoint_on_grid(*each, grid.axes) for each in enumerate(problem.data)])
    layerings = [np.arange(7), np.array([0, 2, 5])]
    fields = field.lowest_fields(problem.operator, problem.data, grid, layerings, (1, -1), lambda: None)
    split = [size for pair in zip(grid.shape, grid.pool[::-1], strict=True) for size in pair]
    assert grid.pooled and np.prod(grid.shape) <= 5**dim
    for starts, signed in zip(layerings, fields, strict=True):
        for sign, found in zip((1, -1), signed, strict=True):
            sums = sign * np.add.reduceat(eta, starts).reshape(-1, *split)
            assert_allclose(found.values, sums.min(axis=tuple(range(2, 2 * dim + 1, 2))), atol=1e-3)
    cells = np.arange(np.prod(grid.shape))[:, None].repeat(7, axis=1)
    there = problem.operator._adjoint(problem.data, fields[0][0].places(cells).swapaxes(0, 1), 0)[0]
    assert_allclose(there, fields[0][0].values.reshape(7, -1), atol=1e-3)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("way", [fourier_grids.by_fft, fourier_grids.by_bins, fourier_grids.by_products])
def test_every_way_to_a_grid_gives_the_plain_sum(dim, way):
    problem, _ = scan(dim, 30, 50, 3)
    axes = [0.1 + np.arange(count) / 40 for count in (21, 16, 17)[:dim]]
    expected = np.array(
        [dpfw.Operator.adjoint_on_grid(problem.operator, *each, axes) for each in enumerate(problem.data)]
    )
    found = np.empty(expected.shape, np.float32)
    way(problem.operator._waves, problem.data, axes, found)
    assert_allclose(found, expected, atol=5e-3 * np.abs(expected).max())


def test_single_precision_finds_the_same_weights():
    problem, truth = scan(2, 30, 200, 5)
    rough, exact = (
        reweight(Landscape(problem, rough=each), Bundle.of(truth), np.ones(2)) for each in (True, False)
    )
    assert rough.energy == pytest.approx(exact.energy, rel=1e-6) and rough.energy != exact.energy
    assert_allclose(rough.bundle.masses, exact.bundle.masses, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_sharp_peaks_in_a_volume_are_found_as_from_the_truth(seed):
    problem, truth = scan(3, 64, 100, 6, seed)
    found, helped = solve(problem, Settings()), solve(problem, Settings(max_iterations=3), truth)
    assert found.stop_reason == "converged" and found.energy <= helped.energy * (1 + 1e-6)


def test_a_run_that_could_not_look_closely_enough_has_stalled(monkeypatch, caplog):
    monkeypatch.setattr(field, "MOST_NODES", 2000)
    problem, _ = scan(2, 60, 30, 4)
    result = dpfw.reconstruct(
        problem.data,
        frequencies=problem.operator._waves.swapaxes(1, 2),
        penalty={"alpha": 0.9, "beta": 1, "delta": 0.2},
    )
    assert (
        result.stop_reason == "stalled"
        and "too coarse" in caplog.text
        and "worth its price" not in caplog.text
    )


class QuickSensors(Sensors):
    calls, scale = 0, 1.0

    def adjoint_on_grid(self, frame, dual, axes):
        self.calls += 1
        x, y = (
            np.exp(-((axis[:, None] - self.places[:, k]) ** 2) / (2 * self.width**2))
            for k, axis in enumerate(axes)
        )
        return self.scale * (1 + 0.1 * frame) * (y * dual) @ x.T


def test_a_users_adjoint_on_a_grid_is_checked_and_used():
    places = np.random.default_rng(0).uniform(-1, 2, (12, 2))
    quick, penalty = QuickSensors(places), {"kind": "bb", "alpha": 0.01, "beta": 0.01}
    data = np.array([quick.response(frame, np.array([[0.2 * frame, 0.5]]))[0] for frame in range(4)])
    energies = [
        dpfw.reconstruct(data, operator=each, penalty=penalty).energy for each in (quick, Sensors(places))
    ]
    assert quick.calls and energies[0] == pytest.approx(energies[1])
    dpfw.check(quick, data)
    quick.scale = 1.01
    with pytest.raises(dpfw.InputError, match="`adjoint_on_grid` in frame 0 differs"):
        dpfw.check(quick, data)
