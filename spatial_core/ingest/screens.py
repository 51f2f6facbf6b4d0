"""Which valid pixels are kept."""

import warnings
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from spatial_core.errors import SpatialCoreWarning


class Screen(BaseModel):
    """Quality thresholds. Each family of products reads its own keys and ignores the rest."""

    model_config = ConfigDict(strict=True, frozen=True, extra="forbid")

    # GHRSST. Level 5 is best.
    min_quality_level: int = Field(default=5, ge=0, le=5)
    subtract_bias: bool = True
    # MOD11 and VNP21 QC bits 0-1: 0 is good quality, 1 other quality.
    max_mandatory_qa: int = Field(default=1, ge=0, le=1)
    # MOD11 QC bits 6-7. None also keeps errors above 3 K.
    max_lst_error_kelvin: Literal[1, 2, 3] | None = 2
    # VNP21 QC bits 4-5 and 14-15. Class 3 is best.
    clear_only: bool = True
    min_accuracy_class: int = Field(default=2, ge=0, le=3)
    # OBPG. Level 0 is best.
    max_qual_sst: int = Field(default=1, ge=0, le=4)
    # Read a CF file although it has a quality layer whose meaning is unknown.
    ignore_unknown_quality: bool = False

    def subset(self, *keys: str) -> dict[str, Any]:
        return {key: getattr(self, key) for key in keys}


def warn_unscreened(name: str) -> None:
    warnings.warn(
        f"{name} has no quality field, so every valid pixel is kept, cloud-affected or not.",
        SpatialCoreWarning,
        stacklevel=2,
    )
