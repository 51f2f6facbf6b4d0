"""Long backfills of a simulated archive. Days are numbered from 1 June, so 31 is 1 July."""

import os
import signal
import threading
import time
from datetime import date, timedelta
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from spatial_core.flows.backfill import legs
from spatial_core.flows.backfill.stretches import cut
from spatial_core.flows.days import day as day_module
from spatial_core.flows.days.discovery import Discovery
from spatial_core.flows.days.record.view import Record, Stretch
from spatial_core.flows.recipes.schema import Recipe

from spatial_core.cluster import futures
from spatial_core.cluster.workers import InProcessWorkers
from spatial_core.ingest.discovery.earthdata import Credentials
from spatial_core.location import Location
from spatial_core.products.archive.verification import verify
from tests.flows.days.archive import ALONE, WINDOW, june

ONE, TWO = "[{name: a, inputs: A}]", "[{name: a, inputs: A}, {name: b, inputs: B}]"
FIRST, JULY, LAST = 17, 31, 44
SHORT_SPIN_UP = "operation: {spin_up_days: 3}\n"
# Few days have a granule, which is all that most of these tests need.
SOME_DAYS = [17, 27, 28, 29, 30, 31, 32, 44]


def recipe_with(unit):
    return Recipe(version=1, sources=["any"], operation={"stretch": unit})


@given(
    st.dates(date(2000, 1, 1), date(2030, 1, 1)),
    st.integers(0, 1500),
    st.integers(0, 60),
    st.sampled_from(["month", "quarter", "year", "none"]),
)
def test_stretches_cover_the_days_after_the_anchor_and_begin_with_a_month(start, span, empty, unit):
    end, anchor = start + timedelta(span), start + timedelta(min(empty, span))
    stretches = cut(start, end, anchor, recipe_with(unit))
    if anchor == end:
        assert not stretches
        return
    assert stretches[0].first <= anchor + timedelta(1) and stretches[-1].last == end
    assert not stretches[0].spin_up and (unit != "none" or len(stretches) == 1)
    for earlier, later in pairwise(stretches):
        assert (later.first - earlier.last).days == later.first.day == 1
        assert later.spin_up[-1] == earlier.last and later.spin_up[0] > anchor
        assert min((each.last - each.first).days for each in (earlier, later)) >= 13


def test_ten_years_are_cut_into_quarters_by_default():
    start = date(2015, 1, 1)
    assert len(cut(start, date(2024, 12, 31), start, Recipe(version=1, sources=["any"]))) == 40


@pytest.fixture
def fitted(archive, monkeypatch):
    """Each fit's day, and whether it was a spin-up's."""
    fits, describe = [], day_module.fit_product

    def noting(plan, *arguments, record, **options):
        fits.append(((plan.wanted[0] - june(0)).days, day_module.SAW_REFERENCE in record))
        return describe(plan, *arguments, record=record, **options)

    monkeypatch.setattr(day_module, "fit_product", noting)
    return fits


def test_a_stretch_starts_from_a_spin_up_that_is_neither_published_nor_repeated(archive, fitted):
    archive.write_recipe(ONE, ALONE + SHORT_SPIN_UP)
    for day in SOME_DAYS:
        archive.observe("A/", day)
    assert archive.backfill(FIRST, LAST).made == SOME_DAYS
    assert [day for day, spun in fitted if spun] == [28, 29, 30]
    assert archive.provenance(JULY)["spin_up"] == ["2024-06-28", "2024-06-30"]
    assert not {"spin_up", "saw_reference"} & {*archive.provenance(30), *archive.provenance(32)}
    assert not list((archive.root / "work/spin-up/sst").iterdir())

    fitted.clear()
    archive.observe("A/", 32, hour=5)
    assert archive.backfill(FIRST, LAST).made == [32] and fitted == [(32, False)]


def test_a_stretch_without_the_reference_carries_on_from_the_one_before(archive):
    archive.write_recipe(TWO, ALONE + SHORT_SPIN_UP)
    for day in SOME_DAYS:
        archive.observe("B/", day, bias=0.5)
        if day < 30:
            archive.observe("A/", day)
    assert archive.backfill(FIRST, LAST).made == SOME_DAYS
    head = archive.provenance(JULY)
    assert head["started_from"] == "2024-06-30" and "spin_up" not in head


def test_days_are_made_in_turn_until_one_settles_the_reference(archive, fitted):
    archive.write_recipe(TWO, ALONE + SHORT_SPIN_UP)
    for day in SOME_DAYS:
        archive.observe("B/", day)
        if day > JULY:
            archive.observe("A/", day)
    archive.backfill(FIRST, LAST)
    assert fitted == [(day, False) for day in SOME_DAYS]


def test_a_stopped_run_keeps_its_spin_up_unless_a_granule_is_excluded(archive, fitted, monkeypatch):
    for day in SOME_DAYS:
        archive.observe("A/", day)
    bad, fit = archive.observe("A/", 28, hour=5), day_module.fit_product

    def stop_in_july(plan, *arguments, **options):
        if plan.wanted[0] == june(JULY):
            raise KeyboardInterrupt
        return fit(plan, *arguments, **options)

    monkeypatch.setattr(day_module, "fit_product", stop_in_july)
    cleaned = f"[{{name: a, inputs: A, exclude: {bad}}}]"
    for sources, spun_up in ((ONE, [28, 29, 30]), (ONE, []), (cleaned, [28, 29, 30])):
        archive.write_recipe(sources, ALONE + SHORT_SPIN_UP)
        fitted.clear()
        with pytest.raises(KeyboardInterrupt):
            archive.backfill(FIRST, LAST)
        assert [day for day, spun in fitted if spun] == spun_up


def test_stretches_can_be_turned_off(archive, fitted):
    archive.write_recipe(ONE, ALONE + "operation: {stretch: none}\n")
    for day in SOME_DAYS:
        archive.observe("A/", day)
    archive.backfill(FIRST, LAST)
    assert fitted == [(day, False) for day in SOME_DAYS]


def test_an_excluded_granule_is_cleansed_from_every_stretch(archive):
    archive.write_recipe(ONE, WINDOW + SHORT_SPIN_UP)
    for day in SOME_DAYS:
        archive.observe("A/", day)
    bad = archive.observe("A/", 29, hour=5)
    made = archive.backfill(FIRST, LAST).made
    archive.write_recipe(f"[{{name: a, inputs: A, exclude: {bad}}}]", WINDOW + SHORT_SPIN_UP)
    cleaning = archive.backfill(FIRST, LAST)
    assert cleaning.made == [day for day in made if day >= 29] and "still hold" not in cleaning.err
    assert not archive.backfill(FIRST, LAST).made


def test_a_worker_that_lacks_the_root_or_a_granule_makes_nothing(archive):
    recipe, root = archive.write_recipe(ONE), Location.parse(archive.root)
    names = frozenset(archive.observe("A/", day) for day in (1, 2))
    record = Record(root, "sst", Stretch(june(1), june(9), 0, june(1), june(30)))

    def obstacle(listed):
        leg = legs.Leg(recipe, record, [june(2)], june(30), Credentials(), listed)
        report = legs.make_leg(leg, InProcessWorkers())
        assert not report.outcomes
        return report.obstacle

    assert "do not see the products" in obstacle(frozenset())
    archive.run(1)
    assert "do not find elsewhere.nc" in obstacle(frozenset({max(names), "elsewhere.nc"}))


def test_a_leg_lists_the_spin_up_until_its_stretch_has_a_product(archive):
    recipe, root = archive.write_recipe(ONE), Location.parse(archive.root)
    spun, _, own = (archive.observe("A/", day) for day in (8, 11, 12))
    record = Record(root, "sst", Stretch(june(10), june(19), 3, june(1), june(30)))
    leg = legs.Leg(recipe, record, [june(12)], june(30), Credentials())
    assert {spun, own} < leg.list_granules(Discovery(recipe))
    archive.run(11)
    assert leg.list_granules(Discovery(recipe)) == {own}


def test_the_driver_makes_the_days_that_workers_cannot(archive, monkeypatch):
    def follow(function, firsts, then):
        for leg in firsts:
            while leg is not None:
                leg = then(leg, legs.LegReport(obstacle="No room."))

    failing = SimpleNamespace(follow=follow)
    monkeypatch.setattr(InProcessWorkers, "in_processes", lambda _: failing)
    archive.write_recipe(ONE, ALONE + SHORT_SPIN_UP)
    for day in SOME_DAYS:
        archive.observe("A/", day)
    result = archive.backfill(FIRST, LAST)
    assert result.made == SOME_DAYS and "so these go in turn. No room." in result.err
    assert "spin_up" in archive.provenance(JULY)


@pytest.mark.slow
def test_workers_give_the_same_bits_though_one_is_killed(archive_with_maps, monkeypatch):
    monkeypatch.setattr(futures, "_CHECK_SECONDS", 1)
    archive = archive_with_maps
    archive.write_recipe(TWO, ALONE + SHORT_SPIN_UP)
    for day in SOME_DAYS:
        archive.observe("A/", day)
        archive.observe("B/", day, hour=7, bias=0.5)
    archive.backfill(FIRST, LAST)
    alone, archive.root = [archive.mean(day) for day in SOME_DAYS], archive.folder / "other"
    killed = []

    def kill_a_worker_mid_run():
        deadline = time.monotonic() + 300
        while not (archive.root / "products/sst/2024-06-27.zarr").exists():
            assert time.monotonic() < deadline
            time.sleep(0.05)
        children = [c for c in psutil.Process().children() if c.status() != psutil.STATUS_ZOMBIE]
        killed.append(next(c.pid for c in children if "dask_worker" in " ".join(c.cmdline())))
        os.kill(killed[0], signal.SIGKILL)

    threading.Thread(target=kill_a_worker_mid_run, daemon=True).start()
    result = archive.backfill(FIRST, LAST, workers=2)
    assert killed and "2 stretches of days side by side" in result.err
    assert "in turn" not in result.err and "No product for 2024-06-18" in result.err
    np.testing.assert_array_equal([archive.mean(day) for day in SOME_DAYS], alone)
    assert not any(finding.faults for finding in verify(Location.parse(archive.root)))
