"""Choosing a report's page, and writing it as HTML that runs no script and fetches nothing."""

import base64
import datetime
import hashlib
import os
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from spatial_core.errors import InputError
from spatial_core.location import Location
from spatial_core.products.archive.opening import InStore, ProductLike, WithDerived, open_single
from spatial_core.products.archive.publishing import check_writable
from spatial_core.products.archive.root import (
    held_names,
    held_stores,
    is_store,
    only_name,
    product_names,
    published_stores,
)
from spatial_core.products.report.blocks import Image, Notice, Page
from spatial_core.products.report.day import read_day
from spatial_core.products.report.day_page import day_page
from spatial_core.products.report.index_page import index_page
from spatial_core.products.report.pictures import drawing_style
from spatial_core.products.report.series import series_blocks
from spatial_core.products.report.wording import percent, printable
from spatial_core.products.series.places import Places, WholeMap
from spatial_core.version import __version__

_GENERATOR = "spatial-core report"
# Enough to hold the tag that marks a page as ours, which precedes all of a product's own text.
_HEAD_BYTES = 512


def write_report(
    source: ProductLike | Location,
    out: Path,
    *,
    name: str | None = None,
    date: datetime.date | None = None,
    overwrite: bool = False,
    places: Sequence[Places] = (WholeMap(),),
    derived: WithDerived | None = None,
) -> None:
    """Write a product's page for one day, or a root's index, or with `date` a root's night."""
    target = Location.parse(out)
    if isinstance(source, str | os.PathLike):
        source = Location.parse(source)
    _check_target(target, source, overwrite)
    with drawing_style():
        if (product := open_single(source)) is not None:
            page = day_page(read_day(product, date, derived), series_blocks(product, places))
        else:
            assert isinstance(source, Location)
            page = _root_page(source, name, date, places, derived)
    target.write(_render(page).encode())


def _root_page(
    root: Location,
    name: str | None,
    date: datetime.date | None,
    places: Sequence[Places],
    derived: WithDerived | None,
) -> Page:
    names = sorted({*product_names(root), *held_names(root)})
    if not names:
        raise InputError(f"{root} holds no product. Give the --root of a run, or a .zarr product.")
    if name is not None and name not in names:
        raise InputError(
            f"{root} has no product '{name}'. Give --name as one of {', '.join(names)}."
        )
    if date is None and derived:
        raise InputError(f"{root} is a root, whose index has no maps. Give --date for a night's.")
    if date is None:
        return index_page(root, [name] if name else names, places)
    night, notices = _night(root, name or only_name(root, names), date)
    return day_page(read_day(night, date, derived), series_blocks(night, places), notices)


def _night(root: Location, name: str, date: datetime.date) -> tuple[InStore, list[Notice]]:
    published, held = published_stores(root, name), held_stores(root, name)
    stores = held | published
    if date not in stores:
        known = f"Its nights run from {min(stores)} to {max(stores)}. " if stores else ""
        raise InputError(
            f"{root} has no {name} for {date}. {known}Leave out --date for an index of them."
        )
    notices = []
    if date in published and date in held:
        text = f"A later revision of this night is held back. For its page, report on {held[date]}"
        notices.append(Notice(text, "warning"))
    return InStore(stores[date]), notices


def _check_target(target: Location, source: object, overwrite: bool) -> None:
    path = Path(target.path)
    if path.is_dir():
        raise InputError(f"{target} is a folder. Give --out a file name, such as report.html.")
    if path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{target} does not end in .html, and a report is HTML. Change --out.")
    if (
        isinstance(source, Location)
        and source.is_local
        and path.is_relative_to(source.path)
        and is_store(source)
    ):
        raise InputError(f"{target} lies inside the product, which would spoil it. Change --out.")
    check_writable(target.parent)
    if path.exists() and not overwrite and not _is_report(path):
        raise InputError(
            f"{target} exists and is not a spatial-core report, so it was left alone. Choose "
            "another --out, or add --overwrite."
        )


def _is_report(path: Path) -> bool:
    if not (path.is_file() and os.access(path, os.R_OK)):
        return False
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    mark = f'<meta name="generator" content="{_GENERATOR} '
    return head.startswith(b"<!doctype html>") and mark.encode() in head


def _render(page: Page) -> str:
    environment = Environment(
        autoescape=True,
        undefined=StrictUndefined,
        finalize=_finalised,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"data_uri": _data_uri, "percent": percent, "kind": _kind}
    style = _resource("page.css")
    return environment.from_string(_resource("page.html.jinja")).render(
        page=page,
        sections=[section for section in page.sections if section.blocks],
        style=Markup(style),
        style_digest=_base64(hashlib.sha256(style.encode()).digest()),
        generator=f"{_GENERATOR} {__version__}",
        now=f"{datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC",
    )


def _finalised(value: Any) -> Any:
    """Redact a value. The template passes every value through here before escaping it."""
    return value if isinstance(value, Markup) else printable(str(value))


def _data_uri(image: Image) -> Markup:
    return Markup(f"data:{image.media_type};base64,{_base64(image.content)}")


def _kind(block: object) -> str:
    return type(block).__name__


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _resource(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
