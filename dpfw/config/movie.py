"""What is known about a movie, in a microscopist's terms."""

from typing import Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, field_validator

from dpfw.config.section import Section


class MovieConfig(Section):
    background: Literal["auto", "none"] | float = Field(
        "auto", description="`auto` to estimate it in every frame, `none`, or one level in counts."
    )
    background_scale: PositiveFloat | None = Field(
        None, description="The distance in pixels over which the background changes. Estimated by default."
    )
    background_time: PositiveFloat | None = Field(
        None,
        description="The frames over which the background is averaged. By default 8; or fewer if it moves "
        "fast, and `background_scale` is not given.",
    )
    texture: bool | None = Field(
        None,
        description="Whether the background has still detail that is finer than `background_scale`, such as "
        "the edges of cells. Estimated by default, unless `background_scale` is given.",
    )
    noise: PositiveFloat | None = Field(
        None,
        description="Standard deviation of a pixel of the darkest background, in counts. "
        "Estimated by default.",
    )
    gain: NonNegativeFloat | None = Field(
        None,
        description="Counts per photon: a brighter pixel's variance is gain × (counts − offset). "
        "0 for noise that does not grow. Estimated by default.",
    )
    offset: float | None = Field(
        None, description="The counts at which that variance would be 0. Estimated by default."
    )
    clutter: PositiveFloat | None = Field(
        None,
        description="How many times stronger the noise is at a spot's size than independent pixels "
        "would make it. Estimated by default.",
    )
    step: PositiveFloat | None = Field(
        None,
        description="Typical step from one frame to the next: its root mean square along one axis, "
        "in pixels. Estimated by default.",
    )
    sensitivity: float = Field(
        1.0,
        ge=0.01,
        le=2,
        description="Above 1 finds fainter spots and some false ones; 0.5 needs twice the brightness.",
    )
    max_gap: int = Field(4, ge=0, le=100, description="The most dark frames in a row that a track bridges.")
    repair: bool = Field(
        True,
        description="Leave out hot and dead pixels, one-pixel spikes, constant padding, and the offsets and "
        "excess noise of single pixels. Turn it off for spots narrower than half a pixel.",
    )

    @field_validator("background", mode="before")
    @classmethod
    def _switch(cls, value: Any) -> Any:
        if isinstance(value, bool):
            return "auto" if value else "none"
        return "none" if value == "off" else value
