"""Slide single curves, each on its own, down the linearised energy."""

from collections.abc import Callable

import numpy as np

from dpfw.jit import kernel
from dpfw.solver.joint.bundle import Bundle, Landscape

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
    operator, count = landscape.problem.operator, len(signs)

    def survey(points: np.ndarray, roots: np.ndarray) -> list[np.ndarray]:
        eta, slope, bend = operator._adjoint(dual, points, 2)
        psi, pull, spring = landscape.motion(points)
        if not landscape.balanced:
            roots = roots.copy()
            _lowest_profiles(
                eta * signs + landscape.rent[:, None], psi, landscape.terms[1], landscape.rent, roots
            )
        energy = landscape.prices(Bundle(points, roots, signs), psi) + (roots**2 * eta).sum(axis=0) * signs
        return [energy[None], points, roots, slope, bend, pull, spring]

    best = survey(positions, np.full(positions.shape[:2], landscape.rent.sum() ** -0.5))
    damping = np.full(count, 0.05)
    for _ in range(steps):
        check()
        energy, points, roots = best[:3]
        moved = points.copy()
        _newton_steps(
            moved, roots, signs, *best[3:], landscape.metric, damping, landscape.lower, landscape.upper
        )
        trial = survey(moved, roots)
        gain = (energy - trial[0])[0]
        worse = np.flatnonzero(~(gain >= 0))
        for old, new in zip(best, trial, strict=True) if len(worse) else ():
            new[:, worse] = old[:, worse]
        best = trial
        damping *= np.where(gain >= 0, 0.25, 8)
        if np.abs(gain).max() < max(1e-7, -0.01 * best[0].min()):
            break
    return Bundle(best[1], best[2], signs), best[0][0]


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


@kernel
def _newton_steps(
    positions: np.ndarray,
    roots: np.ndarray,
    signs: np.ndarray,
    slope: np.ndarray,
    bend: np.ndarray,
    pull: np.ndarray,
    spring: np.ndarray,
    metric: np.ndarray,
    damping: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
) -> None:
    """Move each curve by one Newton step at fixed masses, raising its damping until that descends."""
    frames, curves, dim = positions.shape
    size, width = frames * dim, 2 * dim
    band, move = np.empty((size + width, width)), np.zeros(size + width)
    for i in range(curves):
        for _ in range(30):
            for j in range(frames):
                h = roots[j, i] ** 2
                before, after = max(j - 1, 0), min(j, frames - 2)
                behind = roots[j, i] * roots[before, i] if j > 0 else 0.0
                ahead = roots[j, i] * roots[after + 1, i] if j < frames - 1 else 0.0
                for a in range(dim):
                    at = j * dim + a
                    for k in range(width):
                        band[at, k] = 0.0
                    force = (
                        signs[i] * h * slope[j, i, a]
                        + behind * pull[before, i, a]
                        - ahead * pull[after, i, a]
                    )
                    for b in range(dim):
                        band[at, dim + b - a] = -ahead * spring[after, i, b, a]
                    for b in range(a, dim):
                        band[at, b - a] = signs[i] * h * bend[j, i, a, b]
                        band[at, b - a] += behind * spring[before, i, a, b] + ahead * spring[after, i, a, b]
                    pressed = positions[j, i, a] <= lower[a] if force > 0 else positions[j, i, a] >= upper[a]
                    band[at, 0] += h * metric[j] * (1e12 if pressed else damping[i])
                    move[at] = -force
            if _solve_band(band, move, size):
                for j in range(frames):
                    for a in range(dim):
                        positions[j, i, a] = min(
                            max(positions[j, i, a] + move[j * dim + a], lower[a]), upper[a]
                        )
                break
            damping[i] = max(4 * damping[i], 0.02)


@kernel
def _solve_band(band: np.ndarray, vector: np.ndarray, size: int) -> bool:
    """Solve H x = vector in place by LDLᵀ, with band[i, k] = H[i + k, i]; False unless H is positive."""
    width = band.shape[1]
    for i in range(size):
        if not band[i, 0] > 0:
            return False
        inverse = 1 / band[i, 0]
        for k in range(1, min(width, size - i)):
            factor = band[i, k] * inverse
            vector[i + k] -= factor * vector[i]
            for m in range(k, width):
                band[i + k, m - k] -= factor * band[i, m]
        band[i, 0] = inverse
    for i in range(size - 1, -1, -1):
        for k in range(1, min(width, size - i)):
            vector[i] -= band[i, k] * vector[i + k]
        vector[i] *= band[i, 0]
    return True
