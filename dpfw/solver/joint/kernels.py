"""The derivatives of each curve's energy, for sliding and for polishing.

Arrays are frame-major, as in `Bundle`. Hessians are stored as in `linear`.
"""

import numpy as np

from dpfw.core.jit import Count, bare_kernel


@bare_kernel
def motion(
    positions: np.ndarray,
    delta: float,
    terms: np.ndarray,
    psi: np.ndarray,
    pull: np.ndarray,
    spring: np.ndarray,
    axes: Count,
) -> None:
    """Set ψ, the cost of each jump at unit mass, with its gradient and Hessian. δ = 0 means bb."""
    (steps, curves), dim = psi.shape, len(axes)
    for step in range(steps):
        stiffness, kappa, reach, barrier = terms[0, step], terms[1, step], terms[2, step], terms[3, step]
        for curve in range(curves):
            square = 1e-300
            for a in range(dim):
                pull[step, curve, a] = positions[step + 1, curve, a] - positions[step, curve, a]
                square += pull[step, curve, a] ** 2
            length = np.sqrt(square)
            # ψ depends on the length alone: `along` is ψ'', and `across` is ψ' / length.
            along = across = stiffness
            value = along * square / 2
            if delta > 0:
                half = min(length / (4 * delta), np.pi / 2)
                sine = np.sin(half)
                value = 4 * kappa * sine * sine
                across *= sine * np.sqrt(1 - sine * sine) / half
                # No minimiser carries mass past a quarter turn, where ψ'' would only spoil the steps.
                along *= max(1 - 2 * sine * sine, 0.0)
            if barrier > 0:
                slack = max(1 - square / reach**2, 1e-14)
                push = 2 * barrier / (reach**2 * slack)
                value -= barrier * np.log(slack)
                across, along = across + push, along + push * (2 - slack) / slack
            psi[step, curve] = value
            for a in range(dim):
                for b in range(dim):
                    radial = pull[step, curve, a] * pull[step, curve, b] / square
                    spring[step, curve, a, b] = (along - across) * radial + (across if a == b else 0.0)
            for a in range(dim):
                pull[step, curve, a] *= across


@bare_kernel
def linearised(
    roots: np.ndarray,
    signs: np.ndarray,
    eta: np.ndarray,
    slope: np.ndarray,
    bend: np.ndarray,
    psi: np.ndarray,
    pull: np.ndarray,
    spring: np.ndarray,
    rent: np.ndarray,
    kappa: np.ndarray,
    exact: float,
    gradient: np.ndarray,
    band: np.ndarray,
    axes: Count,
    parts: Count,
) -> None:
    """Set the gradient and the Hessian of each curve's linearised energy; `band` must be zeroed.

    Each frame has p unknowns: x alone, or r and then x. `gradient` is (time · p, curve).

    Far from a minimum the Hessian is so indefinite that damping it would leave only tiny steps.
    With `exact` = 0 in place of 1, the terms that make it so are left out.
    """
    (frames, curves), dim, p = roots.shape, len(axes), len(parts)
    for frame in range(frames):
        before, after, at = max(frame - 1, 0), min(frame, frames - 2), frame * p
        first, last = frame == 0, frame == frames - 1
        x = at + p - dim
        for i in range(curves):
            r, sign = roots[frame, i], signs[i]
            behind, ahead = 0.0 if first else roots[before, i], 0.0 if last else roots[after + 1, i]
            for a in range(dim):
                force = sign * r * slope[frame, i, a]
                tension = behind * pull[before, i, a] - ahead * pull[after, i, a]
                gradient[x + a, i] = r * (force + tension)
                for b in range(a, dim):
                    springs = behind * spring[before, i, a, b] + ahead * spring[after, i, a, b]
                    band[x + a, b - a, i] = r * (exact * sign * r * bend[frame, i, a, b] + springs)
                for b in range(dim):
                    band[x + a, p + b - a, i] = -r * ahead * spring[after, i, a, b]
                if p > dim:
                    band[at, 1 + a, i] = exact * force
                    band[at, p + 1 + a, i] = exact * ahead * pull[after, i, a]
                    band[x + a, p - 1 - a, i] = 0.0 if last else -exact * r * pull[after, i, a]
            if p > dim:
                level = sign * eta[frame, i] + rent[frame]
                bonds = (0.0 if first else kappa[before]) + (0.0 if last else kappa[after])
                back, forth = psi[before, i] - 2 * kappa[before], psi[after, i] - 2 * kappa[after]
                gradient[at, i] = 2 * r * (level + bonds) + behind * back + ahead * forth
                band[at, 0, i] = 2 * ((level if exact else max(level, 0.0)) + bonds)
                band[at, p, i] = 0.0 if last else forth
