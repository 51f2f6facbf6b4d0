"""What a user may set. Whatever is left out is chosen from the data."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator

from spatial_core.engines.lattices import MeshKind
from spatial_core.models.priors import Quantiles

Parameter = Literal[
    "persistent_sd",
    "persistent_range",
    "steady_sd",
    "slow_sd",
    "seasonal_sd",
    "slow_range",
    "daily_fine_sd",
    "daily_fine_range",
    "daily_fine_days",
    "daily_coarse_sd",
    "daily_coarse_range",
    "daily_coarse_days",
    "day_level_sd",
    "day_slope_sd",
    "day_covariate_sd",
    "day_effect_days",
    "day_bias_sd",
    "noise_sd",
]


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    persistent: bool = True
    persistent_days: float = Field(180, ge=1)
    slow_days: list[Annotated[float, Field(ge=10, le=100_000)]] = Field([90], max_length=4)
    seasonal: int = Field(1, ge=0, le=3)
    daily_coarse: bool = True
    daily_fine: bool = True
    day_effects: bool = True
    sensor_effects: bool = True
    dynamics: Literal["ar1", "heat"] = "ar1"
    advection: bool | tuple[float, float] = False

    priors: dict[Parameter, Quantiles] = {}
    anisotropy: bool = True
    stationary: bool = False

    mesh: MeshKind = "auto"
    scale_ratio: int | None = Field(None, ge=2, le=64)
    tile_vertices: int = Field(3000, ge=16, le=10_000)
    block_days: int | None = Field(None, ge=3, le=366)
    most_iterations: int = Field(200, ge=1)

    @field_validator("advection")
    @classmethod
    def _needs_heat(cls, advection: object, info: ValidationInfo) -> object:
        if advection and info.data.get("dynamics") == "ar1":
            raise ValueError("it needs the setting dynamics to be heat")
        return advection
