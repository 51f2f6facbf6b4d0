"""What is carried as a dataset, with its places named so that another night's meshes find them."""

from datetime import date
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from spatial_core.digests import digest
from spatial_core.engines.spacetime.carry import Carried
from spatial_core.engines.spacetime.model import Window
from spatial_core.engines.spacetime.slow import slow_components
from spatial_core.errors import InputError
from spatial_core.geometry.lattice import IcosahedralLattice

# Raise it only for a change that an older reader would misread.
CARRIED_VERSION = 1

_FINE = ("detail", "days", "precision")
_PLACES = {"slow": "coarse", "trend": "term"}


def to_dataset(carried: Carried, window: Window) -> xr.Dataset:
    variables: dict[str, Any] = {
        name: ("fine", getattr(carried, name).astype(np.float32)) for name in _FINE
    }
    for name, mesh in window.meshes.items():
        keys, copies = mesh.vertex_names.T
        variables |= {f"{name}_key": (name, keys), f"{name}_copy": (name, copies.astype(np.int16))}
    variables["term_name"] = "term", np.array([term.name for term in window.terms], object)
    for name, (mean, covariance) in carried.slow.items():
        scale, offset = _units(name, window, mean.shape)
        dims = _PLACES[name], "component", "other_component"
        variables[f"{name}_mean"] = dims[:2], (mean + offset) / scale
        variables[f"{name}_covariance"] = dims, covariance / scale[..., None] ** 2
    attributes = {
        "carried_version": CARRIED_VERSION,
        "through": date.fromordinal(int(carried.time)).isoformat(),
        "scale_ratio": window.meshes["coarse"].stride,
        "frame": _frame(window),
    }
    return xr.Dataset(variables, attrs=attributes)


def stored_ratio(dataset: xr.Dataset) -> int:
    if dataset.attrs["carried_version"] > CARRIED_VERSION:
        raise InputError("An earlier day was made by a later spatial-core. Upgrade spatial-core.")
    return int(dataset.attrs["scale_ratio"])


def from_dataset(dataset: xr.Dataset, window: Window) -> Carried | None:
    """None if it belongs to another grid or model."""
    if dataset.attrs["frame"] != _frame(window):
        return None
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
    for name in _PLACES:
        if f"{name}_mean" in dataset:
            mean, covariance = (placed(f"{name}_{part}", np.nan) for part in ("mean", "covariance"))
            scale, offset = _units(name, window, mean.shape)
            slow[name] = mean * scale - offset, covariance * scale[..., None] ** 2
    detail, days, precision = (placed(name, 0.0) for name in _FINE)
    return Carried(time, detail, days, precision, slow)


def _units(name: str, window: Window, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients are stored per unit of their term, and the level about zero."""
    scale, offset = np.ones((shape[0], 1)), np.zeros(shape)
    if name == "trend":
        scale[:, 0], offset[0, 0] = [term.scale for term in window.terms], window.centre
    return scale, offset


def _frame(window: Window) -> str:
    """A digest of all that gives the stored numbers their meaning."""
    lattice, settings = window.meshes["fine"].lattice, window.model.settings
    grid = lattice.grid
    form = lattice.frequency if isinstance(lattice, IcosahedralLattice) else lattice.basis.tolist()  # type: ignore[attr-defined]
    corners = [
        np.round(axis[[0, -1]] / (axis[1] - axis[0]), 2).tolist() for axis in (grid.x, grid.y)
    ]
    components = [component.parameter for component in slow_components(settings)]
    return digest(form, corners, f"{grid.dx:.5g}", window.meshes["coarse"].stride, components)
