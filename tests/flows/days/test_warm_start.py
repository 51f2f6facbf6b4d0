"""A night goes on without what is damaged in earlier products, and knows the age of its fields."""

import json
import shutil
from datetime import date

import numpy as np
import pytest
import xarray as xr
from spatial_core.flows.days.record.damage import is_whole
from spatial_core.flows.days.record.earlier_maps import find_earlier_maps
from spatial_core.flows.days.record.view import Record
from spatial_core.flows.days.record.warm_start import (
    describe_age,
    find_warm_start,
    record_units,
    warn_of_new_units,
)

from spatial_core import InputError, SpatialCoreWarning
from spatial_core.location import Location
from spatial_core.products.archive.carried import as_stored
from spatial_core.products.archive.checksums import write_checksums
from spatial_core.products.archive.writing import write_groups


def june(day):
    return date(2024, 6, day)


def write_night(root, day, days_used, stored=as_stored, **entries):
    """Write what later nights read of a product whose window is its own day alone."""
    settings = {"days_used": [str(june(each)) for each in days_used]}
    settings["carried_through"] = str(june(day - 1)) if day > 1 else None
    provenance = {"inputs": [], "settings": {}, "engine": "spacetime", "convergence": {}}
    provenance["days"] = {str(june(day)): {"parameters": {"night": day}, "settings": settings}}
    provenance |= {"recipe": {"model": "m"}, **entries}
    cells = ("time", "y", "x"), np.ones((1, 1, 2)), {"units": "K"}
    maps = xr.Dataset(
        dict.fromkeys(("posterior_mean", "noise_sd", "n_obs"), cells),
        attrs={"format_version": 1, "provenance": json.dumps(provenance)},
    )
    attributes = {"carried_version": 1, "through": str(june(day))}
    carried = xr.Dataset({"detail": ("fine", [float(day)])}, attrs=attributes)
    folder = root / f"products/sst/{june(day)}.zarr"
    write_groups([(None, maps), ("carried", stored(carried))], folder)
    write_checksums(folder)


def start_of(root, day):
    return find_warm_start(Record(Location.parse(root), "sst"), "m", june(day), june(day))


@pytest.fixture(scope="module")
def _nights(tmp_path_factory):
    root = tmp_path_factory.mktemp("nights")
    for day in (1, 2):
        write_night(root, day, [day])
    return root


@pytest.fixture
def root(_nights, tmp_path):
    return shutil.copytree(_nights, tmp_path / "root")


DAMAGE = {
    "lost": lambda path: shutil.rmtree(path) if path.is_dir() else path.unlink(),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-5]),
    "redated": lambda path: path.write_text(path.read_text().replace("06-02", "05-02")),
    "garbled": lambda path: path.write_text(path.read_text().replace('"{\\"', '"?\\"')),
}


@pytest.mark.parametrize(
    ("file", "damage", "parameters_from"),
    [
        ("carried/packed/c/0", "cut", 2),
        ("carried/packed/c/0", "lost", 2),
        ("carried/packed/zarr.json", "cut", 2),
        ("carried/zarr.json", "redated", 2),
        ("carried", "lost", 2),
        ("checksums/zarr.json", "cut", 2),
        ("zarr.json", "lost", 1),
        ("zarr.json", "cut", 1),
        ("zarr.json", "garbled", 1),
        ("zarr.json", "redated", 1),
    ],
)
def test_a_damaged_product_is_named_and_an_earlier_one_carried(root, file, damage, parameters_from):
    store = root / "products/sst/2024-06-02.zarr"
    DAMAGE[damage](store / file)
    with pytest.warns(SpatialCoreWarning, match=f"{store} is damaged.*--date 2024-06-02"):
        start = start_of(root, 3)
    assert start.carried().detail == 1 and start.parameters == {"night": parameters_from}
    assert [each["date"] for each in start.account(june(3), [])["passed_over"]] == ["2024-06-02"]
    assert record_units(Record(Location.parse(root), "sst"), june(3)) == "K"
    with pytest.warns(SpatialCoreWarning, match="made again"):
        assert not is_whole(Location.parse(store))


def test_the_first_release_s_arrays_are_carried_on_or_found_damaged(root):
    write_night(root, 3, [3], stored=lambda carried: carried)
    start = start_of(root, 4)
    assert start.has_fields and start.carried().detail == 3
    DAMAGE["cut"](root / "products/sst/2024-06-03.zarr/carried/detail/c/0")
    with pytest.warns(SpatialCoreWarning, match="carried/detail/c/0 is altered"):
        assert start_of(root, 4).carried().detail == 2


@pytest.mark.parametrize("version", [{"carried_version": 1}, {}], ids=["fields", "offsets alone"])
def test_a_packed_group_gives_back_its_dataset_and_states_a_new_version(root, version):
    handed = xr.Dataset(
        {"name": ("term", np.array(["é", ""], object)), "seen": (("row", "column"), [[True]])},
        attrs={"through": "2024-06-03", "sd": 0.1, **version},
    )
    write_night(root, 3, [3], stored=lambda _: as_stored(handed))
    start, folder = start_of(root, 4), root / "products/sst/2024-06-03.zarr"
    assert start.carried().identical(handed) and start.has_fields == bool(version)
    assert xr.open_zarr(folder, group="carried").carried_version == 2
    assert len(Location.parse(folder / "carried").files()) == 3


@pytest.mark.parametrize("version", [{"carried_version": 2}, {}], ids=["fields", "offsets alone"])
def test_the_group_of_panels_is_stored_as_it_is_and_stays_lazy(root, version):
    handed = xr.Dataset(
        {"packed": ("byte", np.arange(5000).astype(np.uint8)), "ends": ("panel", [10, 5000])},
        attrs={"through": "2024-06-03", "panels": "2 by 1", **version},
    )
    write_night(root, 3, [3], stored=lambda _: as_stored(handed))
    start = start_of(root, 4)
    assert start.carried().packed.chunks == ((5000,),) and start.has_fields == bool(version)
    assert start.carried().identical(handed)


def test_a_later_version_is_refused(root):
    write_night(root, 3, [3], stored=lambda own: as_stored(own).assign_attrs(carried_version=3))
    with pytest.raises(InputError, match="Upgrade"):
        start_of(root, 4).carried()


def test_nothing_is_inherited_from_a_product_in_other_units(root):
    place = Record(Location.parse(root), "sst"), "m", june(3)
    assert find_warm_start(*place, june(3), "K").carrier and find_earlier_maps(*place, "K")
    other = find_warm_start(*place, june(3), "degC")
    assert not (other.carrier or other.parameters or find_earlier_maps(*place, "degC"))
    warn_of_new_units(*place[:1], june(3), "K")
    with pytest.warns(SpatialCoreWarning, match="'degC' and .*06-02.zarr does not.*backfill"):
        warn_of_new_units(*place[:1], june(3), "degC")


def test_a_long_run_only_lists_a_large_product_in_a_bucket(root, bucket, monkeypatch):
    local, store = Location.parse(root / "products/sst/2024-06-02.zarr"), Location.parse(bucket)
    store, chunk = store / local.name, "carried/packed/c/0"
    for key in local.files():
        (store / key).write(b"rot" if key == chunk else (local / key).read())
    with pytest.warns(SpatialCoreWarning, match="is altered"):
        assert not is_whole(store, in_long_run=True)
    monkeypatch.setattr("spatial_core.flows.days.record.damage._MOST_BYTES_DOWNLOADED", 100)
    assert is_whole(store, in_long_run=True)
    with pytest.warns(SpatialCoreWarning, match="is altered"):
        assert not is_whole(store)
    (store / chunk).remove()
    with pytest.warns(SpatialCoreWarning, match=f"{chunk} is missing"):
        assert not is_whole(store, in_long_run=True)


def test_with_no_whole_product_a_night_starts_cold(root):
    for file in root.glob("products/sst/*/zarr.json"):
        file.write_bytes(b"")
    with pytest.warns(SpatialCoreWarning):
        start = start_of(root, 3)
    assert (start.parameters, start.carried(), len(start.passed_over)) == ({}, None, 2)


@pytest.mark.filterwarnings("error::spatial_core.SpatialCoreWarning")
@pytest.mark.parametrize("damage", ["lost", "cut"])
def test_a_damaged_map_is_no_evidence_but_its_fields_are_still_carried(root, damage):
    DAMAGE[damage](root / "products/sst/2024-06-02.zarr/posterior_mean/c/0/0/0")
    assert start_of(root, 3).carried().detail == 2
    maps = find_earlier_maps(Record(Location.parse(root), "sst"), "m", june(3))
    assert maps[june(1)].cells().value.size == 2
    with pytest.warns(SpatialCoreWarning, match="2024-06-02.zarr is damaged"):
        assert maps[june(2)].cells().value.size == 0


@pytest.mark.parametrize("states_its_age", [True, False], ids=["today's", "first release's"])
def test_the_age_is_that_of_the_last_pixels_across_empty_nights(root, states_its_age):
    assert start_of(root, 3).account(june(3), [june(3)]) == {"started_from": "2024-06-02"}
    for day in (3, 4):
        entries = start_of(root, day).account(june(day), [])
        write_night(root, day, [], **(entries if states_its_age else {}))
    entries = start_of(root, 7).account(june(7), [])
    assert entries["carried_only"] == {"last_observed": "2024-06-02", "age_days": 5}
    assert "5 days old (2024-06-02)" in describe_age(entries)
