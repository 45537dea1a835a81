"""Run the fits of many curves on threads, with a result that does not depend on their number.

The image is cut into strips, and a group of curves that lies well inside one is fitted there,
confined to it. Groups on a cut wait for the next way of cutting, and the last way is not to cut.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from dpfw.curves import Curves
from dpfw.solver.local.fitting import GROWTH, Goals, Packed, refit
from dpfw.solver.local.lanes import LANES
from dpfw.solver.local.scene import Scene, triple
from dpfw.solver.local.stamps import COLUMNS, new_taps
from dpfw.threads import parallel_map

_STRIP = 16  # least width of a strip, in half widths of the spot
_LEEWAY = 3  # strides that a curve must be free to move
_WORK_PER_CALL = 2**28  # pixels under the spots of one call's curves, times the steps allowed


@dataclass(frozen=True)
class Outcome:
    """What some fits did.

    Attributes:
        replaced: indices of the given curves whose group changed.
        curves: what took their place.
        gain: the fall in energy.
    """

    replaced: np.ndarray
    curves: Curves
    gain: float

    @classmethod
    def join(cls, scene: Scene, parts: list["Outcome"]) -> "Outcome":
        parts = [
            cls(np.zeros(0, np.int64), Curves.empty(scene.problem.frames, scene.problem.dim), 0.0),
            *parts,
        ]
        return cls(
            np.concatenate([part.replaced for part in parts]),
            Curves.concatenate([part.curves for part in parts]),
            sum(part.gain for part in parts),
        )


@dataclass(frozen=True)
class Fitter:
    """Fits groups of `curves`. Group g is the next sizes[g] entries of `members`, in the order of fitting.

    Attributes:
        painted: whether the curves are the scene's own, or else candidates.
        check: called between kernel calls; it may raise.
    """

    scene: Scene
    goals: Goals
    check: Callable[[], None]
    curves: Curves
    painted: bool

    def run(self, members: np.ndarray, sizes: np.ndarray) -> Outcome:
        parts: list[Outcome] = []
        if len(members):
            heads = np.cumsum(sizes) - sizes
            lowest, highest = (
                extreme.reduceat(
                    extreme.reduceat(self.curves.positions, self.curves.offsets[:-1])[members], heads
                )
                for extreme in (np.minimum, np.maximum)
            )
            waiting = np.ones(len(sizes), bool)
            for strips in _cuts(self.scene):
                tasks = []
                for box, core in strips:
                    inside = waiting & ((lowest >= core[0]) & (highest <= core[1])).all(axis=1)
                    if inside.any():
                        waiting &= ~inside
                        tasks.append((box, members[np.repeat(inside, sizes)], sizes[inside]))
                tasks.sort(key=lambda task: -len(task[1]))
                parts += [
                    part for done in parallel_map(lambda task: self._strip(*task), tasks) for part in done
                ]
        return Outcome.join(self.scene, parts)

    def _strip(self, box: np.ndarray, members: np.ndarray, sizes: np.ndarray) -> list[Outcome]:
        """Fit one strip's groups, in calls short enough for the run to be stopped."""
        canvas = self.scene.canvas
        pixels = np.prod(2 * np.maximum(canvas.half, 0.5)) * canvas.table.shape[1]
        bounds = np.concatenate([[0], np.cumsum(sizes)])
        work = np.cumsum(self.curves.lengths[members])[bounds[1:] - 1] * max(pixels, 256) * self.goals.steps
        ends = [0, *np.flatnonzero(np.diff(work // _WORK_PER_CALL)) + 1, len(sizes)]
        outcomes = []
        for begin, end in zip(ends, ends[1:], strict=False):
            self.check()
            groups = bounds[begin : end + 1]
            outcomes.append(self._fit(box, members[groups[0] : groups[-1]], groups - groups[0]))
        return outcomes

    def _fit(self, box: np.ndarray, members: np.ndarray, groups: np.ndarray) -> Outcome:
        scene, old = self.scene, self.curves.select(members)
        room = len(old.masses) + 2 * GROWTH * len(old)
        new = Packed(
            np.zeros(len(old), np.int64),
            np.zeros(len(old) + 1, np.int64),
            np.empty((room, old.dim)),
            np.empty(room),
        )
        gains, sheets = np.zeros(len(groups) - 1), np.zeros((3, old.frames + 1, COLUMNS))
        given = Packed(old.first, old.offsets, old.positions, old.masses)
        taps = new_taps(scene.canvas)
        refit(
            scene.canvas, scene.rules, self.goals, box, taps, sheets, given, self.painted, groups, new, gains
        )

        used, lengths = new.offsets[-1], np.diff(new.offsets)
        offsets = np.concatenate([[0], new.offsets[1:][lengths > 0]])
        fitted = Curves(old.frames, new.first[lengths > 0], offsets, new.positions[:used], new.masses[:used])
        changed = np.repeat(gains > 0, np.diff(groups))
        scene.stir(fitted.frame_of_point, fitted.positions)
        if self.painted:
            gone = np.repeat(changed & (lengths < old.lengths), old.lengths)
            scene.stir(old.frame_of_point[gone], old.positions[gone])
        return Outcome(members[changed], fitted, float(gains.sum()))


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
            overhang = -2 * half % LANES if axis == 0 else 0
            strips = []
            for low, high in zip([-np.inf, *edges], [*edges, np.inf], strict=True):
                box, core = whole.copy(), anywhere.copy()
                limits = np.array([low + half, high - half - overhang - 1])
                box[:, axis] = np.clip(limits, *whole[:, axis])
                core[:, axis] = limits + np.array([_LEEWAY, -_LEEWAY]) * scene.rules.stride[axis]
                strips.append((box, core))
            yield strips
    yield [(whole, anywhere)]
