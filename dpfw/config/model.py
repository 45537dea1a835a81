"""The keys that define the energy, and those of the solver."""

from typing import Any, Literal

from pydantic import Field, PositiveFloat, PrivateAttr

from dpfw.config.section import Section

SPOT_KINDS = ("gaussian", "airy")
_OPTIONS = "Keyword arguments for a plug-in's class."


class PartConfig(Section):
    """A part of the energy that a user can replace."""

    # The object passed to the API in this part's place. It is never written to a file.
    _instance: Any = PrivateAttr(None)


class OperatorConfig(PartConfig):
    kind: str | None = Field(
        None,
        description="`fourier`, `gaussian`, `airy`, `lines` or a plug-in's name. "
        "By default `fourier` if the data has frequencies, `lines` for a table of text, else `gaussian`.",
    )
    window: float = Field(
        0.0, ge=0, le=0.5, description="`fourier`: width of the taper at the unit cube's faces; 0 for none."
    )
    sigma: PositiveFloat | None = Field(
        None,
        description="Spot width in pixels: the Gaussian's σ, or for `airy` that of the nearest Gaussian. "
        "For `lines`, their width in the convex problem. Estimated by default.",
    )
    sigma_z: PositiveFloat | None = Field(
        None, description="Spot width along z, in slices. Estimated by default."
    )
    frame_time: PositiveFloat | None = Field(
        None, description="`lines`: the duration of a frame, in the file's unit. Estimated by default."
    )
    options: dict[str, Any] = Field({}, description=_OPTIONS)


class FidelityConfig(PartConfig):
    kind: str = Field("quadratic", description="`quadratic`, `poisson`, `huber` or a plug-in's name.")
    weight: Literal["mean"] | PositiveFloat | None = Field(
        None,
        description="The factor s: a number, or `mean` for 1 / (number of samples present). "
        "By default `mean`, or for a movie the inverse of the noise's variance.",
    )
    background: PositiveFloat | None = Field(
        None, description="`poisson`: the mean count of a sample that no source reaches."
    )
    threshold: PositiveFloat | None = Field(
        None, description="`huber`: the residual beyond which the loss is linear."
    )
    options: dict[str, Any] = Field({}, description=_OPTIONS)


class PenaltyConfig(PartConfig):
    kind: str = Field("wfr", description="`bb` (constant masses), `wfr` (changing ones) or a plug-in's name.")
    alpha: PositiveFloat | None = Field(None, description="α, the price of mass. Estimated by default.")
    beta: PositiveFloat | None = Field(None, description="β, the price of motion. Estimated by default.")
    delta: PositiveFloat | None = Field(
        None, description="δ, for `wfr`: no mass moves further than πδ in one step. Estimated by default."
    )
    exact: bool = Field(False, description="`wfr`: price each step exactly, and not α by the trapezoid rule.")
    signed: bool = Field(False, description="Allow sources of negative mass.")
    max_speed: PositiveFloat | None = Field(None, description="No curve is faster, in length per unit time.")
    phi: PositiveFloat | None = Field(
        None, description="φ: the total mass, averaged over time, is at most 1 / φ."
    )
    options: dict[str, Any] = Field({}, description=_OPTIONS)


class SolverConfig(Section):
    method: Literal["auto", "random", "uniform"] = Field(
        "auto", description="`auto` is the fast path; `random` and `uniform` are the paper's algorithms."
    )
    multistart: int = Field(1, ge=1, le=1000, description="The paper's k: curves tried per iteration.")
    resolution: int | None = Field(
        None,
        ge=1,
        description="The paper's N. By default 25 for `random`; for `uniform` 256, or 128 with mass levels. "
        "Smaller in 3-D, for many frames, or for a user's step cost.",
    )
    mass_levels: int | None = Field(
        None, ge=0, description="The paper's M. By default 10; always 0 where masses are constant."
    )
    importance: bool = Field(False, description="`random`: draw the mesh where the residual calls for mass.")
    max_iterations: int | None = Field(
        None,
        ge=0,
        description="Stop after this many. By default no limit, or 100 for `random` "
        "unless `tolerance` or `time_limit` is set.",
    )
    time_limit: PositiveFloat | None = Field(None, description="Stop after this many seconds.")
    tolerance: float | None = Field(
        None, gt=0, lt=1, description="Run until the certified relative gap is this small."
    )
    min_gain: float | None = Field(
        None,
        ge=0,
        le=1,
        description="Stop when an iteration gains no more than this share of all that the run has gained. "
        "By default 0. Where dpfw chooses α and β only to make tracks, from 0.003 to 0.3 for indirect data, "
        "and 1 for a movie of over 2¹⁹ pixels. From 0.5 on, a movie's curves are inserted but do not slide.",
    )
    seed: int = Field(0, ge=0, description="Seed of the solver's random numbers.")
