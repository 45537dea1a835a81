"""The runs of frames in which a source is worth its price."""

import numpy as np

from dpfw.core.jit import bare_kernel


def best_runs(gains: np.ndarray, price: float, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the starts and stops of the disjoint runs of frames that gain most, if each must pay `price`.

    A run is worth its (frame,) gains, less the (frame,) costs of the links into all but its first frame.
    """
    starts, stops, totals = (
        np.empty(len(gains), np.int64),
        np.empty(len(gains), np.int64),
        np.zeros(len(gains) + 1),
    )
    first = fill_runs(gains, links.astype(np.float64, copy=False), float(price), starts, stops, totals)
    return starts[first:], stops[first:]


def in_best_runs(gains: np.ndarray, price: float, links: np.ndarray) -> np.ndarray:
    """Return `best_runs` as a (frame,) mask."""
    starts, stops = (np.bincount(each, minlength=len(gains) + 1) for each in best_runs(gains, price, links))
    return np.cumsum(starts - stops)[:-1] > 0


def stretches(gains: np.ndarray, price: float, links: np.ndarray | None = None) -> list[slice]:
    """Return `best_runs` as slices."""
    starts, stops = best_runs(gains, price, np.zeros(len(gains)) if links is None else links)
    return list(map(slice, starts.tolist(), stops.tolist()))


@bare_kernel
def fill_runs(
    gains: np.ndarray,
    links: np.ndarray,
    price: float,
    starts: np.ndarray,
    stops: np.ndarray,
    totals: np.ndarray,
) -> int:
    """Put the runs at the end of `starts` and `stops`, and return the index of the first."""
    inside, start = -1e300, 0
    for frame in range(len(gains)):
        inside -= links[frame]
        if totals[frame] - price > inside:
            inside, start = totals[frame] - price, frame
        inside += gains[frame]
        starts[frame], totals[frame + 1] = start, max(totals[frame], inside)
    slot = stop = len(gains)
    while stop:
        if totals[stop] > totals[stop - 1]:
            slot -= 1
            starts[slot], stops[slot], stop = starts[stop - 1], stop, starts[stop - 1]
        else:
            stop -= 1
    return slot
