"""What each panel hands to itself on the next night, kept end to end in one array of bytes."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spatial_core.digests import digest
from spatial_core.location import Location
from spatial_core.panels.layout import Level, Panel
from spatial_core.panels.shelf import Shelf
from spatial_core.planning.grid_choice import grid_settings
from spatial_core.problem import Continuity, Estimate
from spatial_core.products.archive.carried import PACKED, PANELS, marks_of
from spatial_core.products.archive.packing import pack, unpack

_SPANS = "spans"  # By panel, its first byte and the one after its last.


@dataclass(frozen=True, eq=False)
class Inheritance:
    """A panel's part of an earlier product, which is read only where the panel is fitted."""

    packed: xr.Variable | None
    keys: Sequence[str]  # The parameters that still hold.
    otherwise: Mapping[str, Any]  # Its parameters if it has no part.

    @classmethod
    def of(cls, panel: Panel, is_coarsest: bool, continuity: Continuity) -> "Inheritance":
        carried, parameters = continuity.carried, continuity.parameters
        span = None if carried is None else carried.attrs[_SPANS].get(panel.name)
        packed = carried[PACKED].variable[slice(*span)] if span and carried is not None else None
        # The sources' offsets hold the record's level, whatever its panels were.
        level = (
            {"sources": parameters["sources"]} if is_coarsest and "sources" in parameters else {}
        )
        return cls(packed, list(parameters), level)

    def continuity(self) -> Continuity:
        if self.packed is None:
            return Continuity(self.otherwise)
        stored = unpack(
            io.BytesIO(self.packed.compute(scheduler="synchronous").to_numpy().tobytes())
        )
        parameters, attributes = stored.attrs["parameters"], stored.attrs["carried"]
        stored.attrs = attributes or {}
        parameters = {key: parameters[key] for key in self.keys if key in parameters}
        return Continuity(parameters, carried=None if attributes is None else stored)


def layout_of(levels: Sequence[Level]) -> str:
    """Digest the grid and its panels, without which what is carried has no meaning."""
    grid = grid_settings(levels[0].grid)
    origin = np.round(np.divide(grid["first_centre"], grid["step"]), 2) + 0.0
    windows = [str(panel.window) for level in levels for panel in level.panels]
    return digest(grid["shape"], origin.tolist(), f"{grid['step'][0]:.4g}", windows)


def _file(shelf: Shelf, panel: str) -> Location:
    return shelf.folder / f"carry-{panel}"


def hand_on(
    shelf: Shelf, panel: Panel, fitted: Sequence[Estimate], earlier: Continuity
) -> dict[str, Any]:
    """Shelve what a panel's fit hands on, or else what it inherited. Describe that."""
    last: Estimate | Continuity = fitted[-1] if fitted else earlier
    carried = xr.Dataset() if last.carried is None else last.carried.copy()
    own = dict(carried.attrs)
    carried.attrs = {
        "parameters": last.parameters,
        "carried": None if last.carried is None else own,
    }
    content = pack(carried)
    _file(shelf, panel.name).write(content)
    return {"carried_bytes": len(content), "carried_marks": marks_of(own)}


def carried_attributes(
    levels: Sequence[Level], records: Mapping[Panel, Mapping[str, Any]], through: str
) -> dict[str, Any]:
    """Return the attributes of the product's group `carried`."""
    ends = np.cumsum([0, *(record["carried_bytes"] for record in records.values())]).tolist()
    spans = {panel.name: ends[k : k + 2] for k, panel in enumerate(records)}
    marks = max((own["carried_marks"] for own in records.values()), key=lambda m: [*m.values()])
    return {PANELS: layout_of(levels), "through": through, _SPANS: spans, **marks}


def carried_size(attributes: Mapping[str, Any]) -> int:
    return int(max(stop for _, stop in attributes[_SPANS].values()))


def carried_bytes(shelf: Shelf, attributes: Mapping[str, Any], start: int, stop: int) -> np.ndarray:
    """Read a stretch of the array from the shelf."""
    parts = []
    for name, (first, end) in attributes[_SPANS].items():
        if first < stop and start < end:
            file = _file(shelf, name)
            parts.append(
                file.fs.cat_file(file.path, start=max(start - first, 0), end=min(stop, end) - first)
            )
    return np.frombuffer(b"".join(parts), np.uint8)
