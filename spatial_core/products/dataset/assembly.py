"""Turn an engine's daily estimates and diagnostics into the product's datasets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Any

import numpy as np
import xarray as xr

from spatial_core.geometry.grid import Grid
from spatial_core.location import Location
from spatial_core.problem import Estimate
from spatial_core.products.dataset import schema
from spatial_core.products.dataset.georeference import (
    coordinates,
    crs_attributes,
    dimensions,
    extent_attributes,
)
from spatial_core.products.dataset.provenance import to_json
from spatial_core.products.dataset.reference import reference_attributes, titled
from spatial_core.redaction import redact
from spatial_core.version import __version__


@dataclass(frozen=True, eq=False)
class Product:
    """A product: its maps, and the datasets stored beside them as Zarr groups."""

    dataset: xr.Dataset
    diagnostics: xr.Dataset
    draws: xr.Dataset | None = None
    carried: xr.Dataset | None = None
    staged: Location | None = None  # A whole store that is written already, and read lazily.


def assemble(
    grid: Grid,
    mask: np.ndarray,
    estimates: Mapping[date, Estimate],
    *,
    quantity: str,
    variable: str,
    units: str,
    observed: Mapping[date, np.ndarray],
    provenance: Mapping[str, Any],
    attributes: Mapping[str, str] | None = None,
) -> Product:
    """Build a product with one time step a day; `attributes` override the descriptive ones."""
    days = sorted(estimates)
    daily = [estimates[day] for day in days]
    values = _stacked([maps_of(estimate, mask) for estimate in daily], mask)
    described = schema.variable_attributes(quantity, variable, units)
    # As an attribute, not an encoding: only then does a plain open keep the CRS as a coordinate.
    mapping = crs_attributes(grid)
    dims = ("time", *dimensions(grid))
    time = _time_axis(days)
    dataset = xr.Dataset(
        {name: (dims, values[name], described[name] | mapping) for name in values},
        coords={"time": time, **coordinates(grid)},
        attrs={
            **_description(schema.subject(quantity, variable), days, provenance),
            **{name: redact(text) for name, text in (attributes or {}).items()},
            **reference_attributes(provenance.get("settings", {})),
            **({schema.STAGE: provenance["window"]["stage"]} if "window" in provenance else {}),
            **(
                {schema.QUALITY: provenance["quality"]["status"]} if "quality" in provenance else {}
            ),
            **time_coverage(days[0], days[-1]),
            **extent_attributes(grid),
            "Conventions": "CF-1.11, ACDD-1.3",
            "format_version": schema.FORMAT_VERSION,
            "provenance": to_json(provenance),
        },
    )
    diagnostics = _stack_diagnostics([estimate.diagnostics for estimate in daily], time, grid)
    means = _masked([observed[day] for day in days], mask)
    diagnostics[schema.OBSERVATION_MEAN] = dims, means, described[schema.OBSERVATION_MEAN] | mapping
    return Product(dataset, diagnostics, _draws(daily, dataset), daily[-1].carried)


def maps_of(estimate: Estimate, mask: np.ndarray) -> dict[str, np.ndarray]:
    """Return one day's maps by name, as they are stored. Refuse any that has a gap."""
    n_obs = np.where(mask, estimate.n_obs, 0).astype(np.int32)
    status = np.where(mask, np.where(n_obs > 0, schema.OBSERVED, schema.FILLED), schema.OUTSIDE)
    floats = dict(zip(schema.MAPS, (estimate.mean, estimate.sd, estimate.noise_sd), strict=True))
    maps = {name: _masked([each], mask)[0] for name, each in {**floats, **estimate.extras}.items()}
    _check_gap_free(maps, mask)
    return maps | {"n_obs": n_obs, "mask": status.astype(np.int8)}


def _stacked(days: Sequence[Mapping[str, np.ndarray]], mask: np.ndarray) -> dict[str, np.ndarray]:
    names = [name for name in (*schema.VARIABLES, *schema.EXTRAS) if any(name in d for d in days)]
    absent = np.broadcast_to(np.float32(np.nan), mask.shape)
    return {name: np.stack([day.get(name, absent) for day in days]) for name in names}


def _draws(daily: Sequence[Estimate], dataset: xr.Dataset) -> xr.Dataset | None:
    maps = [estimate.draws for estimate in daily if estimate.draws is not None]
    if not maps:
        return None
    mean = dataset.posterior_mean
    attributes = {key: text for key, text in mean.attrs.items() if key != "ancillary_variables"}
    attributes["long_name"] = mean.long_name.replace("posterior mean", "joint posterior draws")
    draws = ("time", "draw", *mean.dims[1:]), np.stack(maps), attributes
    return xr.Dataset({schema.POSTERIOR_DRAWS: draws}, dataset.coords)


def time_coverage(first: date, last: date) -> dict[str, str]:
    end = last + timedelta(days=1)
    return {
        "time_coverage_start": f"{first}T00:00:00Z",
        "time_coverage_end": f"{end}T00:00:00Z",
        "time_coverage_duration": f"P{(end - first).days}D",
        "time_coverage_resolution": "P1D",
    }


def timestamp() -> str:
    """Return the current UTC time in the form that `date_created` and `history` use."""
    return f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"


def _masked(maps: Sequence[np.ndarray | float], mask: np.ndarray) -> np.ndarray:
    return np.stack([np.where(mask, values, np.nan).astype(np.float32) for values in maps])


def _time_axis(days: Sequence[date]) -> xr.Variable:
    attributes = {
        "standard_name": "time",
        "long_name": "start of the day",
        "axis": "T",
        "units_metadata": "leap_seconds: none",
        "coverage_content_type": "coordinate",
    }
    return xr.Variable("time", np.array(days, "datetime64[ns]"), attributes)


def _description(
    subject: str, days: Sequence[date], provenance: Mapping[str, Any]
) -> dict[str, str]:
    now, settings = timestamp(), provenance.get("settings", {})
    sources = sorted({item["source"] for item in provenance["inputs"] if item.get("source")})
    name = provenance.get("recipe", {}).get("name", subject.replace(" ", "-"))
    return {
        "title": titled(f"Gap-free daily {subject.removeprefix('daily ')}", settings),
        "summary": (
            f"Posterior mean and standard deviation of {subject} in every cell, observed or "
            "not, from a Bayesian spatial model of screened observations."
        ),
        "keywords": f"{subject}, gap filling, uncertainty",
        "id": f"{name}-{days[0]}",
        "source": ", ".join(sources),
        "processing_level": "L3",
        "cdm_data_type": "Grid",
        "standard_name_vocabulary": "CF Standard Name Table v83",
        "date_created": now,
        "history": f"{now} made by spatial-core {__version__}",
    }


def _check_gap_free(maps: Mapping[str, np.ndarray], mask: np.ndarray) -> None:
    for name in schema.MAPS:
        values = maps[name][mask]
        bad = ~np.isfinite(values)
        if name != "posterior_mean":
            bad |= values < 0
        if bad.any():
            raise RuntimeError(
                f"the engine left {int(bad.sum())} of {bad.size} cells without a usable {name}, "
                "so no product was made"
            )


def _stack_diagnostics(days: Sequence[xr.Dataset], time: xr.Variable, grid: Grid) -> xr.Dataset:
    """Stack the days' diagnostics along time, padding short traces and absent ones with NaN."""
    space = dimensions(grid)
    renames = dict(zip(("y", "x"), space, strict=True))
    labelled = []
    for day in _with_offsets_aligned(days):
        day = day.rename({old: new for old, new in renames.items() if old in day.dims})
        # An outer join needs labels; plain positions pad a shorter trace at its end.
        unlabelled = set(day.dims) - set(day.indexes) - set(space)
        day = day.assign_coords({name: np.arange(day.sizes[name]) for name in unlabelled})
        labelled.append(day.reset_coords().expand_dims("time"))
    # Such as `source`, which a day with a lone source lacks.
    absent = {name: day[name].values[:0] for day in labelled for name in day.indexes}
    labelled = [
        day.assign_coords({k: absent[k] for k in absent if k not in day.dims}) for day in labelled
    ]
    stacked = xr.concat(
        labelled, "time", data_vars="all", join="outer", combine_attrs="drop_conflicts"
    )
    stacked = stacked.assign_coords({"time": time, **coordinates(grid)})
    for name, variable in list(stacked.variables.items()):
        if variable.dtype.kind in "UO":
            # Zarr 3 specifies strings only at variable length, and they have no NaN.
            stacked[name] = stacked[name].fillna("").astype(object).variable
        elif variable.dtype.kind == "f" and name in stacked.data_vars:
            stacked[name] = variable.astype(np.float32)
    for array in stacked.data_vars.values():
        if set(space) <= set(array.dims):
            array.attrs |= crs_attributes(grid)
    return stacked


def _with_offsets_aligned(days: Sequence[xr.Dataset]) -> Sequence[xr.Dataset]:
    """Give each source's offset one place on all days, which is NaN on a day that lacks it."""
    name, dim = schema.OFFSET_NAME, schema.OFFSET_SOURCE
    if not (named := [day[name] for day in days if name in day and day[name].size]):
        return [day.drop_dims(dim, errors="ignore") for day in days]
    names = list(dict.fromkeys(str(each) for own in named for each in own.values))
    aligned = []
    for day in days:
        places = [names.index(each) for each in day[name].values] if name in day else []
        day = day.assign_coords({dim: np.array(places, int)}).reindex({dim: np.arange(len(names))})
        aligned.append(day.assign({name: (dim, np.array(names), named[0].attrs)}))
    return aligned
