"""Movies as experiments give them: flows, mixed motion, spots of other shapes and backgrounds that move.

Lengths are in pixels and times in frames. Nothing here draws with dpfw's own operators.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates
from scipy.special import expit, j1

from dpfw.core.curves import Curves
from dpfw.core.dataset import Dataset

_GLOW = 10.0  # photons per pixel
_PATCH = 12  # pixels on each side of a spot
_SHORTEST = 4  # frames in view, for a source to be drawn at all


def round_spot(offset: np.ndarray, step: complex, traits: np.ndarray) -> np.ndarray:
    """A look takes the complex offsets of pixels, the source's step, and its three lasting random numbers."""
    return np.exp(-(np.abs(offset / 1.2) ** 2) / 2)


def _oval(offset: np.ndarray, heading: float, length: float, width: float) -> np.ndarray:
    turned = offset * np.exp(-1j * heading)
    return np.exp(-((turned.real / length) ** 2 + (turned.imag / width) ** 2) / 2)


def ringed(offset: np.ndarray, step: complex, traits: np.ndarray) -> np.ndarray:
    phase = 0.9 * np.abs(offset) + 1e-6
    return 0.9 * (2 * j1(phase) / phase) ** 2 + 0.1 * _oval(offset, 0, 4, 4)


def streak(offset: np.ndarray, step: complex, traits: np.ndarray) -> np.ndarray:
    return _oval(offset, np.angle(step), 3.2, 1.3)


def tailed(offset: np.ndarray, step: complex, traits: np.ndarray) -> np.ndarray:
    behind = np.arange(10) * step / (abs(step) + 1e-9)
    spot = sum(0.7**k * round_spot(offset + shift, step, traits) for k, shift in enumerate(behind))
    return spot / spot.max()


def smeared(offset: np.ndarray, step: complex, traits: np.ndarray) -> np.ndarray:
    return np.mean(
        [round_spot(offset - share * step, step, traits) for share in np.arange(-4, 5) / 9], axis=0
    )


def nucleus(offset: np.ndarray, step: complex, traits: np.ndarray) -> np.ndarray:
    return _oval(offset, np.pi * traits[0], 2 + traits[1], 1.3 + 0.6 * traits[2])


def two_sizes(offset: np.ndarray, step: complex, traits: np.ndarray) -> np.ndarray:
    return round_spot(offset / (1.9 if traits[0] < 0.3 else 1.0), step, traits)


def disc(offset: np.ndarray, step: complex, traits: np.ndarray) -> np.ndarray:
    return expit(2 * (4 - np.abs(offset)))


def eddies(frame: int, place: np.ndarray) -> np.ndarray:
    """A flow takes complex places, in units of the field's side, and returns the steps there."""
    x, y = np.pi * place.real, 2 * np.pi * place.imag
    return 9 * np.sin(x) * np.cos(y) - 4.5j * np.cos(x) * np.sin(y)


def pipe(frame: int, place: np.ndarray) -> np.ndarray:
    return 44j * place.real * (1 - place.real)


def beat(frame: int, place: np.ndarray) -> np.ndarray:
    return 4 * np.cos(0.8 * frame) * np.exp(1j * (2.5 * place.real - 1.5 * place.imag))


def jolt(frame: int, place: np.ndarray) -> np.ndarray:
    return np.full_like(place, (3 + 4j) * (frame == 17))


@dataclass(frozen=True)
class Kind:
    """
    Attributes:
        density: sources in view per 100 × 100 pixels, which live for `life` on average.
        steps: the standard deviation of a random step, for the share 1 − `free` of the sources and the rest.
        run: the speed of directed runs, which begin and end with the chances `turns`.
        backdrop: "even", "lumps" that move with the flow, or a crawling "body".
        variety: the standard deviation of the logarithm of brightness.
        excess: whether the camera multiplies electrons, which doubles the variance.
    """

    density: float
    life: float
    steps: tuple[float, float]
    free: float = 0.0
    run: float = 0.0
    turns: tuple[float, float] = (1.0, 0.0)
    look: Callable = round_spot
    flow: Callable | None = None
    backdrop: str = "even"
    variety: float = 0.0
    slices: int = 1
    excess: bool = False

    def movie(self, snr: float, seed: int, side: int = 128, frames: int = 40) -> Dataset:
        """`snr` is (peak − background) / √peak."""
        rng = np.random.default_rng(seed)
        height, lives = (snr + np.sqrt(snr**2 + 4 * _GLOW)) ** 2 / 4 - _GLOW, self._lives(rng, side, frames)
        light = np.zeros((frames, self.slices, side + 2 * _PATCH, side + 2 * _PATCH))
        y, x = np.indices((2 * _PATCH + 1,) * 2) - _PATCH
        rows = []
        for source, (first, path, depths) in enumerate(lives):
            traits, peak = rng.random(3), height * rng.lognormal(0, self.variety)
            for age, (place, step, depth) in enumerate(zip(path, np.gradient(path), depths, strict=True)):
                left, top = round(place.real), round(place.imag)
                spot = peak * self.look(left + x + 1j * (top + y) - place, step, traits)
                spot = spot * np.exp(-((np.arange(self.slices) - depth) ** 2) / 4)[:, None, None]
                light[first + age, :, top : top + len(y), left : left + len(y)] += spot
                rows.append((source, first + age, spot.sum(), place.real, place.imag, depth))
        counts = rng.poisson(light[..., _PATCH:-_PATCH, _PATCH:-_PATCH] + self._behind(rng, side, frames))
        counts = rng.gamma(counts, 20) + rng.normal(300, 10, counts.shape) if self.excess else counts
        table = np.array(rows)
        places = table[:, 3 : 5 + (self.slices > 1)]
        truth = Curves.from_points(frames, *table[:, :2].T.astype(np.int64), places, table[:, 2])
        return Dataset(np.arange(float(frames)), counts.astype(np.uint16).squeeze(), truth=truth)

    def _lives(
        self, rng: np.random.Generator, side: int, frames: int
    ) -> list[tuple[int, np.ndarray, np.ndarray]]:
        """Return each source's first frame, complex path and depths, until it dies or leaves the field."""
        count = round(self.density * side**2 / 1e4)
        births = np.r_[np.zeros(count, int), rng.integers(1, frames, round(count * frames / self.life))]
        places = np.zeros((frames, len(births)), complex)
        places[0] = rng.uniform(0, side - 1, (len(births), 2)) @ [1, 1j]
        spread = np.where(rng.random(len(births)) < self.free, *self.steps[::-1])
        heading, running = rng.uniform(0, 2 * np.pi, len(births)), np.full(len(births), self.turns[0] == 1)
        speed = self.run * rng.uniform(0.6, 1.4, len(births))
        for frame in range(frames - 1):
            running ^= rng.random(len(births)) < np.where(running, self.turns[1], self.turns[0])
            heading += rng.normal(0, np.where(running, 0.12, 3.0))
            step = spread * (rng.normal(size=(len(births), 2)) @ [1, 1j]) + running * speed * np.exp(
                1j * heading
            )
            if self.flow is not None:
                step += self.flow(frame, (places[frame] + self.flow(frame, places[frame] / side) / 2) / side)
            places[frame + 1] = places[frame] + step * (frame >= births)
        depths = rng.uniform(0, self.slices - 1, len(births)) + rng.normal(0, 0.3, places.shape).cumsum(
            axis=0
        )
        depths *= self.slices > 1
        seen = np.maximum(*np.abs(np.array([places.real, places.imag]) - (side - 1) / 2)) < (side - 1) / 2
        seen &= (depths >= 0) & (depths <= self.slices - 1)
        spans = np.minimum(_SHORTEST + rng.exponential(self.life - _SHORTEST, len(births)), frames).astype(
            int
        )
        lives = []
        for source, (first, span) in enumerate(zip(births, spans, strict=True)):
            kept = np.s_[first : first + np.cumprod(seen[first : first + span, source]).sum(), source]
            lives += [(first, places[kept], depths[kept])] * (len(places[kept]) >= _SHORTEST)
        return lives

    def _behind(self, rng: np.random.Generator, side: int, frames: int) -> np.ndarray | float:
        y, x = np.indices((side, side))
        if self.backdrop == "body":
            time = np.arange(frames)[:, None, None, None]
            radius = np.hypot(
                (x - 0.4 * side - 0.5 * time) * (1 + 0.2 * np.cos(time / 3)), 0.8 * (y - side / 2)
            )
            return _GLOW * (0.6 + 3.5 * expit((0.28 * side - radius) / 10))
        if self.backdrop == "lumps":
            texture = gaussian_filter(rng.normal(size=(side, side)), 12, mode="wrap")
            moved = np.cumsum(
                [self.flow(frame, (x + 1j * y) / side) for frame in range(-1, frames - 1)], axis=0
            )
            lumps = map_coordinates(
                texture / texture.std(), [y - moved.imag, x - moved.real], order=1, mode="grid-wrap"
            )
            return 1.5 * _GLOW * 1.6 ** lumps[:, None]
        return _GLOW


KINDS = {
    "ringed spots": Kind(18, 20, (2, 2), look=ringed),
    "growing tips": Kind(15, 12, (0.2, 0.2), run=5, look=streak),
    "runs and pauses": Kind(18, 15, (0.6, 0.6), run=4, turns=(0.1, 0.2)),
    "runs in 3-D": Kind(18, 15, (0.6, 0.6), run=4, turns=(0.1, 0.2), slices=10),
    "blurred molecules": Kind(8, 12, (0.15, 2.5), free=0.6, look=smeared, variety=0.25, excess=True),
    "eddies": Kind(60, 60, (0.15, 0.15), flow=eddies, variety=0.25),
    "beating tissue": Kind(22, 300, (0.15, 0.15), look=nucleus, flow=beat, backdrop="lumps", variety=0.25),
    "crawling body": Kind(9, 300, (0.7, 0.7), look=nucleus, backdrop="body"),
    "two sizes": Kind(9, 60, (0.7, 0.7), look=two_sizes),
    "a fast minority": Kind(9, 12, (0.05, 5), free=0.15),
    "a channel": Kind(60, 12, (0.15, 0.15), flow=pipe),
    "a jolt": Kind(22, 300, (0.15, 0.15), flow=jolt),
    "comets with tails": Kind(8, 12, (0.2, 0.2), run=4, look=tailed),
    "discs": Kind(5, 60, (0.7, 0.7), look=disc),
}
