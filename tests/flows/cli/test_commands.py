"""The commands that need no Prefect."""

import json

import pytest
import xarray as xr
from spatial_core.flows.cli.options import model_settings, spread_inputs

import spatial_core
from spatial_core.engines import registry

BRIEF = ("--workers", 0, "--effort", "quick", "--model", "sweeps=12", "--mask", "none")


def test_version(command):
    assert command("--version").out == f"spatial-core {spatial_core.__version__}\n"


@pytest.mark.slow
def test_doctor_compiles_both_default_engines(command):
    result = command("doctor", "--compile")
    assert (result.status, result.err) == (0, "")
    assert "ok      kernels" in result.out


def test_doctor_finds_nothing_broken(command):
    result = command("doctor")
    assert result.status == 0
    assert "sparse Cholesky" in result.out
    assert "viirs-lst-day" in result.out


def test_inspect(command, granules):
    summary = json.loads(command("inspect", granules / "night.nc", "--json").out)
    assert (summary["reader"], summary["units"]) == ("ghrsst_l2p", "K")
    assert summary["n_valid"] == round(0.7 * 36 * 36)
    assert summary["time_start"].startswith("2024-06-01T06:00:00")
    assert f"{summary['n_kept']} pixels" in command("inspect", granules / "night.nc").out


def test_inspect_accepts_a_granule_that_is_all_cloud(command, granules):
    result = command("inspect", granules / "overcast.nc", "--json")
    assert (result.status, json.loads(result.out)["mean_valid"]) == (0, None)
    assert "0 pixels" in command("inspect", granules / "overcast.nc").out


def test_fill_passes_its_options_on(command, granules, tmp_path):
    out = tmp_path / "[red] é" / "sst.zarr"
    box = ("--bbox", -62.3, 38.2, -61.7, 38.7, "--resolution", 0.025)
    options = ("--date", "2024-06-01", "--seed", 5, "--engine", "multiscale", "--draws", 2)
    result = command("fill", granules, "--out", out, *options, *box, *BRIEF)
    assert result.status == 0, result.err
    assert f"Wrote {out}" in result.out
    assert "Warning: 2024-06-01: The map has NOT converged" in result.err
    ds = xr.open_zarr(out)
    assert dict(ds.sizes) == {"time": 1, "lat": 20, "lon": 24}
    assert xr.open_zarr(out, group="draws").sizes["draw"] == 2
    provenance = json.loads(ds.provenance)
    assert [item["name"] for item in provenance["inputs"]] == ["night.nc", "noon.nc"]
    assert (provenance["seed"], provenance["settings"]["model"]) == (5, {"sweeps": 12})


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("truncated", "truncated"),
        ("empty", "empty"),
        ("all cloud", "cloudy"),
        ("login page", "is not netCDF, HDF"),
        ("absent", "does not exist"),
    ],
)
def test_bad_input_exits_2_and_leaves_nothing(command, granules, tmp_path, fault, cause):
    content = {
        "truncated": (granules / "night.nc").read_bytes()[:9000],
        "empty": b"",
        "all cloud": (granules / "overcast.nc").read_bytes(),
        "login page": b"<html>Please log in</html>",
    }
    file = tmp_path / "[bold]granule.nc"
    if fault in content:
        file.write_bytes(content[fault])
    result = command("fill", file, "--out", tmp_path / "out" / "sst.zarr", *BRIEF)
    assert result.status == 2
    (message,) = result.err.replace(str(tmp_path), "").splitlines()
    assert file.name in message
    assert cause in message
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (("--covariate", "depth.tif"), "NAME=FILE"),
        (("--model", "sweeps=13"), "given twice"),
        (("--date", "2024-06-09"), "2024-06-09"),
        (("--resolution", "fine"), "--resolution"),
        (("--colour",), "--colour"),
    ],
)
def test_bad_options_exit_2(command, granules, tmp_path, options, cause):
    result = command("fill", granules / "night.nc", "--out", tmp_path / "a.zarr", *BRIEF, *options)
    assert result.status == 2
    assert cause in result.err


@pytest.mark.parametrize("name", ["run", "backfill", "serve"])
def test_a_bad_number_of_workers_is_refused_before_anything_else(command, tmp_path, name):
    days = ("--start", "2024-06-01", "--end", "2024-06-01") if name == "backfill" else ()
    result = command(name, "absent.yaml", "--root", tmp_path, "--workers", -1, *days)
    assert result.status == 2
    assert "workers is -1" in result.err


def test_an_output_that_is_not_ours_is_refused_before_the_input_is_read(command, granules):
    result = command("fill", "absent.nc", "--out", granules)
    assert result.status == 2
    assert "is not a spatial-core product" in result.err
    assert len(list(granules.iterdir())) == 4


def test_another_failure_exits_1_without_its_secrets(command, granules, tmp_path, monkeypatch):
    def fail(*arguments):
        raise ConnectionError("lost tls://me:hush@127.0.0.1:1")

    monkeypatch.setattr(registry, "fit", fail)
    result = command("fill", granules / "night.nc", "--out", tmp_path / "a.zarr", *BRIEF)
    assert result.status == 1
    assert result.err.startswith("Failed: ConnectionError: lost tls://127.0.0.1:1\n")
    assert not (tmp_path / "a.zarr").exists()


def test_several_paths_may_follow_one_input():
    spread = spread_inputs(["run", "r", "--input", "a", "b", "--root", "x", "--input=c", "d"])
    assert " ".join(spread) == "run r --input a --input b --root x --input=c --input d"


def test_model_values_are_typed():
    settings = model_settings(["a=1e-2", "b=[1, 2.5]", "c=false", "d=auto", "e={0: [1, 2]}"])
    assert settings == {"a": 0.01, "b": [1, 2.5], "c": False, "d": "auto", "e": {"0": [1, 2]}}
