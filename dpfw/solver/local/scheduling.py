"""Run the fits of many curves on threads, with a result that does not depend on their number.

The image is cut into strips, and a group of curves that lies well inside one is fitted there,
confined to it. Groups on a cut wait for the next way of cutting, and the last way is not to cut.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dpfw.core.curves import Curves
from dpfw.core.lanes import SPOT_LANES
from dpfw.core.threads import parallel_map
from dpfw.solver.local.fitting import GROWTH, Goals, Packed, refit
from dpfw.solver.local.scene import Scene, triple
from dpfw.solver.local.stamps import COLUMNS, new_taps

_STRIP = 16  # least width of a strip, in half widths of the spot
_LEEWAY = 3  # strides that a curve must be free to move
_WORK_PER_CALL = 2**28  # pixels under the spots of one call's curves, times the steps allowed


@dataclass(frozen=True)
class Outcome:
    """What some fits did.

    Attributes:
        replaced: indices of the given curves whose group changed.
        curves: what took their place.
    """

    replaced: np.ndarray
    curves: Curves

    @classmethod
    def join(cls, scene: Scene, parts: list["Outcome"]) -> "Outcome":
        nothing = Curves.empty(scene.problem.frames, scene.problem.dim)
        return cls(
            np.concatenate([np.zeros(0, np.int64), *(part.replaced for part in parts)]),
            Curves.concatenate([nothing, *(part.curves for part in parts)]),
        )


@dataclass(frozen=True)
class Fitter:
    """Fits groups of `curves`.

    Attributes:
        painted: whether the curves are the scene's own, or else candidates.
        check: called between kernel calls; it may raise.
    """

    scene: Scene
    goals: Goals
    check: Callable[[], None]
    curves: Curves
    painted: bool

    def run(self, members: np.ndarray, size: int) -> Outcome:
        """Fit the curves with these indices in this order, each `size` of them as one group."""
        groups, parts = members.reshape(-1, size), []
        if len(groups):
            positions, heads = self.curves.positions, self.curves.offsets[:-1]
            lowest = np.minimum.reduceat(positions, heads)[groups].min(axis=1)
            highest = np.maximum.reduceat(positions, heads)[groups].max(axis=1)
            waiting = np.ones(len(groups), bool)
            for strips in _cuts(self.scene):
                tasks = []
                for box, core in strips:
                    inside = waiting & ((lowest >= core[0]) & (highest <= core[1])).all(axis=1)
                    waiting &= ~inside
                    tasks += [(box, groups[inside])] if inside.any() else []
                tasks.sort(key=lambda task: -len(task[1]))
                for outcomes in parallel_map(lambda task: self._strip(*task), tasks):
                    parts += outcomes
        return Outcome.join(self.scene, parts)

    def _strip(self, box: np.ndarray, groups: np.ndarray) -> list[Outcome]:
        """Fit one strip's groups, in calls short enough for the run to be stopped."""
        canvas = self.scene.canvas
        pixels = max(math.prod(2 * half or 1 for half in canvas.half) * canvas.table.shape[1], 256)
        work = np.cumsum(self.curves.lengths[groups].sum(axis=1)) * pixels * self.goals.steps
        calls = np.split(groups, np.flatnonzero(np.diff(work // _WORK_PER_CALL)) + 1)
        return [self._fit(box, call) for call in calls]

    def _fit(self, box: np.ndarray, groups: np.ndarray) -> Outcome:
        self.check()
        scene, old = self.scene, self.curves.select(groups.ravel())
        room = len(old.masses) + 2 * GROWTH * len(old)
        first, offsets = np.zeros(len(old), np.int64), np.zeros(len(old) + 1, np.int64)
        new = Packed(first, offsets, np.empty((room, old.dim)), np.empty(room))
        changed, sheets = np.zeros(len(groups), bool), np.zeros((3, old.frames + 1, COLUMNS))
        given = Packed(old.first, old.offsets, old.positions, old.masses)
        taps = new_taps(scene.canvas)
        refit(scene.canvas, scene.rules, self.goals, box, taps, sheets, given, self.painted, new, changed)

        used, lengths = offsets[-1], np.diff(offsets)
        offsets = np.concatenate([[0], offsets[1:][lengths > 0]])
        fitted = Curves(old.frames, first[lengths > 0], offsets, new.positions[:used], new.masses[:used])
        scene.stir(fitted.frame_of_point, fitted.positions)
        if self.painted:
            shrunk = np.repeat(np.repeat(changed, groups.shape[1]) & (lengths < old.lengths), old.lengths)
            scene.stir(old.frame_of_point[shrunk], old.positions[shrunk])
        return Outcome(groups[changed].ravel(), fitted)


def _cuts(scene: Scene) -> Iterator[list[tuple[np.ndarray, np.ndarray]]]:
    """Yield ways to cut the image: for each strip, where its curves may go (2, 3) and start (2, axis)."""
    dim = scene.problem.dim
    whole = np.array([triple(corner, 0) for corner in scene.spot._box])
    anywhere = np.full((2, dim), np.inf) * [[-1], [1]]
    for shift in (0.0, 0.5):
        for axis in reversed(range(dim)):
            half, size = scene.canvas.half[axis], scene.size[axis]
            count = 2 * round(size / (2 * _STRIP * max(half, 8)))
            if count == 0:
                continue
            edges = np.round((np.arange(1, count + 2 * shift) - shift) * size / count)
            # Rows are written in whole vectors, so along x a spot touches pixels beyond its own.
            overhang = -2 * half % SPOT_LANES if axis == 0 else 0
            strips = []
            for low, high in zip([-np.inf, *edges], [*edges, np.inf], strict=True):
                box, core = whole.copy(), anywhere.copy()
                limits = np.array([low + half, high - half - overhang - 1])
                box[:, axis] = np.clip(limits, *whole[:, axis])
                core[:, axis] = limits + np.array([_LEEWAY, -_LEEWAY]) * scene.rules.stride[axis]
                strips.append((box, core))
            yield strips
    yield [(whole, anywhere)]
