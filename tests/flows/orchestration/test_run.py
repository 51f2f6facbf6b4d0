"""`run` and `demo`, on real Prefect servers on loopback."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

from spatial_core import open_product
from spatial_core.products.archive import stac

BRIEF_RECIPE = """\
version: 1
sources:
  - inputs: [granules]
grid: {bbox: [-62.4, 38.2, -61.6, 38.8], resolution: 0.04, mask: none}
fit: {effort: quick, model: {sweeps: 12}}
attributes: {institution: Nowhere}
"""


@pytest.fixture
def recipe(granules, tmp_path):
    path = tmp_path / "sst.yaml"
    path.write_text(BRIEF_RECIPE)
    return path


def installed_command(*arguments):
    command = [Path(sys.executable).with_name("spatial-core"), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def written(root):
    return {
        path: path.stat().st_mtime_ns
        for path in root.rglob("*")
        if path.is_file() and path.suffix != ".lock"
    }


@pytest.mark.parametrize(
    ("engine", "variable"),
    [("mra", "importance_weights"), ("local", "local_range"), ("shrinkage", "resolution")],
)
def test_one_word_of_a_recipe_changes_the_engine(
    server, command, recipe, product, tmp_path, engine, variable
):
    recipe.write_text(BRIEF_RECIPE.replace("model: {sweeps: 12}", f"engine: {engine}"))
    root = tmp_path / "root"
    result = command("run", recipe, "--root", root, "--date", "2024-06-01", "--workers", 0)
    assert result.status == 0, result.err
    day, provenance = product(root)
    assert provenance["engine"] == engine
    assert (day.posterior_sd > 0).all()
    assert variable in xr.open_zarr(root / "products/sst/2024-06-01.zarr", group="diagnostics")
    assert command("verify", root).status == 0


@pytest.mark.slow
def test_only_days_whose_inputs_or_settings_changed_are_redone(
    server, command, recipe, granules, tmp_path
):
    root = tmp_path / "root"
    run = ("run", recipe, "--root", root, "--workers", 0)

    def days_made(result):
        assert result.status == 0, result.err
        return re.findall(r"Wrote .*2024-06-(\d\d)\.zarr", result.out)

    assert days_made(command(*run, "--input", granules / "night.nc", granules / "next.nc")) == [
        "01",
        "02",
    ]
    result = command(*run)  # The recipe's own folder adds a granule on the 1st and on the 3rd.
    assert days_made(result) == ["01"]
    assert "Warning: No product for 2024-06-03: overcast.nc" in result.err
    cube = open_product(root, "sst")
    assert (cube.sizes["time"], cube.institution) == (2, "Nowhere")
    assert len(list(root.glob("observations/*/2024-06-01/*.zarr"))) == 2

    before = written(root)
    assert command(*run).out.count("Nothing to do") == 2
    assert written(root) == before
    (granules / "noon.nc").rename(granules / "a new name.nc")
    assert command(*run).out.count("Nothing to do") == 2
    ((new_entry, _),) = written(root).items() ^ before.items()
    assert "_ledger" in new_entry.parts

    recipe.write_text(BRIEF_RECIPE.replace("effort: quick", "effort: quick, seed: 1"))
    assert days_made(command(*run, "--date", "2024-06-02")) == ["02"]
    assert "spatial-core-daily" in [flow.name for flow in server.read_flows()]


@pytest.mark.parametrize(
    ("shipped", "file", "cause"),
    [
        (None, "truncated.nc", "truncated.nc"),
        (None, "overcast.nc", "cloudy"),
        ("viirs-sst", "night.nc", "the recipe accepts VIIRS*"),
    ],
)
def test_bad_input_exits_2_with_no_product(
    server, command, recipe, granules, tmp_path, shipped, file, cause
):
    (granules / "truncated.nc").write_bytes((granules / "night.nc").read_bytes()[:9000])
    root = tmp_path / "root"
    result = command("run", shipped or recipe, "--root", root, "--input", granules / file)
    assert result.status == 2
    assert cause in result.err
    assert not (root / "products").exists()


def test_a_url_root_works_and_its_secrets_reach_no_server(server, command, recipe, monkeypatch):
    options = ("--date", "2024-06-02", "--workers", 0)
    assert command("run", recipe, "--root", "memory://plain", *options).status == 0
    assert open_product("memory://plain", "sst").posterior_mean.notnull().all()

    def refuse(product, store):
        raise PermissionError(f"denied: {store.url}")

    monkeypatch.setattr(stac, "publish", refuse)
    result = command("run", recipe, "--root", "memory://me:hush@guarded", *options)
    assert result.status == 1
    assert "denied: memory://guarded" in result.err
    assert "hush" not in result.err + "".join(r.model_dump_json() for r in server.read_flow_runs())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "file", "bbox", "day"),
    [
        ("viirs-lst-day", "VNP21A1D.A2025150*", [-112.2, 33.3, -111.9, 33.55], "2025-05-30"),
        ("modis-lst-night", "MOD11A1.A2019305*", [-38.2, -7.2, -37.9, -6.9], "2019-11-01"),
    ],
)
def test_a_real_granule_becomes_a_product(
    server, command, data_dir, tmp_path, source, file, bbox, day
):
    (granule,) = (data_dir / "granules").glob(f"*_lst/{file}")
    recipe = tmp_path / "crop.yaml"
    recipe.write_text(
        f"version: 1\nsources: [{source}]\ngrid: {{bbox: {bbox}}}\nfit: {{effort: quick}}"
    )
    result = command("run", recipe, "--root", tmp_path, "--input", granule, "--workers", 0)
    assert result.status == 0, result.err
    ds = xr.open_zarr(tmp_path / f"products/crop/{day}.zarr").squeeze("time").load()
    (pixels,) = (
        xr.open_zarr(path, consolidated=False) for path in tmp_path.glob("observations/*/*/*.zarr")
    )
    pixels = pixels[["x", "y", "value"]].to_dataframe().round({"x": 0, "y": 0})
    cells = ds.drop_vars("spatial_ref").to_dataframe().reset_index().round({"x": 0, "y": 0})
    both = cells.merge(pixels, on=["x", "y"])
    assert len(both) == ds.n_obs.sum() > 100
    assert (both.posterior_mean - both.value).std() < 0.5 * both.value.std()
    assert (ds.posterior_sd > 0).sum() == (ds.mask > 0).sum()
    assert json.loads(ds.provenance)["inputs"][0]["name"] == granule.name


@pytest.mark.slow
def test_the_demo_recovers_its_simulated_truth_quietly(tmp_path):
    result = installed_command("demo", "--root", tmp_path)
    assert result.returncode == 0, result.stderr
    expected = r"2 SIMULATED|Running the flow|.*: \d+%|Compiling numerical code"
    assert [line for line in result.stderr.splitlines() if not re.match(expected, line)] == []
    rmse, coverage = re.search(r"filled cells: +RMSE (\S+) K.* (\S+)%$", result.stdout).groups()
    assert float(rmse) < 0.35
    assert 85 < float(coverage) < 99.5
    assert "SIMULATED" in open_product(tmp_path, "simulated-sst").title


def test_a_recipe_states_its_sources_errors_and_breaks(server, command, recipe, product, tmp_path):
    rows = [
        f"B{k},{-62.3 + 0.1 * k:.1f},38.5,2024-06-0{day},{293 + k / 9:.2f}"
        for k in range(6)
        for day in (1, 2)
    ]
    (tmp_path / "buoys.csv").write_text("\n".join(["buoy,lon,lat,date,sst (K)", *rows]))
    (tmp_path / "breaks.csv").write_text("station,date\nB2,2024-06-02\n")
    sources = "[granules]\n    uncertainty: {correlated: 0.2, range: 60}\n"
    sources += "  - {name: buoys, inputs: [buoys.csv], breaks: breaks.csv}"
    text = BRIEF_RECIPE.replace("[granules]", sources)
    recipe.write_text(text.replace("model: {sweeps: 12}", "engine: multiscale"))
    arguments = "run", recipe, "--root", tmp_path / "root", "--date", "2024-06-02", "--workers", 0
    assert "multiscale cannot honour correlated errors" in command(*arguments).err
    recipe.write_text(text.replace(", model: {sweeps: 12}", ""))
    result = command(*arguments)
    assert result.status == 0, result.err
    day, provenance = product(tmp_path / "root", 2)
    (step,) = provenance["days"]["2024-06-02"]["parameters"]["steps"]
    assert (step["source"], step["station"], provenance["engine"]) == (
        "buoys/table",
        "B2",
        "spacetime",
    )
    assert day.noise_sd.min() > 0.2
