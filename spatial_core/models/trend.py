"""Columns of the trend at a mesh's vertices: a polynomial in place, and the user's covariates."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from spatial_core.errors import InputError
from spatial_core.geometry.grid import lonlat
from spatial_core.geometry.lattice import IcosahedralLattice
from spatial_core.geometry.mesh import Mesh

_MOST_CLASSES = 64


@dataclass(frozen=True, eq=False)
class Term:
    """A centred column of size about 1; the coefficient per unit of the input is β / `scale`."""

    name: str
    column: np.ndarray
    scale: float = 1.0


def polynomial_terms(mesh: Mesh) -> list[Term]:
    """An intercept with linear terms in both coordinates, or on the globe a latitude quadratic."""
    lattice = mesh.lattice
    if isinstance(lattice, IcosahedralLattice):
        _, latitude = lonlat(lattice.positions(mesh.vertices))
        columns = {"latitude": latitude, "latitude_squared": latitude**2}
    else:
        x, y = lattice.grid.coordinates(*lattice.grid_index(mesh.vertices))
        columns = {"x": x, "y": y}
    slopes = [_standardised(name, column) for name, column in columns.items()]
    return [Term("intercept", np.ones(mesh.size)), *slopes]


def covariate_terms(
    mesh: Mesh, mask: np.ndarray, name: str, raster: np.ndarray, categorical: bool
) -> tuple[list[Term], list[str]]:
    """A raster's terms, and notes on what had to be done to it.

    Classes are measured against the commonest one.
    """
    known = np.isfinite(raster) & mask
    if not known.any():
        raise InputError(
            f"The covariate '{name}' has no value in any cell to estimate. "
            "Give a raster that covers the region, or leave it out."
        )
    classes, counts = np.unique(raster[known], return_counts=True)
    if classes.size == 1:
        return [], [f"The covariate '{name}' is the same everywhere, so it was left out."]
    if categorical and classes.size > _MOST_CLASSES:
        raise InputError(
            f"The category '{name}' has {classes.size} classes, and the limit is {_MOST_CLASSES}. "
            "Merge some, or give it as a covariate if it holds numbers."
        )
    notes = []
    if holes := np.count_nonzero(mask & ~known):
        notes.append(f"The covariate '{name}' lacks {holes:,} cells; they take the nearest value.")
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    values = raster[tuple(nearest)][mesh.lattice.nearest_cell(mesh.vertices)[0]].astype(float)
    if not categorical:
        return [_standardised(name, values)], notes
    reference = classes[np.argmax(counts)]
    members = {kind: values == kind for kind in classes if kind != reference}
    terms = [
        Term(f"{name}: {kind:g} against {reference:g}", member - member.mean())
        for kind, member in members.items()
    ]
    return terms, notes


def _standardised(name: str, column: np.ndarray) -> Term:
    scale = float(column.std()) or 1.0
    return Term(name, (column - column.mean()) / scale, scale)
