"""A recipe's root beside a simulated archive, with the real flows but no Prefect server.

Fitting and writing a map is most of a day's cost. Unless a test asks for `archive_with_maps`, a
product is only its provenance, which is all that decides which days are made.
"""

import json
import logging
from datetime import UTC, date, datetime
from types import SimpleNamespace

import numpy as np
import pytest
from spatial_core.flows.recipes.loading import load_recipe

from spatial_core.location import Location
from spatial_core.products.archive.reading import open_store, read_provenance
from spatial_core.products.archive.root import product_store, published_stores
from spatial_core.products.dataset.provenance import to_json
from spatial_core.simulation import Sea, write_l2p

LON, LAT = np.meshgrid(np.arange(-62.45, -61.5, 0.1), np.arange(38.05, 39, 0.1))
SEA = Sea.around(-62, 38.5, np.random.default_rng(0)).temperature_kelvin(LON, LAT)
GRID = "grid: {bbox: [-62.5, 38, -61.5, 39], resolution: 0.1, mask: none}\n"
KEEP = "bad_overpasses: keep\n"  # Biased granules stand for bad ones that pass unnoticed.
ALONE = "fit: {effort: quick, model: {sweeps: 12}}\n"
WINDOW = "fit: {effort: quick}\nwindow: {before: 1}\n"


def june(day):
    return date.fromordinal(date(2024, 5, 31).toordinal() + day)


class Archive:
    """Simulated granules in a simulated CMR or in folders, and the record made from them."""

    def __init__(self, earthdata, folder, capsys):
        self.earthdata, self.folder, self._capsys = earthdata, folder, capsys
        self.path, self.root = folder / "my sst.yaml", folder / "root"

    def write_recipe(self, sources, rest=ALONE):
        self.path.write_text(f"version: 1\nname: sst\nsources: {sources}\n{GRID}{KEEP}{rest}")
        return load_recipe(str(self.path))

    def observe(self, where, day, hour=6, bias=0.0, name=None, sensor=None):
        """Put a granule in a collection, or in a folder if `where` ends in a slash."""
        start, sensor = datetime(*june(day).timetuple()[:3], hour), sensor or where.strip("/")
        name = name or f"{start:%Y%m%d%H%M%S}-SIM-L2P_GHRSST-SSTskin-{sensor}-v02.0-fv01.0.nc"
        rng = np.random.default_rng([day, hour, *sensor.encode()])
        sst = SEA + 0.3 * np.sin(2.0 * day) + bias + rng.normal(0, 0.15, SEA.shape)
        path = self.folder / (where + name if where.endswith("/") else "made.nc")
        path.parent.mkdir(parents=True, exist_ok=True)
        write_l2p(path, start, LON, LAT, sst, np.where(rng.random(SEA.shape) < 0.2, 1, 5), sensor)
        if not where.endswith("/"):
            self.earthdata.add(where, name, start, path.read_bytes())
        return name

    def night(self, newest):
        from spatial_core.flows.orchestration.flows import nightly_products

        return self._flow(nightly_products, june(newest))

    def run(self, day, inputs=None):
        from spatial_core.flows.orchestration.flows import daily_products

        return self._flow(daily_products, june(day), inputs)

    def backfill(self, first, last, **where):
        from spatial_core.flows.orchestration.flows import backfill_products

        return self._flow(backfill_products, june(first), june(last), **where)

    def store(self, day):
        return published_stores(Location.parse(self.root), "sst")[june(day)]

    def mean(self, day):
        return open_store(self.store(day)).posterior_mean.isel(time=0).sortby("lat").values

    def provenance(self, day):
        return read_provenance(self.store(day))

    def _flow(self, flow, *arguments, **where):
        """Return the days that were fitted, those that were looked at, and the warnings."""
        self._capsys.readouterr()
        outcomes = flow.fn(str(self.path), str(self.root), *arguments, **where or {"workers": 0})
        days = {(each.day - june(0)).days: each.was_fitted for each in outcomes}
        made = [day for day, fitted in days.items() if fitted]
        return SimpleNamespace(made=made, seen=list(days), err=self._capsys.readouterr().err)


@pytest.fixture
def archive_with_maps(earthdata, tmp_path, capsys, monkeypatch, one_quicklook):
    from prefect.runtime import flow_run
    from spatial_core.flows.orchestration import runner, tasks

    for name in ("discover", "ingest", "fit", "publish"):
        monkeypatch.setattr(tasks, name, getattr(tasks, name).fn)
    quiet = logging.Logger("quiet", logging.CRITICAL)
    monkeypatch.setattr(runner, "get_run_logger", lambda: quiet)
    monkeypatch.setattr(runner, "create_markdown_artifact", lambda *_: None)
    later = datetime(2025, 1, 1, tzinfo=UTC)
    monkeypatch.setitem(flow_run.FIELDS, "scheduled_start_time", lambda: later)
    return Archive(earthdata, tmp_path, capsys)


@pytest.fixture
def archive(archive_with_maps, monkeypatch):
    from spatial_core.flows.days import day, maker
    from spatial_core.flows.days.record import warm_start
    from spatial_core.flows.orchestration import runner, tasks

    def describe(plan, options, *_, record, **__):
        fitted = {"parameters": {"sources": {name: {} for name in plan.references}}}
        days = {str(plan.wanted[0]): fitted}
        provenance = {"inputs": plan.inputs, "settings": plan.settings, "days": days}
        return provenance | {"engine": "", "convergence": {}} | record

    def publish(made, provenance):
        store = product_store(made.root, made.recipe.name, made.date)
        attributes = {"format_version": 1, "provenance": to_json(provenance)}
        (store / "zarr.json").write(json.dumps({"attributes": attributes}).encode())
        return store

    monkeypatch.setattr(day, "fit_product", describe)
    monkeypatch.setattr(day, "is_whole", lambda *_: True)
    monkeypatch.setattr(warm_start, "first_fault", lambda *_: None)
    monkeypatch.setattr(tasks, "publish", publish)
    for name in ("list_day", "unlist_day", "check_destination"):
        monkeypatch.setattr(maker, name, lambda *_: "")
    for name in ("describe_outcome", "run_summary"):
        monkeypatch.setattr(runner, name, lambda *_: "")
    return archive_with_maps
