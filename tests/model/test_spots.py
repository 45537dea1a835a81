"""The Gaussian and Airy spots, against closed forms, differences and dense sampling."""

import itertools

import numpy as np
import pytest
from scipy.special import erf, j1

from dpfw.core.curves import Curves
from dpfw.core.errors import InputError
from dpfw.model.operators.airy import WAVENUMBER, AirySpot
from dpfw.model.operators.gaussian import GaussianSpot

GEOMETRIES = [((23,), 0.3), ((9, 14), 1.4), ((6, 5), (0.5, 4.0)), ((4, 5, 6), (1.0, 1.2, 1.9))]


@pytest.fixture(params=itertools.product([GaussianSpot, AirySpot], GEOMETRIES), ids=str)
def spot(request):
    kind, geometry = request.param
    return kind(*geometry)


def anywhere(spot, *shape):
    """Return random positions, the first two of them in opposite corners."""
    positions = np.random.default_rng(0).uniform(*spot._box, (*shape, len(spot.shape)))
    positions.reshape(-1, len(spot.shape))[:2] = spot._box
    return positions


@pytest.mark.parametrize(("shape", "sigma"), GEOMETRIES)
def test_the_gaussian_is_its_integral_over_each_pixel(shape, sigma):
    spot = GaussianSpot(shape, sigma)
    for position in anywhere(spot, 6):
        expected = np.ones(())
        for x, width, size in zip(position, spot.sigma, shape[::-1], strict=True):
            profile = np.diff(erf((np.arange(size + 1) - 0.5 - x) / (width * np.sqrt(2)))) / 2
            expected = np.multiply.outer(profile, expected)
        np.testing.assert_allclose(spot.response(0, position[None])[0], expected.ravel(), atol=2e-9)


def test_the_airy_spot_is_the_bessel_pattern_over_each_pixel():
    sigma, centre, fine = 1.2, np.array([13.3, 12.6]), 15
    offsets = (np.arange(27 * fine) + 0.5) / fine - 0.5
    v = WAVENUMBER / sigma * np.hypot(offsets - centre[0], offsets[:, None] - centre[1])
    density = (2 * j1(v) / v) ** 2 * (WAVENUMBER / sigma) ** 2 / (4 * np.pi)
    expected = density.reshape(27, fine, 27, fine).mean(axis=(1, 3))
    image = AirySpot((27, 27), sigma).response(0, centre[None])[0]
    np.testing.assert_allclose(image, expected.ravel(), atol=1e-3 * expected.max())
    assert image.sum() == pytest.approx(0.95, abs=0.01)


def test_forward_and_adjoint_agree_with_the_response(spot):
    rng, positions = np.random.default_rng(1), anywhere(spot, 2, 5)
    masses, dual = rng.uniform(0.5, 2, (2, 5)), rng.normal(size=(2, *spot.shape))
    movie = spot._forward(Curves.from_dense(positions.swapaxes(0, 1), masses.T))
    np.testing.assert_allclose(movie[1].ravel(), masses[1] @ spot.response(1, positions[1]), atol=1e-13)
    assert np.sum(movie * dual) == pytest.approx(np.sum(masses * spot._adjoint(dual, positions, 0)[0]))


def test_derivatives_match_differences(spot):
    positions, step = anywhere(spot, 1, 8)[:, 2:], 1e-6
    dual = np.random.default_rng(2).normal(size=(1, *spot.shape))
    _, slope, hessian = spot._adjoint(dual, positions, 2)
    np.testing.assert_allclose(spot.gradient(0, positions[0]) @ dual.ravel(), slope[0], atol=1e-12)
    for axis, shift in enumerate(step * np.eye(len(spot.shape))):
        above, below = spot._adjoint(dual, positions + shift, 1), spot._adjoint(dual, positions - shift, 1)
        np.testing.assert_allclose(slope[..., axis], (above[0] - below[0]) / (2 * step), atol=1e-7)
        np.testing.assert_allclose(hessian[..., axis], (above[1] - below[1]) / (2 * step), atol=1e-5)


def test_the_adjoint_on_a_grid_is_that_at_its_nodes(spot):
    counts = (61, 4, 3)  # more along x than one band of the filter holds
    axes = [np.linspace(*ends, count) for ends, count in zip(spot.bounds, counts, strict=False)]
    nodes = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1).reshape(1, -1, len(axes))
    dual = np.random.default_rng(3).normal(size=(1, *spot.shape))
    expected = spot._adjoint(dual, nodes, 0)[0].ravel()
    np.testing.assert_allclose(spot.adjoint_on_grid(0, dual[0], axes).ravel(), expected, atol=1e-12)


@pytest.mark.parametrize("cells", [2**20, 1], ids=["fine cells", "whole pixels"])
def test_curvature_bounds_dense_samples(spot, cells, monkeypatch):
    monkeypatch.setattr("dpfw.model.operators.spot._CURVATURE_NODES", cells)
    noise, corner = np.random.default_rng(4).normal(size=spot.shape), np.zeros(spot.shape)
    corner.flat[-1] = 1
    count = (4001, 201, 41)[len(spot.shape) - 1]
    axes = [np.linspace(*ends, count) for ends in spot.bounds]
    for dual in (noise, corner, np.ones(spot.shape)):
        eta, bounds = spot.adjoint_on_grid(0, dual, axes), spot.curvature(0, dual)
        for axis, nodes in enumerate(axes):
            # A second difference is an average of the second derivative, so it obeys the bound too.
            sampled = np.abs(np.diff(eta, 2, axis=-1 - axis)).max() / (nodes[1] - nodes[0]) ** 2
            assert sampled <= bounds[axis]
            assert cells == 1 or dual is not noise or bounds[axis] < 5 * sampled


@pytest.mark.parametrize(
    ("shape", "sigma"), [((5, 5), 0), ((5, 5), np.nan), ((5, 5), (1, 1, 1)), ((5, 0), 1), ((2,) * 4, 1)]
)
def test_a_bad_shape_or_width_is_refused(shape, sigma):
    with pytest.raises(InputError):
        GaussianSpot(shape, sigma)
