"""The manual's examples, run as they are written, and its links.

Only the cost is cut: grids are coarsened, and fits are brief and stay in this process.
"""

import re
import shlex
import shutil
from contextlib import nullcontext
from dataclasses import replace
from datetime import datetime
from glob import glob
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
import xarray as xr
import yaml
from spatial_core.flows.cli.commands import app
from spatial_core.flows.orchestration import runner
from spatial_core.flows.recipes.loading import load_recipe

import spatial_core
from benchmarks.simulated_examples import write_examples
from benchmarks.simulated_tutorials import WRITERS as TUTORIALS
from spatial_core.api import request
from spatial_core.cluster.workers import InProcessWorkers
from spatial_core.engines import registry
from spatial_core.geometry.grid import Grid
from spatial_core.planning import plan as planning
from spatial_core.simulation import Overpass, Sea, write_granule

PROJECT = Path(__file__).parents[2]
PAGES = [PROJECT / "README.md", *sorted(PROJECT.glob("docs/*.md"))]
REAL = {
    "first-product": ["modis_lst/MOD11A1.A2019305.*"],
    "quality": ["ghrsst_l2p/SS_MODIS_T*"],
    "transforms": ["obpg_l2/A2007145*"],
    "README": ["viirs_lst/VNP21A1D.A2025142.*"],
}
MOST_CELLS_ACROSS = 16
pytestmark = pytest.mark.filterwarnings("ignore::spatial_core.SpatialCoreWarning")


def examples(page):
    return re.findall(r"^```(sh|python|yaml)\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.fixture(scope="module")
def _brief():
    plan_grid, fit_engine = planning.plan_grid, registry._fit_engine

    def coarse_grid(*arguments):
        grid = plan_grid(*arguments)
        step = -(-max(grid.shape) // MOST_CELLS_ACROSS)
        return Grid(grid.x[step // 2 :: step], grid.y[step // 2 :: step], grid.crs)

    def brief_fit(name, options, *arguments):
        short = {"multiscale": {"sweeps": 12}, "shrinkage": {"sweeps": 20}}.get(name, {})
        options = replace(options, effort="quick", model=short | dict(options.model))
        return fit_engine(name, options, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(planning, "plan_grid", coarse_grid)
        patch.setattr(registry, "_fit_engine", brief_fit)
        for module in (request, runner):
            patch.setattr(module, "open_workers", lambda *_: nullcontext(InProcessWorkers()))
        yield


@pytest.fixture(scope="module")
def _simulated_files(_brief, tmp_path_factory):
    """What the examples take for the reader's own files."""
    folder, rng = tmp_path_factory.mktemp("manual"), np.random.default_rng(0)
    (folder / "granules").mkdir()
    overpass = Overpass(datetime(2025, 6, 1, 6), 10, (30, 30), 14, 0.3)
    write_granule(Sea.around(-62.5, 39.5, rng), overpass, folder / "granules/a.nc", rng)
    with xr.open_dataset(folder / "granules/a.nc", decode_cf=False) as granule:
        viirs = granule.load().assign_attrs(sensor="VIIRS", platform="NPP")
    viirs.to_netcdf(folder / "granules/a.nc")

    lon, lat = rng.uniform(-64, -61, 40), rng.uniform(38, 41, 40)
    places = pd.DataFrame({"station": range(40), "lon": lon, "lat": lat})
    days = pd.concat(places.assign(date=f"2025-06-{day:02}") for day in range(1, 4))
    noise = rng.normal(size=(2, len(days)))
    days.assign(sst_k=294 + noise[0]).groupby("date").head(8).query("date < '2025-06-03'").to_csv(
        folder / "buoys.csv", index=False
    )
    days.assign(tmin=10 + noise[0], tmax=20 + noise[1]).to_csv(folder / "stations.csv", index=False)
    (folder / "breaks.csv").write_text("station,date\n3,2025-06-02\n")
    cells = {"lat": 40 + 0.1 * np.arange(12), "lon": 0.1 * np.arange(12)}
    waves = xr.DataArray(np.sin(np.arange(12.0)) + rng.normal(0, 0.1, (12, 12)), cells, name="z")
    waves.to_netcdf(folder / "waves.nc")
    (1 * (waves > 0)).to_dataframe().to_csv(folder / "cloud_mask.csv")

    recipe = "version: 1\nsources: [{inputs: [granules]}]\nfit: {draws: 3}"
    (folder / "alboran-sst.yaml").write_text(recipe)
    return folder


@pytest.fixture(scope="module")
def _archive(server, _simulated_files):
    from spatial_core.flows.orchestration.launch import run_recipe

    folder = _simulated_files
    (made,) = run_recipe(f"{folder}/alboran-sst.yaml", f"{folder}/srv/archive")
    shutil.copytree(made.store.path, folder / "sst.zarr")
    shutil.copytree(folder / "srv/archive", folder / "archive")
    return folder


def write_land_rasters(folder, granule):
    """Simulated, under the names of real ones."""
    import rioxarray  # noqa: F401

    shutil.copy(granule, folder)
    cells = {"y": np.arange(1.0, -12, -0.1), "x": np.arange(-43.0, -28, 0.1)}
    height = xr.DataArray(np.random.default_rng(0).normal(size=(130, 150)), cells)
    height.rio.write_crs(4326).rio.to_raster(folder / "dem.tif")
    cover = (height.x > -37).astype("int8").broadcast_like(height).rename(x="lon", y="lat")
    cover.rename("cover").to_netcdf(folder / "MCD12Q1.simulated.hdf")


def run_shell(text, command):
    for line in text.replace("\\\n", " ").splitlines():
        words = [
            word for word in shlex.split(line, comments=True) if not word.startswith("EARTHDATA")
        ]
        if words[:1] != ["spatial-core"] or "RECIPE" in words:
            continue
        if words[1] in ("serve", "demo") or "--scheduler" in words:  # Each has a test of its own.
            typer.main.get_command(app).commands[words[1]].make_context(words[1], words[2:])
            continue
        expanded = [name for word in words[1:] for name in sorted(glob(word)) or [word]]  # noqa: PTH207
        result = command(*expanded)
        assert result.status == 0, f"{line}\n{result.err}"


def load_yaml(text, file):
    """A part of a recipe is put into the least whole one."""
    keys = yaml.safe_load(text)
    if "version" not in keys:
        whole = {"sources": [keys]} if {"inputs", "cmr"} & set(keys) else keys
        text = yaml.safe_dump({"version": 1, "sources": ["viirs-l2p-sst"]} | whole)
    file.write_text(text)
    assert load_recipe(str(file)).sources


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem in REAL))
        for page in filter(examples, PAGES)
        if page.stem not in TUTORIALS
    ],
)
def test_the_examples_run(page, _archive, command, tmp_path, monkeypatch, request):
    folder = shutil.copytree(_archive, tmp_path / "here")
    monkeypatch.chdir(folder)
    if page.stem in (*REAL, "covariates"):
        real = request.getfixturevalue("data_dir") / "granules"
        found = [file for pattern in REAL.get(page.stem, []) for file in real.glob(pattern)]
        if page.stem in ("first-product", "transforms"):
            (folder / "granules/a.nc").unlink()
            for file in found:
                shutil.copy(file, folder / "granules")
        for file in found:
            shutil.copy(file, folder)
        if page.stem == "covariates":
            write_land_rasters(folder, next(real.glob(REAL["first-product"][0])))
    if page.stem == "examples":
        write_examples(folder)
    granules = sorted(folder.glob("granules/*"))
    names = {"spatial_core": spatial_core, "xr": xr, "paths": granules, "granules": granules}
    for name, file in {"buoys": "buoys", "breaks": "breaks", "table": "stations"}.items():
        names[name] = pd.read_csv(f"{file}.csv")
    for language, text in examples(page):
        text = text.replace("/srv/", "srv/")
        if language == "sh":
            run_shell(text, command)
        elif language == "yaml":
            load_yaml(text, folder / "brazil.yaml")
        else:
            exec(text, names)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            assert target.exists(), f"{page.name}: {file}"
            assert not anchor or anchor in anchors(target), f"{page.name}: {file}#{anchor}"
    assert [p.name for p in PAGES[1:] if f"(docs/{p.name})" not in PAGES[0].read_text()] == []


def test_the_python_reference_has_every_public_name():
    listed = re.findall(r"^::: spatial_core\.(\w+)", (PROJECT / "docs/python.md").read_text(), re.M)
    assert {*listed, "__version__"} == set(spatial_core.__all__)


def test_the_manual_names_every_package_and_only_files_that_exist():
    page, library = (PROJECT / "docs/architecture.md").read_text(), PROJECT / "spatial_core"
    packages = [*library.glob("*/__init__.py"), *library.glob("*/*/__init__.py")]
    names = [str(file.parent.relative_to(library)) for file in packages]
    names += [f"flows/{file.parent.name}" for file in PROJECT.glob("flows/*/__init__.py")]
    assert [name for name in names if f"`{name}`" not in page] == []
    text = "".join(each.read_text() for each in PAGES)
    for file in re.findall(r"`(\w+/[\w/]+\.py)`", text):
        assert (PROJECT / file).exists() or (library / file).exists(), file
