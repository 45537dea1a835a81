"""The certified gap of `auto`'s result on each of the paper's problems, and the time to prove it."""

import time
from pathlib import Path

import dpfw
from dpfw.io.config_file import load_config
from dpfw.pipeline import job
from dpfw.simulation import simulate

CONFIGS = Path(__file__).parents[1] / "configs"


def main() -> None:
    print("| problem | certified gap | seconds |\n|---|---|---|")
    paths = sorted(
        [*CONFIGS.glob("crossing-*.yaml"), *CONFIGS.glob("three-*.yaml")], key=lambda path: path.stem
    )
    for path in paths:
        config = load_config(path)
        result = job.run(simulate(config), config)
        if path == paths[0]:
            dpfw.evaluate(result)  # compiles
        began = time.perf_counter()
        gap = dpfw.evaluate(result)["relative_gap"]
        print(f"| `{path.stem}` | {gap:.1e} | {time.perf_counter() - began:.1f} |", flush=True)


if __name__ == "__main__":
    main()
