"""Frames less their background and spots, with the variance of every pixel: the likelihood."""

from collections.abc import Callable

import numpy as np

from dpfw.core import tuning
from dpfw.core.threads import parallel_map
from dpfw.spots import drawing, fitter
from dpfw.spots.batches import Value, map_batches, thinned
from dpfw.spots.filters import matched_filter
from dpfw.spots.own_frames import divide_out_priors
from dpfw.spots.peaks import peaks
from dpfw.spots.profile import Profile
from dpfw.spots.skew import total_skew_gain
from dpfw.spots.table import DEPTH, FREE_VALUES, LIGHT, OVAL, POSITION, SIZE, SLANT, Spots, elongation, widths

FIT_ONLY = -1e300
"""The bar for a spot that is only to be fitted, and keeps its gain."""

BLIND = 1e20  # the variance of a pixel that is left out
_NARROWEST = 0.4  # pixels: what a point gives once pixels have sampled it
_RUN = 2000  # the most jobs that a thread takes at a time


class Frames:
    """The frames on which spots are fitted.

    Attributes:
        residual, variance: (frame, z, y, x), in levels. The variance leaves out the spots' own photon noise.
        slope: the variance that a level of a spot's own light adds.
        profile, skew: what all spots share beyond a Gaussian, and how lopsided they may be.
        usual: (8,) the values of a spot of the usual shape at the origin.
        bounds: (2, 8) the range of the values.
    """

    def __init__(self, shape: tuple[int, ...], usual_widths: np.ndarray, signed: bool) -> None:
        self.signed, self.extent, self.slope, self.skew = signed, np.array(shape[:0:-1]), 0.0, 0.0
        self.dim = 3 if self.extent[2] > 1 else 2 if self.extent[1] > 1 else 1
        self.residual, self.variance = (np.empty(shape, np.float32) for _ in range(2))
        self.profile = Profile.gaussian()
        self.set_widths(usual_widths)

    def set_widths(self, usual_widths: np.ndarray) -> None:
        """Set the usual shape, and the bounds that follow from it, given (3,) widths."""
        self.widths, self.usual, sizes = usual_widths, np.zeros(8), [SIZE, DEPTH]
        self.usual[sizes] = np.log(usual_widths[[0, 2]])
        self.bounds, room = np.zeros((2, 8)), np.log(tuning.SIZE_RANGE) * np.array([[-1], [1]])
        self.bounds[:, POSITION] = -0.5 - usual_widths, self.extent - 0.5 + usual_widths
        self.bounds[:, sizes] = np.maximum(self.usual[sizes] + room, np.log(_NARROWEST))
        self.bounds[:, [OVAL, SLANT]], self.bounds[1, LIGHT] = room * 2 / np.pi, 1e30

    def batches(self, function: Callable[[slice], Value]) -> list[Value]:
        """Call `function` on runs of the frames, on the thread pool."""
        return map_batches(function, len(self.residual), self.residual[0].size)

    def log_likelihood(self, spots: Spots) -> float:
        """Return that of all pixels with these drawn spots in raster order, less that with none."""

        def of_run(run: slice) -> float:
            rows = slice(*np.searchsorted(spots.frame, [run.start, run.stop]))
            model = np.zeros_like(self.residual[run])
            drawing.draw_all(
                model,
                spots.frame[rows] - run.start,
                spots.values[rows],
                self.dim,
                self.profile.core,
                spots.sign[rows],
            )
            return drawing.frame_ratio(
                self.residual[run].ravel(), model.ravel(), self.variance[run].ravel(), self.slope
            )

        return sum(self.batches(of_run)) + total_skew_gain(spots.skew, self.skew, self.dim)

    def learn_skew(self, spots: Spots) -> None:
        """Set the likeliest `skew` for these spots."""
        few = spots.skew[thinned(np.flatnonzero(~spots.crowded), 3000)]
        ladder = np.append(0, 2.0 ** np.arange(-10, -2, 0.5))
        self.skew = float(ladder[np.argmax([total_skew_gain(few, each, self.dim) for each in ladder])])

    def draw(self, spots: Spots, times: float) -> None:
        drawing.draw_all(
            self.residual, spots.frame, spots.values, self.dim, self.profile.core, times * spots.sign
        )

    def within(self, spots: Spots) -> Spots:
        """Return spots in raster order, less the candidates that lie too far outside the image."""
        np.clip(spots.values, *self.bounds, out=spots.values)
        outside = (spots.values[:, ::3] != spots.prior_means[:, ::3])[:, : self.dim].any(
            axis=1
        ) & ~spots.drawn
        return spots[spots.raster_order(~outside)]

    def keep(self, spots: Spots, kept: np.ndarray | bool = True) -> Spots:
        """Return the drawn spots in a mask in raster order, giving the others' light back to the residual."""
        self.draw(spots[spots.drawn & np.logical_not(kept)], 1)
        return spots[spots.raster_order(spots.drawn & kept)]

    def scores(self, frames: slice | np.ndarray, spot_widths: np.ndarray) -> np.ndarray:
        """Return the z-score of a further spot at every pixel of these frames."""
        return matched_filter(self.residual[frames] / np.sqrt(self.variance[frames]), spot_widths)

    def peaks(self, threshold: float, shape: np.ndarray) -> Spots:
        """Return candidates with the values `shape` at the residual's peaks above a z-score."""

        def of_run(run: slice) -> Spots:
            scores, parts = self.scores(run, widths(shape).round(1)), []
            for sign in (1, -1) if self.signed else (1,):
                frame, *pixel = found = peaks(scores if sign > 0 else -scores, threshold)
                values = np.tile(shape, (len(frame), 1))
                values[:, POSITION] = np.column_stack(pixel[::-1])
                noise = self.variance[run][found]
                values[:, LIGHT] = np.abs(scores[found]) * np.sqrt(noise)
                parts.append(
                    Spots.candidates(frame + run.start, np.full(len(frame), sign), values)[noise < BLIND]
                )
            return Spots.joined(parts)

        return Spots.joined(self.batches(of_run))

    def compare(self, spots: Spots, jobs: np.ndarray, bars: np.ndarray) -> np.ndarray:
        """Do jobs that are sorted by frame, on spots in raster order, as `fitter.compare` says.

        Return the first accounts' leads in log-evidence. Their spots get `seen` and `errors`.
        """
        outcomes = np.zeros((len(jobs), 2))
        if not len(jobs):
            return outcomes[:, 0]
        few = spots.sampled_values
        longest = np.exp(np.quantile(few[:, SIZE] + elongation(few)[0], 0.98))
        sides = np.minimum([12 * longest + 4] * 2 + [10 * self.widths[2] + 2], self.extent)
        frames = spots.frame[jobs[:, 0]]
        cuts = np.unique([0, *np.searchsorted(frames, frames[:: min(len(jobs) // 8 + 100, _RUN)]), len(jobs)])
        fit = spots.values, spots.prior_means, spots.prior_precisions, spots.variances

        def of_run(run: slice) -> None:
            fitter.compare(
                self.residual, self.variance, self.slope, self.skew, self.dim, self.profile.core, self.bounds,
                3.5 * longest + 1, spots.frame, spots.sign, spots.drawn, *fit, spots.fitted, spots.overlap,
                spots.skew, jobs[run], bars[run], outcomes[run], *fitter.scratch(int(np.prod(sides)) + 256),
            )  # fmt: skip
            rows = jobs[run, :2][jobs[run, :2] >= 0]
            divide_out_priors(rows, FREE_VALUES[self.dim], spots.fitted, *fit[1:], spots.seen, spots.errors)

        parallel_map(of_run, map(slice, cuts[:-1], cuts[1:]))
        spots.crowded[jobs[:, 0]] = outcomes[:, 1] > 0
        return outcomes[:, 0]

    def weigh(self, spots: Spots, bars: np.ndarray | float, which: np.ndarray | None = None) -> None:
        """Fit spots in raster order, and set their gains. Those whose evidence misses its bar end undrawn.

        Candidates go first, and bright spots before faint ones.
        """
        rows = np.arange(len(spots)) if which is None else np.flatnonzero(which)
        rows = rows[np.lexsort((-spots.values[rows, LIGHT], spots.drawn[rows], spots.frame[rows]))]
        jobs = np.full((len(rows), 4), -1)
        jobs[:, 0] = rows
        bars = np.broadcast_to(bars, len(spots))[rows]
        odds, rows = self.compare(spots, jobs, bars)[bars > FIT_ONLY], rows[bars > FIT_ONLY]
        spots.gain[rows] = odds + spots.prior_cost(rows)
