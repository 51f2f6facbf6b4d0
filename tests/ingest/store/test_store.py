"""The observation store."""

import datetime
import itertools
import json
import pickle
import uuid
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from spatial_core.errors import InputError
from spatial_core.ingest.granule.screens import Screen
from spatial_core.ingest.reading import read_granule, summarise
from spatial_core.ingest.store import chunks
from spatial_core.ingest.store import observations as store
from spatial_core.ingest.store.observations import Damaged, ObservationStore
from spatial_core.location import Location
from spatial_core.planning.plan import plan

LON, LAT = [[-30.0, -29.9]], [[10.0], [10.1]]


@pytest.fixture
def root(tmp_path):
    return tmp_path / "observations [a]"


@pytest.fixture
def two_days(write_l2p):
    path = write_l2p([[1, 2], [3, 4]], LON, LAT, start="2020-03-01T23:58", dtime=[[0], [960]])
    return read_granule(path)


@pytest.fixture
def small_chunks(monkeypatch):
    for module in (chunks, store):
        monkeypatch.setattr(module, "CHUNK_PIXELS", 64)


def all_bytes(planned):
    return [
        column.tobytes()
        for day in planned.days
        for batch in planned.problem(day).batches
        for column in vars(pickle.loads(pickle.dumps(batch))()).values()
        if column is not None
    ]


@pytest.mark.parametrize("on_disk", [True, False])
def test_a_granule_is_found_again_from_the_store_alone(root, two_days, on_disk):
    url = str(root) if on_disk else f"memory://{uuid.uuid4().hex}/observations"
    key = ObservationStore(url).write(two_days, source="my source").key
    assert key.startswith("my-source/2020-03-01/")
    (found,) = ObservationStore(url).granules("my source", datetime.date(2020, 3, 2))
    assert (found.key, summarise(found)) == (key, summarise(two_days))
    assert_allclose(found.chunks[1].load().value, [273.18, 273.19])
    assert ObservationStore(url).granules(day=datetime.date(2020, 3, 3)) == []


def test_a_day_opens_in_plain_xarray(root, two_days):
    stored = ObservationStore(str(root)).write(two_days)
    day = xr.open_zarr(stored.chunks[0].url, consolidated=False)
    assert_allclose(day["value"], [273.16, 273.17])
    assert (day["time"] == np.datetime64("2020-03-01T23:58")).all()


def test_writing_again_changes_nothing(root, two_days):
    first = ObservationStore(str(root)).write(two_days)
    before = {path: path.stat().st_mtime_ns for path in root.rglob("*")}
    again = ObservationStore(str(root)).write(replace(two_days, name="renamed.nc"))
    assert (again.key, again.name) == (first.key, "renamed.nc")
    assert {path: path.stat().st_mtime_ns for path in root.rglob("*")} == before


def test_other_variables_and_screens_do_not_collide(root, write_mod11):
    path, observations = write_mod11(np.full((2, 2), 15000)), ObservationStore(str(root))
    for options in ({}, {"variable": "LST_Night_1km"}, {"screen": Screen(max_mandatory_qa=0)}):
        observations.write(read_granule(path, **options))
    values = sorted(granule.chunks[0].load().value[0] for granule in observations.granules())
    assert values == [280, 300, 300]


def test_each_granule_keeps_its_own_precision(root, write_l2p):
    for scale, fill in ((0.005, -32767), (0.01, -32768)):
        granule = read_granule(
            write_l2p([[1, 9999], [fill, fill]], LON, LAT, scale=scale, fill=fill)
        )
        (chunk,) = ObservationStore(str(root)).write(granule).chunks
        assert_allclose(chunk.load().value, 273.15 + scale * np.array([1, 9999]), atol=1e-4)


def test_a_cloudy_granule_is_recorded(root, write_mod11):
    ObservationStore(str(root)).write(read_granule(write_mod11(np.zeros((2, 2), int), qc=2)))
    (found,) = ObservationStore(str(root)).granules("MOD11A1", datetime.date(2020, 3, 1))
    assert (found.n_kept, found.chunks, found.domain.sum()) == (0, (), 4)


def test_a_write_that_fails_at_any_point_shows_nothing(root, two_days, monkeypatch):
    observations = ObservationStore(str(root))
    put = observations._put
    for allowed in itertools.count():
        calls = itertools.count()

        def failing(key, content, calls=calls, allowed=allowed):
            if next(calls) == allowed:
                raise OSError("disk full")
            put(key, content)

        monkeypatch.setattr(observations, "_put", failing)
        try:
            observations.write(two_days)
            break
        except OSError:
            assert observations.granules() == []
    (found,) = observations.granules()
    assert allowed > 10
    assert sum(chunk.load().value.size for chunk in found.chunks) == 4


def test_a_newer_format_is_refused(root, two_days):
    stored = ObservationStore(str(root)).write(two_days)
    metadata = root / stored.key / "zarr.json"
    group = json.loads(metadata.read_text())
    group["attributes"]["format_version"] += 1
    metadata.write_text(json.dumps(group))
    with pytest.raises(InputError, match="Upgrade spatial-core"):
        ObservationStore(str(root)).write(two_days)


@pytest.mark.parametrize("lost", ["value/c/0", "time/c/0", "x/zarr.json"])
def test_a_lost_file_is_noticed(root, two_days, lost):
    stored = ObservationStore(str(root)).write(two_days)
    (root / stored.key / lost).unlink()
    with pytest.raises(InputError, match="damaged"):
        stored.chunks[0].load()


@pytest.fixture
def square(gridded, small_chunks):
    """Make a granule in chunks of 64 pixels, which states the errors of its first `stated`."""

    def square(side, stated=None):
        values = np.linspace(280, 300, side**2).reshape(side, side)
        granule = gridded(values, np.arange(side), np.arange(side), plane=True)
        error = np.full(side**2, np.nan, np.float32)
        error[:stated] = 0.5
        return replace(granule, observations=replace(granule.observations, error=error))

    return square


@pytest.mark.parametrize(
    ("side", "stated", "files"),
    [(8, None, 11), (30, None, 11), (30, 0, 10), (30, 1, 11), (64, None, 11), (70, None, 16)],
)
def test_shards_save_files_and_xarray_sees_the_same_chunks(root, square, side, stated, files):
    granule = square(side, stated)
    stored = ObservationStore(str(root)).write(granule)
    assert sum(path.is_file() for path in root.rglob("*")) == files
    day = xr.open_zarr(root / stored.key, consolidated=False)
    assert day.attrs["format_version"] == 1
    assert day.chunks["pixel"] == tuple(chunk.stop - chunk.start for chunk in stored.chunks)
    ((_, order),) = chunks.sorted_days(granule.observations)
    loaded = [chunk.load().columns for chunk in stored.chunks]
    for name, values in granule.observations.select(order).columns.items():
        assert_array_equal(day[name], values)
        assert_array_equal(np.concatenate([columns[name] for columns in loaded]), values)


@pytest.mark.parametrize("on_disk", [True, False])
@pytest.mark.parametrize("name", ["value", "error"])
@pytest.mark.parametrize("side", [8, 16])
def test_a_chunk_is_read_alone_and_damage_is_noticed(request, root, square, on_disk, name, side):
    url = str(root) if on_disk else request.getfixturevalue("bucket")
    stored = ObservationStore(url).write(square(side))
    file = Location.parse(url) / stored.key / name / "c/0"
    whole = file.read()
    altered = whole[:20] + bytes([whole[20] ^ 1]) + whole[21:]
    file.write(altered)
    assert all(chunk.load().value.size == 64 for chunk in stored.chunks[1:])
    for content in (altered, whole[:-3], whole[:10], whole[10:], bytes(4), bytes(len(whole)), b""):
        file.write(content)
        with pytest.raises(Damaged):
            stored.chunks[0].load()
    file.write(whole[-68:] if side > 8 else whole[-4:])  # Only its index, or its checksum.
    with pytest.raises(Damaged):
        stored.chunks[-1].load()
    file.remove()
    with pytest.raises(Damaged):
        stored.chunks[-1].load()


@pytest.mark.usefixtures("small_chunks")
def test_chunks_are_compact_patches(root, gridded):
    granule = gridded(np.ones((16, 16)), np.arange(16), np.arange(16), plane=True)
    stored = ObservationStore(str(root)).write(granule)
    corners = [(0, 0, 7, 7), (8, 0, 15, 7), (0, 8, 7, 15), (8, 8, 15, 15)]
    assert [chunk.bounds for chunk in stored.chunks] == corners
    assert len(plan([stored], bbox=(0, 0, 5, 5)).problem(stored.days[0]).batches) == 1


@pytest.mark.usefixtures("small_chunks")
@pytest.mark.parametrize("options", [{}, {"resolution": 0.02}])
def test_the_same_bits_from_memory_and_store_in_any_order(root, write_mod11, options):
    rng = np.random.default_rng(0)
    granules = [
        read_granule(write_mod11(rng.integers(14000, 16000, (12, 12)), name=f"{n}", column=12 * n))
        for n in range(2)
    ]
    stored = [ObservationStore(str(root)).write(granule) for granule in reversed(granules)]
    direct, through_store = plan(granules, **options), plan(stored, **options)
    assert len(all_bytes(direct)) == 2 * 3 * 4
    assert all_bytes(direct) == all_bytes(through_store)
    assert (direct.inputs, direct.settings) == (through_store.inputs, through_store.settings)
    assert_array_equal(direct.mask, through_store.mask)
