"""How a Fourier solve grows with ten times the frames, the samples or the sources, one at a time."""

import numpy as np

from dpfw.config.parsing import config_from_mapping
from dpfw.pipeline import job
from dpfw.simulation import simulate

USUAL = {"frames": 51, "samples": 60, "sources": 3}
PENALTIES = {
    "bb": {"kind": "bb", "alpha": 0.1, "beta": 0.1},
    "wfr": {"kind": "wfr", "alpha": 0.1, "beta": 0.1, "delta": 0.1},
}
SEEDS, ROUNDS = 3, 3


def seconds(penalty: dict, seed: int, frames: int, samples: int, sources: int) -> float:
    """Return the time to convergence, for sources that each bend once, at 10 % noise."""
    waypoints = np.random.default_rng(seed).uniform(0.15, 0.85, (sources, 1, 2))
    waypoints = waypoints + np.random.default_rng(seed + SEEDS).normal(0, 0.1, (sources, 3, 2))
    scene = {
        "seed": seed,
        "frames": frames,
        "curves": [{"waypoints": path.tolist()} for path in np.clip(waypoints, 0.1, 0.9)],
        "frequencies": {"pattern": "random", "count": samples, "highest": 7},
        "noise": {"level": 0.1},
    }
    config = config_from_mapping({"simulate": scene, "operator": {"window": 0.1}, "penalty": penalty})
    return float(job.run(simulate(config), config).history.seconds[-1])


def main() -> None:
    print("| penalty | usual, seconds | " + " | ".join(f"10 × the {name}" for name in USUAL) + " |")
    print("|---" * (2 + len(USUAL)) + "|")
    for kind, penalty in PENALTIES.items():
        sizes = [USUAL] + [USUAL | {name: 10 * size} for name, size in USUAL.items()]
        # The sizes take turns and the best round counts, so that a slow spell of the machine favours none.
        rounds = [
            [[seconds(penalty, seed, **size) for size in sizes] for seed in range(SEEDS)]
            for _ in range(ROUNDS)
        ]
        usual, *larger = np.median(np.min(rounds, axis=0), axis=0)
        print(
            f"| `{kind}` | {usual:.2f} | " + " | ".join(f"{time / usual:.1f}" for time in larger) + " |",
            flush=True,
        )


if __name__ == "__main__":
    main()
