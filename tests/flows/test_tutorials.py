"""The manual's tutorials, run as they are written and at their full cost, against the truth."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr

import spatial_core
from benchmarks.simulated_tutorials import write_tutorial
from spatial_core.ingest.shapes.polygons import read_polygons
from tests.flows.test_manual import PROJECT, examples, run_shell

pytestmark = pytest.mark.slow


@pytest.fixture
def follow(command, tmp_path, monkeypatch):
    def run(name):
        write_tutorial(name, folder := tmp_path / name)
        monkeypatch.chdir(folder)
        names = {}
        for language, text in examples(PROJECT / f"docs/{name}.md"):
            if language == "sh":
                run_shell(text, command)
            elif language == "yaml":
                (folder / "sst.yaml").write_text(text)
            else:
                exec(text, names)
        return names, xr.load_dataarray("truth.nc")

    return run


def share_held(rows, truth, polygon):
    x, y = np.meshgrid(truth.lon, truth.lat)
    half = abs(float(truth.lon[1] - truth.lon[0])) / 2
    cells = shapely.box(x - half, y - half, x + half, y + half)
    weights = shapely.area(shapely.intersection(cells, polygon)) * np.cos(np.radians(y))
    true = (truth.sel(time=rows.date.to_numpy()).to_numpy() * weights).sum(
        axis=(1, 2)
    ) / weights.sum()
    return np.mean((rows.lower < true) & (true < rows.upper))


def test_a_catchment(follow):
    names, truth = follow("catchment")
    daily, polygons = (
        pd.read_csv("daily.csv", parse_dates=["date"]),
        read_polygons("catchments.gpkg"),
    )
    np.testing.assert_allclose(daily["mean"], names["daily"]["mean"], atol=1e-3)
    for name, polygon in zip(polygons.names, polygons.in_degrees, strict=True):
        own = daily[daily["name"] == name]
        assert len(own) == 14 and share_held(own, truth, polygon) > 0.75
        assert own.sd.argmax() == 5 and own.sd.max() > 5 * own.sd.min()
    assert pd.read_csv("weekly.csv").sd.notna().tolist() == [True] * 4
    overall = names["scores"].iloc[0]
    assert overall.n == 14 and overall.coverage > 0.8 and abs(overall.bias) < 0.5


def test_fronts(follow, server):
    names, truth = follow("fronts")
    night = names["maps"].isel(time=-1).load()
    true = truth[-1].interp(lat=night.lat, lon=night.lon, method="nearest")
    km = 111.195
    slope = np.hypot(
        true.differentiate("lat") / km,
        true.differentiate("lon") / km / np.cos(np.radians(true.lat)),
    )
    on_front, seen = slope > 0.08, night["mask"] == 1
    hidden = on_front & (np.hypot(night.lon + 61, night.lat - 38.5) < 0.45)
    assert abs((night.gradient / slope).where(on_front & seen).median() - 1) < 0.15
    assert (
        night.gradient_sd.where(hidden).median()
        > 2 * night.gradient_sd.where(on_front & seen).median()
    )
    # Under the cloud a front is not ruled out, as it is in clear and flat water.
    may_be_front = night.gradient + 2 * night.gradient_sd > 0.08
    assert (
        may_be_front.where(hidden).mean() > 0.8
        and may_be_front.where(seen & (slope < 0.03)).mean() < 0.02
    )
    assert abs(night.anomaly.mean()) < 1
    with rasterio.open("night.tif") as file:
        assert file.descriptions[-3:] == ("anomaly", "gradient", "gradient_sd")
    assert "A blue band is the 95% interval" in Path("nights.html").read_text()
    assert spatial_core.matchup("archive", "buoys.csv", error=0.1).coverage[0] > 0.85


def test_a_lazy_cube(follow):
    names, truth = follow("lazy-cube")
    daily, ds = names["daily"], names["ds"]
    assert ds.sizes["time"] == 7 and max(ds.sizes["lat"], ds.sizes["lon"]) <= 34
    assert share_held(daily[daily["name"] == "valley"], truth, names["valley"]) > 0.7
    assert names["weekly"].days.tolist() == [7] and names["weekly"].sd[0] < daily.sd.max()
    assert 0.85 < names["scores"].coverage[0] < 1
    saved = spatial_core.series("valley.nc", {"valley": names["valley"]}, every="week")
    pd.testing.assert_frame_equal(saved, names["weekly"])
