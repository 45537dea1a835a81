"""The penalty's derivatives, and the Newton systems of sliding and of polishing.

Arrays are frame-major, as in `Bundle`. A symmetric band matrix is stored as band[i, k] = H[i + k, i].
"""

import numpy as np

from dpfw.jit import kernel, vector_kernel


@kernel
def motion(
    positions: np.ndarray,
    beta: float,
    delta: float,
    terms: np.ndarray,
    psi: np.ndarray,
    pull: np.ndarray,
    spring: np.ndarray,
) -> None:
    """Set ψ, the cost of each jump at unit mass, with its gradient and Hessian. δ = 0 means bb."""
    steps, curves, dim = pull.shape
    for step in range(steps):
        interval, kappa, reach, wall = terms[0, step], terms[1, step], terms[2, step], terms[3, step]
        for curve in range(curves):
            square = 1e-300
            for a in range(dim):
                pull[step, curve, a] = positions[step + 1, curve, a] - positions[step, curve, a]
                square += pull[step, curve, a] ** 2
            length = np.sqrt(square)
            # ψ depends on the length alone: `along` is ψ'', and `across` is ψ' / length.
            along = across = beta / interval
            value = along * square / 2
            if delta > 0:
                half = min(length / (4 * delta), np.pi / 2)
                sine = np.sin(half)
                value = 4 * kappa * sine * sine
                across *= sine * np.sqrt(1 - sine * sine) / half
                # No minimiser carries mass past a quarter turn, where ψ'' would only spoil the steps.
                along *= max(1 - 2 * sine * sine, 0.0)
            if length > reach:
                value += wall * (length - reach) ** 2 / 2
                across += wall * (1 - reach / length)
                along += wall
            psi[step, curve] = value
            for a in range(dim):
                for b in range(dim):
                    radial = pull[step, curve, a] * pull[step, curve, b] / square
                    spring[step, curve, a, b] = (along - across) * radial + (across if a == b else 0.0)
            for a in range(dim):
                pull[step, curve, a] *= across


@vector_kernel
def assemble(
    positions: np.ndarray,
    roots: np.ndarray,
    signs: np.ndarray,
    gram: np.ndarray,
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
    blocks: np.ndarray,
    links: np.ndarray,
) -> None:
    """Set the energy's gradient and Hessian in (r, x), with curves coupled through `gram`.

    With p = 1 + axis unknowns per point, `gradient` is (time, curve, p). `blocks` is
    (time, curve · p, curve · p), within a frame. `links` is (step, curve, p, p), from a point
    (last index) to its successor.

    Far from a minimum the Hessian is so indefinite that damping it would leave only tiny steps.
    With `exact` = 0 in place of 1, the terms that make it so are left out.
    """
    frames, curves, dim = positions.shape
    p = 1 + dim
    scale = np.empty(curves * p)
    for frame in range(frames):
        block = blocks[frame]
        for i in range(curves):
            r = roots[frame, i]
            for a in range(p):
                scale[i * p + a] = signs[i] * r * (r if a else 2.0)
        for row in range(curves * p):
            for column in range(curves * p):
                block[row, column] = gram[frame, row, column] * scale[row] * scale[column]
        for i in range(curves):
            r, at = roots[frame, i], i * p
            level = signs[i] * eta[frame, i] + rent[frame]
            gradient[frame, i, 0] = 2 * r * level
            block[at, at] += 2 * (level if exact else max(level, 0.0))
            for a in range(dim):
                force = signs[i] * slope[frame, i, a]
                gradient[frame, i, 1 + a] = r * r * force
                block[at, at + 1 + a] += exact * 2 * r * force
                block[at + 1 + a, at] += exact * 2 * r * force
                for b in range(dim):
                    block[at + 1 + a, at + 1 + b] += exact * signs[i] * r * r * bend[frame, i, a, b]
            for side in range(0 if frame > 0 else 1, 2 if frame < frames - 1 else 1):
                step, other, direction = frame - 1 + side, roots[frame - 1 + 2 * side, i], 1.0 - 2 * side
                gradient[frame, i, 0] += 2 * kappa[step] * (r - other) + other * psi[step, i]
                block[at, at] += 2 * kappa[step]
                if side:
                    links[step, i, 0, 0] = psi[step, i] - 2 * kappa[step]
                for a in range(dim):
                    force = direction * pull[step, i, a]
                    gradient[frame, i, 1 + a] += r * other * force
                    block[at, at + 1 + a] += exact * other * force
                    block[at + 1 + a, at] += exact * other * force
                    if side:
                        links[step, i, 0, 1 + a], links[step, i, 1 + a, 0] = (
                            exact * r * force,
                            -exact * other * force,
                        )
                    for b in range(dim):
                        block[at + 1 + a, at + 1 + b] += r * other * spring[step, i, a, b]
                        if side:
                            links[step, i, 1 + a, 1 + b] = -r * other * spring[step, i, a, b]


@vector_kernel
def pack(
    blocks: np.ndarray,
    links: np.ndarray,
    damping: np.ndarray,
    free: np.ndarray,
    band: np.ndarray,
    border: np.ndarray,
    corner: np.ndarray,
) -> None:
    """Write the damped Hessian as a band matrix, on zeroed outputs. Unknowns that are not `free` stay put.

    If `corner` is not empty the masses are constant. Each curve then has one r for all frames, and
    its rows go to `border` (curve, unknown) and `corner` (curve, curve) instead.
    """
    frames, curves, p = damping.shape
    skip = 1 if len(corner) else 0
    q = p - skip
    for frame in range(frames):
        for i in range(curves):
            for a in range(skip, p):
                at, row = (frame * curves + i) * q + a - skip, blocks[frame, i * p + a]
                if not free[frame, i, a]:
                    band[at, 0] = 1.0
                    continue
                for k in range(i, curves):
                    for b in range(a if k == i else skip, p):
                        band[at, (k - i) * q + b - a] = row[k * p + b] * free[frame, k, b]
                band[at, 0] += damping[frame, i, a]
                for b in range(skip, p if frame < frames - 1 else 0):
                    band[at, curves * q + b - a] = links[frame, i, b, a] * free[frame + 1, i, b]
                if skip:
                    for k in range(curves):
                        border[k, at] = row[k * p]
                    border[i, at] += links[frame, i, 0, a] if frame < frames - 1 else 0.0
                    border[i, at] += links[frame - 1, i, a, 0] if frame > 0 else 0.0
            if skip:
                for k in range(curves):
                    corner[i, k] += blocks[frame, i * p, k * p]
                corner[i, i] += damping[frame, i, 0] + (
                    2 * links[frame, i, 0, 0] if frame < frames - 1 else 0.0
                )
