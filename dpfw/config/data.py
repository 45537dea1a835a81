"""Which file to read, and which part of it."""

from pydantic import Field

from dpfw.config.section import Section


class DataConfig(Section):
    path: str | None = Field(None, description="The data file. `data: FILE` is short for this.")
    dataset: str | None = Field(None, description="Name of the measurements inside the file.")
    invert: bool = Field(False, description="The spots are darker than the background.")
