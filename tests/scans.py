"""Small Fourier scans with a known truth, made without dpfw."""

import numpy as np

FRAMES = 16
CLOCK = np.linspace(0, 1, FRAMES)
ARCS = np.array(
    [
        np.c_[0.2 + 0.3 * CLOCK, 0.3 + 0.2 * CLOCK**2],
        np.c_[0.7 + 0.1 * np.cos(3 * CLOCK), 0.7 + 0.1 * np.sin(3 * CLOCK)],
    ]
)
MASSES = np.array([1 + 0.5 * CLOCK, 0.7 * ((CLOCK > 0.2) & (CLOCK < 0.85))])


def scan(positions=ARCS, masses=MASSES, noise=0.3, seed=0, samples=80):
    """Return samples and their frequencies. `noise` is the root mean square of its modulus."""
    rng = np.random.default_rng(seed)
    frequencies = rng.uniform(-8, 8, (positions.shape[1], samples, 2))
    waves = np.exp(-2j * np.pi * np.einsum("cta,tka->ctk", positions, frequencies))
    clean = np.einsum("ct,ctk->tk", np.broadcast_to(masses, positions.shape[:2]), waves)
    return clean + noise / 2**0.5 * rng.normal(size=(*clean.shape, 2)) @ [1, 1j], frequencies
