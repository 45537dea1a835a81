"""The linear-time traversals against enumerating every path, and against trying every edge."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dpfw.model.penalties import BenamouBrenier, WassersteinFisherRao
from dpfw.solver.certificate.mesh_traversal import carry
from dpfw.solver.oracles import grid


def nodes_of(shape, spacing):
    """Return (node, axis) coordinates x, y, z of a flattened ([z,] [y,] x) grid."""
    return np.indices(shape).reshape(len(shape), -1).T[:, ::-1] * spacing


def closeness(penalty, jumps):
    """Return the traversal's stand-in for cos²."""
    u = jumps / (2 * penalty.delta)
    return np.exp(-(u**2 + u**4 / 6).sum(axis=-1))


def path_values(penalty, costs, points, intervals, paths):
    """Return (path, time) each path's least energy when its mass in that frame is 1."""
    e, jumps = costs[np.arange(len(costs)), paths], np.diff(points[paths], axis=1)
    if penalty.balanced:
        total = e.sum(axis=1) + (penalty.beta * (jumps**2).sum(axis=2) / (2 * intervals)).sum(axis=1)
        return np.repeat(total[:, None], len(costs), axis=1)
    kappa, j = penalty.kappa(intervals), np.arange(len(costs))
    forms = np.zeros((len(paths), len(j), len(j)))
    forms[:, j, j] = e + np.convolve(kappa, [1, 1])
    forms[:, j[1:], j[:-1]] = forms[:, j[:-1], j[1:]] = -kappa * np.sqrt(closeness(penalty, jumps))
    return 1 / np.linalg.inv(forms)[:, j, j]


@pytest.mark.parametrize(
    "penalty", [BenamouBrenier(1, 0.7), WassersteinFisherRao(1, 2.0, 0.4)], ids=["bb", "wfr"]
)
@pytest.mark.parametrize("shape", [(9,), (3, 4), (2, 2, 3)], ids=str)
@pytest.mark.parametrize("limited", [False, True])
def test_scores_and_traces_are_those_of_the_best_enumerated_paths(penalty, shape, limited):
    rng = np.random.default_rng(len(shape))
    intervals, spacing = rng.uniform(0.5, 1.5, 3), rng.uniform(0.2, 0.3, len(shape))
    costs = rng.uniform(0.02, 1.5, (4, *shape)).astype(np.float32)
    points, reach = nodes_of(shape, spacing), np.full(3, 0.33 if limited else 99)
    paths = np.array(list(product(range(len(points)), repeat=4)))
    paths = paths[(np.linalg.norm(np.diff(points[paths], axis=1), axis=2) <= reach).all(axis=1)]
    flat = costs.reshape(4, -1).astype(float)
    values, best = path_values(penalty, flat, points, intervals, paths), np.full(flat.shape, np.inf)
    np.minimum.at(best, (np.arange(4), paths), values)

    steps = grid.Steps.build(penalty, intervals, spacing, shape, reach if limited else None)
    (forward, flooded), (backward, _) = (grid.traverse(costs, steps, back) for back in (False, True))
    assert not flooded
    assert_allclose((forward + backward - costs).reshape(4, -1), best, rtol=1e-5)
    for frame, node in product(range(4), range(len(points))):
        traced = grid.trace(forward, backward, steps, np.array([[frame, node]]), 1)
        assert traced[0, frame] == node
        assert path_values(penalty, flat, points, intervals, traced)[0, frame] == pytest.approx(
            best[frame, node], rel=1e-5
        )


@pytest.mark.parametrize("seed", range(40))
def test_skipping_shifts_by_their_slopes_misses_no_edge(seed):
    """On grids of several vectors, with costs from smooth to rough and moves from short to long."""
    rng = np.random.default_rng(seed)
    shape = [(150,), (9, 70), (45, 12), (5, 4, 35)][seed % 4]
    spacing, beta = rng.uniform(0.5, 1, len(shape)) / max(shape), 10 ** rng.uniform(-1, 2)
    penalty = BenamouBrenier(1, beta) if seed % 8 < 4 else WassersteinFisherRao(1, 10 * beta, 0.2)
    points = nodes_of(shape, spacing)
    waves = np.sin(points @ rng.normal(0, 9, (len(shape), 3)) + rng.uniform(0, 6, 3)).T
    flat = (1.05 + waves + rng.choice([0, 0.01, 1]) * rng.random(waves.shape)).astype(np.float32)
    jumps, expected = points[:, None] - points, [flat[0].astype(float)]
    for cost in flat[1:]:
        if penalty.balanced:
            moved = expected[-1] + beta * (jumps**2).sum(axis=2) / 2
        else:
            kappa = penalty.kappa(1.0)
            moved = kappa - kappa**2 * closeness(penalty, jumps) / (kappa + expected[-1])
        expected.append(cost + moved.min(axis=1))
    found, _ = grid.traverse(flat.reshape(3, *shape), grid.Steps.build(penalty, np.ones(2), spacing, shape))
    assert_allclose(found.reshape(3, -1), expected, rtol=2e-5)


def test_a_negative_unbalanced_curve_floods_the_traverse():
    steps = grid.Steps.build(WassersteinFisherRao(1, 1, 0.5), np.ones(9), np.ones(1), (5,))
    costs = np.ones((10, 5), np.float32)
    assert not grid.traverse(costs, steps)[1]
    costs[:, 2] = -0.2
    assert grid.traverse(costs, steps)[1]


@pytest.mark.parametrize(
    "penalty", [BenamouBrenier(1, 3.0), WassersteinFisherRao(1, 9.0, 0.3)], ids=["bb", "wfr"]
)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_certificates_step_on_uneven_meshes_is_the_least_over_all_edges(penalty, dim):
    rng = np.random.default_rng(dim)
    source, target = ([np.sort(rng.random(rng.integers(3, 8))) for _ in range(dim)] for _ in range(2))
    s = rng.uniform(0, 1, [len(axis) for axis in source[::-1]])

    def widest_cell(axis, index):
        return np.diff(axis)[max(index - 1, 0) : index + 1].max()

    def charged_square(start, end):
        total = 0.0
        for old, new, i, k in zip(source, target, start[::-1], end[::-1], strict=True):
            finest = min(np.diff(old).min(), np.diff(new).min())
            total += (new[k] - old[i]) ** 2 - (
                widest_cell(old, i) ** 2 + widest_cell(new, k) ** 2 - finest**2
            ) / 4
        return total

    found = carry(penalty, 0.5, s, source, target)
    for end in np.ndindex(found.shape):
        squares = np.reshape([charged_square(start, end) for start in np.ndindex(s.shape)], s.shape)
        if penalty.balanced:
            expected = s + penalty.beta * squares
        else:
            kappa = penalty.kappa(0.5)
            expected = kappa - kappa**2 * np.exp(-squares / (2 * penalty.delta) ** 2) / (kappa + s)
        assert found[end] == pytest.approx(expected.min())
