"""Searching NASA's Common Metadata Repository."""

import datetime
import os
import posixpath
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import unquote, urlsplit

import requests
from pydantic import BaseModel, ConfigDict, Field

from spatial_core.errors import InputError
from spatial_core.ingest.discovery.candidates import NO_LINK, Candidate
from spatial_core.ingest.discovery.earthdata import Credentials, Session
from spatial_core.ingest.discovery.retries import Transient, retried
from spatial_core.ingest.inputs import kind_by_name
from spatial_core.redaction import redact

# CMR itself gives up after 180 s.
SILENCE_SECONDS = 200.0

_URL = "https://cmr.earthdata.nasa.gov/search/"
_MOST_GRANULES = 20_000
_ALGORITHMS = ("md5", "sha1", "sha256", "sha384", "sha512")
# earthaccess puts these into its URL as they stand.
_PLAIN = r"^[\w.-]+$"


class Collection(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, extra="forbid")

    short_name: str = Field(pattern=_PLAIN)
    version: str | None = Field(None, pattern=_PLAIN)  # GHRSST's short names hold their own.
    provider: str | None = Field(None, pattern=_PLAIN)

    def __str__(self) -> str:
        return self.short_name + (f" version {self.version}" if self.version else "")


class _SearchSession(Session):
    """Retries each page by itself. Searching needs no login, so it sends none."""

    def __init__(self, what: str) -> None:
        super().__init__(Credentials(), SILENCE_SECONDS)
        self._what = what
        self.latest_hits: int | None = None

    def request(self, *arguments: Any, **options: Any) -> requests.Response:
        def attempt() -> requests.Response:
            response = Session.request(self, *arguments, **options)
            # A search that runs out of time succeeds with part of its results.
            headers = (response.headers.get(name) for name in ("CMR-Timed-Out", "CMR-Time-Out"))
            if any(value and value.lower() == "true" for value in headers):
                raise Transient("CMR ran out of time")
            if not response.ok:
                raise InputError(
                    redact(f"{self._what} was refused with HTTP {response.status_code}: ")
                    + f"{response.text[:200]!r}. Check the source's `cmr` keys and the region."
                )
            if (hits := response.headers.get("CMR-Hits", "")).isdecimal():
                self.latest_hits = int(hits)
            return response

        return retried(attempt, self._what)


def search(
    collection: Collection,
    day: datetime.date,
    bbox: Sequence[float] | None,
    tiles: Sequence[str] = (),
) -> list[Candidate]:
    """The collection's granules that touch the UTC day and the region, lowest revision first."""
    # CMR refuses a query with more than two names that start with a wildcard.
    by_tile = (_search(collection, day, bbox, tile) for tile in tiles or [""])
    return [candidate for found in by_tile for candidate in found]


def _search(
    collection: Collection, day: datetime.date, bbox: Sequence[float] | None, tile: str
) -> list[Candidate]:
    from earthaccess import DataGranules  # It takes a second to import.

    what = f"The search for {collection} on {day}"
    query = DataGranules().mode(os.environ.get("SPATIAL_CORE_CMR_URL", _URL).rstrip("/") + "/")
    query.short_name(collection.short_name).temporal(day, day)
    if collection.version:
        query.version(collection.version)
    if collection.provider:
        query.provider(collection.provider)
    if tile:
        query.granule_name([f"*.{tile}.*"])
    elif bbox is not None and bbox[2] - bbox[0] < 360:
        west, east = (bbox[0] + 180) % 360 - 180, 180 - (180 - bbox[2]) % 360
        query.bounding_box(west, bbox[1], east, bbox[3])

    def attempt() -> list[Mapping[str, Any]]:
        with _SearchSession(what) as session:
            query.session = session
            try:
                records = query.get(_MOST_GRANULES)
            except (requests.JSONDecodeError, KeyError, TypeError):
                raise Transient("the reply is not a list of granules") from None
        if (session.latest_hits or 0) > _MOST_GRANULES:
            raise InputError(f"{what} finds over {_MOST_GRANULES:,} granules. Narrow the region.")
        # Paging sees live changes, and earthaccess takes any short page for the last.
        distinct = {record["meta"]["concept-id"] for record in records}
        if len(distinct) != session.latest_hits:
            raise Transient(f"it gave {len(distinct)} of {session.latest_hits} granules")
        return list(records)

    records = sorted(retried(attempt, what), key=lambda r: int(r["meta"].get("revision-id", 0)))
    return [_candidate(record, collection, day) for record in records]


def _candidate(record: Mapping[str, Any], collection: Collection, day: datetime.date) -> Candidate:
    umm = record["umm"]
    links = [link["URL"] for link in umm.get("RelatedUrls", []) if link.get("Type") == "GET DATA"]
    for url in links:
        parts = urlsplit(url)
        name = posixpath.basename(unquote(parts.path))
        if parts.scheme in ("https", "http") and kind_by_name(name) == "granules":
            break
    else:
        url, name = NO_LINK, umm.get("GranuleUR", record["meta"]["concept-id"])
    details = _file_details(umm, name)
    stated = details.get("Checksum", {})
    algorithm = stated.get("Algorithm", "").replace("-", "").lower()
    checksum = (algorithm, stated["Value"].lower()) if algorithm in _ALGORITHMS else None
    begins = umm.get("TemporalExtent", {}).get("RangeDateTime", {}).get("BeginningDateTime", "")
    first_day = day - datetime.timedelta(days=1) if "" < begins[:10] < str(day) else day
    return Candidate(
        name,
        url,
        str(collection),
        f"{record['meta'].get('revision-id')} {stated.get('Value', '')}".strip(),
        first_day,
        from_cmr=True,
        size=details.get("SizeInBytes"),
        checksum=checksum,
    )


def _file_details(umm: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """A record may describe side files too, or one file with no name."""
    files = umm.get("DataGranule", {}).get("ArchiveAndDistributionInformation", [])
    named = [file for file in files if file.get("Name") == name]
    unnamed = files if len(files) == 1 and files[0].get("Name") == "Not provided" else []
    return next(iter(named + unnamed), {})
