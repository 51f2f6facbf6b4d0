"""Errors that some readings share: a step at a station, or a field over one overpass."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from spatial_core.engines.interface import Break, Problem
from spatial_core.engines.observed import Group
from spatial_core.engines.spacetime.readings import Readings
from spatial_core.geometry.blocks import grown
from spatial_core.geometry.mesh import Mesh
from spatial_core.models.dynamics import matern
from spatial_core.models.spde import Spde

_STEP_PRIOR_SD = 3.0  # In SDs of the data.
_RINGS_AROUND_OVERPASS = 2
_SHORTEST_RANGE = 2  # In coarse spacings.

# `source`, `station`, `date`, and the step's `mean` and `sd`.
StepRecord = Mapping[str, Any]


class GroupedDay(NamedTuple):
    readings: Readings
    rows: Mapping[Group, np.ndarray]


class _Effect(NamedTuple):
    root: sp.csr_matrix  # Of its unknowns' prior precision.
    mean: np.ndarray
    responses: list[tuple[int, np.ndarray, sp.csr_matrix]]  # A day's number, some rows and theirs.


@dataclass(frozen=True, eq=False)
class Effects:
    """The unknowns are the `steps`, and then the overpasses' fields."""

    root: sp.csr_matrix
    mean: np.ndarray
    steps: list[StepRecord]  # With their priors.
    settled: list[StepRecord]  # All that earlier windows measured.

    def records(self, means: np.ndarray, sds: np.ndarray) -> list[StepRecord]:
        """From the posterior of the `steps`.

        Once days after a break are carried, the lasting fields have taken in its step's error, and
        would only confirm it. So its estimate stays that of the last window that held the break.
        """
        found = {
            _key(step): {**step, "mean": float(mean), "sd": float(sd)}
            for step, mean, sd in zip(self.steps, means, sds, strict=True)
        }
        records: dict[tuple[str, ...], StepRecord] = {**found, **{_key(s): s for s in self.settled}}
        return [records[key] for key in sorted(records)]


def count_overpasses(problem: Problem) -> int:
    """Of the sources with correlated errors."""
    pairs = zip(problem.batch_sources, problem.batch_overpasses, strict=False)
    return len({pair for pair in pairs if problem.traits_of(pair[0]).correlated_sd})


def build_effects(
    problem: Problem,
    days: Sequence[GroupedDay],
    coarse: Mesh,
    lift: sp.csr_matrix,
    sd: float,
    known: Sequence[StepRecord],
    start: date,
) -> tuple[Effects, list[Readings]]:
    """A break up to `start` has its `known` step. With none, it lies before the record."""
    earlier = {_key(step): step for step in known if step["date"] <= str(start)}
    steps, parts = [], []
    for source, traits in sorted(problem.traits.items()):
        for each in traits.breaks:
            fresh = {"source": source, "station": each.name, "date": str(each.day)}
            prior = earlier.get(_key(fresh), fresh | {"mean": 0.0, "sd": _STEP_PRIOR_SD * sd})
            part = _step(prior, each, days)
            if part.responses and (each.day > start or _key(fresh) in earlier):
                steps.append(prior)
                parts.append(part)
    parts += _overpasses(problem, days, coarse, lift)
    settled = list(earlier.values())
    if not parts:
        return Effects(sp.csr_matrix((0, 0)), np.zeros(0), [], settled), [d.readings for d in days]
    root = sp.block_diag([part.root for part in parts], "csr")
    effects = Effects(root, np.concatenate([part.mean for part in parts]), steps, settled)
    return effects, _with_responses(days, parts)


def note_short_ranges(problem: Problem, coarse: Mesh) -> list[str]:
    return [
        f"The correlated errors of {source} have a range of {traits.correlated_range:g}, and the "
        f"coarse mesh shows none under {_SHORTEST_RANGE * coarse.spacing:.3g}, so the SD holds "
        "only a part of them. Lower the model setting scale_ratio."
        for source, traits in problem.traits.items()
        if traits.correlated_sd and traits.correlated_range < _SHORTEST_RANGE * coarse.spacing
    ]


def _key(step: StepRecord) -> tuple[str, ...]:
    return step["source"], step["station"], step["date"]


def _step(prior: StepRecord, at: Break, days: Sequence[GroupedDay]) -> _Effect:
    responses = [
        (t, rows, sp.csr_matrix(day.readings.level[rows, None]))
        for t, day in enumerate(days)
        if day.readings.day >= at.day.toordinal()
        for group, rows in day.rows.items()
        if (group.source, group.station) == (prior["source"], at.station)
    ]
    return _Effect(sp.csr_matrix([[1 / prior["sd"]]]), np.array([prior["mean"]]), responses)


def _overpasses(
    problem: Problem, days: Sequence[GroupedDay], coarse: Mesh, lift: sp.csr_matrix
) -> Iterator[_Effect]:
    """Each is a Matérn field on the part of the coarse mesh that it covers."""
    for t, day in enumerate(days):
        for source, overpass in dict.fromkeys(group[:2] for group in day.rows):
            if not (traits := problem.traits_of(source)).correlated_sd:
                continue
            rows = np.concatenate(
                [own for g, own in day.rows.items() if g[:2] == (source, overpass)]
            )
            response, kept = day.readings.design[rows] @ lift, np.zeros(coarse.size, bool)
            kept[grown(coarse, np.unique(response.indices), _RINGS_AROUND_OVERPASS)] = True
            elements, vertices = coarse.elements.among(kept)
            shape = np.log([traits.correlated_sd, traits.correlated_range, 1, 1])
            responses = [(t, rows, response[:, vertices])]
            yield _Effect(matern(Spde(elements), shape), np.zeros(vertices.size), responses)


def _with_responses(days: Sequence[GroupedDay], parts: Sequence[_Effect]) -> list[Readings]:
    *starts, size = np.cumsum([0, *(part.mean.size for part in parts)])
    entries: list[list[tuple[np.ndarray, ...]]] = [[] for _ in days]
    for start, part in zip(starts, parts, strict=True):
        for t, rows, response in part.responses:
            own = response.tocoo()
            entries[t].append((own.data, rows[own.row], start + own.col))
    found = []
    for (readings, _), own_entries in zip(days, entries, strict=True):
        if own_entries:
            values, rows, columns = map(np.concatenate, zip(*own_entries, strict=True))
            effects = sp.csr_matrix((values, (rows, columns)), (readings.values.size, size))
            readings = replace(readings, effects=effects)
        found.append(readings)
    return found
