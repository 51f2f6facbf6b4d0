"""Withhold some of a plan's pixels, and predict them by nearest neighbour as a baseline."""

import datetime
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import ndimage

from spatial_core.api.footprints import wide_footprints
from spatial_core.engines.shared.pixels import usable_pixels
from spatial_core.errors import NoObservations
from spatial_core.planning.batches import ChunkBatch
from spatial_core.planning.plan import Plan
from spatial_core.problem import Measures, Pixels, Traits
from spatial_core.validation.baseline import CellSums, fill_from_nearest, pooled
from spatial_core.validation.holdouts import Pattern, overlap_holdout, withhold
from spatial_core.validation.reference import KEPT, OTHERS_REMAIN

_MOST_SCORED = 2_000_000  # More withheld pixels than this are thinned before they are scored.
_FEWEST_CELLS = 30  # With fewer observed, what is left of a day could not make a map.


@dataclass(frozen=True, eq=False)
class Split:
    """A plan's pixels, divided into those to fit and those to score."""

    plan: Plan  # Holds the pixels that are left, and maps only the days that had some withheld.
    # Columns: day, source, measures, cell, product_cell, value, distance, nearest_mean, nearest_sd.
    withheld: pd.DataFrame
    patterns: list[Pattern]  # Those that were used, the commonest first.
    share: float  # The share of those days' observed cells that was withheld.
    # The reference's other pixels on those days, if it was named: day, set, cells and value.
    reference: pd.DataFrame | None


def split_plan(
    plan: Plan, pattern: Pattern, share: float, seed: int, reference: str | None = None
) -> Split:
    """Withhold whole cells, from every source at once, on each of the days to be mapped.

    A `reference` loses more cells, in which the other sources keep their pixels.
    """
    observed, pixel_counts = {}, {}
    for day, batches in plan.batches.items():
        counts = np.zeros(plan.mask.size, np.int64)
        for _, _, cell in _pixels(plan, batches):
            counts += np.bincount(cell, minlength=counts.size)
        observed[day], pixel_counts[day] = counts.reshape(plan.mask.shape) > 0, counts.sum()
    days = [day for day in plan.wanted if day in observed and observed[day].sum() >= _FEWEST_CELLS]
    if not days:
        raise NoObservations(
            f"No day has {_FEWEST_CELLS} observed cells, so none can be spared for validation. "
            "Give a larger region, a finer resolution or another day."
        )
    stride = int(share * sum(pixel_counts[day] for day in days) // _MOST_SCORED) + 1
    left, tables, hidden = dict(plan.batches), {}, 0
    patterns: Counter[Pattern] = Counter()
    sparser, of_reference = sum(pixel_counts[day] for day in days) // _MOST_SCORED + 1, {}
    for day in days:
        rng = np.random.default_rng([seed, day.toordinal()])
        others = (cells for other, cells in sorted(observed.items()) if other != day)
        if chosen := withhold(pattern, share, observed[day], plan.mask, others, rng):
            patterns[chosen[0]] += 1
            hidden += int(chosen[1].sum())
            from_all = chosen[1].ravel()
            from_one = {}
            if reference is not None:
                alone = _hidden_from_reference(plan, day, reference, from_all, rng)
                of_reference[day] = _reference_pixels(
                    plan, day, reference, from_all, alone, sparser
                )
                from_one = {reference: alone}
            left[day], tables[day] = _split_day(plan, day, from_all, from_one, stride, rng)
    if not tables:
        whose = "No other day's gaps" if pattern == "other-day" else "Shifted, the gaps never"
        raise NoObservations(
            f"{whose} hide {share / 2:.0%} of a day's observed cells. Ask for a smaller share, or "
            "for the hold-out boxes."
        )
    withheld = _by_day(tables)
    if withheld.empty:
        raise NoObservations(
            "Every withheld reading follows a break, so none can be scored. Give an earlier day."
        )
    return Split(
        replace(plan, batches=left, wanted=tuple(tables)),
        withheld,
        [kind for kind, _ in patterns.most_common()],
        hidden / sum(int(observed[day].sum()) for day in tables),
        _by_day(of_reference) if of_reference else None,
    )


def _by_day(tables: Mapping[datetime.date, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["day"]).reset_index("day").reset_index(drop=True)


def _pixels(
    plan: Plan, batches: Sequence[ChunkBatch]
) -> Iterator[tuple[ChunkBatch, Pixels, np.ndarray]]:
    for batch in batches:
        yield batch, *usable_pixels(plan.grid, np.packbits(plan.mask), batch)


def _hidden_from_reference(
    plan: Plan, day: datetime.date, reference: str, hidden: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Choose cells that the reference sees, in or beside which other sources' pixels remain."""
    covered = np.zeros(plan.mask.shape, bool)
    if len({batch.source for batch in plan.batches[day]} | {reference}) == 1:
        return covered.ravel()
    seen: defaultdict[str, np.ndarray] = defaultdict(lambda: np.zeros_like(covered))
    for batch, _, cell in _pixels(plan, plan.batches[day]):
        seen[batch.source].flat[cell[~hidden[cell]]] = True
    footprints = wide_footprints(plan)
    for source in seen.keys() - {reference}:
        wide = footprints.get(source)
        reach = (1.0, 1.0) if wide is None else (wide.height / 2, np.median(wide.widths) / 2)
        covered |= ndimage.maximum_filter(seen[source], [2 * round(r) + 1 for r in reach])
    overlap = seen[reference] & covered
    if overlap.sum() < _FEWEST_CELLS:
        return np.zeros_like(hidden)
    return overlap_holdout(overlap, rng).ravel()


def _reference_pixels(
    plan: Plan,
    day: datetime.date,
    reference: str,
    hidden: np.ndarray,
    alone: np.ndarray,
    stride: int,
) -> pd.DataFrame:
    """List the reference's pixels outside the `hidden` cells. It `alone` loses some of them."""
    cells, places, values = [np.empty(0, int)], [np.empty(0, int)], [np.empty(0)]
    traits = plan.traits.get(reference, Traits())
    own = [batch for batch in plan.batches[day] if batch.source == reference]
    for _, pixels, cell in _pixels(plan, own):
        scored = np.flatnonzero(~hidden[cell] & ~_is_after_a_break(pixels, traits, day))[::stride]
        cells.append(cell[scored])
        places.append(_product_cells(plan, pixels, scored))
        values.append(pixels.value[scored])
    cell = np.concatenate(cells)
    sets = pd.Categorical.from_codes(alone[cell].astype(int), [KEPT, OTHERS_REMAIN])
    columns = {"product_cell": np.concatenate(places), "value": np.concatenate(values)}
    return pd.DataFrame({"set": sets, "cell": cell, **columns})


def _product_cells(plan: Plan, pixels: Pixels, chosen: np.ndarray) -> np.ndarray:
    """Return some pixels' cells on the product's grid, of which the plan's may be an outline."""
    grid = plan.grid if plan.panelling is None else plan.panelling.grid
    return grid.cell(pixels.x[chosen], pixels.y[chosen])


def _split_day(
    plan: Plan,
    day: datetime.date,
    hidden: np.ndarray,
    also_hidden: Mapping[str, np.ndarray],
    stride: int,
    rng: np.random.Generator,
) -> tuple[list[ChunkBatch], pd.DataFrame]:
    """Return what is left to fit, and the `hidden` cells' pixels. `also_hidden` is by source."""
    left, parts = [], []
    lost = {
        source: hidden | also_hidden.get(source, False)
        for source in {batch.source for batch in plan.batches[day]}
    }
    packed = {source: np.packbits(cells) for source, cells in lost.items()}
    sums: defaultdict[Measures, dict[str, CellSums]] = defaultdict(dict)
    for batch, pixels, cell in _pixels(plan, plan.batches[day]):
        kept, traits = ~lost[batch.source][cell], plan.traits.get(batch.source, Traits())
        own = sums[traits.measures].setdefault(batch.source, np.zeros((3, hidden.size)))
        for power in range(3):
            own[power] += np.bincount(cell[kept], pixels.value[kept] ** power, hidden.size)
        if kept.any():
            left.append(replace(batch, withheld=packed[batch.source]))
        scored = np.flatnonzero(hidden[cell] & ~_is_after_a_break(pixels, traits, day))[::stride]
        columns = {"cell": cell[scored], "value": pixels.value[scored]}
        columns["product_cell"] = _product_cells(plan, pixels, scored)
        parts.append(pd.DataFrame(columns).assign(source=batch.source, measures=traits.measures))
    table = pd.concat(parts, ignore_index=True)
    filled = [
        _with_baseline(plan, table[table.measures == measures], by_source, rng)
        for measures, by_source in sums.items()
        if np.count_nonzero(sum(own[0] for own in by_source.values())) >= 2
    ]
    return left, pd.concat(filled)


def _is_after_a_break(pixels: Pixels, traits: Traits, day: datetime.date) -> np.ndarray:
    """Flag readings after their station's break, which hold a step that the map leaves out."""
    if pixels.station is None:
        return np.zeros(pixels.value.size, bool)
    return np.isin(pixels.station, [each.station for each in traits.breaks if each.day <= day])


def _with_baseline(
    plan: Plan, withheld: pd.DataFrame, by_source: dict[str, CellSums], rng: np.random.Generator
) -> pd.DataFrame:
    sums, offsets = pooled(by_source)
    grid, seen = plan.grid, np.flatnonzero(sums[0])

    def centres(cells: np.ndarray) -> np.ndarray:
        rows, columns = np.unravel_index(cells, grid.shape)
        return grid.positions(grid.x[columns], grid.y[rows])

    count, total, squares = sums[:, seen]
    within = max(np.sum(squares - total**2 / count) / count.sum(), 0)
    filled = fill_from_nearest(
        centres(seen), total / count, centres(withheld.cell.to_numpy()), rng, within
    )
    mean = filled.mean + withheld.source.map(offsets).to_numpy(float)
    return withheld.assign(distance=filled.distance, nearest_mean=mean, nearest_sd=filled.sd)
