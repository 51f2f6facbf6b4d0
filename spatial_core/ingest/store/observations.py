"""The observation store: screened pixels as Zarr, by source, day and granule.

A granule is one Zarr group for each of its days, at `<source>/<day>/<id>.zarr`. The group of
its first day, the head, describes the whole granule. The head's `zarr.json` is written last, in
one step, and nothing counts as stored without it. That needs no renaming of folders, so it holds
on object stores too; and as the id is a digest of the content, racing writers write the same.

A cropped granule has the header and the chunks of the whole one, with fewer pixels in them. So it
gives the same plan and the same fingerprint. Its id also depends on the crop.
"""

import datetime
import glob
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
from pyproj import CRS

from spatial_core.digests import digest
from spatial_core.errors import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.ingest.granule.file_names import folder_name
from spatial_core.ingest.granule.record import (
    Bounds,
    Granule,
    GranuleHeader,
    IceSamples,
    Observations,
)
from spatial_core.ingest.store.arrays import File, map_files, pixel_files, read_array, sample_files
from spatial_core.ingest.store.chunks import CHUNK_PIXELS, sorted_days
from spatial_core.ingest.store.cropping import Area, Crop, Region, areas_from_json, crop_to
from spatial_core.location import Location

FORMAT_VERSION = 1
LEDGERS = "_ledger"  # The one folder of the store that is not a source's.
_GROUP = re.compile(r"[0-9a-f]{16}(-[0-9a-f]{16}){1,2}\.zarr")
# These are left out of a header where they say nothing, so that its granule keeps its id.
_LATER_KEYS = ("composite", "beam_km", "ice_sha256")
_TYPES_IF_EMPTY = {"time": np.int64, "station": np.int64, "day": np.int32}


class Damaged(InputError):
    """A group of the observation store cannot be read. The arguments are its URL and the cause."""

    def __str__(self) -> str:
        return "{} is damaged ({}). Run the day again to ingest it afresh.".format(*self.args)


@dataclass(frozen=True, eq=False)
class StoredChunk:
    day: datetime.date
    bounds: Bounds
    url: str  # Of the day's Zarr group.
    start: int
    stop: int
    has_stations: bool

    def load(self) -> Observations:
        part = slice(self.start, self.stop)
        names = [c.name for c in fields(Observations) if c.name != "station" or self.has_stations]
        columns = _read(self.url, names, part)
        # In the first release's arrays a lost chunk reads as fill, which no stored pixel holds.
        lost = (columns["time"] == np.iinfo(np.int64).min) | (columns.get("station", 0) < 0)
        if lost.any() or any(np.isnan(columns[key]).any() for key in ("x", "y", "value")):
            raise Damaged(self.url, "a chunk is missing")
        return Observations(**columns | {"time": columns["time"].astype("datetime64[s]")})


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredGranule(GranuleHeader):
    """A stored granule's header, with handles on its chunks. It is small and picklable."""

    root: str
    key: str  # `ObservationStore(root).open(key)` gives this handle again.
    chunks: tuple[StoredChunk, ...]
    has_domain: bool
    ice_spacing: float = 0.0
    crop: tuple[Area, ...] = ()  # Where its pixels were stored, if not everywhere.
    cropped_ice: tuple[int, str] | None = None  # The number and digest of the stored samples.

    def covers(self, region: Region | None) -> bool:
        """Return whether all that a map of the region needs was stored. None is everywhere."""
        return not self.crop or (region is not None and region.lies_within(self.crop))

    @property
    def ice(self) -> IceSamples | None:
        """The sea ice that it reports, read anew on each use."""
        if not self.ice_sha256:
            return None
        url, names = f"{self.root}/{self.key}", [each.name for each in fields(IceSamples)]
        count, sha256 = self.cropped_ice or (None, self.ice_sha256)
        columns = _read(url, [n for n in names if n != "spacing"], slice(0, count), "ice_")
        ice = IceSamples(**columns, spacing=self.ice_spacing)
        if ice.sha256 != sha256:
            raise Damaged(url, "a chunk of its ice is missing")
        return ice

    @property
    def domain(self) -> np.ndarray | None:
        """The cells of `grid` that QC marks as retrieved or cloudy, read anew on each use."""
        if not self.has_domain:
            return None
        return _read(f"{self.root}/{self.key}", ["domain"], slice(None))["domain"].astype(bool)


def group_on(day: datetime.date | str, key: str) -> str:
    """Return the key of a granule's group on a day, given that of any of its groups."""
    source, _, leaf = key.split("/")
    return f"{source}/{day}/{leaf}"


def _index_of(
    day: datetime.date, order: np.ndarray, kept: np.ndarray, pixels: Observations
) -> Iterator[dict[str, Any]]:
    """Describe the chunks of a day's sorted pixels, and where those that are `kept` are stored."""
    stop = 0
    for first in range(0, order.size, CHUNK_PIXELS):
        part = slice(first, first + CHUNK_PIXELS)
        x, y = pixels.x[order[part]], pixels.y[order[part]]
        start, stop = stop, stop + int(kept[part].sum())
        bounds = float(x.min()), float(y.min()), float(x.max()), float(y.max())
        yield {"day": str(day), "start": start, "stop": stop, "bounds": bounds}


def _header_to_json(header: GranuleHeader) -> dict[str, Any]:
    grid = header.grid
    stated = {entry.name: getattr(header, entry.name) for entry in fields(GranuleHeader)}
    return {key: value for key, value in stated.items() if value or key not in _LATER_KEYS} | {
        "crs": None if header.crs is None else header.crs.to_wkt(),
        "grid": None if grid is None else {"x": grid.x.tolist(), "y": grid.y.tolist()},
        "days": [day.isoformat() for day in header.days],
    }


def _header_from_json(stored: dict[str, Any]) -> GranuleHeader:
    crs = None if stored["crs"] is None else CRS.from_wkt(stored["crs"])
    axes = stored["grid"]
    known = {entry.name for entry in fields(GranuleHeader)}  # Later versions may add others.
    decoded: dict[str, Any] = {
        "crs": crs,
        "grid": None if axes is None else Grid(np.array(axes["x"]), np.array(axes["y"]), crs),
        "bounds": None if stored["bounds"] is None else tuple(stored["bounds"]),
        "days": tuple(map(datetime.date.fromisoformat, stored["days"])),
    }
    return GranuleHeader(**{key: stored[key] for key in known & set(stored)} | decoded)


@contextmanager
def _reporting_damage(url: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, ValueError, RuntimeError, KeyError) as error:
        raise Damaged(url, str(error)) from error


def _read(url: str, names: Sequence[str], part: slice, prefix: str = "") -> dict[str, np.ndarray]:
    """Read the same rows of a group's arrays side by side, as each waits for several requests."""
    if part.stop is not None and part.start == part.stop:  # All cropped, perhaps leaving no array.
        return {name: np.empty(0, _TYPES_IF_EMPTY.get(name, np.float32)) for name in names}
    group = Location.parse(url)
    with _reporting_damage(url), ThreadPoolExecutor(len(names)) as pool:
        arrays = pool.map(lambda name: read_array(group / f"{prefix}{name}", part), names)
        return dict(zip(names, arrays, strict=True))


class ObservationStore:
    """The `observations/` folder at a path or an fsspec URL."""

    def __init__(self, root: str) -> None:
        self._folder = Location.parse(root)
        self._files, self._path = self._folder.fs, self._folder.path
        self.root = self._folder.url.rstrip("/")

    def write(
        self, granule: Granule, source: str | None = None, region: Region | None = None
    ) -> StoredGranule:
        """Store a granule, under `source` and cropped to `region` if given, unless it is there."""
        granule = replace(granule, source=folder_name(source or granule.source))
        header = _header_to_json(granule)
        # The input's digest, then one of what was read from it. A file's name plays no part.
        read = {k: v for k, v in header.items() if k != "standard_name"}  # The input decides it.
        whole = f"{granule.sha256[:16]}-{digest(read | {'name': None})[:16]}"
        head, crop = f"{granule.source}/{min(granule.days)}/{whole}.zarr", None
        if region and not self.holds(head) and (crop := crop_to(region, granule)):
            head = head.replace(whole, f"{whole}-{digest(crop.areas)[:16]}")
        if not self.holds(head):
            self._write_days(granule, header, head, crop)
        return replace(self.open(head), name=granule.name)

    def holds(self, key: str) -> bool:
        """Return whether all the groups of the granule with this head are there and readable."""
        try:
            if (head := self._attributes(key)) is None:
                return False
            _, first, _ = key.split("/")
            days = {*head["granule"]["days"], *(chunk["day"] for chunk in head["chunks"])} - {first}
            return all(self._attributes(group_on(day, key)) for day in days)
        except Damaged:
            return False

    def disown(self, damaged: Damaged) -> None:
        """Make a damaged group count as not stored."""
        key = "/".join(damaged.args[0].split("/")[-3:])
        (self._folder / key / "zarr.json").remove()

    def open(self, key: str) -> StoredGranule:
        """Return the granule with this `StoredGranule.key`."""
        attributes = self._attributes(key)
        if attributes is None:
            raise InputError(f"{self.root} holds no granule {key}. Ingest it again.")
        with _reporting_damage(f"{self.root}/{key}"):
            if attributes["head"] != key:
                return self.open(attributes["head"])
        return self.from_summary(key, attributes)

    def summary(self, key: str) -> dict[str, Any] | None:
        """Return what `from_summary` needs of the granule of any group, if its head is sound.

        Its grid, which may be large, is left out.
        """
        with suppress(Damaged, KeyError):
            head = self._attributes(key)
            if head and (head := head if head["head"] == key else self._attributes(head["head"])):
                return head | {"granule": head["granule"] | {"grid": None}}
        return None

    def from_summary(self, key: str, attributes: dict[str, Any]) -> StoredGranule:
        """Return a granule's handle. If it has been removed since, loading raises `Damaged`."""
        with _reporting_damage(f"{self.root}/{key}"):
            header = _header_from_json(attributes["granule"])
            chunks = tuple(
                StoredChunk(
                    day=datetime.date.fromisoformat(chunk["day"]),
                    bounds=tuple(chunk["bounds"]),
                    url=f"{self.root}/{group_on(chunk['day'], key)}",
                    start=chunk["start"],
                    stop=chunk["stop"],
                    has_stations=header.has_stations,
                )
                for chunk in attributes["chunks"]
            )
            ice = attributes.get("cropped_ice")
            return StoredGranule(
                **vars(header),
                root=self.root,
                key=key,
                chunks=chunks,
                has_domain=attributes["has_domain"],
                ice_spacing=attributes.get("ice_spacing", 0.0),
                crop=areas_from_json(attributes.get("crop", ())),
                cropped_ice=ice and tuple(ice),
            )

    def days(self) -> dict[datetime.date, list[str]]:
        """List the days on which anything is stored, whole or not, each with its sources."""
        found: dict[datetime.date, list[str]] = {}
        for source in self._folder.children():
            for name in (self._folder / source).children() if source != LEDGERS else ():
                with suppress(ValueError):
                    found.setdefault(datetime.date.fromisoformat(name), []).append(source)
        return dict(sorted(found.items()))

    def groups(self, source: str, day: datetime.date) -> list[str]:
        """List the keys of a source's groups on a day, whole or not."""
        names = (self._folder / source / str(day)).children()
        return [f"{source}/{day}/{name}" for name in names if _GROUP.fullmatch(name)]

    def remove(self, groups: Sequence[str]) -> None:
        """Delete groups of one granule, its head first. It stops counting as stored in one step."""
        for key in groups:
            (self._folder / key / "zarr.json").remove()
        for key in reversed(groups):
            (self._folder / key).remove()
            if self._folder.is_local:
                with suppress(OSError):  # The day has other granules.
                    Path((self._folder / key).parent.path).rmdir()

    def granules(
        self, source: str | None = None, day: datetime.date | None = None
    ) -> list[StoredGranule]:
        """List the wholly written granules, of one source or covering one day if given."""
        self._files.invalidate_cache()
        folder = "*" if source is None else folder_name(source)
        heads = set()
        pattern = f"{glob.escape(self._path)}/{folder}/{day or '*'}/*.zarr/zarr.json"
        for path in self._files.glob(pattern):
            if attributes := self._attributes("/".join(path.split("/")[-4:-1])):
                heads.add(attributes["head"])
        return [self.open(head) for head in sorted(heads) if self._attributes(head)]

    def _attributes(self, key: str) -> dict[str, Any] | None:
        try:
            content = self._files.cat_file(f"{self._path}/{key}/zarr.json")
        except (FileNotFoundError, NotADirectoryError):
            return None
        with _reporting_damage(f"{self.root}/{key}"):
            attributes = json.loads(content)["attributes"]
            version = attributes["format_version"]
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.root}/{key} has format version {version}, and this spatial-core reads up "
                f"to {FORMAT_VERSION}. Upgrade spatial-core, or use another root."
            )
        return attributes

    def _write_days(
        self, granule: Granule, header: dict[str, Any], head: str, crop: Crop | None
    ) -> None:
        index: list[dict[str, Any]] = []
        for day, order in sorted_days(granule.observations):
            kept = np.ones(order.size, bool) if crop is None else crop.pixels[order]
            index += _index_of(day, order, kept, granule.observations)
            order = order if crop is None else order[kept]
            for name, values in granule.observations.columns.items():
                files = pixel_files(values, order, CHUNK_PIXELS)
                self._put_all(f"{group_on(day, head)}/{name}", files)
        if granule.domain is not None:
            self._put_all(f"{head}/domain", map_files(granule.domain.astype(np.uint8)))

        common = {"format_version": FORMAT_VERSION, "head": head}
        for key in (group_on(day, head) for day in granule.days):
            if key != head:
                self._write_group(key, common)
        whole = {"granule": header, "chunks": index, "has_domain": granule.domain is not None}
        if crop is not None:
            whole["crop"] = crop.areas
        if (ice := granule.ice if crop is None else crop.ice) is not None:
            whole["ice_spacing"] = ice.spacing
            if crop is not None:
                whole["cropped_ice"] = ice.x.size, ice.sha256
            for name, values in ice.columns.items():
                self._put_all(f"{head}/ice_{name}", sample_files(values, CHUNK_PIXELS))
        self._write_group(head, common | whole)

    def _put_all(self, key: str, files: Iterable[File]) -> None:
        for path, content in files:
            self._put(f"{key}/{path}", content)

    def _write_group(self, key: str, attributes: dict[str, Any]) -> None:
        group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        self._put(f"{key}/zarr.json", json.dumps(group).encode())

    def _put(self, key: str, content: bytes) -> None:
        try:
            (self._folder / key).write(content)
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            raise PermissionError(
                f"{self._folder} cannot be written ({error}). Choose another root."
            ) from error
