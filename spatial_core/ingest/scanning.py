"""The pass over an input that all readers share: unpack, place, screen and count each block."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spatial_core.errors import warn
from spatial_core.ingest import readers
from spatial_core.ingest.blocks import Block, blocks_of
from spatial_core.ingest.cf.components import stated_range
from spatial_core.ingest.cf.quality import completed
from spatial_core.ingest.contents import Array, Contents
from spatial_core.ingest.file_names import folder_name
from spatial_core.ingest.limits import require_keepable
from spatial_core.ingest.measuring import Measuring
from spatial_core.ingest.packing import Layer
from spatial_core.ingest.places import swath_spacing
from spatial_core.ingest.record import Description, Granule, Observations
from spatial_core.ingest.request import Request
from spatial_core.ingest.scene import Scene
from spatial_core.ingest.tally import Tally

# Above this, only the pixels in the request's region and day are kept.
LARGE_PIXELS = 50_000_000


def scan(
    contents: Contents, request: Request, with_pixels: bool
) -> Iterator[Observations | Granule]:
    """Each block's kept pixels if they are wanted, then the granule without them."""
    reader = readers.reader_of(contents)
    scene = Scene.of(reader.prepare(contents, request), request)
    timing, placement = reader.timing(scene), scene.placement
    order = scene.ordered_dims(timing.dims)
    quality = completed(readers.quality_of(reader, scene, request.screen), scene, request)
    grid = placement.grid or scene.contents.lattice
    tally, measure = Tally(scene.name, placement.crs), Measuring(scene, request)
    domain, spacings = None, []
    for block in blocks_of(scene.values, order):
        value = measure(block)
        verdict = quality.judge(block)
        if verdict.domain is not None and placement.grid is not None:
            domain = np.zeros(placement.grid.shape, bool) if domain is None else domain
            cells = verdict.domain.reshape(-1, *block.shape[-2:]).any(axis=0)
            domain[block.window[order[-2]], block.window[order[-1]]] |= cells
        if not value.size:
            continue
        x, y = (
            _positions(block, axis, placement.geographic) for axis in (placement.x, placement.y)
        )
        if placement.geographic and len(placement.x.dims) == 2 and x.shape == y.shape:
            spacings.append(swath_spacing(*(a.reshape(-1, block.shape[-1]) for a in (x, y))))
        error = np.full(value.size, np.nan) if verdict.error is None else verdict.error
        station = (
            None if contents.stations is None else block.at_valid(block.stored(contents.stations))
        )
        valid = Observations(
            block.at_valid(x), block.at_valid(y), timing.of(block), value, error, station
        )
        unwanted = _unwanted(valid, scene, request, timing.dated)
        kept = tally.add(valid, replace(verdict, rejected=verdict.rejected | unwanted))
        if with_pixels:
            require_keepable(scene.name, tally.n_kept, contents.file_bytes)
            yield kept
    if grid is None and placement.on_axes and min(placement.x.size, placement.y.size) > 1:
        warn(f"{scene.name}: the axes are not evenly spaced, so its cells are treated as points.")
    measure.remark()
    found = [spacing for spacing in spacings if spacing is not None]
    description = Description(
        name=scene.name,
        sha256="",
        reader=reader.name,
        source=_source_of(scene.contents, reader.name),
        variable=scene.variable,
        units=scene.units,
        quantity=scene.quantity,
        crs=placement.crs,
        grid=grid,
        spacing=float(np.median(found)) if found else None,
        period=scene.period,
        screen=quality.applied,
    )
    yield tally.granule(description, timing, domain, stated_range(scene))


def _positions(block: Block, axis: Array, geographic: bool) -> np.ndarray:
    values = Layer(block.stored(axis), axis.attributes).decoded()
    return values.astype(np.float32) if geographic and axis.dtype.itemsize <= 4 else values


def _unwanted(
    valid: Observations, scene: Scene, request: Request, dated: bool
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
