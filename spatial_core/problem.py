"""What every engine is given and what it returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
import xarray as xr

from spatial_core.geometry.grid import Grid
from spatial_core.sources import OffsetSizes, SourceRecord, read_sources
from spatial_core.validation.convergence import Verdict

Effort = Literal["quick", "standard", "thorough"]
Likelihood = Literal["gaussian", "probit"]
Errors = Literal["gaussian", "robust"]
Transform = Literal["none", "log", "sqrt", "poq"]
Bounding = Literal["physical", "none"]
Rounding = Literal["auto", "ignore"]
Measures = Literal["value", "minimum", "maximum"]
TimeOfDay = Literal["night", "day", "any"]
# What a source may need of an engine, worded as in the error when the engine cannot do it.
Need = Literal["correlated errors", "station breaks", "minima and maxima"]

# Called with a stage's name and the share of the whole fit that is done, from 0 to 1.
Progress = Callable[[str, float], None]

# Takes flat indices of the grid's cells to a value in each.
CellFunction = Callable[[np.ndarray], np.ndarray]

DEFAULT_SEED = 0
# The range of errors and offsets that come from the weather, whose length scale is 100 km.
WEATHER_RANGE_KM = 170.0
Z_95 = 1.96  # The half-width, in SDs, of the intervals that engines report for parameters.
# The maps that a transform adds to `Estimate.extras`, by their names in the product.
QUANTILES = {
    "posterior_median": 0.5,
    "posterior_q025": 0.025,
    "posterior_q25": 0.25,
    "posterior_q75": 0.75,
    "posterior_q975": 0.975,
}
# A key of `Estimate.settings`, whose value days share if they were drawn together.
DRAWN_WITH = "drawn_with"
ICE_FRACTION = "sea_ice_fraction"  # The map that a day with ice has among its extras.
ICE_EDGE = 0.15  # By convention, water with a lower concentration of ice is open.


@dataclass(frozen=True, eq=False)
class Pixels:
    """Screened observations in the output grid's coordinates and the product's units."""

    x: np.ndarray
    y: np.ndarray
    value: np.ndarray
    error: np.ndarray  # The producer's SD, NaN where none is stated.
    station: np.ndarray | None = None  # A number for each station's name, or 0 for none.

    def select(self, index: np.ndarray) -> "Pixels":
        return Pixels(**{name: c[index] for name, c in vars(self).items() if c is not None})


# A function that loads up to a few million pixels. It is pickled and called on a worker.
PixelBatch = Callable[[], Pixels]


class LabelledBatch(Protocol):
    """A batch that knows its source and its overpass."""

    @property
    def source(self) -> str: ...

    @property
    def overpass(self) -> str: ...

    def __call__(self) -> Pixels: ...


@dataclass(frozen=True, eq=False)
class Covariate:
    """A raster on the output grid: floats with NaN in its holes, whole numbers if categorical."""

    name: str
    values: np.ndarray
    categorical: bool = False
    dated: bool = False  # Whether each day's problem has its own values.
    level_sd: float = 0.0  # How far off their mean may be, if other days' values stand in.
    expected_slope: tuple[float, float] | None = None  # The mean and SD of its coefficient's prior.


class Break(NamedTuple):
    """The day from which a station reads higher or lower by an unknown step."""

    station: int  # Its number in `Pixels.station`.
    name: str
    day: date
    in_record: bool = False  # Whether its source is known to have earlier days, fitted or not.


class Footprint(NamedTuple):
    """The area that each of a source's pixels is a mean over."""

    width: float  # From west to east. A beam's is that at half power.
    height: float
    shape: Literal["beam", "box"] = "beam"
    units: Literal["km", "degrees", "grid"] = (
        "km"  # "grid" is the output grid's own, along its axes.
    )


@dataclass(frozen=True, eq=False)
class AreaMeans:
    """One overpass's pixels, each a weighted mean of the field over many cells."""

    source: str
    overpass: str
    cells: np.ndarray  # The flat index of the cell at each pixel's centre.
    weights: sp.csr_matrix  # Shape (pixel, the mask's cell). Each row sums to 1.
    values: np.ndarray
    shape_sds: np.ndarray  # Of the error that comes from not knowing each footprint exactly.
    noise_sd: float = 0.0  # Of any other error.

    def rows(self, to_cells: sp.csr_matrix, centre: float) -> tuple[sp.csr_matrix, np.ndarray]:
        """Return weights on a mesh, and values about `centre`, scaled to errors of `noise_sd`."""
        scale = self.noise_sd / np.hypot(self.noise_sd, self.shape_sds)
        return (sp.diags(scale) @ self.weights @ to_cells).tocsr(), scale * (self.values - centre)


class OffsetPrior(NamedTuple):
    """What is unknown of a source's offset on one day, once its lasting part is subtracted."""

    sizes: OffsetSizes
    lasting_share: CellFunction | None  # Of the lasting field's SD. None leaves all of it.
    spacing: int  # In cells, of a mesh that resolves the fields.
    least_noise: float  # White noise that stands for what the mesh does not resolve.
    tilt_distance: float  # Over which each field's plane is expected to rise by the field's SD.


class OffsetMaps(NamedTuple):
    """The posterior of how much higher a source reads than the map, on one day."""

    mean: np.ndarray
    sd: np.ndarray


@dataclass(frozen=True)
class Traits:
    """What is known of a source beside its pixels. SDs are in the product's units."""

    measures: Measures = "value"
    errors_are_independent: bool = False  # If so, its stated errors count in full as noise.
    correlated_sd: float = 0.0  # The SD of errors that are correlated within one overpass.
    correlated_range: float = 0.0  # The distance over which they are.
    systematic_sd: float | None = None  # The SD of the error that all its pixels share, if stated.
    breaks: tuple[Break, ...] = ()
    time_of_day: TimeOfDay = "any"  # When its pixels were seen.
    footprint: Footprint | None = None  # None if its pixels are no larger than a cell.
    usual_offset: float = (
        0.0  # The SD that such a source's offset has from place to place, if known.
    )

    @property
    def needs(self) -> set[Need]:
        asked: dict[Need, object] = {
            "correlated errors": self.correlated_sd,
            "station breaks": self.breaks,
            "minima and maxima": self.measures != "value",
        }
        return {need for need, given in asked.items() if given}


class Whole(NamedTuple):
    """What a panel takes from the grid that it is part of, so that all panels have one model."""

    vertices: float  # The size of mesh for which its scales are spaced.
    needs_sphere: bool
    # The coarse field's SD over its range. Pixels settle that ratio far better than either of them.
    steepness: float | None = None
    cell_width: int = 1  # In the product's cells, which is more than 1 in an overview.
    # For an overview: by source and reference, the sizes of the offset between them.
    offset_sizes: Mapping[tuple[str, str], OffsetSizes] = {}


@dataclass(frozen=True, eq=False)
class Problem:
    """One day to fill. Pixels outside the grid or the mask are ignored."""

    grid: Grid
    mask: np.ndarray  # True in the cells to estimate.
    batches: Sequence[PixelBatch]  # Their order is part of the seed.
    barrier: bool = False  # Whether cells outside the mask block correlation, as land does at sea.
    covariates: Sequence[Covariate] = ()
    # Each batch's source, or none if there is only one. Each has its own bias and noise.
    batch_sources: Sequence[str] = ()
    # The map stands for the first of these, even on a day when another has to stand in for it.
    references: Sequence[str] = ()
    batch_overpasses: Sequence[str] = ()  # By batch; empty if each source passes once a day.
    traits: Mapping[str, Traits] = field(default_factory=dict)  # By source.
    # These two are set for the engine by `engines.layers.offsets`.
    offsets: Mapping[str, OffsetPrior] = field(default_factory=dict)  # By source but the reference.
    area_means: Sequence[AreaMeans] = ()  # In place of those sources' batches.
    background: Covariate | None = None  # A first guess in the pixels' units. No engine sees it.
    whole: Whole | None = None
    judged: np.ndarray | None = None  # The cells in which convergence matters, if not all.

    @property
    def has_pixels(self) -> bool:
        return bool(self.batches or self.area_means)

    @property
    def sources_by_batch(self) -> Sequence[str]:
        """Each batch's source, which is "" for a lone source that has no name."""
        return self.batch_sources or [""] * len(self.batches)

    @property
    def rasters(self) -> dict[str, tuple[np.ndarray, bool]]:
        """The covariates by name, each with whether it holds classes."""
        return {given.name: (given.values, given.categorical) for given in self.covariates}

    def traits_of(self, source: str) -> Traits:
        return self.traits.get(source, Traits())


class SeaIce(NamedTuple):
    """One day's ice, as maps on the grid."""

    fraction: np.ndarray  # NaN where it is unknown.
    flagged: np.ndarray  # Where the fraction is only the share of pixels that are flagged as ice.
    freezing: np.ndarray  # The water's freezing point, in the product's units.
    kelvin: float = 1.0  # A difference of one kelvin, in those units.


class PhysicalRange(NamedTuple):
    """The values that the mapped quantity can take, in the product's units."""

    subject: str  # Such as "a concentration".
    lower: float
    upper: float  # May be infinite.
    # If more than `stray_share` of the pixels lie over `slack` outside, they are another quantity.
    slack: float | None = None  # None leaves it to the fitted noise.
    stray_share: float = 0.005
    is_skewed: bool = False  # Whether such fields tend to suit a transform.


@dataclass(frozen=True, eq=False)
class Period:
    """Days to fit, which share a grid, a mask and traits. A day with no batch is all cloud."""

    problems: Mapping[date, Problem]
    wanted: Sequence[date]  # The days to map.
    # The last day that the next fit drops. The days up to it are summed up in `Estimate.carried`.
    leaving: date | None = None
    in_record: bool = (
        False  # Whether a later fit carries on from this one, with or without a window.
    )
    ice: Mapping[date, SeaIce] = field(default_factory=dict)  # Of the wanted days that have any.
    physical_range: PhysicalRange | None = None


class Checkpoints(Protocol):
    """A store for the latest state of one fit, from which the fit can resume."""

    def load(self) -> Mapping[str, np.ndarray] | None: ...

    def due(self) -> bool: ...

    def save(self, state: Mapping[str, np.ndarray]) -> None: ...


@dataclass(frozen=True)
class Continuity:
    """What a fit takes from earlier runs."""

    parameters: Mapping[str, Any] = field(default_factory=dict)  # An earlier day's, as a start.
    checkpoints: Checkpoints | None = None  # Resuming from one changes no result.
    carried: xr.Dataset | None = None  # `Estimate.carried`, summing up the days before this fit's.

    @property
    def sources(self) -> dict[str, SourceRecord]:
        return read_sources(self.parameters.get("sources", {}))


@dataclass(frozen=True)
class FitOptions:
    engine: str | None = None  # By default, one to suit the number of days.
    effort: Effort = "standard"
    seed: int = DEFAULT_SEED
    model: Mapping[str, Any] = field(default_factory=dict)  # The engine's own settings.
    draws: int = 0  # Joint posterior draws to return.
    likelihood: Likelihood = "gaussian"  # With "probit", values are 0 or 1 and maps a probability.
    errors: Errors = "gaussian"
    transform: Transform = "none"
    needs: frozenset[Need] = frozenset()  # Only the needs that the user has stated.
    bounds: Bounding = "physical"  # With "none", a map may leave its quantity's range.
    rounding: Rounding = "auto"  # With "ignore", values in coarse steps are taken as they are.
    panel_size: int | None = None  # In cells. By default it is chosen from the grid alone.


@dataclass(frozen=True, eq=False)
class Estimate:
    """One day's result. Maps have the grid's shape; floats are NaN outside the mask."""

    mean: np.ndarray
    sd: np.ndarray
    noise_sd: np.ndarray
    n_obs: np.ndarray
    # Parameter maps on the dimensions ("y", "x"), which carry no coordinates, and traces on
    # dimensions whose lengths may differ from day to day.
    diagnostics: xr.Dataset
    convergence: Verdict
    settings: dict[str, Any]  # JSON-ready: the meshes, priors and run length that were chosen.
    timings: dict[str, float]  # In seconds, except where a key says bytes.
    backend: str  # The Cholesky library.
    notes: tuple[str, ...] = ()  # Things done to the input that the user should be told.
    # JSON-ready: what `Continuity` hands to a later day, with each source's bias under "sources".
    parameters: dict[str, Any] = field(default_factory=dict)
    draws: np.ndarray | None = None  # Shape (draw, y, x). Days fitted together are drawn together.
    carried: xr.Dataset | None = None  # For the next fit, up to the day in its attribute `through`.
    extras: Mapping[str, np.ndarray] = field(default_factory=dict)  # More maps, by product name.
    noise_source: str = ""  # The source whose noise and correlated errors `noise_sd` describes.
    correlated_sds: Mapping[str, float] = field(default_factory=dict)  # By source, if modelled.
    offsets: Mapping[str, OffsetMaps] = field(default_factory=dict)  # By source but the reference.
    transformed: "Transformed | None" = None

    @property
    def sources(self) -> dict[str, SourceRecord]:
        return read_sources(self.parameters.get("sources", {}))


class Transformed(NamedTuple):
    """An estimate on the scale on which it was fitted, which is that of its parameters."""

    estimate: Estimate
    # Takes maps of a normal mean and SD on that scale to a mean and variance in the values' units.
    restore: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def dated_rasters(problems: Sequence[Problem]) -> dict[str, list[np.ndarray]]:
    """Return each day's raster of every numeric covariate that changes from day to day."""
    names = [each.name for each in problems[0].covariates if each.dated and not each.categorical]
    return {name: [problem.rasters[name][0] for problem in problems] for name in names}


# An engine with its options and workers settled.
Fit = Callable[[Period, Progress, Continuity], dict[date, Estimate]]
