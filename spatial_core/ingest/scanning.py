"""The pass over an input that all readers share: unpack, place, screen and count each block."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pyproj import CRS

from spatial_core.errors import warn
from spatial_core.ingest import readers
from spatial_core.ingest.cf.conditions import ConditionScreen
from spatial_core.ingest.cf.decoding import ValueDecoder
from spatial_core.ingest.cf.quality import quality_rule, stated_range
from spatial_core.ingest.cf.sampling import flagged_as_microwave, is_composite, stated_resolution_km
from spatial_core.ingest.cf.scene import Scene
from spatial_core.ingest.cf.sea_ice import read_ice
from spatial_core.ingest.cf.times import Timing
from spatial_core.ingest.granule.blocks import ArrayBlock, blocks_of
from spatial_core.ingest.granule.contents import Array, Contents
from spatial_core.ingest.granule.file_names import folder_name
from spatial_core.ingest.granule.limits import LARGE_PIXELS, require_few_days, require_keepable
from spatial_core.ingest.granule.packing import PackedValues
from spatial_core.ingest.granule.positions import (
    LONLAT,
    convert,
    extent,
    joint_extent,
    swath_spacing,
)
from spatial_core.ingest.granule.read_request import ReadRequest
from spatial_core.ingest.granule.record import (
    UNDATED_DAY,
    Bounds,
    Granule,
    GranuleDescription,
    Observations,
)
from spatial_core.ingest.granule.screens import BlockQuality


class PixelCounts:
    """Running counts, bounds, times and digests of an input's pixels, for its granule's header."""

    def __init__(self, name: str, crs: CRS | None) -> None:
        self._name, self._crs = name, crs
        self._n_valid, self._total = 0, 0.0
        self._dropped: Counter[str] = Counter()
        self._boxes: list[Bounds] = []
        self._edges: list[np.datetime64] = []
        self._days = np.array([], "M8[D]")
        self._digests: dict[str, Any] = defaultdict(hashlib.sha256)
        self._squares: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))

    @property
    def n_kept(self) -> int:
        return self._n_valid - self._dropped.total()

    def add(self, valid: Observations, quality: BlockQuality) -> Observations:
        """Count a block's valid pixels, and return those that are kept, less their bias."""
        self._n_valid += valid.value.size
        self._total += float(valid.value.sum(dtype=float))
        keep = np.ones(valid.value.size, bool)
        faults = {"no_position": ~self._located(valid), "no_time": ~self._timed(valid.time)}
        for reason, failed in {**faults, **quality.rejected}.items():
            self._dropped[reason] += int(np.count_nonzero(keep & failed))
            keep &= ~failed

        for component, sds in quality.components.items():
            stated = sds[keep & (sds >= 0)].astype(float)
            self._squares[component] += stated @ stated, stated.size

        bias = quality.bias
        value = valid.value if bias is None else valid.value - np.where(np.isnan(bias), 0, bias)
        with np.errstate(over="ignore"):
            value, error = value.astype(np.float32), valid.error.astype(np.float32)
        error[~(np.isfinite(error) & (error > 0))] = np.nan  # No measurement is exact.
        kept = replace(valid, value=value, error=error)
        kept = kept if keep.all() else kept.select(keep)
        for name, column in kept.columns.items():
            self._digests[name].update(np.ascontiguousarray(column).view(np.uint8).data)
        return kept

    def granule(
        self,
        description: GranuleDescription,
        timing: Timing,
        domain: np.ndarray | None,
        stated_range: dict[str, float],
    ) -> Granule:
        """Return a granule that holds the counts so far, and no pixels."""
        stated = timing.stated[~np.isnat(timing.stated)]
        times = np.array(self._edges or stated, "M8[s]")
        days = np.union1d(self._days, stated.astype("M8[D]"))
        require_few_days(self._name, days.size)
        dated = timing.dated and times.size > 0
        digests = b"".join(digest.digest() for digest in self._digests.values())
        sds = {key: float(np.sqrt(total / n)) for key, (total, n) in self._squares.items() if n}
        nothing = np.empty(0, np.float32)
        return Granule(
            **vars(description),
            observations=Observations(nothing, nothing, np.empty(0, "M8[s]"), nothing, nothing),
            n_valid=self._n_valid,
            mean_valid=self._total / self._n_valid if self._n_valid else None,
            dropped={reason: count for reason, count in self._dropped.items() if count},
            bounds=self._bounds(),
            time_start=f"{times.min()}Z" if dated else None,
            time_end=f"{times.max()}Z" if dated else None,
            days=tuple(days.tolist()) or (UNDATED_DAY,),
            pixels_sha256=hashlib.sha256(digests).hexdigest(),
            uncertainty=stated_range | sds,
            has_stations="station" in self._digests,
            domain=domain,
        )

    def _located(self, valid: Observations) -> np.ndarray:
        lon, lat = convert(valid.x, valid.y, self._crs, LONLAT)
        if self._crs is None:
            located = np.isfinite(lon) & np.isfinite(lat)
        else:
            located = (np.abs(lat) <= 90) & (np.abs(lon) <= 720)
        if not located.all():
            lon, lat = lon[located], lat[located]
        if box := extent(lon, lat, geographic=self._crs is not None):
            self._boxes.append(box)
        return located

    def _timed(self, time: np.ndarray) -> np.ndarray:
        timed = ~np.isnat(time)
        seconds = (time if timed.all() else time[timed]).view(np.int64)
        if seconds.size:
            edges = np.array([seconds.min(), seconds.max()])
            self._edges += list(edges.astype("M8[s]"))
            first, last = edges // 86400
            days = edges if last - first < 2 else seconds
            self._days = np.union1d(self._days, np.unique(days // 86400).astype("M8[D]"))
            require_few_days(self._name, self._days.size)
        return timed

    def _bounds(self) -> Bounds | None:
        geographic = self._crs is not None
        bounds = self._boxes[0] if len(self._boxes) == 1 else joint_extent(self._boxes, geographic)
        if bounds is not None and geographic and bounds[2] > 180:
            return bounds[0], bounds[1], bounds[2] - 360, bounds[3]
        return bounds


def scan(
    contents: Contents, request: ReadRequest, with_pixels: bool
) -> Iterator[Observations | Granule]:
    """Yield each block's kept pixels, if `with_pixels`, and then the granule without them."""
    reader = readers.reader_of(contents)
    scene = Scene.of(reader.prepare(contents, request), request)
    timing, placement = reader.timing(scene), scene.placement
    if contents.all_times is not None:
        timing = replace(timing, stated=contents.all_times)
    order = scene.ordered_dims(timing.dims)
    rule = quality_rule(readers.quality_of(reader, scene, request.screen), scene, request)
    conditions = ConditionScreen(scene, request.screen, reader.name, timing)
    grid = placement.grid or scene.contents.lattice
    counts = PixelCounts(scene.name, placement.crs)
    decoder = ValueDecoder(scene, request, as_delivered=reader.generality == 0)
    domain, spacings, microwave = None, [], None
    for block in blocks_of(scene.values, order):
        value = decoder.decode(block)
        quality = rule.assess(block)
        if quality.domain is not None and placement.grid is not None:
            domain = np.zeros(placement.grid.shape, bool) if domain is None else domain
            cells = quality.domain.reshape(-1, *block.shape[-2:]).any(axis=0)
            domain[block.window[order[-2]], block.window[order[-1]]] |= cells
        if not value.size:
            continue
        if microwave is None:
            microwave = flagged_as_microwave(scene, block)
        x, y = (
            _positions(block, axis, placement.geographic) for axis in (placement.x, placement.y)
        )
        if placement.geographic and len(placement.x.dims) == 2 and x.shape == y.shape:
            spacings.append(swath_spacing(*(a.reshape(-1, block.shape[-1]) for a in (x, y))))
        error = np.full(value.size, np.nan) if quality.error is None else quality.error
        station = None if contents.stations is None else block.raw(contents.stations)
        valid = Observations(
            block.at_valid(x), block.at_valid(y), timing.pixel_times(block), value, error, station
        )
        unwanted = conditions.rejected(block, valid)
        unwanted |= _outside_request(valid, scene, request, timing.dated)
        kept = counts.add(valid, replace(quality, rejected=quality.rejected | unwanted))
        if with_pixels:
            require_keepable(scene.name, counts.n_kept, contents.file_bytes)
            yield kept
    if grid is None and placement.on_axes and min(placement.x.size, placement.y.size) > 1:
        warn(f"{scene.name}: the axes are not evenly spaced, so its cells are treated as points.")
    decoder.check()
    found = [spacing for spacing in spacings if spacing is not None]
    description = GranuleDescription(
        name=scene.name,
        sha256="",
        reader=reader.name,
        source=_source_of(scene.contents, reader.name),
        variable=scene.variable,
        units=scene.units,
        quantity=scene.quantity,
        standard_name=scene.values.label("standard_name"),
        crs=placement.crs,
        grid=grid,
        spacing=float(np.median(found)) if found else None,
        period=scene.period,
        composite=is_composite(scene, reader.name),
        beam_km=stated_resolution_km(scene) if microwave else 0.0,
        screen=rule.applied | conditions.applied,
    )
    granule = counts.granule(description, timing, domain, stated_range(scene))
    ice = read_ice(scene, timing) if with_pixels else None
    yield granule if ice is None else replace(granule, ice=ice, ice_sha256=ice.sha256)


def _positions(block: ArrayBlock, axis: Array, geographic: bool) -> np.ndarray:
    values = PackedValues(block.stored(axis), axis.attributes).decoded()
    return values.astype(np.float32) if geographic and axis.dtype.itemsize <= 4 else values


def _outside_request(
    valid: Observations, scene: Scene, request: ReadRequest, dated: bool
) -> dict[str, np.ndarray]:
    rejected: dict[str, np.ndarray] = {}
    if scene.values.size <= LARGE_PIXELS:
        return rejected
    if request.day is not None and dated:
        apart = np.abs(valid.time.astype("M8[D]") - np.datetime64(request.day))
        rejected["other_day"] = apart > np.timedelta64(request.days_around, "D")
    # A projected grid is cropped to whole rows and columns, which reach beyond the box.
    if request.region is not None and scene.placement.geographic:
        west, south, east, north = request.region
        inside = (valid.y >= south) & (valid.y <= north) & ((valid.x - west) % 360 <= east - west)
        rejected["outside_bbox"] = ~inside
    return rejected


def _source_of(contents: Contents, default: str) -> str:
    platform = f"{contents.label('sensor', 'instrument')} {contents.label('platform')}".strip()
    return folder_name(contents.product or platform or default)
