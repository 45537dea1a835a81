"""The fast path for operators through which every source sees every other."""

import os
import numpy as np

from dpfw.curves import Curves
from dpfw.problem import Problem
from dpfw.solver.control import Iterates, Run
from dpfw.solver.joint.bundle import Bundle, Landscape
from dpfw.solver.joint.polish import polish
from dpfw.solver.joint.search import Search
from dpfw.solver.joint.sliding import Slider, P
from dpfw.solver.joint.weights import reweight
from dpfw.solver.speed_limit import clip_steps

P.update(dn=.4, up=5, mem=30_000_000, f1=2, e1=.03, c1=24, n1=3, e2=.003, c2=60, pa=2, f0=1.5, c0=12, ps=4, ns=2, en=0.1, v=0, ex=0.3)
P.update(eval(os.environ.get("P", "{}")))
# fineness, candidates, polish steps, most newton, gain to leave, quiet
STAGES = lambda: [((P["f0"],1e9), P["c0"], P["ps"], P["ns"], 1e-3, 1), ((P["f1"],P["e1"]), P["c1"], 5, P["n1"], 1e-5, 1), ((4,P["e2"]), P["c2"], 12, 15, 2e-7, P["pa"])]


def iterate(problem: Problem, start: Curves, run: Run) -> Iterates:
    np.empty(P["mem"], np.uint8)
    bundle, slider, shift = Bundle.of(start), Slider(run.check), -1.0
    for index, (fineness, most, polishing, sliding, small, patience) in enumerate(STAGES()):
        landscape = Landscape(problem, 10.0 ** (2 + index))
        search = Search(landscape, run.rng)
        fit, idle = reweight(landscape, bundle, np.ones(len(bundle))), 0
        while idle < patience:
            dual, before = problem.dual(fit.prediction), fit.energy
            found, values = polish(landscape, dual, *search.paths(dual, search.spacing(*fineness), shift, most), polishing)
            shift = min(float(values.min()), 0.0) * 0.7 - 0.01
            found = found.select(np.flatnonzero(values < -1e-7))
            fit = reweight(landscape, fit.bundle.joined(found), np.repeat([1.0, 0.0], [len(fit.bundle), len(found)]))
            gain = before - fit.energy
            fit = slider.slide(landscape, fit, max(P["en"] * gain, 0.01 * small * before), sliding, values.min() > -P["ex"])
            idle = idle + 1 if before - fit.energy <= small * before else 0
            bundle = fit.bundle
            if P["v"]:
                print(index, len(values), len(found), len(bundle), f"{values.min():.2e} {gain:.2e} {before-fit.energy:.2e} {fit.energy:.9f} {slider.damping:.1e}", slider.count)
            yield _feasible(problem, bundle, fit.energy)
    return "converged"


def _feasible(problem: Problem, bundle: Bundle, energy: float) -> tuple[Curves, float]:
    positions = bundle.positions.swapaxes(0, 1)
    if problem.max_speed is None:
        return Curves.from_dense(positions, bundle.masses.T), energy
    curves = Curves.from_dense(clip_steps(positions, problem.reach), bundle.masses.T)
    return curves, problem.energy(curves)
