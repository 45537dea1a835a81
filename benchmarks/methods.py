"""`auto` beside the paper's methods: seconds to within 0.1 % of the best energy, on the "three" problems.

Each figure is a median over seeds, without compiling. `>` marks a method that the cap stopped, or
that ended short of the target; it counts as the cap.
"""

import argparse
from pathlib import Path

import numpy as np
from targets import cost_to_reach

from dpfw.config.parsing import with_values
from dpfw.config.schema import Config
from dpfw.core.dataset import Dataset
from dpfw.io.config_file import load_config
from dpfw.pipeline import job
from dpfw.simulation import simulate

CONFIGS = Path(__file__).parents[1] / "configs"
NEARNESS = 1e-3


def seconds_to(target: float, data: Dataset, config: Config) -> float:
    """Return when the energy first reached the target, or infinity."""
    cost = cost_to_reach(data, config, target)
    return np.inf if cost.capped else cost.seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="runs for each figure")
    parser.add_argument("--cap", type=float, default=20, help="seconds for a run")
    options = parser.parse_args()
    print("| problem | `auto` | `random` | `uniform` | ratio | `auto`, to the end |\n" + "|---" * 6 + "|")
    ratios = []
    for path in sorted(CONFIGS.glob("three-*.yaml"), key=lambda path: path.stem):
        config = load_config(path)
        data = simulate(config)
        best = job.run(data, config)
        seconds = {}
        for method in ("auto", "random", "uniform"):
            keys = {"solver.method": method, "solver.time_limit": options.cap}
            job.run(data, with_values(config, keys | {"solver.max_iterations": 1}))  # imports and compiles
            runs = range(1 if method == "uniform" else options.seeds)  # `uniform` draws nothing
            configs = [with_values(config, keys | {"solver.seed": seed}) for seed in runs]
            seconds[method] = np.median([seconds_to(best.energy * (1 + NEARNESS), data, c) for c in configs])
        baseline = min(seconds["random"], seconds["uniform"])
        ratios.append(min(baseline, options.cap) / seconds["auto"])
        cells = [f"{value:.3g}" if value < np.inf else f">{options.cap:g}" for value in seconds.values()]
        cells += [f"{'>' * bool(baseline == np.inf)}{ratios[-1]:.0f}", f"{best.history.seconds[-1]:.2f}"]
        print(f"| `{path.stem}` | {' | '.join(cells)} |", flush=True)
    print(f"\nGeometric mean of the ratios: {np.prod(ratios) ** (1 / len(ratios)):.0f}")


if __name__ == "__main__":
    main()
