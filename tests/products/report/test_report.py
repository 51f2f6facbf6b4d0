"""Reports as a reader sees them, in headless Chromium."""

import json
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pyproj import CRS

import spatial_core
from spatial_core import InputError
from spatial_core.geometry.grid import Grid
from spatial_core.location import Location
from spatial_core.products.archive.opening import InStore
from spatial_core.products.archive.publishing import publish
from spatial_core.products.archive.stac import publish_day
from spatial_core.products.dataset.schema import QUALITY
from spatial_core.products.report.day import read_day
from spatial_core.products.report.maps import Basemap
from spatial_core.products.report.writing import write_report
from spatial_core.sources import OffsetSizes, SourceRecord, stored_sources
from tests.products.report.browser import Browser, find_browser

PHONE, DESKTOP = 375, 1280
MARKUP = '<img src=x onerror="alert(1)"><script>alert(1)<b> $x^$ {{ 7 * 7 }} &amp;'
JUNE_1 = date(2024, 6, 1)
# Opens every fold, and measures what a reader would then find.
SURVEY = """(async () => {
  document.querySelectorAll("details").forEach(fold => fold.open = true);
  await Promise.all([...document.images].map(image => image.decode()));
  const texts = (selector, top = document) =>
    [...top.querySelectorAll(selector)].map(each => each.innerText.trim());
  const page = document.documentElement;
  return {
    overflow: page.scrollWidth - page.clientWidth,
    is_styled: getComputedStyle(document.body).maxWidth != "none",
    text: document.body.innerText,
    sections: texts("h2"),
    figures: texts("figcaption b"),
    rows: [...document.querySelectorAll("tbody tr")].map(row => texts("th, td", row)),
    cards: texts(".cards li"),
    green: texts(".good"),
    tops: [...document.querySelectorAll("figure img")].map(image => image.y),
    foreign: document.querySelectorAll("script, [onerror], img:not([alt])").length,
  };
})()"""
pytestmark = [
    pytest.mark.filterwarnings("ignore::spatial_core.SpatialCoreWarning"),
    pytest.mark.usefixtures("one_quicklook"),
]


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if (program := find_browser()) is None:
        pytest.skip("no Chromium or Chrome on the PATH")
    with Browser(program, tmp_path_factory.mktemp("browser")) as opened:
        yield opened


@pytest.fixture
def view(browser, tmp_path):
    """Write a report, hold it to what every page must meet, and survey it at both widths."""

    def survey(source, **options):
        page, found = tmp_path / "report.html", {}
        write_report(Location.parse(str(source)), page, **options)
        for width in (PHONE, DESKTOP):
            browser.open(page, width)
            seen = found[width] = browser.evaluate(SURVEY)
            assert (seen["overflow"], seen["foreign"], seen["is_styled"]) == (0, 0, True)
            asked = {each["request"]["url"] for each in browser.seen("Network.requestWillBeSent")}
            assert {url for url in asked if not url.startswith("data:")} == {page.as_uri()}
            assert browser.seen("Log.entryAdded") == []
        return found[DESKTOP] | {"tops_on_phone": found[PHONE]["tops"]}

    return survey


@pytest.fixture(scope="module")
def sloping(tmp_path_factory):
    """Two simulated days that fall by 0.01 a metre of a covariate, and that covariate."""
    rng, file = np.random.default_rng(0), tmp_path_factory.mktemp("rasters") / "height.nc"
    plane = {"lat": 43 + 0.1 * np.arange(14), "lon": 7 + 0.1 * np.arange(16)}
    height = xr.DataArray(rng.normal(300, 100, (14, 16)), plane, name="height")
    height.to_netcdf(file)
    days = xr.DataArray([0.0, 1.0], {"time": pd.date_range(JUNE_1, periods=2)})
    field = days + 290 - 0.01 * height + np.sin(5 * height.lon) + np.cos(4 * height.lat)
    field += rng.normal(0, 0.1, field.shape)
    return field.where(rng.random(field.shape) < 0.7).rename("t").assign_attrs(units="K"), file


@pytest.mark.parametrize(
    ("engine", "model", "figure"),
    [
        ("multiscale", {"sweeps": 12}, "Effect of height"),
        ("spacetime", {}, "Steps of the solver"),
        ("mra", {"smoothness": 1.5}, "Weights of the parameters' draws"),
        ("local", {}, "Choice of smoothing"),
        ("shrinkage", {"sweeps": 20}, "Level 1: SD"),
    ],
)
def test_each_engines_page_tells_what_it_fitted(view, sloping, tmp_path, engine, model, figure):
    (field, height), out = sloping, tmp_path / "t.zarr"
    options = {"engine": engine, "model": model, "effort": "quick", "workers": 0, "out": out}
    product = spatial_core.fill(field, covariates={"height": height}, **options)
    page = view(out, date=JUNE_1)
    assert page["figures"][:3] == ["Observations (K)", "Mean (K)", "SD (K)"]
    assert figure in page["figures"]
    assert len(set(page["tops"][:3])) == 1 and len(set(page["tops_on_phone"][:3])) == 3
    assert {"Scales", "Parameters", "Convergence", "Provenance"} < set(page["sections"])
    record = json.loads(product.provenance)["days"]["2024-06-01"]
    assert record["convergence"]["summary"] in page["text"]
    assert f"{float(field[0].notnull().mean()):.0%}" in page["text"]
    ((_, effect, _, sign),) = (row for row in page["rows"] if row[0] == "height")
    assert (float(effect.replace("−", "-")), sign) == (pytest.approx(-0.01, rel=0.1), "lowers")


def test_offsets_are_mapped_for_the_sources_of_the_day(view, make_product, tmp_path):
    days = [JUNE_1, JUNE_1 + timedelta(1)]
    product = make_product(days=days, offsets={days[0]: {"B": 1}, days[1]: {"A (day)": 2}})
    provenance = json.loads(product.dataset.provenance)
    sizes = OffsetSizes(day_sd=0.1, lasting_sd=1.25, overpass_sd=0.3, range=170, block_sd=0)
    records = {"A": SourceRecord(reference=True), "A (day)": SourceRecord(offset=sizes)}
    provenance["days"][str(days[1])]["parameters"] = {"sources": stored_sources(records)}
    provenance["settings"]["reference"] = {"source": "A", "sensor": "A", "time_of_day": "night"}
    product.dataset.attrs["provenance"] = json.dumps(provenance)
    publish(product, Location.parse(tmp_path / "a.zarr"))
    page = view(tmp_path / "a.zarr")
    titles = ["Offset on this day (K)", "Lasting offset (K)", "SD of the offset (K)"]
    assert [title for title in page["figures"] if "ffset" in title] == titles
    assert ["Smooth pattern that lasts (K)", "1.25"] in page["rows"]
    assert "as seen by A by night" in page["text"]
    assert "Offset on this day: a map of values from 2" in (tmp_path / "report.html").read_text()


def test_the_coast_lies_where_it_should(make_product, tmp_path):
    def land_of(west, south):
        steps = 0.1 * np.arange(30)
        store = Location.parse(tmp_path / f"{west}.zarr")
        publish(make_product(Grid(west + steps, south + steps[::-1], CRS(4326))), store)
        return Basemap.of(read_day(InStore(store))).land

    riviera = land_of(7, 42)  # Sea in the south-west, and the Alps in the north.
    assert riviera[0, 0] < 0.01 and riviera[-1].min() > 0.99
    assert land_of(-40, 30) is None


def test_names_and_attributes_stay_text_and_secrets_stay_out(view, make_product, tmp_path):
    product = make_product(settings={MARKUP: MARKUP, "mask": "https://me:hush@example.org/a?hush"})
    provenance = json.loads(product.dataset.provenance)
    provenance["inputs"][0]["name"] = f"input {MARKUP}"
    product.dataset.attrs |= {"title": f"title {MARKUP}", "provenance": json.dumps(provenance)}
    product.dataset.posterior_mean.attrs["units"] = MARKUP
    store = Location.parse(tmp_path / f"{MARKUP}.zarr")
    publish(product, store)
    text = view(store)["text"]
    for shown in (f"title {MARKUP}", f"input {MARKUP}", f"Mean ({MARKUP})", f"{MARKUP}.zarr"):
        assert shown in text
    assert "example.org" in text and "hush" not in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_an_index_shows_each_night_and_names_those_in_trouble(view, make_product, root):
    stores = {}
    for night, skill, status in ((0, 0.3, "passed"), (1, -0.1, "held"), (3, 0.5, "flagged")):
        day = JUNE_1 + timedelta(night)
        product = make_product(days=[day])
        scores = {"engine": "multiscale", "stratum": "all", "skill": skill, "coverage": 0.9}
        scores |= {"n": 50, "rmse": 0.4, "crps": 0.2}
        added = {"validation": {"rows": [scores]}, "quality": {"status": status, "failures": []}}
        provenance = json.dumps(json.loads(product.dataset.provenance) | added)
        product.dataset.attrs |= {"provenance": provenance, QUALITY: status}
        stores[night] = publish_day(product, root, "sst", day)
    page = view(root.url)
    assert page["figures"] == ["Skill", "Coverage", "Share observed", "whole map"]
    assert [card.split()[0] for card in page["cards"]] == ["2024-06-04", "2024-06-02", "2024-06-01"]
    assert "Skill 50%" in page["cards"][0] and "held back" in page["cards"][1]
    for trouble in ("Held back: 2024-06-02", "Flagged: 2024-06-04", "No product: 2024-06-03"):
        assert trouble in page["text"]

    (stores[0] / "zarr.json").write(b"{")
    page = view(root.url)
    assert "Unreadable: 2024-06-01" in page["text"] and len(page["cards"]) == 3


def test_one_verdict_leads_the_page_and_the_index(view, make_product, root):
    moving = {"converged": True, "parameters_converged": False, "summary": "It has converged."}
    for night, changes in enumerate([{}, {"convergence": moving}, {"n_obs": 0}]):
        day = JUNE_1 + timedelta(night)
        product = make_product(days=[day])
        provenance = json.loads(product.dataset.provenance)
        provenance["days"][str(day)] |= {"n_obs": 40} | changes
        product.dataset.attrs["provenance"] = json.dumps(provenance)
        publish_day(product, root, "sst", day)
    index = view(root.url)
    assert [card.split("\n\n")[1] for card in index["cards"]] == [*["use with care"] * 2, "sound"]
    assert "No observation: 2024-06-03" in index["text"] and index["green"] == ["sound"]
    assert "The newest night, 2024-06-03. Use this map with care." in index["text"]
    if root.is_local:
        (verdict,) = view(root.url, date=JUNE_1)["green"]
        assert verdict.startswith("This map is sound")
        page = view(root.url, date=JUNE_1 + timedelta(1))
        assert page["green"] == [] and "still learning" in page["text"]


def test_only_a_report_is_replaced(make_product, tmp_path):
    root, page = Location.parse(tmp_path / "root"), tmp_path / "notes.html"
    store = publish_day(make_product(), root, "sst", JUNE_1)
    page.write_text("mine")
    for source, out, options, cause in (
        (root, page, {}, "was left alone"),
        (root, tmp_path / "a.txt", {}, "does not end in .html"),
        (root, tmp_path / "a.html", {"name": "lst"}, "one of sst"),
        (root, tmp_path / "a.html", {"date": date(2024, 7, 1)}, "Its nights run from 2024-06-01"),
        (store, tmp_path / store.path / "a.html", {}, "inside the product"),
        (root / "stac", tmp_path / "a.html", {}, "holds no product"),
    ):
        with pytest.raises(InputError, match=cause):
            write_report(source, out, **options)
    assert page.read_text() == "mine"
    write_report(root, page, overwrite=True)
    write_report(root, page, date=JUNE_1)
    assert "Provenance" in page.read_text()


def test_a_map_that_departs_from_its_reference_is_said_to(view, make_product, tmp_path):
    scores = dict.fromkeys(("rmse", "mae", "bias", "crps", "interval_score", "skill"), 0.5)
    scores |= {"n": 50, "coverage": 0.95, "pit": [5] * 10}
    kept = scores | {"noise_sd": 1, "patch_rmse": 1, "patch_sd": 0.2, "patch_coverage": 0.3}
    fit = {"source": "A", "others": ["B"], "rows": [kept | {"pixels": "kept", "passed": False}]}
    sources = [scores | {"source": name, "time_of_day": "night"} for name in "AB"]
    released = scores | {"engine": "local", "stratum": "all"}
    record = {"holdout": "boxes", "share": 0.2, "days": [str(JUNE_1)], "units": "K", "fits": {}}

    def page_of(row):
        product, store = make_product(), Location.parse(tmp_path / f"{len(row)}.zarr")
        added = {"validation": record | {"effort": "quick", "rows": [row]}}
        product.dataset.attrs["provenance"] = json.dumps(
            json.loads(product.dataset.provenance) | added
        )
        publish(product, store)
        return view(store)

    assert "SDs are about right" in page_of(released)["text"]
    page = page_of(released | {"sources": sources, "reference": fit | {"passed": False}})
    assert "does not follow its reference, A" in page["text"] and "about right" not in page["text"]
    last = {row[0]: row[-1] for row in page["rows"]}
    assert (last["B (night)"], last["Kept in the fit"]) == ("50%", "failed")
