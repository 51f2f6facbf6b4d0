"""The options that several commands share, and the parsing of forms such as NAME=VALUE."""

import inspect
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Annotated, Any

import typer

from spatial_core.errors import InputError


def option(metavar: str, help: str, *names: str) -> typer.models.OptionInfo:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


Variable = Annotated[
    str | None, option("NAME", "Variable to read. Default: daytime LST, SST or chlor_a.")
]
Date = Annotated[
    str | None, option("YYYY-MM-DD", "Map only this day. Default: each day in the input.")
]
Start = Annotated[str | None, option("YYYY-MM-DD", "No day before this.")]
End = Annotated[str | None, option("YYYY-MM-DD", "No day after this.")]
WorkerCount = Annotated[
    int | None, option("N", "Local worker processes; 0 uses one thread. Default: use every core.")
]
Scheduler = Annotated[str | None, option("ADDRESS", "Use this Dask scheduler's workers instead.")]
WorkerWait = Annotated[
    float | None, option("MINUTES", "How long to wait for that scheduler's workers. Default: 10.")
]
RecipeName = Annotated[
    str, typer.Argument(metavar="RECIPE", help="A YAML file, or a shipped recipe's name.")
]
RootPath = Annotated[str, option("DIR_OR_URL", "Where observations and products are kept.")]
Units = Annotated[str | None, option("UNITS", "Of the values, in place of the input's.", "--units")]
Missing = Annotated[
    list[str] | None, option("MARK", "A number or word that marks a gap, or none. Repeatable.")
]
Column = Annotated[
    list[str] | None,
    option("ROLE=NAME", "The column for lon, lat, x, y, time, error or station. Repeatable."),
]
DateOrder = Annotated[str | None, option("dmy|mdy|ymd", "For such dates as 03/04/2024.")]
DecimalMark = Annotated[str | None, option("point|comma", "For such numbers as 1,234.")]
Encoding = Annotated[str | None, option("NAME", "Of a text table. Default: detected.")]
Inputs = Annotated[
    list[str], typer.Argument(metavar="INPUT", help="Files, folders, globs or URLs.")
]
ProductOrRoot = Annotated[
    str, typer.Argument(metavar="PRODUCT_OR_ROOT", help="One .zarr product, or a root.")
]
ProductName = Annotated[str | None, option("NAME", "Which of a root's products.", "--name")]
Area = Annotated[
    str | None, option("FILE", "Polygons: GeoJSON, a shapefile or a GeoPackage, in any CRS.")
]
Points = Annotated[str | None, option("FILE", "A table with lon and lat, or a vector file.")]
Label = Annotated[str | None, option("COLUMN", "What names the places. Default: name, or an id.")]
Climatology = Annotated[str | None, option("FILE", "Add the anomaly against this.")]
Gradient = Annotated[
    bool, typer.Option("--gradient", help="Add the gradient's size and its SD. It needs draws.")
]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace a file that is in the way.")]

ENGINES = (
    "multiscale, spacetime, mra, local, shrinkage or diurnal. Default: multiscale for one day, "
    "spacetime for several."
)


def with_fill_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `fill`. Its last parameter receives them as a dictionary."""
    *own, last = inspect.signature(command).parameters.values()
    shared = inspect.signature(_fill_keywords).parameters

    @wraps(command)
    def run(**given: Any) -> None:
        keywords = _fill_keywords(**{name: given.pop(name) for name in shared})
        command(**given, **{last.name: keywords})

    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *shared.values())]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def _fill_keywords(
    variable: Variable = None,
    date: Date = None,
    start: Start = None,
    end: End = None,
    bbox: Annotated[
        tuple[float, float, float, float] | None,
        option("W S E N", "Region in degrees. Default: all the data."),
    ] = None,
    resolution: Annotated[
        float | None, option("DEGREES", "Cell size. Default: the input's own.")
    ] = None,
    crs: Annotated[str | None, option("CRS", "Output CRS, such as EPSG:3413.", "--crs")] = None,
    grid: Annotated[
        str | None, option("SOURCE|FILE", "Whose grid to keep. Default: the main input's.")
    ] = None,
    output_units: Annotated[
        str | None, option("K|degC", "The product's units. Default: the main input's.")
    ] = None,
    mask: Annotated[
        str | None,
        option(
            "FILE|land|sea|none",
            "Cells to estimate, as a raster or polygons. Default: to suit the input.",
        ),
    ] = None,
    covariate: Annotated[
        list[str] | None, option("NAME=FILE", "A raster of numbers for the trend. Repeatable.")
    ] = None,
    category: Annotated[
        list[str] | None, option("NAME=FILE", "A raster of classes for the trend. Repeatable.")
    ] = None,
    ice: Annotated[
        str | None, option("FILE|none", "Sea-ice concentration by date. Default: the granules'.")
    ] = None,
    bounds: Annotated[
        str, option("physical|none", "none lets a map leave its quantity's physical range.")
    ] = "physical",
    background: Annotated[
        str | None, option("FILE", "A first guess: an L4 analysis, a climatology or a reanalysis.")
    ] = None,
    units: Units = None,
    missing: Missing = None,
    column: Column = None,
    date_order: DateOrder = None,
    decimal: DecimalMark = None,
    encoding: Encoding = None,
    minimum: Annotated[
        str | None, option("NAME", "With --maximum: map the daily mean and range from extremes.")
    ] = None,
    maximum: Annotated[str | None, option("NAME", "The variable of daily maxima.")] = None,
    reference: Annotated[
        str | None, option("SOURCE", "What the map stands for. Default: a fine, plentiful one.")
    ] = None,
    time_of_day: Annotated[
        str,
        option(
            "night|day|any|pooled",
            "Which pixels to keep. Default: any, which tells day from night; pooled does not.",
        ),
    ] = "any",
    uncertainty: Annotated[
        list[str] | None,
        option(
            "[SOURCE.]KEY=VALUE",
            "The SD of independent, correlated or systematic errors, or the range in km of the "
            "correlated. Repeatable.",
        ),
    ] = None,
    breaks: Annotated[
        str | None, option("FILE", "A table of the dates on which stations changed.")
    ] = None,
    bad_overpasses: Annotated[
        str, option("set-aside|keep", "What to do with a granule of garbage. Default: set-aside.")
    ] = "set-aside",
    implausible: Annotated[
        str, option("set-aside|keep", "keep uses impossible or wildly differing values.")
    ] = "set-aside",
    likelihood: Annotated[
        str, option("gaussian|probit", "probit maps a probability from 0s and 1s.")
    ] = "gaussian",
    errors: Annotated[
        str, option("gaussian|robust", "robust finds outliers, such as cloud leaks.")
    ] = "gaussian",
    transform: Annotated[
        str, option("none|log|sqrt|poq", "For a skewed field. Maps keep the input's units.")
    ] = "none",
    rounding: Annotated[
        str, option("auto|ignore", "auto allows for values stored in coarse steps.")
    ] = "auto",
    effort: Annotated[
        str, option("quick|standard|thorough", "How hard to work. Default: standard.")
    ] = "standard",
    seed: Annotated[int | None, option("N", "Random seed. Default: 0.")] = None,
    draws: Annotated[int, option("N", "Also store this many joint posterior draws.")] = 0,
    model: Annotated[
        list[str] | None, option("KEY=VALUE", "A setting of the engine. Repeatable.")
    ] = None,
    panel_size: Annotated[
        int | None, option("CELLS", "Fit in panels of this width. Default: chosen from the grid.")
    ] = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    worker_wait: WorkerWait = None,
) -> dict[str, Any]:
    given = dict(locals())
    for parsed in ("covariate", "category", "column"):
        del given[parsed]
    return given | {
        "covariates": _split(covariate, "--covariate", "NAME=FILE"),
        "categories": _split(category, "--category", "NAME=FILE"),
        "uncertainty": _uncertainties(uncertainty),
        "model": model_settings(model),
        "progress": True,
        **reading_options(column, missing=missing),
    }


def spread_inputs(arguments: Sequence[str]) -> list[str]:
    """Turn `--input a b`, which a shell glob produces, into `--input a --input b`."""
    spread: list[str] = []
    in_paths = False
    for argument in arguments:
        if argument.startswith("-"):
            in_paths = argument.partition("=")[0] == "--input"
        elif in_paths and spread[-1] != "--input":
            spread.append("--input")
        spread.append(argument)
    return spread


def reading_options(column: Sequence[str] | None, **options: Any) -> dict[str, Any]:
    """Return the keywords of `fill` that say how to read a file."""
    columns = {role.lower(): name for role, name in _split(column, "--column", "ROLE=NAME").items()}
    return options | {"columns": columns, "missing": options["missing"] or None}


def model_settings(pairs: Sequence[str] | None) -> dict[str, Any]:
    """Parse KEY=VALUE settings as a recipe would, so `2`, `true` and `[0.1, 5]` are not text."""
    from ..recipes.yaml_reader import Document

    return {
        key: Document.parse(text, f"--model {key}").content
        for key, text in _split(pairs, "--model", "KEY=VALUE").items()
    }


def _uncertainties(pairs: Sequence[str] | None) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in _split(pairs, "--uncertainty", "[SOURCE.]KEY=VALUE").items():
        source, _, key = name.rpartition(".")
        (found.setdefault(source, {}) if source else found)[key.lower()] = value
    return found


def _split(pairs: Sequence[str] | None, option: str, form: str) -> dict[str, str]:
    found = {}
    for pair in pairs or ():
        name, _, value = (part.strip() for part in pair.partition("="))
        if not name or not value:
            raise InputError(f"{option} {pair}: write it as {option} {form}.")
        if name in found:
            raise InputError(f"{option} {name} is given twice. Keep only one.")
        found[name] = value
    return found
