"""The fast path for operators through which every source sees every other."""

import os
import numpy as np

from dpfw.curves import Curves
from dpfw.problem import Problem
from dpfw.solver.control import Iterates, Run
from dpfw.solver.joint.bundle import Bundle, Landscape
from dpfw.solver.joint.polish import polish
from dpfw.solver.joint.search import Search
from dpfw.solver.joint.sliding import Slider
from dpfw.solver.joint.weights import reweight
from dpfw.solver.speed_limit import clip_steps

P = dict(f0=1.0, c0=12, ps=4, ns=3, en=0.1, v=0)
P.update(eval(os.environ.get("P", "{}")))
# fineness, candidates, polish steps, most newton, gain to leave, quiet
STAGES = [(P["f0"], P["c0"], P["ps"], P["ns"], 1e-3, 1), (2, 20, 6, 5, 1e-5, 1), (4, 40, 12, 15, 2e-7, 3)]


def iterate(problem: Problem, start: Curves, run: Run) -> Iterates:
    bundle, slider, shift = Bundle.of(start), Slider(run.check), -1.0
    for index, (fineness, most, polishing, sliding, small, patience) in enumerate(STAGES):
        landscape = Landscape(problem, 10.0 ** (2 + index))
        search = Search(landscape, run.rng)
        prediction = landscape.predict(bundle)
        energy, idle = landscape.energy(bundle, prediction), 0
        while idle < patience:
            dual = problem.dual(prediction)
            found, values = polish(landscape, dual, *search.paths(dual, fineness, shift, most), polishing)
            shift = min(float(values.min()), 0.0) * 0.7 - 0.01
            found = found.select(np.flatnonzero(values < -1e-7))
            weights = np.repeat([1.0, 0.0], [len(bundle), len(found)])
            bundle, prediction = reweight(landscape, bundle.joined(found), weights)
            gain = energy - landscape.energy(bundle, prediction)
            bundle, prediction = slider.slide(
                landscape, bundle, prediction, max(P["en"] * gain, 0.01 * small * energy), sliding
            )
            before, energy = energy, landscape.energy(bundle, prediction)
            idle = idle + 1 if before - energy <= small * energy else 0
            if P["v"]:
                print(index, len(values), len(found), len(bundle), f"{values.min():.2e} {gain:.2e} {before-energy:.2e} {energy:.9f} {slider.damping:.1e}", slider.count)
            yield _feasible(problem, bundle, energy)
    return "converged"


def _feasible(problem: Problem, bundle: Bundle, energy: float) -> tuple[Curves, float]:
    positions = bundle.positions.swapaxes(0, 1)
    if problem.max_speed is None:
        return Curves.from_dense(positions, bundle.masses.T), energy
    curves = Curves.from_dense(clip_steps(positions, problem.reach), bundle.masses.T)
    return curves, problem.energy(curves)
