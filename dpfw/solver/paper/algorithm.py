"""Inexact sliding Frank-Wolfe: Algorithm 3 of Duval and Tovey."""

import numpy as np

from dpfw.core.curves import Curves
from dpfw.model.problem import Problem
from dpfw.solver.control import Iterates, Run
from dpfw.solver.oracles.graph import Mesh
from dpfw.solver.oracles.mesh import eta_on, shortest_paths
from dpfw.solver.paper.atoms import split_at_dark_frames, tidied
from dpfw.solver.paper.line_search import frank_wolfe_step
from dpfw.solver.paper.meshes import choose_meshes
from dpfw.solver.paper.sliding import slide, slide_linearised


def iterate(problem: Problem, curves: Curves, run: Run) -> Iterates:
    """Yield the curves and their energy after each iteration. Comments give the paper's line numbers."""
    meshes = choose_meshes(problem, run)
    energy = problem.energy(curves)
    while not meshes.exhausted:
        dual = problem.dual(problem.predict(curves))  # 3
        mesh = meshes.draw(dual)  # 4
        paths = _best_paths(problem, dual, mesh, meshes.multistart, run)  # 5, 6
        atoms = [slide_linearised(problem, dual, path, run) for path in paths + meshes.hints]  # 7
        moved = curves
        for _, atom in sorted(atoms, key=lambda scored: scored[0]):  # 8, 9
            run.check()
            moved = frank_wolfe_step(problem, moved, atom)  # 10, 11
        moved = tidied(problem, slide(problem, moved, run), energy, problem.energy(moved), run)  # 13
        before, after = energy, problem.energy(moved)
        if after < before:
            curves, energy = moved, after
        meshes.advance(1 - energy / before if before > 0 else 0.0)
        yield curves, energy
    return "converged"


def _best_paths(problem: Problem, dual: np.ndarray, mesh: Mesh, count: int, run: Run) -> list[Curves]:
    """Return the `count` paths of least linearised energy, of either sign if sources are signed."""
    eta = eta_on(problem, dual, mesh, run.check)
    parts = []
    for sign in problem.signs:
        positions, roots = shortest_paths(problem, mesh, sign * eta, count, run.check)
        parts.append(Curves.from_dense(positions, sign * roots**2))
    # A path that goes dark and lights up again is two sources, which may be anywhere.
    paths = split_at_dark_frames(Curves.concatenate(parts))
    if not len(paths):
        return []
    under = problem.operator._adjoint(dual, np.ascontiguousarray(paths.held_positions().swapaxes(0, 1)), 0)[0]
    energies = (under.T * paths.dense_masses()).sum(axis=1) + problem.prices(paths)
    return [paths.select(np.array([index])) for index in np.argsort(energies, kind="stable")[:count]]
