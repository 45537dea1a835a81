"""The whole config."""

from typing import Any

from pydantic import Field, field_validator

from dpfw.config.data import DataConfig
from dpfw.config.model import SPOT_KINDS, FidelityConfig, OperatorConfig, PenaltyConfig, SolverConfig
from dpfw.config.movie import MovieConfig
from dpfw.config.section import Section
from dpfw.config.simulate import SimulateConfig
from dpfw.config.windows import WindowsConfig


class Config(Section):
    data: DataConfig = Field(default_factory=DataConfig.model_construct)
    output: str | None = Field(None, description="The result file.")
    tracks: bool | None = Field(
        None,
        description="Turn the optimiser's curves into one track for each source. By default true for a movie "
        "and whenever dpfw chooses α or β, and false for other data whose α and β are given.",
    )
    operator: OperatorConfig = Field(default_factory=OperatorConfig.model_construct)
    fidelity: FidelityConfig = Field(default_factory=FidelityConfig.model_construct)
    penalty: PenaltyConfig = Field(default_factory=PenaltyConfig.model_construct)
    solver: SolverConfig = Field(default_factory=SolverConfig.model_construct)
    movie: MovieConfig = Field(default_factory=MovieConfig.model_construct)
    windows: WindowsConfig = Field(default_factory=WindowsConfig.model_construct)
    simulate: SimulateConfig | None = None
    sweep: dict[str, Any] = Field({}, description="For `dpfw sweep`: dotted keys, each with its values.")

    @field_validator("data", mode="before")
    @classmethod
    def _path_alone(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value

    @property
    def is_movie(self) -> bool:
        """Whether the operator is a spot in a movie. Its `kind` must be filled in."""
        return self.operator.kind in SPOT_KINDS

    def filled(self, section: str, **values: Any) -> "Config":
        """Return a copy with these keys of one section replaced."""
        return self.model_copy(update={section: getattr(self, section).model_copy(update=values)})
