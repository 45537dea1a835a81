"""One grid traversal beside one numpy copy of its float32 costs, on the first η of the "three" problems."""

import timeit
from pathlib import Path

import numpy as np

from dpfw.io.config_file import load_config
from dpfw.model.problem import Problem
from dpfw.pipeline.assembly import assemble
from dpfw.simulation import simulate
from dpfw.solver.oracles import grid

CONFIGS = Path(__file__).parents[1] / "configs"


def timings(problem: Problem, side: int) -> tuple[float, float]:
    """Return the least seconds for a traversal and for a copy. Each allocates its output."""
    axes = [np.linspace(0, 1, side)] * 2
    costs = problem.operator._adjoint_on_grids(problem.dual(np.zeros_like(problem.data)), axes)
    costs -= costs.min(axis=(1, 2), keepdims=True)  # so that no wfr pivot is negative, as in a real search
    steps = grid.Steps.build(problem.penalty, problem.intervals, np.full(2, 1 / (side - 1)), costs.shape[1:])
    traversal, copy = (
        min(timeit.repeat(work, number=1, repeat=25))
        for work in (lambda: grid.traverse(costs, steps), costs.copy)
    )
    return traversal, copy


def main() -> None:
    print("| penalty | nodes | ns per node | times a copy |\n" + "|---" * 4 + "|")
    for kind in ("bb", "wfr"):
        config = load_config(CONFIGS / f"three-{kind}.yaml")
        problem = assemble(simulate(config), config).problem
        for side in (256, 1024):
            traversal, copy = timings(problem, side)
            each = 1e9 * traversal / (side**2 * problem.frames)
            print(
                f"| `{kind}` | {side}² × {problem.frames} | {each:.1f} | {traversal / copy:.1f} |", flush=True
            )


if __name__ == "__main__":
    main()
