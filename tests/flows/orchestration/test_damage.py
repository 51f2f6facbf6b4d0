"""Real nights over a damaged product and under lasting cloud."""

from datetime import datetime

import numpy as np
import pytest
import xarray as xr

from spatial_core.simulation import Overpass, Sea, write_granule

RECIPE = """\
version: 1
sources: [{inputs: [granules]}]
grid: {bbox: [-62.4, 38.2, -61.6, 38.8], resolution: 0.04, mask: none}
fit: {effort: quick}
window: {before: 0, after: 0}
"""


@pytest.mark.slow
def test_nights_pass_over_damage_state_their_age_and_are_mended_as_advised(
    server, command, product, one_quicklook, tmp_path
):
    (tmp_path / "sst.yaml").write_text(RECIPE)
    (tmp_path / "granules").mkdir()
    root, rng = tmp_path / "root", np.random.default_rng(3)
    sea = Sea.around(-62, 38.5, rng)
    for day in range(1, 6):
        overpass = Overpass(datetime(2024, 6, day, 6), 10, (36, 36), 2.5, 0.3 if day < 4 else 1)
        write_granule(sea, overpass, tmp_path / "granules" / overpass.file_name, rng)

    def run(day):
        options = "--root", root, "--date", f"2024-06-0{day}", "--workers", 0
        result = command("run", tmp_path / "sst.yaml", *options)
        assert result.status == 0, result.err
        return result.err

    run(1), run(2)
    store, whole = root / "products/sst/2024-06-02.zarr", product(root, 2)[0]
    (store / "carried/packed/c/0").write_bytes(b"rot")
    assert f"{store} is damaged (carried/packed/c/0 is altered)" in run(3)
    settings = product(root, 3)[1]["days"]["2024-06-03"]["settings"]
    assert settings["carried_through"] == "2024-06-01"
    assert "its day is made again" in run(2)
    (store / "zarr.json").write_bytes(b"")
    assert "its day is made again" in run(2)
    xr.testing.assert_equal(product(root, 2)[0], whole)

    assert "1 day old (2024-06-03)" in run(4)
    assert "2 days old (2024-06-03)" in run(5)
    assert product(root, 5)[1]["carried_only"] == {"last_observed": "2024-06-03", "age_days": 2}
    summary = max(server.read_artifacts(), key=lambda each: each.created).data
    assert "| 0 | unreliable" in summary or "| 0 | use with care" in summary
    assert "2 days old" in summary
    assert command("verify", root).status == 0
