"""The commands that read a finished product: `series`, `matchup`, `export` and `report`."""

from pathlib import Path
from typing import Annotated

import typer

import spatial_core

from ..terminal import print_result
from . import options
from .options import option, reading_options


def series(
    source: options.ProductOrRoot,
    area: options.Area = None,
    points: options.Points = None,
    out: Annotated[str | None, option("X.csv", "The table to write. Default: print it.")] = None,
    plot: Annotated[str | None, option("X.png", "Also draw the series.")] = None,
    every: Annotated[
        str, option("day|week|month|year", "The period of each mean. Default: day.")
    ] = "day",
    start: options.Start = None,
    end: options.End = None,
    label: options.Label = None,
    name: options.ProductName = None,
    column: options.Column = None,
    decimal: options.DecimalMark = None,
    encoding: options.Encoding = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Give each day's mean over polygons, or value at points, with its SD and interval."""
    from spatial_core.products.series.spreadsheet import as_csv

    rows = spatial_core.series(
        source,
        area,
        points,
        out=out,
        plot=plot,
        every=every,  # type: ignore[arg-type]
        start=start,
        end=end,
        label=label,
        name=name,
        columns=reading_options(column, missing=None)["columns"],
        decimal=decimal,
        encoding=encoding,
        overwrite=overwrite,
    )
    if out is None:
        print_result(as_csv(rows).removesuffix("\n"))
    else:
        print_result(f"Wrote {' and '.join(filter(None, (out, plot)))}")


def matchup(
    source: options.ProductOrRoot,
    table: Annotated[
        str, typer.Argument(metavar="TABLE", help="Readings that were not in the fit.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="Print a JSON list of rows.")] = False,
    variable: options.Variable = None,
    error: Annotated[
        float | None, option("SD", "Of a reading. Default: the table's, or the map's noise_sd.")
    ] = None,
    out: Annotated[str | None, option("X.csv", "Also write the matched pairs.")] = None,
    start: options.Start = None,
    end: options.End = None,
    name: options.ProductName = None,
    units: options.Units = None,
    missing: options.Missing = None,
    column: options.Column = None,
    date_order: options.DateOrder = None,
    decimal: options.DecimalMark = None,
    encoding: options.Encoding = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Score a product against stations or buoys."""
    from .results import describe_matchup

    scores = spatial_core.matchup(
        source,
        table,
        variable=variable,
        error=error,
        out=out,
        start=start,
        end=end,
        name=name,
        units=units,
        date_order=date_order,
        decimal=decimal,
        encoding=encoding,
        overwrite=overwrite,
        **reading_options(column, missing=missing),
    )
    if as_json:
        print_result(scores.to_json(orient="records"))
    else:
        print_result(describe_matchup(scores.to_dict("records"), scores.attrs["units"]))


def export(
    source: options.ProductOrRoot,
    out: Annotated[Path, option("PATH", "The file to write, or a folder for a file a day.")],
    kind: Annotated[
        str | None,
        option("netcdf|ghrsst|cog|zarr|zarr2", "Default: by --out's suffix.", "--format"),
    ] = None,
    name: options.ProductName = None,
    date: Annotated[str | None, option("YYYY-MM-DD", "Only this day.")] = None,
    start: options.Start = None,
    end: options.End = None,
    draws: Annotated[bool, typer.Option("--draws", help="Keep the joint draws.")] = False,
    climatology: options.Climatology = None,
    gradient: options.Gradient = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace earlier files.")] = False,
) -> None:
    """Write products as netCDF, GHRSST L4, Cloud-Optimised GeoTIFF or one Zarr cube."""
    for path in spatial_core.export(
        source,
        out,
        format=kind,
        date=date,
        start=start,
        end=end,
        draws=draws,
        climatology=climatology,
        gradient=gradient,
        name=name,
        overwrite=overwrite,
    ):
        print_result(f"Wrote {path}")


def report(
    source: options.ProductOrRoot,
    out: Annotated[Path, option("FILE.html", "The page to write. Default: report.html.")] = Path(
        "report.html"
    ),
    name: options.ProductName = None,
    date: Annotated[
        str | None, option("YYYY-MM-DD", "The day to show. Default: a product's last day.")
    ] = None,
    area: options.Area = None,
    points: options.Points = None,
    label: options.Label = None,
    climatology: options.Climatology = None,
    gradient: options.Gradient = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace a file that is not an earlier report.")
    ] = False,
) -> None:
    """Write one web page about a product, or an index of a root's nights."""
    page = spatial_core.report(
        source,
        out,
        date=date,
        area=area,
        points=points,
        label=label,
        climatology=climatology,
        gradient=gradient,
        name=name,
        overwrite=overwrite,
    )
    print_result(f"Wrote {page}")
