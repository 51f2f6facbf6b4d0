"""Nights on which expiry, damage and an earlier release's readings meet. All data is simulated."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import rasterio
from pyproj import CRS
from rasterio import Affine
from spatial_core.flows.days import day as day_module
from spatial_core.flows.days import granule_job

from spatial_core.errors import InputError
from spatial_core.ingest.cf.projections import MODIS_RADIUS_METRES
from spatial_core.ingest.reading import read_granule
from tests.flows.days.archive import WINDOW, june

FOLDER = "[{name: a, inputs: A}]"
EXPIRING = "operation: {observation_days: 10}\n"


def test_every_expired_day_that_used_a_lost_granule_is_kept(archive):
    archive.write_recipe(FOLDER, WINDOW + EXPIRING)
    names = [archive.observe("A/", day, hour) for day in (1, 2, 3) for hour in (5, 6)]
    archive.backfill(1, 3)
    (archive.folder / "A" / names[0]).unlink()
    archive.write_recipe(FOLDER, WINDOW.replace("quick", "quick, seed: 2") + EXPIRING)
    result = archive.backfill(1, 3)
    assert result.made == [3] and result.err.count("is kept, since") == 2


def test_a_damaged_day_that_cannot_be_made_again_fails(archive, monkeypatch):
    archive.write_recipe(FOLDER, EXPIRING)
    lost, _ = (archive.observe("A/", 1, hour) for hour in (5, 6))
    archive.backfill(1, 1)
    (archive.folder / "A" / lost).unlink()
    monkeypatch.setattr(day_module, "is_whole", lambda *_: False)
    with pytest.raises(InputError, match=f"is damaged, and cannot be made again .*{lost}"):
        archive.run(1)
    assert len(archive.provenance(1)["inputs"]) == 2


def write_tile(archive, day):
    """Write NDVI as counts, on MODIS's cells but labelled with the WGS 84 ellipsoid."""
    cell = MODIS_RADIUS_METRES * np.pi / 18 / 1200
    counts = np.random.default_rng(day).integers(3000, 4000, (1, 8, 8), np.int16)
    place = {
        "crs": "+proj=sinu +ellps=WGS84",
        "transform": Affine(cell, 0, 0, 0, -cell, 5400 * cell),
    }
    path = archive.folder / f"A/MOD13A2_NDVI_{june(day)}.tif"
    path.parent.mkdir(exist_ok=True)
    with rasterio.open(path, "w", "GTiff", 8, 8, 1, dtype="int16", **place) as file:
        file.write(counts)


@pytest.mark.parametrize("fault", ["counts", "ellipsoid", None])
def test_a_window_never_mixes_an_earlier_release_s_misreading_with_today_s(
    archive, monkeypatch, fault
):
    def misread(*arguments, **keywords):
        read = read_granule(*arguments, **keywords)
        crs = CRS("+proj=sinu +ellps=WGS84")
        wrong = {"counts": {"units": ""}, "ellipsoid": {"crs": crs}}
        return replace(read, **wrong.get(fault, {}))

    def used(day):
        return [each["name"][-5] for each in archive.provenance(day)["inputs"]]

    archive.path.write_text(f"version: 1\nname: sst\nsources: {FOLDER}\n{WINDOW}")
    write_tile(archive, 1)
    with monkeypatch.context() as earlier:
        earlier.setattr(granule_job, "read_granule", misread)
        archive.run(1)
    (entry,) = archive.root.glob("observations/_ledger/sst/*/*/*.json")
    stored = json.loads(entry.read_text())
    del stored["readers"]
    entry.write_text(json.dumps(stored))

    write_tile(archive, 2)
    night = archive.night(2)
    assert night.made == [2] and ("An earlier release read" in night.err) == bool(fault)
    assert sorted(used(2)) == (["2"] if fault else ["1", "2"])

    shutil.rmtree(archive.root / "observations/_ledger/sst")
    archive.store(1).remove(), archive.store(2).remove()
    assert "An earlier release" not in archive.backfill(1, 2).err and sorted(used(2)) == ["1", "2"]


@pytest.mark.parametrize(("choice", "used"), [("set-aside", 1), ("keep", 2)])
def test_a_recipe_chooses_what_becomes_of_an_implausible_granule(archive, choice, used):
    archive.write_recipe(FOLDER, f"implausible: {choice}\n")
    archive.observe("A/", 1, 5), archive.observe("A/", 1, 6, bias=26)
    archive.run(1)
    assert len(archive.provenance(1)["inputs"]) == used and archive.night(1).made == []
