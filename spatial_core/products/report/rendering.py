"""A page as HTML that runs no script and asks for nothing outside itself."""

import base64
import hashlib
from datetime import UTC, datetime
from importlib import resources
from typing import Any

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from spatial_core.products.report.blocks import Image, Page
from spatial_core.products.report.wording import percent, printable
from spatial_core.version import __version__

_GENERATOR = "spatial-core report"
# Enough to hold the tag that marks a page as ours, which precedes all of a product's own text.
HEAD_BYTES = 512


def is_report(head: bytes) -> bool:
    mark = f'<meta name="generator" content="{_GENERATOR} '
    return head.startswith(b"<!doctype html>") and mark.encode() in head


def render(page: Page) -> str:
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
        now=f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC",
    )


def _finalised(value: Any) -> Any:
    """Every value passes through here before it is escaped, so none escapes redaction."""
    return value if isinstance(value, Markup) else printable(str(value))


def _data_uri(image: Image) -> Markup:
    return Markup(f"data:{image.media_type};base64,{_base64(image.content)}")


def _kind(block: object) -> str:
    return type(block).__name__


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _resource(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")
