"""The `spatial-core` command. Heavy imports wait inside each command, to keep `--help` fast."""

import json
import os
import signal
import sys
import traceback
from pathlib import Path
from typing import Annotated, NoReturn

import typer

from spatial_core import InputError, __version__
from spatial_core.errors import Unavailable

from .arguments import model_settings, named_files, reading_options, spread_inputs, uncertainties
from .terminal import plain_warnings, say, tell

app = typer.Typer(
    name="spatial-core",
    help="Gap-free daily maps with uncertainty from cloudy VIIRS and MODIS granules.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _option(metavar: str, help: str, *names: str) -> typer.models.OptionInfo:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


Variable = Annotated[
    str | None, _option("NAME", "Variable to read. Default: daytime LST, SST or chlor_a.")
]
Day = Annotated[
    str | None, _option("YYYY-MM-DD", "Map only this day. Default: each day in the input.")
]
Workers = Annotated[
    int | None, _option("N", "Local worker processes; 0 uses this one. Default: one a core.")
]
Scheduler = Annotated[str | None, _option("ADDRESS", "Use this Dask scheduler's workers instead.")]
Recipe = Annotated[
    str, typer.Argument(metavar="RECIPE", help="A YAML file, or a shipped recipe's name.")
]
Root = Annotated[str, _option("DIR_OR_URL", "Where observations and products are kept.")]
Units = Annotated[
    str | None, _option("UNITS", "Of the values, in place of the input's.", "--units")
]
Missing = Annotated[
    list[str] | None, _option("MARK", "A number or word that marks a gap, or none. Repeatable.")
]
Column = Annotated[
    list[str] | None,
    _option("ROLE=NAME", "The column for lon, lat, x, y, time, error or station. Repeatable."),
]
DateOrder = Annotated[str | None, _option("dmy|mdy|ymd", "For such dates as 03/04/2024.")]
Decimal = Annotated[str | None, _option("point|comma", "For such numbers as 1,234.")]
Encoding = Annotated[str | None, _option("NAME", "Of a text table. Default: detected.")]


def _show_version(wanted: bool) -> None:
    if wanted:
        say(f"spatial-core {__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


@app.command()
def demo(
    root: Annotated[Path, typer.Option(metavar="DIR", help="Where to put everything.")] = Path(
        "spatial-core-demo"
    ),
) -> None:
    """Run simulated granules through the real flow."""
    from .demo import run_demo

    run_demo(root)


@app.command()
def fill(
    inputs: Annotated[list[str], typer.Argument(metavar="INPUT", help="Files, folders or globs.")],
    out: Annotated[str, _option("X.zarr", "The product to write.")],
    variable: Variable = None,
    date: Day = None,
    bbox: Annotated[
        tuple[float, float, float, float] | None,
        _option("W S E N", "Region in degrees. Default: all the data."),
    ] = None,
    resolution: Annotated[
        float | None, _option("DEGREES", "Cell size. Default: the input's own.")
    ] = None,
    crs: Annotated[str | None, _option("CRS", "Output CRS, such as EPSG:3413.", "--crs")] = None,
    mask: Annotated[
        str | None, _option("FILE|land|sea|none", "Cells to estimate. Default: to suit the input.")
    ] = None,
    covariate: Annotated[
        list[str] | None, _option("NAME=FILE", "A raster of numbers for the trend. Repeatable.")
    ] = None,
    category: Annotated[
        list[str] | None, _option("NAME=FILE", "A raster of classes for the trend. Repeatable.")
    ] = None,
    units: Units = None,
    missing: Missing = None,
    column: Column = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
    minimum: Annotated[
        str | None, _option("NAME", "With --maximum: map the daily mean and range from extremes.")
    ] = None,
    maximum: Annotated[str | None, _option("NAME", "The variable of daily maxima.")] = None,
    reference: Annotated[
        str | None, _option("SOURCE", "Whose bias is zero. Default: that with the most pixels.")
    ] = None,
    uncertainty: Annotated[
        list[str] | None,
        _option(
            "[SOURCE.]KEY=VALUE",
            "The SD of independent, correlated or systematic errors, or the range in km of the "
            "correlated. Repeatable.",
        ),
    ] = None,
    breaks: Annotated[
        str | None, _option("FILE", "A table of the dates on which stations changed.")
    ] = None,
    engine: Annotated[
        str | None,
        _option(
            "NAME",
            "multiscale, spacetime, mra, local, shrinkage or diurnal. Default: multiscale for one "
            "day, spacetime for several.",
        ),
    ] = None,
    likelihood: Annotated[
        str, _option("gaussian|probit", "probit maps a probability from 0s and 1s.")
    ] = "gaussian",
    errors: Annotated[
        str, _option("gaussian|robust", "robust finds outliers, such as cloud leaks.")
    ] = "gaussian",
    transform: Annotated[
        str, _option("none|log|sqrt|poq", "For a skewed field. Maps keep the input's units.")
    ] = "none",
    effort: Annotated[
        str, _option("quick|standard|thorough", "How hard to work. Default: standard.")
    ] = "standard",
    seed: Annotated[int | None, _option("N", "Random seed. Default: 0.")] = None,
    draws: Annotated[int, _option("N", "Also store this many joint posterior draws.")] = 0,
    model: Annotated[
        list[str] | None, _option("KEY=VALUE", "A setting of the engine. Repeatable.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Fill the gaps in granules and write a Zarr product."""
    from spatial_core import filling
    from spatial_core.location import Location

    from .reports import describe_product

    reading = reading_options(
        column,
        units=units,
        missing=missing,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
    )
    dataset = filling.fill(
        inputs,
        out=out,
        variable=variable,
        date=date,
        bbox=bbox,
        resolution=resolution,
        crs=crs,
        mask=mask,
        covariates=named_files(covariate or [], "--covariate"),
        categories=named_files(category or [], "--category"),
        minimum=minimum,
        maximum=maximum,
        reference=reference,
        uncertainty=uncertainties(uncertainty or []),
        breaks=breaks,
        engine=engine,
        likelihood=likelihood,
        errors=errors,
        transform=transform,
        effort=effort,
        seed=seed,
        draws=draws,
        model=model_settings(model or []),
        workers=workers,
        scheduler=scheduler,
        progress=True,
        **reading,
    )
    say(describe_product(Location.parse(out), dataset))


@app.command()
def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="One granule, grid or table.")],
    variable: Variable = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    units: Units = None,
    missing: Missing = None,
    column: Column = None,
    date_order: DateOrder = None,
    decimal: Decimal = None,
    encoding: Encoding = None,
) -> None:
    """Say what a file holds and what the default screen keeps."""
    from spatial_core.ingest.reading import count_pixels
    from spatial_core.ingest.request import Hints, Request
    from spatial_core.ingest.summary import summarise

    from .reports import describe_granule

    reading = reading_options(
        column,
        units=units,
        missing=missing,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
    )
    summary = summarise(
        count_pixels(file.expanduser(), Request(variable, hints=Hints.given(**reading)))
    )
    say(json.dumps(summary) if as_json else describe_granule(file, summary))


@app.command()
def run(
    recipe: Recipe,
    root: Root,
    date: Day = None,
    inputs: Annotated[
        list[str] | None,
        _option("PATH...", "Files, folders or globs, in place of the recipe's.", "--input"),
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Run a recipe as a Prefect flow: discover, ingest, fit, publish."""
    from .launch import run_recipe

    run_recipe(recipe, root, date, inputs, workers, scheduler)


@app.command()
def backfill(
    recipe: Recipe,
    root: Root,
    start: Annotated[str, _option("YYYY-MM-DD", "The first day.")],
    end: Annotated[str, _option("YYYY-MM-DD", "The last day.")],
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Make each day of a range that is missing or out of date."""
    from .launch import backfill_recipe

    backfill_recipe(recipe, root, start, end, workers, scheduler)


@app.command()
def serve(
    recipe: Recipe,
    root: Root,
    workers: Workers = None,
    scheduler: Scheduler = None,
    port: Annotated[
        int, _option("N", "Of the Prefect server that it starts if you have none. Default: 4200.")
    ] = 4200,
    now: Annotated[bool, typer.Option(help="Also run once at the start.")] = True,
) -> None:
    """Run a recipe on its schedule, until stopped."""
    from .serving import serve_recipe

    serve_recipe(recipe, root, workers, scheduler, port, now)


@app.command()
def verify(
    root: Annotated[str, typer.Argument(metavar="ROOT", help="A root, or one .zarr product.")],
) -> None:
    """Check every product's files, and the catalog. Exits with 1 if any is damaged."""
    from spatial_core.location import Location
    from spatial_core.products import verification

    from .reports import say_findings

    if not say_findings(verification.verify(Location.parse(root))):
        raise typer.Exit(1)


@app.command()
def export(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="A root, or one .zarr product.")],
    out: Annotated[Path, _option("PATH", "The file to write, or a folder for a file a day.")],
    kind: Annotated[
        str | None, _option("netcdf|ghrsst|cog|zarr", "Default: by --out's suffix.", "--format")
    ] = None,
    name: Annotated[str | None, _option("NAME", "Which of a root's products.", "--name")] = None,
    date: Annotated[str | None, _option("YYYY-MM-DD", "Only this day.")] = None,
    start: Annotated[str | None, _option("YYYY-MM-DD", "No day before this.")] = None,
    end: Annotated[str | None, _option("YYYY-MM-DD", "No day after this.")] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace earlier files.")] = False,
) -> None:
    """Write products as netCDF, GHRSST L4, Cloud-Optimised GeoTIFF or one Zarr cube."""
    from spatial_core.location import Location
    from spatial_core.pipeline import parse_date
    from spatial_core.products.exports import exporting

    if date and (start or end):
        raise InputError("Give either --date, or --start and --end.")
    if ":/" in str(out):
        raise InputError("--out is a URL. Give a local path, and upload the export afterwards.")
    first, last = parse_date(date or start), parse_date(date or end)
    for path in exporting.export(
        Location.parse(source),
        out.expanduser().absolute(),
        name=name,
        kind=kind,
        first=first,
        last=last,
        overwrite=overwrite,
    ):
        say(f"Wrote {path}")


@app.command()
def doctor() -> None:
    """Check this installation, and say how to make it faster."""
    from .doctor import examine

    if not examine():
        raise typer.Exit(1)


def main(arguments: list[str] | None = None) -> NoReturn:
    """Exit with 0 when done, 2 for bad input or settings, and 1 for any other failure."""
    arguments = sys.argv[1:] if arguments is None else arguments
    # A batch system's SIGTERM then cleans up as Ctrl-C does.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with plain_warnings():
            app(spread_inputs(arguments), prog_name="spatial-core")
    except InputError as error:
        tell(f"Error: {error}")
        sys.exit(2)
    except Exception as error:
        if os.environ.get("SPATIAL_CORE_DEBUG"):
            tell(traceback.format_exc())
        elif isinstance(error, Unavailable):
            tell(f"Failed: {error}")
        else:
            tell(f"Failed: {type(error).__name__}: {error}")
            tell("Set SPATIAL_CORE_DEBUG=1 to see the traceback.")
        sys.exit(1)
    finally:
        signal.signal(signal.SIGTERM, previous)
    sys.exit(0)
