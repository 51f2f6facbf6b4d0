"""What is carried as a dataset, with its places named so that another night's meshes find them."""

import json
from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatial_core.digests import digest
from spatial_core.engines.spacetime.carry import Carried
from spatial_core.engines.spacetime.model import History, Window
from spatial_core.engines.spacetime.settings import Settings
from spatial_core.engines.spacetime.slow import slow_components
from spatial_core.errors import InputError
from spatial_core.geometry.lattice import Lattice

# Raise it only for a change that an older reader would misread.
CARRIED_VERSION = 1

_FINE = ("detail", "days", "precision")
_PLACES = {"slow": "coarse", "trend": "term"}


def to_dataset(carried: Carried, window: Window) -> xr.Dataset:
    """The trend is stored per unit of each term's input, and about that input's zero."""
    variables: dict[str, Any] = {
        name: ("fine", getattr(carried, name).astype(np.float32)) for name in _FINE
    }
    for name, mesh in window.meshes.items():
        keys, copies = mesh.vertex_names.T
        variables |= {f"{name}_key": (name, keys), f"{name}_copy": (name, copies.astype(np.int16))}
    variables["term_name"] = "term", np.array([term.name for term in window.terms], object)
    absorbed = [
        n for n, t in zip(window.n_obs, window.model.times, strict=True) if t <= carried.time
    ]
    variables["seen"] = ("row", "column"), np.any(absorbed, axis=0) | window.history.seen
    for name, (mean, covariance) in carried.slow.items():
        if name == "trend":
            scales = _scales(window)
            mean, covariance = mean / scales, covariance / scales[..., None] ** 2
            mean[0] -= _level_of_centres(window, mean)
        dims = _PLACES[name], "component", "other_component"
        variables |= {f"{name}_mean": (dims[:2], mean), f"{name}_covariance": (dims, covariance)}
    coarse = window.meshes["coarse"]
    attributes = {
        "carried_version": CARRIED_VERSION,
        "through": date.fromordinal(int(carried.time)).isoformat(),
        "scale_ratio": coarse.stride,
        "frame": _frame(coarse.lattice, window.model.settings),
        "reference_classes": json.dumps(window.history.references),
        "centre": window.centre,
        "sd": window.model.sd,
    }
    return xr.Dataset(variables, attrs=attributes)


def stored_ratio(dataset: xr.Dataset) -> int:
    if dataset.attrs["carried_version"] > CARRIED_VERSION:
        raise InputError("An earlier day was made by a later spatial-core. Upgrade spatial-core.")
    return int(dataset.attrs["scale_ratio"])


def belongs(dataset: xr.Dataset, lattice: Lattice, settings: Settings) -> bool:
    """Whether it is of this grid and model."""
    return bool(dataset.attrs["frame"] == _frame(lattice, settings))


def history_of(dataset: xr.Dataset | None, parameters: Mapping[str, Any]) -> History:
    """`parameters` are an earlier `Estimate`'s."""
    sources, steps = parameters.get("sources", {}), parameters.get("steps", [])
    if dataset is None:
        return History(sources, steps=steps)
    references, scale = (
        dataset.attrs["reference_classes"],
        (dataset.attrs["centre"], dataset.attrs["sd"]),
    )
    through = date.fromisoformat(dataset.attrs["through"])
    return History(sources, dataset["seen"].values, json.loads(references), scale, steps, through)


def from_dataset(dataset: xr.Dataset, window: Window) -> Carried:
    time = date.fromisoformat(dataset.attrs["through"]).toordinal()
    if time >= window.model.times[0]:
        raise ValueError("what is carried holds days of this window, which would count twice")
    names = [term.name for term in window.terms]
    rows = {"term": pd.Index(dataset.term_name.values).get_indexer(names)}
    for name, mesh in window.meshes.items():
        stored = pd.MultiIndex.from_arrays([dataset[f"{name}_{p}"].values for p in ("key", "copy")])
        rows[name] = stored.get_indexer(pd.MultiIndex.from_arrays(mesh.vertex_names.T))

    def placed(name: str, blank: float) -> np.ndarray:
        at = rows[str(dataset[name].dims[0])]
        values = dataset[name].values[at].astype(float)
        values[at < 0] = blank
        return values

    slow = {}
    for name in (name for name in _PLACES if f"{name}_mean" in dataset):
        mean, covariance = placed(f"{name}_mean", 0.0), placed(f"{name}_covariance", np.nan)
        if name == "trend":
            mean[0] += _level_of_centres(window, mean)
            scales = _scales(window)
            mean, covariance = mean * scales, covariance * scales[..., None] ** 2
        slow[name] = mean, covariance
    detail, days, precision = (placed(name, 0.0) for name in _FINE)
    return Carried(time, detail, days, precision, slow)


def _scales(window: Window) -> np.ndarray:
    return np.array([[term.scale] for term in window.terms])


def _level_of_centres(window: Window, per_unit: np.ndarray) -> np.ndarray:
    """By component, what centring the terms and the values adds to the intercept."""
    level = np.array([term.centre for term in window.terms]) @ per_unit
    level[0] -= window.centre
    return level


def _frame(lattice: Lattice, settings: Settings) -> str:
    """A digest of what gives the stored numbers their meaning."""
    grid = lattice.grid
    form = [np.array(part).tolist() for name, part in vars(lattice).items() if name != "grid"]
    ends = [
        (np.round(axis[0] / step, 2) + 0.0, axis.size)
        for axis, step in ((grid.x, grid.dx), (grid.y, grid.dy))
    ]
    components = [component.parameter for component in slow_components(settings)]
    return digest(form, ends, f"{grid.dx:.4g}", components)
