"""A product's quick look and thumbnail, and the colour scales that reports share with them."""

import io
from collections.abc import Hashable, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import LogLocator, NullFormatter, ScalarFormatter, StrMethodFormatter
from PIL import Image

from spatial_core.cluster.stopwatch import stage
from spatial_core.products.dataset.assembly import Product
from spatial_core.products.dataset.schema import DERIVED, OBSERVATION_MEAN, OBSERVED, OUTSIDE

MEAN_COLOURS, SD_COLOURS, OUTSIDE_COLOUR = "plasma", "viridis", "0.8"
DERIVED_TITLES = {
    "anomaly": "Anomaly",
    "gradient": "Size of the gradient",
    "gradient_sd": "SD of the gradient",
}

_MAKER = "spatial-core quick look"
_MAX_SIDE, _THUMBNAIL_SIDE = 2000, 400
_DOTS_AN_INCH = 110
# In inches: a panel's width, the gap after it, the margins round all three, and the colour bars.
_PANEL, _GAP, _LEFT, _BELOW, _ABOVE = 4.1, 0.25, 0.9, 1.3, 0.65
_BAR_BOTTOM, _BAR_HEIGHT = 0.55, 0.12
# A transformed field whose values span this ratio is coloured by its logarithm.
_WIDE_RATIO, _WIDEST_SD_RATIO = 4, 3000


def is_quicklook(content: bytes) -> bool:
    return content.startswith(b"\x89PNG") and _MAKER.encode() in content[:1024]


@stage("pictures")
def thumbnail(day: xr.Dataset) -> bytes:
    """Draw one day's mean as a small PNG, north up and transparent outside the mask."""
    dims, stride = day.posterior_mean.dims, -(-max(day.posterior_mean.shape) // _THUMBNAIL_SIDE)
    steps = {dim: -stride if day[dim][0] > day[dim][-1] else stride for dim in dims}
    day = _loaded(day.isel({dim: slice(None, None, step) for dim, step in steps.items()}))
    colours = colormaps[MEAN_COLOURS](colour_scale(day)(np.ma.masked_invalid(day.posterior_mean)))
    picture = io.BytesIO()
    imsave(picture, colours, format="png", origin="lower")
    return picture.getvalue()


def _loaded(day: xr.Dataset, *others: str) -> xr.Dataset:
    """Load what `colour_scale` reads and the `others`, on threads and not on a caller's client."""
    for_scale = ["posterior_mean", *["n_obs"] * ("posterior_median" in day)]
    return day.assign(day[[*for_scale, *others]].compute(scheduler="threads").data_vars)


def robust_limits(values: np.ndarray) -> tuple[float, float]:
    """Return the 0.5th and 99.5th percentiles of the finite values, or (0, 1) if none is."""
    known = values[np.isfinite(values)]
    return tuple(np.percentile(known, [0.5, 99.5])) if known.size else (0, 1)


def colour_scale(day: xr.Dataset) -> Normalize:
    """Choose the mean's colour scale. A log scale spans the observed cells, not the far gaps."""
    mean = day.posterior_mean.to_numpy()
    observed = mean[day["n_obs"].to_numpy() > 0] if "posterior_median" in day else np.empty(0)
    low, high = robust_limits(mean)
    if observed.size and 0 < _WIDE_RATIO * observed.min() < observed.max():
        # Far gaps are left out because their means would swamp the scale.
        lowest = np.clip(low, observed.min() / 2, observed.min())
        return LogNorm(lowest, np.percentile(observed, 99.9))
    return Normalize(low, high)


def sd_scale(sd: np.ndarray, mean_scale: Normalize) -> Normalize:
    """Choose the SD's colour scale: linear from zero, or logarithmic if the mean's is."""
    low, high = robust_limits(sd)
    if isinstance(mean_scale, LogNorm) and low > 0:
        return LogNorm(low, min(high, _WIDEST_SD_RATIO * low))
    return Normalize(0, high or 1)


def label_bar(bar: Colorbar, units: str) -> None:
    if isinstance(bar.norm, LogNorm):
        bar.locator, bar.formatter = LogLocator(subs=(1, 3)), StrMethodFormatter("{x:g}")
        bar.minorformatter = NullFormatter()
    elif isinstance(bar.formatter, ScalarFormatter):
        bar.formatter.set_useOffset(False)
    bar.set_label(units, parse_math=False)


def thinned(maps: xr.Dataset, dims: Sequence[Hashable], longest: int) -> xr.Dataset:
    """Keep at most `longest` evenly spaced rows and columns, with both axes increasing."""
    strides = {dim: -(-maps.sizes[dim] // longest) for dim in dims}
    kept = maps.isel({dim: slice(step // 2, None, step) for dim, step in strides.items()})
    return kept.isel({dim: slice(None, None, -1) for dim in dims if kept[dim][0] > kept[dim][-1]})


def derived_scales(day: xr.Dataset) -> dict[str, ScalarMappable]:
    """Choose colours for a day's derived maps."""
    scales = {}
    if "anomaly" in day:
        widest = max(np.abs(robust_limits(day.anomaly.to_numpy()))) or 1
        scales["anomaly"] = ScalarMappable(Normalize(-widest, widest), "RdBu_r")
    for name, colours in (("gradient", "magma"), ("gradient_sd", SD_COLOURS)):
        if name in day:
            scales[name] = ScalarMappable(sd_scale(day[name].to_numpy(), Normalize()), colours)
    return scales


class NotebookFigure(Figure):
    """A figure that needs no display, leaves pyplot's state alone, and shows in a notebook."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


class _Panel(NamedTuple):
    name: str
    title: str
    scale: ScalarMappable


@stage("pictures")
def draw_quicklook(product: Product, path: Path) -> None:
    """Draw the last day's observations, posterior mean and SD side by side, as a PNG."""
    count = product.dataset.sizes["time"]
    day, diagnostics = (each.isel(time=-1) for each in (product.dataset, product.diagnostics))
    figure = quicklook_figure(day, diagnostics, f" (last of {count} days)" if count > 1 else "")
    figure.savefig(
        path, dpi=_DOTS_AN_INCH, metadata={"Software": _MAKER}, pil_kwargs={"compress_level": 3}
    )


def quicklook_figure(day: xr.Dataset, diagnostics: xr.Dataset, remark: str = "") -> Figure:
    """Draw a day's observations, mean and SD, above any derived maps that it has."""
    y, x = day.posterior_mean.dims
    seen, title = diagnostics.get(OBSERVATION_MEAN), "Observations (gaps white, outside grey)"
    if seen is None:
        seen, title = day.posterior_mean.where(day["mask"] == OBSERVED), "Mean in observed cells"
    derived = [name for name in DERIVED if name in day]
    day = thinned(day.assign(observed=seen.variable), (y, x), _MAX_SIDE)
    day = _loaded(day, "observed", "posterior_sd", "mask", *derived)
    mean_norm = colour_scale(day)
    means = ScalarMappable(mean_norm, MEAN_COLOURS)
    sds = ScalarMappable(sd_scale(day.posterior_sd.to_numpy(), mean_norm), SD_COLOURS)
    first = [
        _Panel("observed", title, means),
        _Panel("posterior_mean", "Posterior mean", means),
        _Panel("posterior_sd", "Posterior SD", sds),
    ]
    second = [_Panel(name, DERIVED_TITLES[name], own) for name, own in derived_scales(day).items()]
    rows = [second, first] if second else [first]

    extent, _, aspect = map_frame(day[x], day[y])
    height = _PANEL * np.clip(aspect * (extent[3] - extent[2]) / (extent[1] - extent[0]), 0.25, 1.6)
    row_height = _BELOW + height + _ABOVE / 2
    size = _LEFT + 3 * (_PANEL + _GAP), len(rows) * row_height + _ABOVE / 2
    figure = NotebookFigure(figsize=size, dpi=_DOTS_AN_INCH)
    for number, panels in enumerate(rows):
        _draw_row(figure, day, panels, number * row_height, height)
    date = np.datetime_as_string(day.time.to_numpy(), "D")
    heading = f"{day.attrs.get('title', 'Gap-free map')}, {date}{remark}"
    figure.suptitle(heading, y=1 - 0.08 / size[1], parse_math=False)
    return figure


def _draw_row(
    figure: Figure, day: xr.Dataset, panels: Sequence[_Panel], bottom: float, height: float
) -> None:
    """Draw maps side by side, with one colour bar under those that share their colours."""

    def add_axes(*inches: float) -> Axes:
        # Matplotlib's own layout would take longer than all the drawing.
        return figure.add_axes(tuple(inches / np.tile(figure.get_size_inches(), 2)))

    y, x = day.posterior_mean.dims
    extent, labels, aspect = map_frame(day[x], day[y])
    outside = day["mask"].to_numpy() == OUTSIDE
    for column, (name, title, scale) in enumerate(panels):
        axes = add_axes(_LEFT + column * (_PANEL + _GAP), bottom + _BELOW, _PANEL, height)
        picture = _coloured(day[name].to_numpy(), outside, scale)
        axes.imshow(picture, extent=extent, origin="lower", aspect=aspect)
        axes.set_title(title, y=1)
        axes.set(xlabel=labels[0], ylabel="" if column else labels[1])
        axes.tick_params(labelleft=not column)
        axes.ticklabel_format(useOffset=False)
        axes.locator_params(nbins=5)
    for scale, group in groupby(range(len(panels)), lambda column: panels[column].scale):
        columns = list(group)
        left = _LEFT + columns[0] * (_PANEL + _GAP) + 0.1 * len(columns) * _PANEL
        place = add_axes(left, bottom + _BAR_BOTTOM, 0.8 * len(columns) * _PANEL, _BAR_HEIGHT)
        name = panels[columns[-1]].name
        clipped = "max" if name.endswith(("_sd", "gradient")) else "both"
        bar = figure.colorbar(scale, place, orientation="horizontal", extend=clipped)
        label_bar(bar, day[name].attrs.get("units", ""))


def _coloured(values: np.ndarray, outside: np.ndarray, scale: ScalarMappable) -> np.ndarray:
    """Colour a map, and average its colours down to little more than a panel can show."""
    colours = scale.to_rgba(np.ma.masked_invalid(values), bytes=True)
    blank = colours[..., 3] == 0
    colours[blank] = 255
    colours[blank & outside, :3] = round(255 * float(OUTSIDE_COLOUR))
    factors = [max(1, int(side / (_PANEL * _DOTS_AN_INCH))) for side in values.shape]
    return np.asarray(Image.fromarray(colours).reduce((factors[1], factors[0])))


def map_frame(
    x: xr.DataArray, y: xr.DataArray
) -> tuple[tuple[float, float, float, float], tuple[str, str], float]:
    """Return a map's outer cell edges, its axis labels and the aspect that keeps shapes true."""
    scale, aspect, labels = 1.0, 1.0, ("x", "y")
    if x.name == "lon":
        labels = ("longitude (°E)", "latitude (°N)")
        aspect = 1 / max(np.cos(np.radians(float(y.mean()))), 0.2)
    elif x.attrs.get("units") == "metre":
        scale, labels = 1e-3, ("x (km)", "y (km)")
    edges = []
    for axis in (x.to_numpy() * scale, y.to_numpy() * scale):
        half = (axis[1] - axis[0]) / 2
        edges += [float(axis[0] - half), float(axis[-1] + half)]
    return (edges[0], edges[1], edges[2], edges[3]), labels, aspect
