"""An optimum often shares one source among several curves. These sums show the source."""

from dataclasses import replace

import numpy as np

from dpfw.core.curves import Curves
from dpfw.core.neighbours import close_pairs, lit_points_by_frame


def bundled(curves: Curves, reach: float) -> Curves:
    """Add to each point's mass that of the lighter points of its sign which it would cover in a picture.

    Their share fades to nothing at the distance `reach`, so that widths change smoothly.
    """
    masses = curves.masses.copy()
    for points in lit_points_by_frame(curves):
        points = points[np.argsort(np.abs(curves.masses[points]), kind="stable")]
        own = curves.masses[points]
        heavy, light, distance = close_pairs(curves.positions[points], curves.positions[points], reach)
        covered = (light < heavy) & (np.sign(own[light]) == np.sign(own[heavy]))
        masses[points] += np.bincount(heavy, covered * own[light] * (1 - (distance / reach) ** 2), len(own))
    return replace(curves, masses=masses)


def mass_at_sources(truth: Curves, found: Curves, reach: float) -> Curves:
    """Return the true curves, each with the found mass of its sign that lies within `reach` of it.

    A point within reach of several sources is shared in proportion to their mass over the distance squared.
    """
    masses = np.zeros_like(truth.masses)
    for true, own in zip(lit_points_by_frame(truth), lit_points_by_frame(found), strict=True):
        source, point, distance = close_pairs(truth.positions[true], found.positions[own], reach)
        wanted, offered = truth.masses[true[source]], found.masses[own[point]]
        # Softened, or the mass would jump from one source to the other where they cross.
        claims = np.maximum(wanted * np.sign(offered), 0) / (distance**2 + (reach / 4) ** 2)
        totals = np.bincount(point, claims, len(own))[point]
        masses[true] = np.bincount(source, offered * claims / np.where(totals > 0, totals, 1), len(true))
    return replace(truth, masses=masses)
