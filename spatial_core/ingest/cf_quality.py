"""The quality layers that may come with a variable in a CF file."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from spatial_core.errors import InputError
from spatial_core.ingest import mod11
from spatial_core.ingest.ghrsst_l2p import SST, poor_quality
from spatial_core.ingest.land_tiles import CLOUDY, bit_pair
from spatial_core.ingest.packing import Layer
from spatial_core.ingest.screens import Screen, warn_unscreened

_QUALITY_NAME = r"(^|_)(qc|qa|qual|quality|l2p?_flags)($|_)"
_MOD11_QC = {"LST_Day_1km": "QC_Day", "LST_Night_1km": "QC_Night"}


@dataclass(frozen=True, eq=False)
class Quality:
    """What the layers say of the valid pixels. `domain` has the variable's whole shape."""

    rejected: dict[str, np.ndarray] = field(default_factory=dict)
    applied: dict[str, Any] = field(default_factory=dict)
    error: np.ndarray | None = None
    bias: np.ndarray | None = None
    domain: np.ndarray | None = None


def is_quality_layer(variable: str) -> bool:
    return re.search(_QUALITY_NAME, variable.lower()) is not None


def assess(
    dataset: xr.Dataset,
    variable: str,
    name: str,
    screen: Screen,
    valid: np.ndarray,
    layer: Callable[[str], Layer],
) -> Quality:
    """`layer` reads another variable in the shape of `valid`."""
    dimensions = set(dataset[variable].dims)
    beside = [str(key) for key, array in dataset.variables.items() if set(array.dims) == dimensions]

    def optional(key: str) -> np.ndarray | None:
        return layer(key).decoded(valid) if key in beside else None

    if variable == "analysed_sst":
        return Quality(error=optional("analysis_error"))
    if variable == SST and "quality_level" in beside:
        return Quality(
            rejected={"quality_level": poor_quality(layer("quality_level").raw[valid], screen)},
            applied=screen.subset("min_quality_level", "subtract_bias"),
            error=optional("sses_standard_deviation"),
            bias=optional("sses_bias") if screen.subtract_bias else None,
        )
    if variable in ("sst", "sst4") and f"qual_{variable}" in beside:
        level = layer(f"qual_{variable}").raw[valid]
        return Quality(
            rejected={"qual_sst": ~((level >= 0) & (level <= screen.max_qual_sst))},
            applied=screen.subset("max_qual_sst"),
        )
    if _MOD11_QC.get(variable) in beside:
        return _mod11_quality(layer(_MOD11_QC[variable]), valid, screen)

    unknown = [key for key in beside if key != variable and is_quality_layer(key)]
    if unknown and not screen.ignore_unknown_quality:
        raise InputError(
            f"{name} has a quality layer, {unknown[0]}, whose meaning for {variable} is not known. "
            "Screen the values yourself and drop that layer, or set ignore_unknown_quality in a "
            "recipe's screen."
        )
    if not unknown:
        warn_unscreened(name)
    return Quality(applied=screen.subset("ignore_unknown_quality") if unknown else {})


def _mod11_quality(stored: Layer, valid: np.ndarray, screen: Screen) -> Quality:
    # Subsets fill QC outside their polygon with a negative number, or with 0, the best grade.
    # So only a value, or the mark of cloud, shows that a cell is land inside the polygon.
    raw = stored.raw.view(np.uint8) if stored.raw.dtype == np.int8 else stored.raw
    qc = np.where((raw >= 0) & (raw <= 255), raw, 255).astype(np.uint8)
    return Quality(
        rejected=mod11.rejections(qc[valid], screen),
        applied=screen.subset(*mod11.SCREEN_KEYS),
        error=mod11.stated_error(qc[valid]),
        domain=valid | (bit_pair(qc, 0) == CLOUDY),
    )
