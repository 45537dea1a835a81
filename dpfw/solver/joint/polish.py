"""Slide single curves, each on its own, down the linearised energy."""

from collections.abc import Callable

import numpy as np

from dpfw.core.jit import kernel
from dpfw.solver.joint import linear
from dpfw.solver.joint.bundle import PINNED, Bundle, Landscape

_SETTLED = 24  # curves that have come to rest, from which it pays to leave them out
_FAINTEST = 1e-12  # of r, relative to a unit curve: keeps dark frames out of underflow


def polish(
    landscape: Landscape,
    dual: np.ndarray,
    positions: np.ndarray,
    signs: np.ndarray,
    steps: int,
    check: Callable[[], None],
) -> tuple[Bundle, np.ndarray]:
    """Improve paths (time, curve, axis) by damped Newton steps.

    Returns the curves, with their best mass profiles scaled to α ∫h dt = 1, and (curve,) their
    linearised energies. At that scale an energy of −0.01 is a gain of 1 % of the price of mass.
    """
    count, every_sign = len(signs), signs

    def survey(points: np.ndarray, roots: np.ndarray) -> list[np.ndarray]:
        eta, slope, bend = landscape.field(dual, points)
        psi, pull, spring = landscape.motion(points)
        if not landscape.balanced:
            roots = roots.copy()
            _lowest_profiles(
                eta * signs + landscape.rent[:, None], psi, landscape.terms[1], landscape.rent, roots
            )
        energy = landscape.prices(Bundle(points, roots, signs), psi) + (roots**2 * eta).sum(axis=0) * signs
        return [energy[None], points, roots, eta, slope, bend, psi, pull, spring]

    best = survey(positions, np.full(positions.shape[:2], landscape.rent.sum() ** -0.5))
    damping, moving = np.full(count, 0.05), np.arange(count)
    found = [each.copy() for each in best[:3]]
    for _ in range(steps):
        check()
        energy, points, roots = best[:3]
        trial = survey(
            _newton_step(landscape, Bundle(points, roots, signs), best[3:6], best[6:], damping), roots
        )
        gain = (energy - trial[0])[0]
        worse = np.flatnonzero(~(gain >= 0))
        for old, new in zip(best, trial, strict=True) if len(worse) else ():
            new[:, worse] = old[:, worse]
        best = trial
        for whole, part in zip(found, best, strict=False):
            whole[:, moving] = part
        damping *= np.where(gain >= 0, 0.25, 8)
        left = np.flatnonzero(~(np.abs(gain) < max(1e-7, -0.01 * found[0].min())))
        if not len(left):
            break
        if len(moving) - len(left) >= _SETTLED:
            best = [each.take(left, axis=1) for each in best]
            damping, moving, signs = damping[left], moving[left], signs[left]
    return Bundle(found[1], found[2], every_sign), found[0][0]


def _newton_step(
    landscape: Landscape,
    bundle: Bundle,
    field: list[np.ndarray],
    motion: list[np.ndarray],
    damping: np.ndarray,
) -> np.ndarray:
    """Return the positions after one step at fixed masses, raising each curve's damping until it descends."""
    frames, count, dim = bundle.positions.shape
    gradient, band = landscape.linearised(bundle, field, motion, dim, True)
    inertia = np.repeat(landscape.inertia(bundle), dim, axis=0)
    band[:, 0] += (
        PINNED * inertia * landscape.pressed(bundle, gradient.reshape(frames, dim, count)).reshape(-1, count)
    )
    linear.solve(linear.damped_factors(band, inertia, damping), gradient)
    return landscape.shifted(bundle.positions, -gradient.reshape(frames, dim, count))


@kernel
def _lowest_profiles(
    level: np.ndarray, psi: np.ndarray, kappa: np.ndarray, rent: np.ndarray, roots: np.ndarray
) -> None:
    """Set each curve's r ≥ 0 to minimise Σ level r² + κ (r' − r)² + ψ r r', given Σ rent r² = 1.

    This is Noda's inverse iteration. The matrix has no positive entry off its diagonal, so the
    least ratio (M r)_j / (rent r)_j is a shift that is always below the lowest eigenvalue.
    """
    frames, curves = roots.shape
    diagonal, bond, pivot = np.empty(frames), np.zeros(frames), np.empty(frames)
    r = np.empty(frames)
    for curve in range(curves):
        shift = np.inf
        for j in range(frames):
            diagonal[j], r[j] = level[j, curve], roots[j, curve]
        for j in range(frames - 1):
            # Past a quarter turn it is cheaper to go dark, so the two sides part.
            bond[j] = max(kappa[j] - psi[j, curve] / 2, 0.0)
            diagonal[j] += kappa[j]
            diagonal[j + 1] += kappa[j]
        for j in range(frames):
            shift = min(shift, (diagonal[j] - bond[j] - bond[j - 1]) / rent[j])
        for _ in range(12):
            least, quotient = np.inf, 0.0
            for j in range(frames):
                product = diagonal[j] * r[j] - bond[j] * r[(j + 1) % frames] - bond[j - 1] * r[j - 1]
                least, quotient = min(least, product / (rent[j] * r[j])), quotient + product * r[j]
            shift = max(shift, least)
            if quotient - shift < 1e-6:
                break
            for j in range(frames):
                carried = bond[j - 1] / pivot[j - 1] if j else 0.0
                pivot[j] = max(
                    diagonal[j] - (shift - 1e-8) * rent[j] - carried * bond[j - 1], 1e-12 * rent[j]
                )
                r[j] = rent[j] * r[j] + carried * r[j - 1]
            norm = 0.0
            for j in range(frames - 1, -1, -1):
                r[j] = (r[j] + bond[j] * r[(j + 1) % frames]) / pivot[j]
                norm += rent[j] * r[j] ** 2
            norm = np.sqrt(norm)
            for j in range(frames):
                r[j] = max(r[j] / norm, _FAINTEST / np.sqrt(rent[j]))
            # The solve's growth is at most 1 / (eigenvalue − shift), so this is a cheap test too.
            if norm > 1e5:
                break
        for j in range(frames):
            roots[j, curve] = r[j]
