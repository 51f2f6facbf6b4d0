"""Backfill simulated months in turn, and in stretches on one worker and on two.

It reports the times, whether the workers change any bit, and how the maps of stretches differ from
those made in turn: in the days just after a join, and in the rest.
"""

import argparse
import tempfile
from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

from benchmarks.measure import COMMAND, measure, record
from benchmarks.scoring import score_predictions
from spatial_core import open_product
from spatial_core.simulation import write_l2p

FIRST_DAY = date(2024, 6, 1)
RECIPE = """\
version: 1
name: sst
title: SIMULATED sea surface temperature
sources:
  - {{name: first, inputs: FIRST}}
  - {{name: second, inputs: SECOND}}
grid: {{bbox: [-63, 38, -61, 40], resolution: 0.05, mask: none}}
window: {{before: 2}}
operation: {{stretch: {stretch}}}
"""
_LON, _LAT = np.meshgrid(np.arange(-62.975, -61, 0.05), np.arange(38.025, 40, 0.05))
_DAYS_AFTER_JOIN = 3
_MONTHS = {"month": 1, "quarter": 3}


def simulate(folder: Path, days: int) -> np.ndarray:
    """Write two sensors' cloudy granules of a sea with lasting detail, and return its truth."""
    rng = np.random.default_rng(0)

    def pattern(cells: float) -> np.ndarray:
        smooth = gaussian_filter(rng.standard_normal(_LON.shape), cells, mode="wrap")
        return smooth / smooth.std()

    lasting, offset = 295 + pattern(6) + 0.4 * pattern(1.5), 0.4 + 0.2 * pattern(8)
    weather, truth = 0.0, []
    for number in range(days):
        weather = 0.7 * weather + 0.3 * pattern(6) + 0.12 * pattern(1.5) + 0.2 * rng.normal()
        truth.append(lasting + weather + 2 * np.sin(2 * np.pi * number / 365))
        for sensor, hour, bias in (("FIRST", 6, 0), ("SECOND", 7, offset)):
            start = datetime.combine(FIRST_DAY + timedelta(number), datetime.min.time())
            start += timedelta(hours=hour)
            quality = np.where(pattern(4) > rng.uniform(-1.2, 0.4), 1, 5)
            values = truth[-1] + bias + rng.normal(0, 0.15, _LON.shape)
            path = folder / sensor / f"{start:%Y%m%d%H%M%S}-SIMULATED-L2P_GHRSST-{sensor}.nc"
            path.parent.mkdir(exist_ok=True)
            write_l2p(path, start, _LON, _LAT, values, quality, f"SIMULATED_{sensor}")
    return np.array(truth)


def compare(
    made: xr.Dataset, in_turn: xr.Dataset, truth: np.ndarray, months: int
) -> dict[str, object]:
    """Describe the gaps of the days after a join, and of the other days of later stretches."""
    days, gaps = made.indexes["time"], in_turn.n_obs.to_numpy() == 0
    is_first_month = ((days.month - 1) % months == 0) & (days.month != FIRST_DAY.month)
    is_later = days >= days[is_first_month][0]
    figures: dict[str, object] = {}
    early = is_first_month & (days.day <= _DAYS_AFTER_JOIN)
    for name, chosen in {"after_joins": is_later & early, "other_days": is_later & ~early}.items():
        cells = gaps & chosen[:, None, None]
        (mean, sd), (old_mean, old_sd) = (
            (each.posterior_mean.to_numpy()[cells], each.posterior_sd.to_numpy()[cells])
            for each in (made, in_turn)
        )
        table = pd.DataFrame({"field": truth[cells]})
        new, old = score_predictions(table, mean, sd), score_predictions(table, old_mean, old_sd)
        figures[name] = {
            "mean_change_in_sds": round(float(np.sqrt(np.mean(((mean - old_mean) / sd) ** 2))), 3),
            "sd_ratio": round(float(np.mean(sd / old_sd)), 3),
            "crps": [old["crps"], new["crps"]],
            "coverage": [old["coverage"], new["coverage"]],
        }
    # A step would show as a larger change from the day before than the maps made in turn have.
    heads = np.flatnonzero(is_first_month & (days.day == 1))
    changes = (np.diff(each.posterior_mean, axis=0)[heads - 1] for each in (in_turn, made))
    return figures | {"change_across_joins": [round(float(each.std()), 4) for each in changes]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=214, help="from 44 to 365")
    parser.add_argument("--stretch", choices=_MONTHS, default="quarter")
    parser.add_argument("--skip-one-worker", action="store_true")
    given = parser.parse_args()
    days = given.days
    span = ["--start", FIRST_DAY, "--end", FIRST_DAY + timedelta(days - 1)]
    runs = {"two": (given.stretch, []), "in_turn": ("none", [])}
    runs |= {} if given.skip_one_worker else {"one": (given.stretch, ["--workers", 1])}
    with tempfile.TemporaryDirectory() as scratch:
        folder, costs, products = Path(scratch), {}, {}
        truth = simulate(folder, days)
        for name, (stretch, where) in runs.items():
            (folder / "sst.yaml").write_text(RECIPE.format(stretch=stretch))
            command = [COMMAND, "backfill", "sst.yaml", "--root", name, *span, *where]
            cost = measure(command, folder, 7200)
            costs[name] = {key: cost[key] for key in ("seconds", "cpu_seconds", "peak_gib")}
            products[name] = open_product(folder / name, "sst").sortby("lat").load()
        label = {"case": "simulated-backfill", "days": days, "stretch": given.stretch}
        same = {"same_bits": products["one"].equals(products["two"])} if "one" in runs else {}
        maps = compare(products["two"], products["in_turn"], truth, _MONTHS[given.stretch])
        record(label | costs | same | maps)


if __name__ == "__main__":
    main()
