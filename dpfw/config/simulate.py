"""What `dpfw simulate` makes."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, field_validator, model_validator

from dpfw.config.section import Section

Point = Annotated[list[float], Field(min_length=1, max_length=3)]


def _points(value: Any) -> Any:
    """Let a plain number stand for a point in one dimension."""
    return (
        [[item] if isinstance(item, int | float) else item for item in value]
        if isinstance(value, list)
        else value
    )


def _increasing(times: list[float] | None) -> list[float] | None:
    if times is not None and any(later <= earlier for earlier, later in pairwise(times)):
        raise ValueError("times must increase")
    return times


class CurveConfig(Section):
    waypoints: list[Point] = Field(
        min_length=1, description="Positions [x, y, z] that the source joins in straight lines."
    )
    masses: float | list[float] = Field(1.0, description="One mass, or one per waypoint.")
    times: list[float] | None = Field(
        None,
        description="When it reaches each waypoint; it is dark before the first and after the last. "
        "By default evenly from the first frame to the last.",
    )

    _waypoints = field_validator("waypoints", mode="before")(_points)
    _times = field_validator("times")(_increasing)

    @model_validator(mode="after")
    def _one_per_waypoint(self) -> Self:
        for name, values in (("masses", self.masses), ("times", self.times)):
            if isinstance(values, list) and len(values) != len(self.waypoints):
                raise ValueError(f"there are {len(self.waypoints)} waypoints but {len(values)} {name}")
        if isinstance(self.masses, list) and min(self.masses) < 0 < max(self.masses):
            raise ValueError("the masses of one curve must share a sign")
        return self


class WalksConfig(Section):
    count: int = Field(ge=0, description="Sources in the first frame. Births replace deaths, on average.")
    step: NonNegativeFloat | None = Field(
        None,
        description="Standard deviation of one frame's random step along each axis. "
        "By default 1 pixel, or 0.01 outside a movie.",
    )
    speed: NonNegativeFloat = Field(
        0.0, description="Distance per frame along each source's own random heading."
    )
    drift: Point | None = Field(None, description="Displacement per frame [x, y, z] that all sources share.")
    lifetime: float | None = Field(None, ge=1, description="Mean life in frames. By default none dies.")
    shortest: PositiveInt = Field(
        1, description="Shortest life in frames, unless it leaves or the data ends."
    )
    mass: PositiveFloat | None = Field(
        None, description="Median mass. By default 500 photons, or 1 outside a movie."
    )
    mass_spread: float = Field(0.0, ge=0, le=5, description="Standard deviation of log mass between sources.")
    edges: Literal["bounce", "leave"] = Field(
        "bounce", description="What a source does at the domain's edge."
    )

    @model_validator(mode="after")
    def _lives_agree(self) -> Self:
        if self.lifetime is not None and self.shortest > self.lifetime:
            raise ValueError("shortest must not exceed lifetime")
        return self


class FrequenciesConfig(Section):
    pattern: Literal["spiral", "lines", "random"] | None = Field(
        None,
        description="The paper's `spiral` or four rotating `lines` (both 2-D), or `random` in a ball. "
        "By default the phantom's own, else `random`.",
    )
    count: PositiveInt | None = Field(
        None, description="Samples per frame. By default 20, 15 or 30 by pattern."
    )
    highest: PositiveFloat | None = Field(
        None,
        description="In cycles per unit length. By default by the paper's spacing, or 5 for `random`.",
    )
    changing: bool = Field(True, description="`random`: draw new frequencies for each frame.")
    values: list[Point] | list[list[Point]] | None = Field(
        None, description="The frequencies themselves, [sample][axis] or [frame][sample][axis]."
    )

    _values = field_validator("values", mode="before")(_points)

    @model_validator(mode="after")
    def _values_alone(self) -> Self:
        if self.values is not None and (self.pattern or self.count or self.highest):
            raise ValueError("give either values, or pattern, count and highest")
        return self


class CameraConfig(Section):
    size: list[PositiveInt] = Field(min_length=1, max_length=3, description="Pixels along [x, y, z].")
    spot: Literal["gaussian", "airy"] = Field("gaussian", description="The spot's shape.")
    sigma: float = Field(1.5, ge=0.1, le=100, description="The spot's width in pixels.")
    sigma_z: float | None = Field(
        None, ge=0.1, le=100, description="Its width in slices; by default `sigma`."
    )
    background: NonNegativeFloat = Field(10.0, description="Photons in every pixel.")
    haze: NonNegativeFloat = Field(0.0, description="Photons at the peak of a broad, smooth glow.")
    fading: float = Field(0.0, ge=0, le=1, description="Share of background and haze lost by the last frame.")
    gain: PositiveFloat = Field(1.0, description="Counts per photon.")
    offset: float = Field(0.0, description="Counts in the dark.")
    read_noise: NonNegativeFloat = Field(
        0.0, description="Standard deviation of the camera's noise, in counts."
    )


class ScannerConfig(Section):
    shape: Literal["screens", "ring"] = Field(
        "screens", description="Two parallel `screens` at the ends of z, or a `ring` whose axis is z."
    )
    size: list[PositiveFloat] = Field(
        [400.0, 500.0, 600.0],
        min_length=3,
        max_length=3,
        description="The box [x, y, z] from 0 that it encloses.",
    )
    sigma: NonNegativeFloat = Field(
        2.5, description="By how much a true line misses its tracer, along one axis."
    )
    scatter: float = Field(0.5, ge=0, lt=1, description="The share of the lines that miss it widely.")


class NoiseConfig(Section):
    kind: Literal["gaussian", "poisson"] = Field(
        "gaussian", description="`gaussian` (complex for Fourier samples) or `poisson` (photon counts)."
    )
    level: NonNegativeFloat = Field(0.0, description="`gaussian`: ‖noise‖ / ‖the sources' clean signal‖.")

    @model_validator(mode="after")
    def _level_is_gaussian(self) -> Self:
        if self.kind == "poisson" and self.level:
            raise ValueError("level is for gaussian noise; the masses and the background set poisson noise")
        return self


class SimulateConfig(Section):
    seed: int = Field(0, ge=0, description="Seed of the walks, random frequencies and noise.")
    frames: int | None = Field(
        None,
        ge=2,
        description="Number of frames, evenly spaced on [0, 1], or at 0, 1, ... in a movie. "
        "By default the phantom's, else 21.",
    )
    time: list[float] | None = Field(
        None, min_length=2, description="The frames' times, in place of `frames`."
    )
    dimensions: int | None = Field(
        None, ge=1, le=3, description="By default what the other keys imply, else 2."
    )
    phantom: Literal["crossing", "three"] | None = Field(None, description="One of the paper's two phantoms.")
    unbalanced: bool = Field(False, description="Give the phantom the paper's changing masses.")
    curves: list[CurveConfig] = Field([], description="Sources given by `waypoints`, `masses` and `times`.")
    walks: WalksConfig | None = Field(None, description="Sources on random walks.")
    frequencies: FrequenciesConfig | None = Field(None, description="Where Fourier samples are taken.")
    movie: CameraConfig | None = Field(None, description="Make a movie in place of Fourier samples.")
    lines: ScannerConfig | None = Field(
        None, description="Make lines of response. A source's mass is its true lines per unit time."
    )
    noise: NoiseConfig = Field(default_factory=NoiseConfig.model_construct)

    _time = field_validator("time")(_increasing)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.frames is not None and self.time is not None and self.frames != len(self.time):
            raise ValueError(f"frames is {self.frames} but time has {len(self.time)} entries")
        if self.movie is not None and (self.frequencies is not None or self.phantom is not None):
            raise ValueError("a movie takes curves or walks, and neither a phantom nor frequencies")
        if self.lines is not None and (self.movie or self.frequencies or self.phantom):
            raise ValueError("lines take curves or walks, and no movie, phantom or frequencies")
        if self.unbalanced and self.phantom is None:
            raise ValueError("unbalanced needs a phantom")
        return self
