"""A product's quick look and thumbnail, and the colour scales that reports share with them."""

import io
from collections.abc import Hashable, Sequence
from pathlib import Path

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
from spatial_core.products.dataset.schema import OBSERVATION_MEAN, OUTSIDE

MEAN_COLOURS, SD_COLOURS, OUTSIDE_COLOUR = "plasma", "viridis", "0.8"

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


@stage("pictures")
def draw_quicklook(product: Product, path: Path) -> None:
    """Draw the last day's observations, posterior mean and SD side by side, as a PNG."""
    day = product.dataset.isel(time=-1)
    y, x = day.posterior_mean.dims
    day = day.assign(observed=product.diagnostics[OBSERVATION_MEAN].variable[-1])
    day = _loaded(thinned(day, (y, x), _MAX_SIDE), "observed", "posterior_sd", "mask")
    extent, labels, aspect = map_frame(day[x], day[y])
    shape = np.clip(aspect * (extent[3] - extent[2]) / (extent[1] - extent[0]), 0.25, 1.6)
    size = np.array([_LEFT + 3 * (_PANEL + _GAP), _BELOW + _PANEL * shape + _ABOVE])

    # A bare Figure needs no display and leaves a caller's pyplot state alone.
    figure = Figure(figsize=tuple(size), dpi=_DOTS_AN_INCH)

    def add_axes(*inches: float) -> Axes:
        # Matplotlib's own layout would take longer than all the drawing.
        return figure.add_axes(tuple(inches / np.tile(size, 2)))

    mean_norm = colour_scale(day)
    means = ScalarMappable(mean_norm, MEAN_COLOURS)
    sds = ScalarMappable(sd_scale(day.posterior_sd.to_numpy(), mean_norm), SD_COLOURS)
    outside = day["mask"].to_numpy() == OUTSIDE
    for column, (name, title, scale) in enumerate(
        [
            ("observed", "Observations (gaps white, outside grey)", means),
            ("posterior_mean", "Posterior mean", means),
            ("posterior_sd", "Posterior SD", sds),
        ]
    ):
        panel = add_axes(_LEFT + column * (_PANEL + _GAP), _BELOW, _PANEL, _PANEL * shape)
        picture = _coloured(day[name].to_numpy(), outside, scale)
        panel.imshow(picture, extent=extent, origin="lower", aspect=aspect)
        panel.set_title(title, y=1)
        panel.set(xlabel=labels[0], ylabel="" if column else labels[1])
        panel.tick_params(labelleft=not column)
        panel.ticklabel_format(useOffset=False)
        panel.locator_params(nbins=5)
    for scale, first, panels, clipped in ((means, 0, 2, "both"), (sds, 2, 1, "max")):
        left = _LEFT + first * (_PANEL + _GAP) + 0.1 * panels * _PANEL
        place = add_axes(left, _BAR_BOTTOM, 0.8 * panels * _PANEL, _BAR_HEIGHT)
        bar = figure.colorbar(scale, place, orientation="horizontal", extend=clipped)
        label_bar(bar, day.posterior_mean.attrs.get("units", ""))
    date = np.datetime_as_string(day.time.to_numpy(), "D")
    count = product.dataset.sizes["time"]
    which = f" (last of {count} days)" if count > 1 else ""
    figure.suptitle(f"{day.attrs['title']}, {date}{which}", y=1 - 0.08 / size[1], parse_math=False)
    figure.savefig(
        path, dpi=_DOTS_AN_INCH, metadata={"Software": _MAKER}, pil_kwargs={"compress_level": 3}
    )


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
