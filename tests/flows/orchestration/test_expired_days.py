"""A backfill that keeps no old observations, with simulated granules in a simulated CMR."""

from datetime import datetime

import numpy as np
import pytest
from spatial_core.flows.days.day import ProductDay

from spatial_core.simulation import Overpass, Sea, write_granule

RECIPE = """\
version: 1
sources: [{name: first, cmr: {short_name: FIRST}}]
grid: {bbox: [-62.2, 38.35, -61.8, 38.65], resolution: 0.05, mask: none}
fit: {effort: quick, seed: SEED, model: {sweeps: 12}}
operation: {observation_days: 10}
"""


@pytest.mark.usefixtures("server", "one_quicklook")
def test_an_expired_day_is_fetched_only_to_be_refitted(command, earthdata, tmp_path, monkeypatch):
    rng, root, made = np.random.default_rng(0), tmp_path / "root", tmp_path / "made.nc"
    sea, plan, held = Sea.around(-62, 38.5, rng), ProductDay.plan, []
    for day, hour in ((1, 5), (1, 7), (2, 6)):
        overpass = Overpass(datetime(2024, 6, day, hour), 10, (36, 36), 4, 0.2)
        write_granule(sea, overpass, made, rng)
        earthdata.add("FIRST", overpass.file_name, overpass.start, made.read_bytes())

    def days_stored():
        return [folder.name for folder in root.glob("observations/RADIOMETER*/*")]

    def backfill(seed, last):
        (recipe := tmp_path / "sst.yaml").write_text(RECIPE.replace("SEED", str(seed)))
        days = "--start", "2024-06-01", "--end", f"2024-06-0{last}"
        result = command("backfill", recipe, "--root", root, *days, "--workers", 0)
        assert result.status == 0, result.err
        return result

    monkeypatch.setattr(
        ProductDay, "plan", lambda *given: held.append(days_stored()) or plan(*given)
    )
    backfill(seed=1, last=2)
    assert held == [["2024-06-01"], ["2024-06-02"]] and days_stored() == []
    assert command("verify", root).out == "2 products are whole.\n"
    assert "Nothing to do" in backfill(seed=1, last=1).out and earthdata.downloads() == 3
    assert "Wrote" in backfill(seed=2, last=1).out and earthdata.downloads() == 5
    del earthdata.records[min(earthdata.records)]
    result = backfill(seed=3, last=1)
    assert "is kept, since" in result.err and "has expired from the store" in result.err
    assert len(held) == 3 and days_stored() == []
