"""Grids that cannot be fitted are refused before anything is downloaded."""

import dask
import pytest
from distributed import LocalCluster
from spatial_core.flows.days.forecast import refuse_if_too_large
from spatial_core.flows.recipes.loading import load_recipe

from spatial_core import InputError
from spatial_core.cluster.memory import GIB, Memory

GLOBE = "version: 1\nsources: [viirs-l2p-sst]\ngrid: {bbox: [-180, -90, 180, 90], resolution: %g}\n"


@pytest.fixture
def recipe(tmp_path):
    def write(text):
        (tmp_path / "big.yaml").write_text(text)
        return load_recipe(str(tmp_path / "big.yaml"))

    return write


@pytest.mark.parametrize("name", ["viirs-sst-global-5km", "modis-lst-day-conus"])
def test_the_large_recipes_suit_a_small_machine_but_not_a_crowded_one(name):
    refuse_if_too_large(load_recipe(name), Memory(8 * GIB, 2), searches=True)
    with pytest.raises(InputError, match=r"panel-size \d+ .* or use fewer --workers"):
        refuse_if_too_large(load_recipe(name), Memory(8 * GIB, 8), searches=True)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (GLOBE % 0.001, "the limit is 3,000,000,000"),
        (GLOBE % 0.02 + "fit: {engine: local}", "Use the engine multiscale or spacetime"),
        (GLOBE % 0.05 + "fit: {panel_size: 9000}", "Fit it in panels, with `panel_size: 320`"),
    ],
)
def test_a_refusal_names_its_remedy(recipe, text, words):
    with pytest.raises(InputError, match=words):
        refuse_if_too_large(recipe(text), Memory(4 * GIB, 2), searches=True)


def test_a_workers_limit_is_named_before_any_search_and_the_size_offered_passes(
    recipe, command, earthdata, tmp_path, server
):
    unwatched = {f"distributed.worker.memory.{key}": False for key in ("target", "spill", "pause")}
    where = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    with (
        dask.config.set(unwatched),
        LocalCluster(n_workers=1, threads_per_worker=1, memory_limit=GIB, **where) as cluster,
    ):
        options = "--root", tmp_path / "root", "--scheduler", cluster.scheduler_address
        refused = command("run", "viirs-sst-global-5km", "--date", "2024-06-01", *options)
        assert refused.status == 2 and "a worker's memory limit is 1.0 GiB" in refused.err
        assert not earthdata.requests
        size = refused.err.partition("--panel-size ")[2].split()[0]
        recipe(GLOBE % 0.05 + f"window: {{before: 3, after: 1}}\nfit: {{panel_size: {size}}}")
        tried = command("run", tmp_path / "big.yaml", "--date", "2024-06-01", *options)
        assert "No granule" in tried.err and earthdata.requests
