"""Real files, against counts and means that were measured without this package."""

import datetime
import json

import numpy as np
import pandas as pd
import pytest

from spatial_core.errors import InputError
from spatial_core.ingest.planning import plan
from spatial_core.ingest.reading import read_granule
from spatial_core.ingest.screens import Screen
from spatial_core.ingest.summary import summarise

NIGHT = "LST_Night_1km"
UNCORRECTED = Screen(subtract_bias=False)


@pytest.fixture
def real(data_dir):
    return lambda pattern: next((data_dir / "granules").glob(f"*/{pattern}"))


@pytest.mark.parametrize(
    ("pattern", "variable", "n_valid", "mean_valid", "n_kept", "mean_kept"),
    [
        ("SS_AMSR2*", None, 105536, 279.196, 28739, 280.727),
        ("SS_MODIS*", None, 314120, 277.899, 314120, 277.899),
        ("SS_VIIRS*", None, 8294, 279.080, 8294, 279.080),
        ("VNP21A1D.A2025142*", None, 1072635, 321.571, 982203, 322.222),
        ("VNP21A1D.A2025150*", None, 892062, 321.102, 767702, 322.193),
        ("MOD11A1.A2019305*", None, 333829, 312.552, 332615, 312.568),
        ("MOD11A1.A2019305*", NIGHT, 224088, 293.264, 213680, 293.339),
        ("MOD11A1.A2020048*", None, 53441, 267.010, 53433, 267.009),
        ("MOD11A1.A2020048*", NIGHT, 108291, 270.297, 108046, 270.294),
        ("MOD11A1.A2021227*", None, 63129, 298.257, 62900, 298.248),
        ("MOD11A1.A2021227*", NIGHT, 60453, 290.855, 60335, 290.850),
        ("MYD11A1.061*.nc", None, 1437337, 318.574, 1209937, 318.455),
        ("*NCEI-L4*", None, 691150, 286.910, 691150, 286.910),
        ("*MUR25*", None, 692675, 286.977, 692675, 286.977),
    ],
)
def test_counts_and_means(real, pattern, variable, n_valid, mean_valid, n_kept, mean_kept):
    granule = read_granule(real(pattern), variable, UNCORRECTED)
    summary = json.loads(json.dumps(summarise(granule)))
    assert (summary["n_valid"], summary["n_kept"], summary["units"]) == (n_valid, n_kept, "K")
    assert summary["mean_valid"] == pytest.approx(mean_valid, abs=6e-4)
    assert granule.observations.value.size == n_kept
    assert granule.observations.value.mean(dtype=float) == pytest.approx(mean_kept, abs=6e-4)


def test_mapped_obpg_composite_is_screened_and_called_a_composite(real):
    with pytest.warns(UserWarning, match="covers 2021-01-01 to 2022-01-01"):
        granule = read_granule(real("*L3m*"))
    assert (granule.n_valid, granule.n_kept, granule.units) == (341105, 340761, "degC")


def test_swath_bias_error_bounds_and_times(real):
    granule = read_granule(real("SS_AMSR2*"))
    assert granule.observations.value.mean(dtype=float) == pytest.approx(280.727 - 0.028, abs=1e-3)
    assert granule.observations.error.mean() == pytest.approx(0.562, abs=1e-3)
    assert granule.bounds == pytest.approx((-74.06, -82.45, -8.15, -16.28), abs=1e-3)
    assert granule.time_start == "2019-08-21T17:48:23Z"
    assert granule.time_end == "2019-08-21T19:27:01Z"


def test_tile_cells_are_centres_and_its_domain_leaves_out_the_sea(real):
    granule = read_granule(real("VNP21A1D.A2025142*"))
    assert granule.grid.x[0] == pytest.approx(-11119505.196667 + 926.625433 / 2, abs=1e-3)
    assert granule.bounds == pytest.approx((-124.022, 30.004, -103.932, 39.996), abs=1e-3)
    assert granule.domain.sum() == 1072635 + 60285


@pytest.mark.parametrize("pattern", ["empty_mur*", "*ABOM-L3S*"])
def test_no_valid_pixel_is_a_null_mean(real, pattern):
    summary = summarise(read_granule(real(pattern)))
    assert (summary["n_valid"], summary["mean_valid"], summary["bounds"]) == (0, None, None)


@pytest.mark.parametrize("pattern", ["MOD11_L2*", "MCD12Q1*.hdf", "*L2_LAC_OC*", "*LST_Day*.tif"])
def test_other_families_are_refused_by_name(real, pattern):
    with pytest.raises(InputError, match=r"not supported|TIFF") as refusal:
        read_granule(real(pattern))
    assert real(pattern).name in str(refusal.value)


@pytest.mark.parametrize("pattern", ["SS_AMSR2*", "VNP21A1D*", "MOD11A1.A2021227*"])
@pytest.mark.parametrize("share", [0.01, 0.5, 0.99])
def test_truncated_download(real, tmp_path, pattern, share):
    content = real(pattern).read_bytes()
    (tmp_path / "cut").write_bytes(content[: int(share * len(content))])
    with pytest.raises(InputError, match=r"cut is truncated.*again"):
        read_granule(tmp_path / "cut")


@pytest.mark.parametrize(
    ("case", "options", "n_kept", "shape", "days"),
    [
        ("heaton-satellite", {}, 105569, (300, 500), 1),
        ("heaton-simulated", {}, 105569, (300, 500), 1),
        ("modis-month", {}, 494762, (100, 200), 31),
        ("viirs-tile", {}, 674168, (1200, 1200), 1),
        ("viirs-swath", {"bbox": (-170, 63.5, -142, 71), "resolution": 0.02}, 6268, (375, 1400), 1),
        ("amsr2-swath", {"bbox": (-75, -62, -40, -18), "resolution": 0.1}, 22774, (440, 350), 1),
        ("alboran", {"date": datetime.date(2017, 5, 17)}, 112775, (201, 301), 1),
        ("maharashtra", {"mask": "mask.tif"}, 108079, (144, 200), 7),
    ],
)
def test_masks_hold_the_withheld_pixels(data_dir, case, options, n_kept, shape, days):
    folder = data_dir / "cases" / case
    granule = read_granule(next(p for p in folder.iterdir() if p.suffix in (".nc", ".h5")))
    if "mask" in options:
        options = {"mask": folder / options["mask"]}
    planned = plan([granule], **options)
    assert (granule.n_kept, planned.grid.shape, len(planned.days)) == (n_kept, shape, days)
    truth = pd.read_csv(folder / "truth.csv.gz")
    cells = planned.grid.cell(truth.x, truth.y)
    assert np.mean((cells >= 0) & planned.mask.ravel()[cells]) >= 0.995


def test_aligned_rasters_are_copied_exactly(data_dir):
    import rasterio

    folder = data_dir / "cases" / "maharashtra"
    planned = plan(
        [read_granule(folder / "train.nc")],
        covariates={"elevation": folder / "elevation.tif"},
        categories={"land_cover": folder / "land_cover.tif"},
    )
    assert [covariate.categorical for covariate in planned.covariates] == [False, True]
    for covariate in planned.covariates:
        with rasterio.open(folder / f"{covariate.name}.tif") as file:
            expected = file.read(1, masked=True).astype(float).filled(np.nan)
        np.testing.assert_array_equal(covariate.values, expected)
