"""The fast path for movies, in which a source meets only its neighbours."""

import os, threading, time
import numpy as np

from dpfw.curves import Curves
from dpfw.problem import Problem
from dpfw.solver.control import Iterates, Run
from dpfw.solver.local.fitting import Goals
from dpfw.solver.local.linking import doubles, relink
from dpfw.solver.local.scene import Scene
from dpfw.solver.local.scheduling import Fitter
from dpfw.solver.local.search import Mesh, Search

P = dict(
    curve=0.03,
    tip=0.02,
    slide=0.002,
    steps=8,
    depth=0.15,
    leap=1.4,
    margin=0.0,
    cutoff=1e-2,
    ref=1,
    sh=False,
    passes=2,
    merge=1,
    stop=0.003,
    v=0,
    rounds=30,
)
P.update(eval(os.environ.get("PB", "{}")))


def iterate(problem: Problem, start: Curves, run: Run) -> Iterates:
    scene = Scene(problem, start, np.float32 if problem.data.dtype == np.float32 else np.float64)
    goals = Goals(P["curve"], P["tip"], P["slide"], P["steps"])
    mesh = Mesh(P["ref"], P["sh"], P["depth"], P["leap"], P["margin"], P["cutoff"])
    spare, searched, slid = threading.local(), 0, 0
    t = [time.process_time()]

    def log(*a):
        if P["v"]:
            print(f"{time.process_time() - t[0]:.3f}", *a, "|", len(scene.curves), len(scene.curves.masses))
        t[0] = time.process_time()

    def fit(name, curves, members, sizes):
        painted = curves is scene.curves
        done = Fitter(scene, goals, run.check, curves, painted).run(members, sizes)
        kept = np.ones(len(scene.curves), bool)
        if painted:
            kept[done.replaced] = False
        scene.curves = Curves.concatenate([scene.curves.select(kept), done.curves])
        log(name, len(members), curves.lengths[members].sum(), len(done.replaced), f"{done.gain:.4f}")

    energy = np.inf
    for _ in range(P["rounds"]):
        stirred = scene.stirred_since(searched)
        searched = scene.clock = scene.clock + 1
        found = Search(scene, mesh, run.rng, spare).candidates(stirred, run.check)
        log("search")
        fit("insert", found, np.arange(len(found)), np.ones(len(found), np.int64))
        for k in range(P["passes"]):
            if not len(scene.curves):
                break
            if scene.rules.turn:
                relink(scene, goals.tip)
                log("relink")
            if P["merge"] and k == P["passes"] - 1:
                host, guest = doubles(scene)
                used, members = set(), []
                for a, b in zip(host.tolist(), guest.tolist()):
                    if a not in used and b not in used:
                        used |= {a, b}
                        members += [a, b]
                fit("merge", scene.curves, np.array(members, np.int64), np.full(len(members) // 2, 2))
            stirred = scene.stirred_since(slid)
            slid = scene.clock = scene.clock + 1
            c = scene.curves
            members = np.flatnonzero(
                np.logical_or.reduceat(
                    stirred.ravel()[scene.cells(c.frame_of_point, c.positions)], c.offsets[:-1]
                )
            )
            fit("slide", c, members, np.ones(len(members), np.int64))
        curves = scene.result()
        before, energy = energy, scene.misfit() * scene.energy_unit + float(problem.prices(curves).sum())
        log("ENERGY", energy / scene.energy_unit)
        yield curves, energy
        if before - energy <= P["stop"] * scene.energy_unit * (
            len(curves.masses) + np.abs(scene.curves.masses).sum() / 8
        ):
            break
    return "converged"
