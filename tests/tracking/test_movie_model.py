"""The parts of the model of a movie's sources, against closed forms, differences and a general optimiser."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.optimize import least_squares

from dpfw.spots import drawing, fitter
from dpfw.spots.profile import Profile
from dpfw.spots.table import FREE_VALUES, LIGHT, POSITION, Spots
from dpfw.tracking.movie import flow
from dpfw.tracking.movie.motion import Motion

GAUSSIAN = Profile.gaussian().core
SHAPES = {1: (1, 1, 40), 2: (1, 30, 32), 3: (15, 26, 28)}


def spot(values, dim):
    """A Gaussian of this norm, whose widths are the matrix exponential of its size and elongation."""
    x, light, size, y, oval, slant, z, depth = values
    root = np.diag(np.exp([size, size, depth]))
    root[:2, :2] = root[:2, :2] @ expm([[oval, slant], [slant, -oval]])
    offsets = (np.indices(SHAPES[dim])[::-1].T - [x, y, z]).T[:dim].reshape(dim, -1)
    bell = np.exp(-np.square(np.linalg.solve(root[:dim, :dim], offsets)).sum(axis=0) / 2)
    return light * bell.reshape(SHAPES[dim]) / np.sqrt(np.pi ** (dim / 2) * np.linalg.det(root[:dim, :dim]))


@pytest.mark.parametrize("dim", SHAPES)
def test_two_overlapping_spots_get_the_optimum_errors_and_evidence_of_laplace(dim):
    free, rng = FREE_VALUES[dim], np.random.default_rng(dim)
    truth = np.array([[12.3, 60, 0.5, 13.1, 0.2, -0.15, 7.2, 0.3], [16.2, 45, 0.35, 14.4, 0, 0.05, 6.8, 0.4]])
    truth[:, free:] = 0
    image = sum(spot(each, dim) for each in truth) + rng.normal(size=SHAPES[dim])
    pulls = np.tile([1, 1 / 400, 30, 1, 30, 30, 1, 30], (2, 1))

    def laplace(rows):
        def residuals(flat):
            values = np.pad(flat.reshape(len(rows), free), ((0, 0), (0, 8 - free)))
            priors = (values - truth[rows]) * np.sqrt(pulls[rows])
            return np.r_[(sum(spot(each, dim) for each in values) - image).ravel(), priors[:, :free].ravel()]

        found = least_squares(residuals, truth[rows, :free].ravel())
        hessian = found.jac.T @ found.jac
        evidence = -found.cost - (np.linalg.slogdet(hessian)[1] - np.log(pulls[rows, :free]).sum()) / 2
        return found.x, np.linalg.inv(hessian).diagonal(), evidence

    values, residual, frames = truth.copy(), image[None].astype(np.float32), np.zeros(2, np.int64)
    values[:, 0] += 0.4
    drawing.draw_all(residual, frames, values, dim, GAUSSIAN, -np.ones(2))
    spreads, outcomes, bounds = np.zeros((2, 8)), np.zeros((1, 2)), np.array([[-1e3], [1e3]]) * np.ones(8)
    fitter.compare(
        *(
            residual,
            np.ones_like(residual),
            0.0,
            0.0,
            dim,
            GAUSSIAN,
            bounds,
            12.0,
            frames,
            np.ones(2),
            np.ones(2, bool),
        ),
        *(
            values,
            truth,
            pulls,
            spreads,
            values.copy(),
            np.zeros(2),
            np.zeros((2, 4)),
            np.array([[1, -1, -1, -1]]),
            np.zeros(1),
            outcomes,
        ),
        *fitter.scratch(image.size),
    )
    best, variances, evidence = laplace([0, 1])
    assert np.abs((values[:, :free].ravel() - best) / np.sqrt(variances)).max() < 0.2
    assert_allclose(spreads[1, :free], variances[free:], rtol=0.12)
    assert outcomes[0, 0] == pytest.approx(evidence - laplace([0])[2], rel=0.03, abs=1)
    assert_allclose(residual[0], image - sum(spot(each, dim) for each in values), atol=0.02)


def test_a_track_in_one_mode_is_filtered_and_smoothed_as_a_gaussian_process():
    count, step, speed, kept = 7, 0.3, 2.0, 0.8
    motion = Motion.first(1, np.arange(float(count)), flow.Flow.still(), 0 * flow.LADDER, 1.0, 1.0)
    motion.modes[:] = [0.2, 1e-12, kept, *[step] * 3, *[speed] * 3]
    rng, rows = np.random.default_rng(0), np.arange(count)
    spots = Spots.candidates(rows, np.ones(count), rng.normal(0, 2, (count, 8)))
    spots.track[:], spots.errors[:] = 0, rng.uniform(0.2, 1, (count, 1))
    seen, errors = spots.seen[:, 0], np.diag(spots.errors[:, 0] + motion.jitter)
    moves = speed * kept ** np.abs(rows[1:, None] - rows[1:]) + step * np.eye(count - 1)
    difference = np.diff(np.eye(count), axis=0)
    covariance = np.linalg.inv(difference.T @ np.linalg.solve(moves, difference) + np.linalg.inv(errors))
    mean, variance = motion.smoothed(spots, rows)
    assert_allclose(mean[:, 0], covariance @ np.linalg.solve(errors, seen), rtol=1e-6)
    assert_allclose(variance[:, 0], covariance.diagonal(), rtol=1e-6)
    observed = moves + difference @ errors @ difference.T
    expected = (
        -(
            np.diff(seen) @ np.linalg.solve(observed, np.diff(seen))
            + np.linalg.slogdet(2 * np.pi * observed)[1]
        )
        / 2
    )
    for order in (rows, rows[::-1].copy()):
        densities = motion.followed(spots, order, np.zeros((count, 3)))[1]
        assert np.log(densities[order[1:]]).sum() == pytest.approx(expected)


def test_exact_positions_far_from_the_origin_have_the_densities_of_a_hidden_markov_chain():
    count, rng = 40, np.random.default_rng(0)
    shares, switches = np.array([0.4, 0.3, 0.2, 0.09, 0.01]), np.array([0.1, 0.3, 0.05, 0.5, 1])
    variances = np.array([0.01, 0.2, 1, 5, 100])
    motion = Motion.first(2, np.arange(float(count)), flow.Flow.still(), 0 * flow.LADDER, 1.0, 1.0)
    motion.modes[:] = np.column_stack([shares, switches, 0 * shares, *[variances] * 3, np.full((5, 3), 1e-9)])
    steps = rng.normal(size=(count, 2)) * np.sqrt(rng.choice(variances, (count, 1)))
    spots = Spots.candidates(np.arange(count), np.ones(count), np.zeros((count, 8)))
    spots.track[:], spots.errors[:], spots.seen[:, POSITION[:2]] = (
        0,
        1e-9 - motion.jitter,
        1e5 + steps.cumsum(axis=0),
    )
    transitions = np.diag(1 - switches) + np.outer(switches, shares * switches) / (shares @ switches)
    expected = []
    for square in np.square(steps[1:]).sum(axis=1):
        joint = shares * np.exp(-square / (2 * variances)) / (2 * np.pi * variances)
        expected.append(joint.sum())
        shares = joint @ transitions / joint.sum()
    assert_allclose(
        motion.followed(spots, np.arange(count), np.zeros((count, 3)))[1][1:], expected, rtol=1e-4
    )


@pytest.mark.parametrize("dim", SHAPES)
def test_a_spot_in_the_last_corner_is_drawn_on_its_own_frame_alone(dim):
    values = np.array([0, 60, 0.9, 0, 0.2, -0.15, 0, 0.1]) * (np.arange(8) < FREE_VALUES[dim])
    values[POSITION] = np.array(SHAPES[dim][::-1]) - 1
    movie = np.zeros((2, *SHAPES[dim]), np.float32)
    drawing.draw_all(movie, np.zeros(1, np.int64), values[None], dim, GAUSSIAN, np.ones(1))
    assert_allclose(movie[0], spot(values, dim), atol=1e-3 * movie.max())
    assert not movie[1].any()


@pytest.mark.parametrize("shear", [0, 14])
def test_the_flow_and_the_steps_show_before_anything_is_linked(shear):
    rng, frames, count = np.random.default_rng(0), 20, 150
    places, sizes, true_moves = [rng.uniform(0, 200, (count, 2))], np.where(np.arange(count) % 5, 0.25, 4), []
    for frame in range(frames - 1):
        true_moves.append(
            np.outer(shear * np.sin(places[-1][:, 1] / 64), [1, 0]) + (frame == 8) * np.array([-9, 6])
        )
        places.append((places[-1] + true_moves[-1] + sizes[:, None] * rng.normal(size=(count, 2))) % 200)
    values = np.zeros((frames * count, 8))
    values[:, POSITION[:2]], values[:, LIGHT] = np.concatenate(places), 1
    spots = Spots.candidates(np.repeat(np.arange(frames), count), np.ones(len(values)), values)
    spots.errors[:] = 1e-4
    found, shares = flow.survey(spots, np.array([200, 200, 1]), np.arange(float(frames)), 30.0)
    misses = found.at(spots.frame, spots.positions)[:-count, :2] - np.concatenate(true_moves)
    assert np.sqrt(np.mean(misses**2)) < 0.15
    assert shares[flow.LADDER > 1.5].sum() / shares.sum() == pytest.approx(0.2, abs=0.06)


@pytest.mark.parametrize("dim", SHAPES)
@pytest.mark.parametrize("x", [2.3, 24.6])
def test_a_radial_profile_is_drawn_linearly_between_its_rings(dim, x):
    values = np.array([x, 60, 0.3, 13.1, 0.2, -0.15, 7.2, 0.1]) * (np.arange(8) < FREE_VALUES[dim])
    rings = np.arange(len(Profile.gaussian().halo))
    profile = Profile(np.sin(rings) * (rings < 9), 1.0 * (rings < 5) / (1 + rings))
    residual, variance = np.zeros((2, 1, *SHAPES[dim]), np.float32)
    profile.apply(residual, variance, Spots.candidates(np.zeros(1), -np.ones(1), values[None]), dim)
    height = values[LIGHT] / np.sqrt(np.pi ** (dim / 2) * np.exp(0.3 * min(dim, 2) + 0.1 * (dim == 3)))
    radii = np.sqrt(-2 * np.log(spot(values, dim) / height + 1e-300)) / drawing.RING
    drawing.draw_all(residual, np.zeros(1, np.int64), values[None], dim, profile.core, np.ones(1))
    expected = spot(values, dim) + height * np.interp(radii, rings, profile.halo)
    assert_allclose(residual[0], expected, atol=2e-3 * height)
    assert_allclose(variance[0], height**2 * np.interp(radii, rings, profile.stray), atol=1e-3 * height**2)
