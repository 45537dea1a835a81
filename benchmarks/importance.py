"""Whether the importance-sampled mesh helps `random`: iterations and CPU seconds to near the best energy.

The best energy is `auto`'s. A figure is the median over seeds, and `>` marks one that the cap decided.
"""

import argparse
from pathlib import Path

from targets import Cost, cost_to_reach

from dpfw.config.parsing import with_values
from dpfw.core.threads import limit_threads
from dpfw.io.config_file import load_config
from dpfw.pipeline import job
from dpfw.simulation import simulate

CONFIGS = Path(__file__).parents[1] / "configs"
# Each config with the N to try, and how near the best energy a run must come.
PROBLEMS = {
    "three-bb": ((10, 25), 1e-3),
    "three-bb-noise60": ((10, 25), 3e-3),
    "three-wfr": ((10, 25), 3e-3),
    "movie": ((25,), 3e-3),
}


def median(costs: list[Cost]) -> str:
    ordered = sorted(costs, key=lambda cost: (cost.capped, cost.cpu_seconds))
    mark = ">" if ordered[len(costs) // 2].capped else ""
    iterations = sorted((cost.capped, cost.iterations) for cost in costs)[len(costs) // 2][1]
    return f"{mark}{iterations} | {mark}{ordered[len(costs) // 2].cpu_seconds:.1f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="runs for each figure")
    parser.add_argument("--cap", type=float, default=15, help="CPU seconds for a run")
    options = parser.parse_args()
    print("| problem | within | N | plain: iterations | CPU s | importance: iterations | CPU s |")
    print("|---" * 7 + "|")
    for name, (resolutions, nearness) in PROBLEMS.items():
        config = load_config(CONFIGS / f"{name}.yaml")
        data = simulate(config)
        best = job.run(data, config)
        # The stored config has a movie's estimates, so that no run makes them again.
        config = with_values(best.config, {"solver.method": "random", "solver.max_iterations": 10**6})
        job.run(data, with_values(config, {"solver.max_iterations": 1}))  # compiles
        for resolution in resolutions:
            cells = []
            for importance in (False, True):
                keys = {"solver.resolution": resolution, "solver.importance": importance}
                runs = [with_values(config, keys | {"solver.seed": seed}) for seed in range(options.seeds)]
                target = best.energy * (1 + nearness)
                cells.append(median([cost_to_reach(data, run, target, options.cap) for run in runs]))
            print(f"| `{name}` | {100 * nearness:g} % | {resolution} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with limit_threads(1):
        main()
