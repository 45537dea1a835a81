"""The last fit of a movie's tracks, which gives each point its mass, shape and errors."""

from dataclasses import replace

import numpy as np

from dpfw.core.curves import Curves
from dpfw.core.tracks import OWN, Tracks, error_details
from dpfw.estimation.background import time_band
from dpfw.spots.filters import blur
from dpfw.spots.points import PIXEL_VARIANCE
from dpfw.tracking.movie import diagnostics, proposals
from dpfw.tracking.movie.canvas import CERTAIN, Canvas
from dpfw.tracking.movie.population import Population
from dpfw.tracking.movie.spots import (
    DEPTH,
    LIGHT,
    OVAL,
    SIZE,
    SLANT,
    UNSEEN,
    Spots,
    X,
    elongation,
    mass_per_light,
)

# Positions fitted under the true motion have steps that are too short, and with no motion model
# too long. With twice the variance the two errors cancel to first order.
_LOOSENING = 2.0
_SAMPLED_PIXELS = 600_000
_PLACED = 0.7  # widths: with a larger error, a frame's likelihood has other peaks than the source's


def measured_tracks(canvas: Canvas, spots: Spots, population: Population) -> Tracks:
    """Fill the tracks' gaps, fit once more, and leave out the ends that lie outside the image."""
    footage, dim = canvas.scene.footage, canvas.dim
    if len(spots):
        population.link(spots)
        spots = Spots.joined([spots, proposals.continuations(spots, population.motion.flow, len(footage), 0)])
        replace(population, motion=population.motion.loosened(_LOOSENING)).anchor(spots)
        np.clip(spots.values, *canvas.bounds, out=spots.values)
        spots = spots[spots.raster_order()]
        bridged = ~spots.drawn
        spots.values[bridged, LIGHT] = 0
        spots.pulls[bridged, LIGHT] = (spots.anchors[bridged, LIGHT] + 1e-12) ** -2 / 4
        spots.pulls[bridged, ::3] *= 10
        canvas.weigh(spots, CERTAIN)
        spots.errors[bridged, ::3] = UNSEEN
    else:
        bridged = np.zeros(0, bool)
    order = spots.track_order()
    errors = np.zeros((len(order), footage.dim + 1))
    errors[:, :dim] = np.sqrt(_position_variances(spots, order, population))
    kept = _within_image(spots, order, population.in_view(spots)[order])
    order, errors = order[kept], errors[kept]
    spots, bridged = spots[order], bridged[order]
    figures = diagnostics.measures(canvas, spots, population)

    # Sizes are taken as fitted, with the track's help: one frame's would make the mass twice as noisy.
    scale = mass_per_light(spots.values, dim)
    spreads = 1 / (spots.pulls + 1 / spots.errors)
    widening = (min(dim, 2) ** 2 * spreads[:, SIZE] + (dim == 3) * spreads[:, DEPTH]) / 4
    light = np.where(spots.errors[:, LIGHT] < UNSEEN / 10, spots.seen[:, LIGHT], 0)
    errors[:, -1] = scale * np.sqrt(spots.errors[:, LIGHT] + light**2 * widening)
    # A spot of free size takes in an even background as it would 1 + dim / 2 times its area of it.
    errors[:, -1] = np.hypot(errors[:, -1], _under_spots(canvas, spots) * (1 + dim / 2) * scale**2)
    # A dark frame keeps a trace of mass, since a mass of 0 would mean that it has no position.
    masses = spots.sign * scale * np.maximum(light, 1e-3 * spots.anchors[:, LIGHT])
    curves = Curves.from_points(
        len(footage), spots.track, spots.frame, spots.positions[:, : footage.dim], masses
    )
    details = error_details(errors) | {"measured": ~bridged} | _shapes(spots.values, spreads)
    details |= _own_fits(canvas, spots, population, bridged)
    return replace(Tracks.of(curves), details=details, figures=figures | {"halo": canvas.profile.mass(dim)})


def _own_fits(
    canvas: Canvas, spots: Spots, population: Population, bridged: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the columns of each frame's own fit. They are NaN where that frame cannot place the spot.

    Dividing the posterior by the track's prior leaves the frame's likelihood, whose errors are its own.
    """
    variances = 1 / np.maximum(1 / spots.spreads - spots.pulls, 1 / UNSEEN)
    values = spots.values + spots.pulls * (spots.values - spots.anchors) * variances
    # By the expected error: choosing by the outcome would keep only the small misses.
    placed = ~bridged & (variances[:, X] < _PLACED**2 * np.exp(2 * spots.values[:, SIZE]))
    variances *= population.motion.error_factor
    columns = _shapes(np.clip(values, *canvas.bounds), variances)
    for axis, name in enumerate("xyz"[: canvas.scene.footage.dim]):
        spread = variances[:, 3 * axis] * (axis < canvas.dim)
        columns |= {name: values[:, 3 * axis], f"{name}_error": np.sqrt(spread)}
    return {OWN + name: np.where(placed, column, np.nan) for name, column in columns.items()}


def _shapes(values: np.ndarray, variances: np.ndarray) -> dict[str, np.ndarray]:
    """Return the columns of the widths before pixels sampled them, the angle, and the widths' errors."""
    stretch, angle = elongation(values)
    along = variances[:, OVAL] * np.cos(2 * angle) ** 2 + variances[:, SLANT] * np.sin(2 * angle) ** 2
    columns = {"angle": angle}
    for name, side in (("width_major", 1), ("width_minor", -1)):
        square = np.exp(2 * (values[:, SIZE] + side * stretch))
        columns[name] = np.sqrt(np.maximum(square - PIXEL_VARIANCE, 0.01))
        columns[f"{name}_error"] = (
            square / columns[name] * np.sqrt(variances[:, SIZE] + along * (stretch > 0))
        )
    return columns


def _position_variances(spots: Spots, order: np.ndarray, population: Population) -> np.ndarray:
    """Return (order, axis). The share of the errors that went into fitting the flow does not average out."""
    motion = population.motion
    about_path = motion.observed(spots)[1][order, : motion.dim]
    alone = about_path - motion.jitter
    # The source lies between its path and where it was seen, as far along as its jitter is of the scatter.
    variances = alone / about_path * (motion.jitter + alone / about_path * motion.smoothed(spots, order)[1])
    leverage = min(motion.flow.terms / (motion.dim * len(order) + 1), 1.0)
    return variances + leverage * np.clip(alone - variances, 0, 10 * variances)


def _under_spots(canvas: Canvas, spots: Spots) -> np.ndarray:
    """Return (spot,) the standard deviation of the background under each, in levels.

    It is that of its own fit, and of the lumps that the fit leaves in one frame after another.
    """
    scene, frames = canvas.scene, canvas.scene.footage.sample(_SAMPLED_PIXELS)
    if len(frames) < 2 or not len(spots):
        return np.zeros(len(spots))
    lumps = blur(canvas.residual[frames] / np.sqrt(canvas.variance[frames]), 2 * scene.widths)
    share = max(float(np.mean(lumps[1:] * lumps[:-1])), 0.0) * scene.noise.clutter**2
    if scene.memory is not None:
        in_time = time_band(scene.footage.live, scene.footage.live, scene.memory).noise_gain()
        share += float(np.median(scene.background.grid.noise_gain()) * np.median(in_time)) ** 2
    return np.sqrt(share) * scene.noise.deviation(canvas.background.at(spots.frame, spots.positions))


def _within_image(spots: Spots, order: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return a mask, in `order`, of each track from its first point inside the image to its last."""
    track, frame = np.cumsum(spots.heads(order)) - 1, spots.frame[order]
    first, last = np.full(len(order), 1 << 40), np.full(len(order), -1)
    np.minimum.at(first, track[inside], frame[inside])
    np.maximum.at(last, track[inside], frame[inside])
    return (first[track] <= frame) & (frame <= last[track])
