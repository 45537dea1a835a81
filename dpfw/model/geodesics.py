"""Curves between frames."""

import numpy as np

from dpfw.core.curves import Curves
from dpfw.core.errors import InputError


def interpolate(
    curves: Curves, time: np.ndarray, times: np.ndarray, kind: str, delta: float | None, omega: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return positions (curve, len(times), axis), NaN where dark, and masses (curve, len(times)).

    For wfr a step is a straight line on the cone: √h exp(iu) moves linearly in the plane, with u
    the distance covered over 2δ. With the exact step's ω it also sags towards 0, as z'' = ω² z.
    For bb, positions move linearly.
    """
    times = np.atleast_1d(np.asarray(times, np.float64))
    if times.ndim != 1 or not ((times >= time[0]) & (times <= time[-1])).all():
        raise InputError(f"times must be a list of numbers from {time[0]:g} to {time[-1]:g}")
    if kind not in ("bb", "wfr"):
        raise InputError(f"geodesics are known for penalty.kind bb and wfr, not for {kind!r}")
    step = np.clip(np.searchsorted(time, times, side="right") - 1, 0, len(time) - 2)
    share = (times - time[step]) / (time[step + 1] - time[step])
    x, h = curves.held_positions(), curves.dense_masses()
    x0, x1, h0, h1 = x[:, step], x[:, step + 1], h[:, step], h[:, step + 1]
    covered, masses = np.broadcast_to(share, h0.shape), h0
    if kind == "wfr":
        assert delta is not None
        angle = np.minimum(np.linalg.norm(x1 - x0, axis=2) / (2 * delta), np.pi)
        early, late = (_weight(part, omega * (time[step + 1] - time[step])) for part in (1 - share, share))
        point = early * np.sqrt(np.abs(h0)) + late * np.sqrt(np.abs(h1)) * np.exp(1j * angle)
        covered = np.divide(np.angle(point), angle, out=covered.copy(), where=angle > 0)
        masses = np.sign(h0 + h1) * np.abs(point) ** 2
    positions = x0 + covered[..., None] * (x1 - x0)
    return np.where(masses[..., None] != 0, positions, np.nan), masses


def _weight(share: np.ndarray, decay: np.ndarray) -> np.ndarray:
    """Return sinh(share · decay) / sinh(decay), in a form that cannot overflow."""
    if not decay.any():
        return share
    return np.exp((share - 1) * decay) * np.expm1(-2 * share * decay) / np.expm1(-2 * decay)
