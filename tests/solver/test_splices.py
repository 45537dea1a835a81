import numpy as np
from numpy.testing import assert_allclose

from dpfw.model.fidelities import Quadratic
from dpfw.model.operators.fourier import Fourier
from dpfw.model.penalties import BenamouBrenier
from dpfw.model.problem import Problem
from dpfw.solver.joint.bundle import Bundle, Landscape
from dpfw.solver.joint.splices import best_splices

TIME = np.linspace(0, 1, 9)


def landscape():
    frequencies = np.random.default_rng(0).uniform(-4, 4, (9, 12, 2))
    return Landscape(
        Problem(
            TIME, np.zeros((9, 12), complex), Fourier(frequencies), Quadratic(1.0), BenamouBrenier(0.1, 0.1)
        )
    )


def pair(centre, height):
    """Two curves that approach each other at `centre`, and turn back in the middle frame."""
    rise = np.column_stack([0.2 * (TIME - 0.5), height * np.abs(TIME - 0.5) + 0.001])
    return [centre + rise, centre + rise * [1, -1]]


def test_the_splices_that_save_most_come_first():
    gentle, sharp = pair(np.array([0.25, 0.5]), 0.1), pair(np.array([0.75, 0.5]), 0.1)
    # One of the second pair comes slowly and leaves fast, and the other the reverse.
    sharp[0][5:, 1] += 0.6 * (TIME[5:] - 0.5)
    sharp[1][:4, 1] -= 0.6 * (0.5 - TIME[:4])
    bundle = Bundle(np.stack([*gentle, *sharp], axis=1), np.ones((9, 4)), np.ones(4))
    scene = landscape()
    paths, signs = best_splices(scene, np.zeros((9, 12), complex), bundle, 10)
    assert len(signs) == 4
    assert_allclose(paths[:, 0], np.vstack([sharp[0][:5], sharp[1][5:]]))
    prices = scene.prices(Bundle(paths, np.ones((9, 4)), signs))
    assert (np.diff(prices) > -1e-12).all()


def test_curves_of_opposite_signs_are_not_spliced():
    bundle = Bundle(np.stack(pair(np.array([0.5, 0.5]), 0.1), axis=1), np.ones((9, 2)), np.array([1.0, -1.0]))
    assert not len(best_splices(landscape(), np.zeros((9, 12), complex), bundle, 10)[1])
