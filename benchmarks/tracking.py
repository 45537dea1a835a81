"""Tracking scores of dpfw with no settings, beside trackpy tuned on the truth of each scene's first movie."""

import argparse
import math
from dataclasses import dataclass

import numpy as np
import trackpy_baseline

import dpfw
from dpfw.config.parsing import config_from_mapping
from dpfw.core.dataset import Dataset
from dpfw.evaluation.isbi import isbi_measures
from dpfw.simulation import simulate

BACKGROUND = 10  # photons per pixel


@dataclass(frozen=True)
class Scene:
    """`snr` is (peak − background) / √peak, as in the ISBI 2012 challenge. Lengths are in pixels."""

    snr: float
    spots: int = 20
    sigma: float = 1.5
    step: float = 1.0
    speed: float = 0.0
    haze: float = 0.0
    mass_spread: float = 0.0
    lifetime: int = 40
    side: int = 128
    frames: int = 60

    def movie(self, seed: int) -> Dataset:
        height = (self.snr + math.sqrt(self.snr**2 + 4 * BACKGROUND)) ** 2 / 4 - BACKGROUND
        walks = {"count": self.spots, "step": self.step, "speed": self.speed, "edges": "leave"}
        walks |= {"mass": 2 * math.pi * self.sigma**2 * height, "mass_spread": self.mass_spread}
        walks |= {"lifetime": self.lifetime, "shortest": max(self.lifetime // 5, 1)}
        camera = {"size": [self.side] * 2, "sigma": self.sigma, "background": BACKGROUND, "haze": self.haze}
        keys = {"seed": seed, "frames": self.frames, "movie": camera, "walks": walks}
        return simulate(config_from_mapping({"simulate": keys | {"noise": {"kind": "poisson"}}}))


SCENES = {
    "dim": Scene(snr=1),
    "faint": Scene(snr=2),
    "bright": Scene(snr=7),
    "dense": Scene(snr=4, spots=130),
    "directed": Scene(snr=2, step=0.3, speed=2),
    "hazy": Scene(snr=4, haze=40),
    "mixed brightness": Scene(snr=3, spots=50, mass_spread=0.6),
    "narrow": Scene(snr=3, sigma=0.8),
    "wide": Scene(snr=2, spots=10, sigma=4),
    "fast": Scene(snr=7, spots=10, step=5),
    "very fast": Scene(snr=7, spots=8, step=12, side=256, frames=30),
    "flashes": Scene(snr=4, spots=10, lifetime=2),
    "sparse and bright": Scene(snr=15, spots=4),
}


def compare(scene: Scene, seeds: int) -> list[float]:
    """Return the mean score β of trackpy and of dpfw, and then the mean position error of each."""
    movies = [scene.movie(seed) for seed in range(seeds)]
    step = math.hypot(scene.step, scene.speed / 2)
    settings = trackpy_baseline.tuned(movies[0].measurements, movies[0].truth, scene.sigma, step)
    rows = []
    for data in movies:
        found = (
            trackpy_baseline.track(data.measurements, settings),
            dpfw.reconstruct(data.measurements).tracks,
        )
        measures = [isbi_measures(data.truth, tracks) for tracks in found]
        rows.append([each[name] for name in ("beta", "rmse") for each in measures])
    return list(np.array(rows, float).mean(axis=0))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3, help="movies of each scene")
    parser.add_argument("--scene", action="append", choices=SCENES, help="by default all")
    options = parser.parse_args()
    print("| scene | SNR | spots | σ | step | β, trackpy | β, dpfw | RMSE, trackpy | RMSE, dpfw |")
    print("|---" * 9 + "|")
    for name in options.scene or SCENES:
        scene = SCENES[name]
        step = f"{scene.step:g}" + f" + {scene.speed:g} ahead" * bool(scene.speed)
        figures = " | ".join(f"{value:.2f}" for value in compare(scene, options.seeds))
        print(
            f"| {name} | {scene.snr:g} | {scene.spots} | {scene.sigma:g} | {step} | {figures} |", flush=True
        )


if __name__ == "__main__":
    main()
