"""Paths that begin and end anywhere, against brute force."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from dpfw.estimation.runs import stretches
from dpfw.model.penalties import BenamouBrenier
from dpfw.solver.oracles import grid


@pytest.mark.parametrize("seed", range(10))
def test_stretches_are_the_best_of_all_choices(seed):
    rng, price = np.random.default_rng(seed), 1.5
    gains, links = rng.normal(0.3, 2, 7), rng.exponential(1, 7)

    def total(labels):  # 0 is out, 1 begins a run, and 2 goes on with one
        if any(now == 2 and before == 0 for before, now in zip((0, *labels), labels, strict=False)):
            return -np.inf
        return sum(
            [0, gain - price, gain - link][k] for k, gain, link in zip(labels, gains, links, strict=True)
        )

    found = sum(gains[run].sum() - links[run][1:].sum() - price for run in stretches(gains, price, links))
    assert found == pytest.approx(max(map(total, product(range(3), repeat=7))))


def test_a_negative_kappa_forgets_the_past_and_begins_afresh():
    costs = np.random.default_rng(0).normal(2, 4, (5, 13)).astype(np.float32)
    steps = grid.Steps.build(BenamouBrenier(0, 0.6), np.ones(4), np.ones(1), (13,))
    found = grid.traverse(costs, replace(steps, kappa=np.full(4, -5.0)))[0]
    expected, jumps = [costs[0]], 0.3 * np.subtract.outer(np.arange(13), np.arange(13)) ** 2
    for cost in costs[1:]:
        gained = np.maximum(-expected[-1], 0)
        expected.append(cost + (jumps - 5 * gained / (5 + gained)).min(axis=1))
    np.testing.assert_allclose(found, expected, atol=1e-5)
