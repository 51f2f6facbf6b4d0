"""A variable's valid values, block by block, and what is odd about them."""

import numpy as np

from spatial_core.errors import InputError, warn
from spatial_core.ingest import fills
from spatial_core.ingest.blocks import Block
from spatial_core.ingest.packing import RANGE_KEYS, Layer, without
from spatial_core.ingest.request import Request
from spatial_core.ingest.scene import Scene

_HOTTEST_KELVIN = 1400  # The top of MODIS's own valid range, which allows for fires.


class Measuring:
    def __init__(self, scene: Scene, request: Request) -> None:
        self._scene, self._missing = scene, request.hints.missing
        self._is_surface = scene.quantity in ("sst", "lst")
        self._guessed, self._range, self._beyond_range = 0, (np.inf, -np.inf), False

    def __call__(self, block: Block) -> np.ndarray:
        """The block's valid values. It marks in the block where they are."""
        scene, attributes = self._scene, self._scene.values.attributes
        layer = Layer(block.stored(scene.values), attributes)
        block.valid = layer.valid()
        stored = Layer(layer.raw[block.valid], attributes)
        values, gaps = stored.unpacked(), np.zeros(stored.raw.size, bool)
        if self._missing is not None:
            gaps = fills.stated_gaps(stored.raw, self._missing) | fills.stated_gaps(
                values, self._missing
            )
        elif not layer.declares_gaps and scene.contents.kind != "table":
            gaps = fills.undeclared_gaps(stored)
            if self._is_surface and scene.units == "K":
                gaps |= values == 0
            self._guessed += int(gaps.sum())
        if gaps.any():
            block.valid[block.valid] = ~gaps
            values = values[~gaps]
        if values.size:
            self._range = min(self._range[0], values.min()), max(self._range[1], values.max())
        elif not (self._beyond_range or gaps.any()):
            rangeless = without(attributes, *RANGE_KEYS)
            self._beyond_range = bool(
                (Layer(layer.raw, rangeless).valid() & (layer.raw != 0)).any()
            )
        return values

    def remark(self) -> None:
        name, variable, (low, high) = self._scene.name, self._scene.variable, self._range
        if self._guessed:
            taken = f"{self._guessed:,} values like -9999 are taken as gaps"
            if self._guessed == 1:
                taken = "1 value like -9999 is taken as a gap"
            warn(
                f"{name} declares no fill, so {taken}. Name the true marks with --missing, or give "
                "--missing none."
            )
        if low > high:
            if self._beyond_range:
                warn(f"{name}: every value of {variable} lies outside its valid range. Check that.")
            return
        units, span = self._scene.units, f"{name} has values from {low:g} to {high:g} in {variable}"
        if max(-low, high) > np.finfo(np.float32).max:
            raise InputError(
                f"{span}, too large to map. Name the mark of a gap with --missing, or rescale them."
            )
        is_temperature = units in ("K", "degC") or (self._is_surface and not units)
        if is_temperature and low > _HOTTEST_KELVIN:
            raise InputError(
                f"{span}, which are no temperatures. Apply the scale that they have lost, or give "
                "their true --units."
            )
        if is_temperature and high > _HOTTEST_KELVIN:
            warn(f"{span}, which is too hot. Check their scale, and name any gap with --missing.")
        elif self._is_surface and units == "K" and high < 100:
            warn(f"{name} claims kelvin, but its values end at {high:g}. Check with --units.")
        elif self._is_surface and units == "degC" and low > 150:
            warn(f"{name} claims Celsius, but its values start at {low:g}. Check with --units.")
