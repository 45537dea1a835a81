"""One Frank-Wolfe iteration on a scene: search, insert, then relink, merge and slide."""

import threading
from dataclasses import dataclass, field

import numpy as np

from dpfw.core.curves import Curves
from dpfw.solver.control import Run
from dpfw.solver.local.fitting import Goals
from dpfw.solver.local.levels import Level
from dpfw.solver.local.linking import doubles, relink
from dpfw.solver.local.scene import Scene
from dpfw.solver.local.scheduling import Fitter
from dpfw.solver.local.search import Search


@dataclass
class Rounds:
    """Improves a scene at one level. Each move looks only where something changed since its last turn."""

    scene: Scene
    level: Level
    run: Run
    spare: threading.local
    last_turn: dict[str, int] = field(default_factory=dict)

    def advance(self, coarseness: float) -> None:
        """Do one round, with the level's goals multiplied by `coarseness`."""
        curve, tip, slide, steps = self.level.goals
        goals = Goals(curve * coarseness, tip * coarseness, slide * coarseness, steps)
        self._insert(goals)
        for done in range(self.level.passes):
            if not len(self.scene.curves):
                break
            if self.scene.rules.turn and done % 4 < 2:
                relink(self.scene, goals.tip, self.level.mesh.leap, self.run.check)
            if done % 8 == 1:
                self._merge(goals)
            if not self._slide(goals) and done > 0:
                break

    def _stirred(self, move: str) -> np.ndarray:
        stirred = self.scene.stirred_since(self.last_turn.get(move, 0))
        self.last_turn[move] = self.scene.clock = self.scene.clock + 1
        return stirred

    def _stirred_curves(self, move: str) -> np.ndarray:
        curves = self.scene.curves
        stirred = self._stirred(move).ravel()[self.scene.cells(curves.frame_of_point, curves.positions)]
        return np.logical_or.reduceat(stirred, curves.offsets[:-1])

    def _insert(self, goals: Goals) -> None:
        scene, mesh = self.scene, self.level.mesh
        stirred = self._stirred("search") | mesh.shifted  # new nodes may find what the old ones missed
        found = Search(scene, mesh, self.run, self.spare).candidates(stirred)
        fitter = Fitter(scene, goals, self.run.check, found, painted=False)
        scene.curves = Curves.concatenate([scene.curves, fitter.run(np.arange(len(found)), 1).curves])

    def _merge(self, goals: Goals) -> None:
        """Offer each double's mass to its host. Sliding alone would hand it over very slowly."""
        free, members = self._stirred_curves("merge").tolist(), []
        hosts, guests = doubles(self.scene, self.run.check)
        for host, guest in zip(hosts.tolist(), guests.tolist(), strict=True):
            if free[host] and free[guest]:
                free[host] = free[guest] = False
                members += [host, guest]
        self._refit(goals, np.array(members, np.int64), 2)

    def _slide(self, goals: Goals) -> bool:
        return self._refit(goals, np.flatnonzero(self._stirred_curves("slide")), 1)

    def _refit(self, goals: Goals, members: np.ndarray, size: int) -> bool:
        """Refit the scene's curves in groups of `size`, and return whether any changed."""
        curves = self.scene.curves
        outcome = Fitter(self.scene, goals, self.run.check, curves, painted=True).run(members, size)
        kept = np.ones(len(curves), bool)
        kept[outcome.replaced] = False
        self.scene.curves = Curves.concatenate([curves.select(kept), outcome.curves])
        return len(outcome.replaced) > 0
