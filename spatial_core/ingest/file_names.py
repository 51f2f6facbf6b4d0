"""What a file's name says about it, and names that are safe for folders."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass

_YEAR = r"((?:19|20)\d\d)"
_DATES = (
    (re.compile(rf"(?:doy|(?<![A-Za-z])[AT]){_YEAR}(\d{{3}})(?:\d{{6}})?(?!\d)"), "%Y%j"),
    (re.compile(rf"(?<!\d){_YEAR}[-_.](\d\d)[-_.](\d\d)(?!\d)"), "%Y%m%d"),
    (re.compile(rf"(?<!\d){_YEAR}(\d\d)(\d\d)(?:\d{{4}}|\d{{6}})?(?!\d)"), "%Y%m%d"),
)
# MOD11A1.006_LST_Day_1km_doy2020133_aid0001.tif, or with 20200512T000000 for its date.
_APPEEARS_LAYER = re.compile(
    r"(\w+)\.(\d{3})_+(.+)_(doy\d{7,13}|\d{8}T\d{6})_(aid\d+)([^.]*)\.tiff?", re.IGNORECASE
)


def folder_name(label: str) -> str:
    return re.sub(r"[^A-Za-z0-9_]+", "-", label)[:64].strip("-") or "unnamed"


def date_in(name: str) -> datetime.date | None:
    """The first date in a name, spelt year first."""
    for pattern, form in _DATES:
        for found in pattern.finditer(name):
            with suppress(ValueError):
                digits = "".join(found.groups())
                date = datetime.datetime.strptime(digits, form).date()
                if date.strftime(form) == digits:
                    return date
    return None


@dataclass(frozen=True)
class AppeearsLayer:
    """AppEEARS saves each layer of a `granule` as a GeoTIFF of its own."""

    product: str
    layer: str
    granule: tuple[str, ...]

    @classmethod
    def of(cls, name: str) -> "AppeearsLayer | None":
        if (found := _APPEEARS_LAYER.fullmatch(name)) is None:
            return None
        product, version, layer, *rest = found.groups()
        return cls(product.upper(), layer, (product, version, *rest))
