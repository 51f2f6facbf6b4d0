"""The `spatial-core` command. Heavy imports wait inside each command, to keep `--help` fast."""

import json
import os
import signal
import sys
import traceback
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer

from spatial_core import InputError, __version__
from spatial_core.disk_space import DiskFull
from spatial_core.errors import HeldBack, Unavailable

from ..terminal import plain_warnings, print_remark, print_result
from . import answers, options
from .options import ENGINES, option, reading_options, spread_inputs, with_fill_options
from .repeats import CommandsThatNoteRepeats
from .startup import importing_libraries

app = typer.Typer(
    name="spatial-core",
    cls=CommandsThatNoteRepeats,
    help="Gap-free daily maps with uncertainty from cloudy VIIRS and MODIS granules.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print_result(f"spatial-core {__version__}")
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
@with_fill_options
def fill(
    inputs: options.Inputs,
    out: Annotated[str, option("X.zarr", "The product to write.")],
    engine: Annotated[str | None, option("NAME", ENGINES)] = None,
    *,
    keywords: dict[str, Any],
) -> None:
    """Fill the gaps in granules and write a Zarr product."""
    with importing_libraries(reads_files=True):
        import spatial_core.api.fill
        from spatial_core.location import Location

        from ..days.outcomes import describe_product

    dataset = spatial_core.fill(inputs, out=out, engine=engine, **keywords)
    print_result(describe_product(Location.parse(out), dataset))


@app.command()
@with_fill_options
def validate(
    inputs: options.Inputs,
    engine: Annotated[list[str] | None, option("NAME", f"{ENGINES} Repeat it to compare.")] = None,
    holdout: Annotated[
        str,
        option(
            "PATTERN",
            "other-day or shifted for cloud masks, boxes, or pixels. Default: clouds, the first "
            "of these that the data allow.",
        ),
    ] = "clouds",
    share: Annotated[
        float, option("FRACTION", "About how many of the observed cells. Default: 0.2.")
    ] = 0.2,
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON list of rows.")] = False,
    out: Annotated[
        str | None,
        option("X.zarr", "Also write the first engine's product of all the data, with the scores."),
    ] = None,
    *,
    keywords: dict[str, Any],
) -> None:
    """Withhold some observations, fill them in, and score the result."""
    with importing_libraries(reads_files=True):
        from spatial_core.api.fill import run_fill
        from spatial_core.api.holdout import Holdout, compare_engines
        from spatial_core.api.request import FillRequest
        from spatial_core.location import Location

        from ..days.outcomes import describe_product
        from .results import describe_validation, reference_verdicts

    requests = FillRequest(inputs, out, **keywords).for_engines(engine or [])
    validation = compare_engines(requests, Holdout(holdout, share))  # type: ignore[arg-type]
    print_result(json.dumps(validation["rows"]) if as_json else describe_validation(validation))
    for failure in reference_verdicts(validation, only_failures=True) if as_json else ():
        print_remark(failure)
    if out is not None:
        product = run_fill(requests[0], {"validation": validation})
        show = print_remark if as_json else print_result  # Standard output must stay JSON.
        show(describe_product(Location.parse(out), product.dataset))


@app.command()
def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="One granule, grid or table.")],
    variable: options.Variable = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
    units: options.Units = None,
    missing: options.Missing = None,
    column: options.Column = None,
    date_order: options.DateOrder = None,
    decimal: options.DecimalMark = None,
    encoding: options.Encoding = None,
) -> None:
    """Say what a file holds and what the default screen keeps."""
    from spatial_core.ingest.granule.file_names import date_of_folder
    from spatial_core.ingest.granule.read_request import Hints, ReadRequest
    from spatial_core.ingest.reading import count_pixels, summarise

    from .results import describe_granule

    reading = reading_options(
        column,
        units=units,
        missing=missing,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
    )
    path = file.expanduser()
    request = ReadRequest(variable, hints=Hints.given(**reading), folder_date=date_of_folder(path))
    summary = summarise(count_pixels(path, request))
    print_result(json.dumps(summary) if as_json else describe_granule(file, summary))


@app.command()
def run(
    recipe: options.RecipeName,
    root: options.RootPath,
    date: options.Date = None,
    inputs: Annotated[
        list[str] | None,
        option("PATH...", "Files, folders or globs, in place of the recipe's.", "--input"),
    ] = None,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
    worker_wait: options.WorkerWait = None,
) -> None:
    """Run a recipe as a Prefect flow: discover, ingest, fit, publish."""
    with importing_libraries():
        from ..orchestration.launch import run_recipe

    run_recipe(recipe, root, date, inputs, workers, scheduler, worker_wait)


@app.command()
def backfill(
    recipe: options.RecipeName,
    root: options.RootPath,
    start: Annotated[str, option("YYYY-MM-DD", "The first day.")],
    end: Annotated[str, option("YYYY-MM-DD", "The last day.")],
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
    worker_wait: options.WorkerWait = None,
) -> None:
    """Make each day of a range that is missing or out of date."""
    with importing_libraries():
        from ..orchestration.launch import backfill_recipe

    backfill_recipe(recipe, root, start, end, workers, scheduler, worker_wait)


@app.command()
def serve(
    recipe: options.RecipeName,
    root: options.RootPath,
    workers: options.WorkerCount = None,
    scheduler: options.Scheduler = None,
    worker_wait: options.WorkerWait = None,
    port: Annotated[
        int, option("N", "Of the Prefect server that it starts if you have none. Default: 4200.")
    ] = 4200,
    now: Annotated[bool, typer.Option(help="Also run once at the start.")] = True,
) -> None:
    """Run a recipe on its schedule, until stopped."""
    from ..orchestration.serve import serve_recipe

    serve_recipe(recipe, root, workers, scheduler, port, now, worker_wait)


@app.command()
def verify(
    root: Annotated[str, typer.Argument(metavar="ROOT", help="A root, or one .zarr product.")],
) -> None:
    """Check every product's files, and the catalog. Exits with 1 if any is damaged."""
    from spatial_core.location import Location
    from spatial_core.products.archive import verification

    from .results import print_findings

    if not print_findings(verification.verify(Location.parse(root))):
        raise typer.Exit(1)


for _command in (answers.series, answers.matchup, answers.export, answers.report):
    app.command()(_command)


@app.command()
def doctor(
    compiles: Annotated[
        bool, typer.Option("--compile", help="Also compile what the first fits would have to.")
    ] = False,
) -> None:
    """Check this installation, and say how to make it faster."""
    from .doctor import check_installation

    if not check_installation(compiles):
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
        print_remark(f"Error: {error}")
        sys.exit(2)
    except Exception as error:
        if os.environ.get("SPATIAL_CORE_DEBUG"):
            print_remark(traceback.format_exc())
        elif isinstance(error, Unavailable | HeldBack | DiskFull):
            print_remark(f"Failed: {error}")
        else:
            print_remark(f"Failed: {type(error).__name__}: {error}")
            print_remark("Set SPATIAL_CORE_DEBUG=1 to see the traceback.")
        sys.exit(1)
    finally:
        signal.signal(signal.SIGTERM, previous)
    sys.exit(0)
