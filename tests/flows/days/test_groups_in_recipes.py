"""A record's reference, shared folders and idle screens, on simulated granules."""

import json
import warnings
from collections import Counter
from datetime import date, datetime

import numpy as np
import pytest
from spatial_core.flows.days.day import ProductDay
from spatial_core.flows.days.discovery import Discovery
from spatial_core.flows.days.intake import Intake
from spatial_core.flows.days.record.view import Record
from spatial_core.flows.days.record.warm_start import WarmStart
from spatial_core.flows.days.window import NeighbourDays
from spatial_core.flows.recipes.loading import load_recipe

from spatial_core import InputError, SpatialCoreWarning
from spatial_core.location import Location
from spatial_core.simulation import Overpass, Sea, write_granule

REST = """
version: 1
grid: {bbox: [-62.4, 38.2, -61.6, 38.8], resolution: 0.08, mask: none}
fit: {effort: quick, model: {sweeps: 12}}
"""


@pytest.fixture
def observe(tmp_path):
    rng = np.random.default_rng(0)
    sea = Sea.around(-62, 38.5, rng)
    (tmp_path / "in").mkdir()

    def add(platform, day=1, hour=6):
        overpass = Overpass(datetime(2024, 6, day, hour), 10, (20, 20), 4, 0.2, platform)
        write_granule(sea, overpass, tmp_path / "in" / overpass.file_name, rng)

    return add


@pytest.fixture
def day_of(tmp_path):
    def ingest(keys, day=1, inputs=None):
        (tmp_path / "sst.yaml").write_text(keys + REST)
        recipe, root = load_recipe(str(tmp_path / "sst.yaml")), Location.parse(tmp_path / "root")
        when = date(2024, 6, day)
        listings = Discovery(recipe, inputs).listings(when)
        granules = Intake(recipe, root, None).ingest(listings, when, lambda _: None)
        return ProductDay(recipe, Record(root, recipe.name), when, granules, False, NeighbourDays())

    return ingest


def pixels(day):
    counts = Counter()
    for batch in day.plan().batches[day.date]:
        counts[batch.source] += batch().value.size
    return counts


def test_the_reference_outlasts_its_absence_and_a_newcomer(
    server, command, observe, day_of, product, tmp_path
):
    for platform, day in (("B", 1), ("A", 2), ("A", 3), ("B", 3)):
        observe(platform, day)
    keys = "title: Simulated\nsources: [{name: ir, inputs: in}]"
    day_of(keys)
    arguments = "--root", tmp_path / "root", "--date", "2024-06-01", "--workers", 0
    result = command("run", tmp_path / "sst.yaml", *arguments)
    assert "Reference: RADIOMETER-B by night." in result.out
    made, _ = product(tmp_path / "root")
    assert made.title == "Simulated (RADIOMETER-B by night)"
    assert (made.reference_source, made.time_of_day) == ("RADIOMETER-B", "night")
    assert [day_of(keys, day).plan().references[0] for day in (2, 3)] == ["RADIOMETER-B"] * 2
    assert day_of(f"{keys}\nreference: ir/RADIOMETER-A", 3).plan().references[0] == "RADIOMETER-A"


def store_as_first_release(day):
    """Publish the provenance of a day alone, as the first release wrote it: with no time of day."""
    planned, store = day.plan(), day.root / f"products/sst/{day.date}.zarr"
    provenance = {
        "inputs": planned.inputs,
        "settings": {"grid": planned.settings["grid"]},
        "recipe": {"model": day.identity.model_digest},
        "engine": "multiscale",
        "convergence": {},
        "days": {str(day.date): {"parameters": {"sources": {"RADIOMETER-A": {"reference": True}}}}},
        **day.input_report,
    }
    write_provenance(store, provenance)
    return provenance


def write_provenance(store, provenance):
    attributes = {"format_version": 1, "provenance": json.dumps(provenance)}
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    (store / "zarr.json").write(json.dumps(group).encode())


@pytest.fixture
def without_fits(monkeypatch):
    """Plan days after products that hold only a provenance."""
    monkeypatch.setattr(ProductDay, "_warm_start", WarmStart())
    monkeypatch.setattr("spatial_core.flows.days.day.find_earlier_maps", lambda *_: {})


@pytest.mark.filterwarnings("ignore:The product stands for the")
@pytest.mark.parametrize(("first_hour", "expected"), [(17, "day"), (6, "night")])
def test_a_first_release_record_stands_for_the_day_if_it_stored_no_night(
    observe, day_of, without_fits, first_hour, expected
):
    keys = "sources: [{inputs: in}]"
    for day, hour in ((1, first_hour), (2, 17), (3, 17), (4, 6)):
        observe("A", day, hour)
    stored = [store_as_first_release(day_of(keys, day)) for day in (1, 2)][-1]
    third = day_of(keys, 3)
    settings = third.plan().settings
    assert settings["reference"]["time_of_day"] == expected
    assert third.identity.model_digest == stored["recipe"]["model"]
    asked = day_of(f"{keys}\ntime_of_day: day", 3)
    assert (asked.identity.model_digest == third.identity.model_digest) == (expected == "day")

    write_provenance(third.root / "products/sst/2024-06-03.zarr", stored | {"settings": settings})
    for day in (2, 4):
        assert day_of(keys, day).plan().settings["reference"]["time_of_day"] == expected


def test_a_named_sensor_is_matched_among_those_seen(observe, day_of, without_fits):
    def naming(sensor, day=1):
        return day_of(f"sources: [{{name: ir, inputs: in}}]\nreference: ir/{sensor}", day)

    for platform, day in (("A", 1), ("B", 1), ("C-1", 2), ("C_1", 2)):
        observe(platform, day)
    assert naming("radiometer_b").plan().references[0] == "RADIOMETER-B"
    assert (
        naming("radiometer_b").identity.fingerprint == naming("RADIOMETER-B").identity.fingerprint
    )
    with pytest.raises(InputError, match=r"matches no sensor.*ir/RADIOMETER-A, ir/RADIOMETER-B;"):
        naming("RADIOMETER").plan()
    with pytest.raises(InputError, match="matches several sensors"):
        naming("radiometer-c-1", 2).plan()
    store_as_first_release(naming("RADIOMETER-A"))
    assert naming("radiometer-b", 2).plan().references[0] == "RADIOMETER-B"


def test_a_named_sensor_of_a_source_with_no_granule_yet_is_not_recorded(observe, day_of):
    observe("A")
    sources = "[{name: late, inputs: in, accepts: '*-B'}, {name: ir, inputs: in, accepts: '*-A'}]"
    with pytest.warns(SpatialCoreWarning, match="cannot be checked yet"):
        planned = day_of(f"sources: {sources}\nreference: late/radiometer-b").plan()
    assert planned.references[0] == "late"


def test_sources_share_a_folder_by_sensor(observe, day_of):
    observe("A")
    observe("B")
    day = day_of("sources: [{inputs: in, accepts: '*-B'}, {inputs: in, accepts: '*-A'}]")
    assert day.granules.set_aside == []
    assert sorted(pixels(day)) == ["source-1/RADIOMETER-B", "source-2/RADIOMETER-A"]
    observe("C")
    day = day_of("sources: [{inputs: in, accepts: '*-B'}, {inputs: in, accepts: '*-A'}]")
    assert {"-C-" in each.name for each in day.granules.set_aside} == {True}


@pytest.mark.parametrize("given", [False, True])
def test_sources_share_files_by_screen_and_no_pixel_counts_twice(observe, day_of, tmp_path, given):
    observe("A")
    whole = pixels(day_of("sources: [{inputs: in}]")).total()
    first = "{inputs: in, screen: {local_hours: [1, 1.87]}}"  # The western half, or so.
    inputs = [str(tmp_path / "in")] if given else None
    counts = pixels(day_of(f"sources: [{first}, {{inputs: in}}]", inputs=inputs))
    assert len(counts) == 2 and min(counts.values()) > whole / 5
    assert counts.total() == whole


def test_a_screen_that_does_not_apply_is_warned_of_once(observe, day_of):
    observe("A")
    observe("A", hour=7)
    keys = "sources: [{inputs: in, screen: {min_quality_level: 4, max_view_angle: 50}}]"
    for _ in ("read", "stored"):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SpatialCoreWarning)
            day_of(keys)
        (message,) = [str(each.message) for each in caught if each.category is SpatialCoreWarning]
        assert "`max_view_angle` of source-1" in message and "and 1 more" in message


def test_a_recipe_or_its_references_screen_may_ask_for_the_day(observe, day_of):
    observe("A")
    observe("A", hour=17)
    usual = day_of("sources: [{inputs: in}]")
    assert sorted(pixels(usual)) == ["RADIOMETER-A", "RADIOMETER-A (day)"]
    for keys in ("}]\ntime_of_day: day", ", screen: {local_hours: [9, 15]}}]"):
        day = day_of("sources: [{inputs: in" + keys)
        assert pixels(day) == {"RADIOMETER-A": pixels(usual)["RADIOMETER-A (day)"]}
        assert day.identity.fingerprint != usual.identity.fingerprint


def test_a_recipe_states_any_footprint(observe, day_of):
    observe("A")
    days = [
        day_of(f"sources: [{{inputs: in, footprint: {stated}}}]")
        for stated in ("none", 40, "{width: 0.5, height: 0.25, shape: box, units: degrees}")
    ]
    found = [day.plan().traits["RADIOMETER-A"].footprint for day in days]
    assert found == [None, (40, 40, "beam", "km"), (0.5, 0.25, "box", "degrees")]
    assert len({day.identity.fingerprint for day in days}) == 3
    with pytest.raises(InputError, match=r"footprint.*a width in km"):
        day_of("sources: [{inputs: in, footprint: wide}]")
