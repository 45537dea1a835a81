"""The movie solver alone: its growth with frames, pixels and sources, and two threads beside one."""

import time
from dataclasses import replace

from tracking import Scene

from dpfw.config.parsing import config_from_mapping
from dpfw.core.threads import limit_threads
from dpfw.model.problem import Problem
from dpfw.pipeline.assembly import assemble
from dpfw.solver.control import Settings
from dpfw.solver.loop import State, solve

USUAL = Scene(snr=4, spots=50, side=256, frames=60)
SCENES = {
    "usual": USUAL,
    "10 × the frames": replace(USUAL, frames=600),
    "10 × the pixels": replace(USUAL, side=810),
    "10 × the sources": replace(USUAL, spots=500),
    "10 × the pixels and sources": replace(USUAL, side=810, spots=500),
}


def posed(scene: Scene) -> Problem:
    """Return the scene's problem, with the same spot width and step, and so the same penalty, for all."""
    config = config_from_mapping({"operator": {"sigma": scene.sigma}, "movie": {"step": scene.step}})
    return assemble(scene.movie(0), config).problem


def timed(problem: Problem, threads: int) -> tuple[float, State]:
    with limit_threads(threads):
        began = time.perf_counter()
        state = solve(problem, Settings())
        return time.perf_counter() - began, state


def main() -> None:
    timed(posed(USUAL), 1)  # compiles
    print(
        f"| {USUAL.frames} × {USUAL.side}² pixels, {USUAL.spots} spots | rounds | seconds | growth ", end=""
    )
    print("| speed on two threads |\n|---|---|---|---|---|")
    usual = None
    for name, scene in SCENES.items():
        problem = posed(scene)
        (one, state), (two, other) = timed(problem, 1), timed(problem, 2)
        if state.energy != other.energy:
            raise SystemExit(f"{name}: two threads gave another energy than one")
        usual = usual or one
        print(
            f"| {name} | {len(state.history.energy) - 1} | {one:.2f} | {one / usual:.1f} | {one / two:.2f} |"
        )


if __name__ == "__main__":
    main()
