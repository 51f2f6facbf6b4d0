"""A root that each format's first release wrote still opens, and a later format's is refused."""

import json
import tarfile
from datetime import datetime
from pathlib import Path

import fsspec
import numpy as np
import pystac
import pytest
import xarray as xr

import spatial_core
from spatial_core.ingest.store.observations import ObservationStore
from spatial_core.location import Location
from spatial_core.products.archive.carried import PANELS, read_carried
from spatial_core.simulation import Overpass, Sea, write_granule
from tests.flows.compatibility.write_root import GRANULES, ROOT_VERSION, replace_granule

pytestmark = pytest.mark.usefixtures("one_quicklook")


@pytest.fixture(params=range(1, ROOT_VERSION + 1))
def root(request, tmp_path):
    archive = Path(__file__).with_name(f"simulated-root-{request.param}.tar.xz")
    with tarfile.open(archive) as packed:
        packed.extraction_filter = getattr(tarfile, "data_filter", None)
        packed.extractall(tmp_path)
    return tmp_path / "root"


@pytest.fixture
def run(server, command, root):
    return lambda day: command(
        "run", root.parent / "sst.yaml", "--root", root, "--date", f"2024-06-0{day}", "--workers", 0
    )


def test_products_catalog_and_observations_open_whole(command, root, tmp_path):
    cube = spatial_core.open_product(root, "sst")
    for name, values in json.loads((tmp_path / "values.json").read_text()).items():
        np.testing.assert_array_equal(cube[name], values)
    assert command("verify", root).out == "2 products are whole.\n"
    items = pystac.Catalog.from_file(root / "stac" / "catalog.json").get_items(recursive=True)
    stores = sorted(item.assets["data"].get_absolute_href() for item in items)
    assert [xr.open_zarr(store, group="draws").sizes["draw"] for store in stores] == [2, 2]
    granules = ObservationStore(str(root / "observations")).granules()
    assert len(granules) == 2
    for granule in granules:
        values = np.concatenate([chunk.load().value for chunk in granule.chunks])
        assert values.size == granule.n_kept
        assert values.mean() == pytest.approx(float(cube.posterior_mean.mean()), abs=0.5)
    assert command("export", root, "--out", tmp_path / "sst.nc").status == 0
    for source in (root, stores[-1]):
        assert command("report", source, "--out", tmp_path / "sst.html").status == 0


def test_the_record_goes_on_from_what_is_stored(run, root, product):
    replace_granule(3)
    assert "Nothing to do" in run(2).out
    assert run(3).status == 0
    _, provenance = product(root, 3)
    used = provenance["days"]["2024-06-03"]["settings"]
    assert (provenance["started_from"], used["carried_through"]) == ("2024-06-02", "2024-06-01")
    assert used["days_used"] == ["2024-06-02", "2024-06-03"]


@pytest.mark.parametrize("root", range(2, ROOT_VERSION + 1), indirect=True)
def test_a_record_in_panels_opens_and_goes_on(server, command, root, product, tmp_path):
    root = root.with_name("panels")
    cube = spatial_core.open_product(root, "panels")
    for name, values in json.loads((tmp_path / "panels.json").read_text()).items():
        np.testing.assert_array_equal(cube[name], values)
    replace_granule(3, is_fine=True)
    night = "run", tmp_path / "panels.yaml", "--root", root, "--workers", 0, "--date"
    assert "Nothing to do" in command(*night, "2024-06-02").out
    result = command(*night, "2024-06-03")
    assert result.status == 0, result.err
    assert "nothing is carried" not in result.err
    _, provenance = product(root, 3, "panels")
    used = provenance["days"]["2024-06-03"]["settings"]
    assert (provenance["started_from"], used["carried_through"]) == ("2024-06-02", "2024-06-01")
    assert used["days_used"] == ["2024-06-02", "2024-06-03"]
    for day in (2, 3):
        carried = read_carried(Location.parse(root) / f"products/panels/2024-06-0{day}.zarr")
        assert PANELS in carried.attrs
    assert command("verify", root).out == "3 products are whole.\n"


def test_the_stored_reference_stays_when_it_splits_by_time_of_day_and_another_joins(
    run, root, product
):
    replace_granule(3)
    sea, made = Sea.around(-62, 38.5, np.random.default_rng(0)), root.parent / "made.nc"
    for hour, platform, bias in ((17, "SIMULATED", 1.0), (7, "A", -0.6)):
        overpass = Overpass(datetime(2024, 6, 3, hour), 10, (14, 14), 4.5, 0.3, platform, bias)
        write_granule(sea, overpass, made, np.random.default_rng(hour))
        fsspec.filesystem("memory").put_file(str(made), f"{GRANULES}/{overpass.file_name}")
    assert run(3).status == 0
    (before, _), (after, provenance) = product(root, 2), product(root, 3)
    day = provenance["days"]["2024-06-03"]
    assert after.reference_source == "RADIOMETER-SIMULATED"
    assert day["settings"]["carried_through"] == "2024-06-01"
    assert {name: own["bias"] for name, own in day["parameters"]["sources"].items()} == (
        pytest.approx(
            {"RADIOMETER-SIMULATED": 0, "RADIOMETER-SIMULATED (day)": 1, "RADIOMETER-A": -0.6},
            abs=0.1,
        )
    )
    assert abs(np.mean(after.posterior_mean.values - before.posterior_mean.values)) < 0.1


@pytest.mark.parametrize(
    ("files", "key"),
    [
        ("root/products/sst/2024-06-02.zarr/zarr.json", '"format_version"'),
        ("root/products/sst/2024-06-02.zarr/**/zarr.json", '"carried_version"'),
        ("root/observations/*/*/*.zarr/zarr.json", '"format_version"'),
        ("root/observations/_ledger/**/*.json", '"format_version"'),
        ("sst.yaml", "version"),
    ],
    ids=["product", "carried", "observations", "ledger", "recipe"],
)
def test_a_later_format_is_refused_and_left_alone(run, root, files, key):
    later = {
        path: path.read_text().replace(f"{key}: ", f"{key}: 9") for path in root.parent.glob(files)
    }
    for path, text in later.items():
        path.write_text(text)
    replace_granule(3)
    result = run(3)
    assert result.status == 2
    assert "Upgrade" in result.err
    assert {path: path.read_text() for path in later} == later
    assert not (root / "products/sst/2024-06-03.zarr").exists()
