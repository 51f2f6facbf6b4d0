"""Matchups against stations that are simulated from a known posterior."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import spatial_core
from spatial_core import InputError, SpatialCoreWarning
from spatial_core.digests import file_sha256

pytestmark = pytest.mark.filterwarnings("error::spatial_core.SpatialCoreWarning")


def stations(posterior, noise=0.3):
    """One in every cell, every day."""
    truth = posterior.draw(1)[0]
    cells = posterior.dataset.posterior_mean.to_dataframe().reset_index()
    names = [f"S{cell:03}" for cell in range(truth.shape[1])] * len(truth)
    values = truth.ravel() + posterior.rng.normal(0, noise, truth.size)
    return pd.DataFrame(
        {
            "station": names,
            "lon": cells.lon + 0.1,
            "lat": cells.lat - 0.2,
            "date": cells.time,
            "sst (K)": values,
        }
    )


def test_scores_are_those_of_their_formulas(known):
    posterior = known(days=200)
    table = stations(posterior)
    table.loc[table.station == "S005", "sst (K)"] += 3
    scores = spatial_core.matchup(posterior.dataset, table).set_index(["group", "name"])
    errors = posterior.mean.ravel() - table["sst (K)"].to_numpy()
    sd = np.tile(np.hypot(posterior.sd, 0.3), 200)
    z = errors / sd
    crps = sd * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)
    seen = np.tile(np.arange(120) % 12 < 4, 200)
    groups = {("all", "all"): seen | True, ("cells", "observed"): seen, ("cells", "filled"): ~seen}
    for key, own in (groups | {("station", "S005"): table.station == "S005"}).items():
        expected = (
            own.sum(),
            errors[own].mean(),
            np.sqrt(np.mean(errors[own] ** 2)),
            crps[own].mean(),
            np.mean(np.abs(z[own]) < 1.959964),
        )
        found = scores.loc[key, ["n", "bias", "rmse", "crps", "coverage"]]
        assert found.tolist() == pytest.approx(expected, abs=2e-4)
    assert scores.coverage["cells", "observed"] == pytest.approx(0.95, abs=0.015)


def test_a_table_as_people_save_it_gives_the_same_scores(known, tmp_path):
    posterior = known(days=3)
    table = stations(posterior).round({"sst (K)": 2})
    expected = spatial_core.matchup(posterior.dataset, table)
    local = table.assign(
        date=table.date.dt.strftime("%d.%m.%Y"), **{"sst (K)": table["sst (K)"] - 273.15}
    )
    local = local.rename(columns={"station": "Name", "sst (K)": "Temperatur (°C)"})
    local.to_csv(
        path := tmp_path / "bojen.csv", sep=";", decimal=",", index=False, encoding="cp1252"
    )
    found = spatial_core.matchup(posterior.dataset, path, date_order="dmy")
    pd.testing.assert_frame_equal(found, expected, atol=1e-4)
    with pytest.warns(SpatialCoreWarning, match="taken to be in Celsius"):
        bare = spatial_core.matchup(
            posterior.dataset, local.rename(columns={"Temperatur (°C)": "t"}), date_order="dmy"
        )
    pd.testing.assert_frame_equal(bare, expected, atol=1e-4)


def test_a_readings_error_is_the_users_else_the_tables_else_the_maps(known):
    dataset, table = known().dataset, stations(known())[:3].assign(sst_error=[0.05, np.nan, 0.1])
    assert spatial_core.matchup(dataset, table, pairs=True).error.tolist() == pytest.approx(
        [0.05, 0.3, 0.1]
    )
    assert set(spatial_core.matchup(dataset, table, pairs=True, error=0).error) == {0}


def test_a_night_map_meets_the_mean_of_a_buoys_night(known):
    dataset = (
        known(days=2)
        .dataset.assign_coords(lat=lambda own: own.lat - 60)
        .assign_attrs(time_of_day="night")
    )
    times = pd.date_range("2024-06-03", periods=48, freq="h")
    hourly = pd.DataFrame(
        {
            "lon": 12.3,
            "lat": 5.2,
            "time": times,
            "sst_k": np.where((times.hour > 7) & (times.hour < 16), 290, 283),
        }
    )
    with pytest.warns(SpatialCoreWarning, match="2[45] not by night"):
        pairs = spatial_core.matchup(dataset, hourly, pairs=True)
    assert pairs.value.tolist() == [283, 283] and pairs.readings.between(11, 12).all()


def test_what_cannot_be_matched_is_said(known, tmp_path):
    posterior = known(days=2)
    dataset, table = posterior.dataset, stations(posterior)
    some_off = table.assign(lon=table.lon + 1, date=table.date + pd.Timedelta(days=1))
    with pytest.warns(SpatialCoreWarning, match="120 on other days, 20 outside the mapped cells"):
        assert spatial_core.matchup(dataset, some_off).n[0] == 100
    for bad, message in (
        (table[:0], "no rows"),
        (table.assign(lon=100.0), "outside the mapped cells"),
        (table.assign(date="2020-01-01"), "no reading on the days"),
        (table.drop(columns="date"), "no dates"),
        (table.rename(columns={"sst (K)": "wind (m/s)"}), "is in m/s, and the map in K"),
        (
            table.assign(**{"sst (K)": np.nan}),
            "no row with a position and a sst|no column of numbers",
        ),
    ):
        with pytest.raises(InputError, match=message):
            spatial_core.matchup(dataset, bad)
    table.to_csv(path := tmp_path / "buoys.csv", index=False)
    dataset.attrs["provenance"] = json.dumps({"inputs": [{"sha256": file_sha256(path)}]})
    with pytest.warns(SpatialCoreWarning, match="buoys.csv was an input"):
        spatial_core.matchup(dataset, path)
