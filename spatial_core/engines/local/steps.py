"""The three steps over all the regions, in batches on the workers."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from spatial_core.cluster.workers import Workers
from spatial_core.engines.design import Design
from spatial_core.engines.local import tasks
from spatial_core.engines.local.blending import Blend
from spatial_core.engines.local.laplace import RegionFit
from spatial_core.engines.local.patch import Patch
from spatial_core.engines.local.regional import Regional
from spatial_core.engines.local.regions import Regions
from spatial_core.engines.local.smoothing import Posteriors
from spatial_core.models.trend import POLYNOMIAL_TERMS

_REGIONS_IN_A_TASK = 32
# A region's level is free. In SDs of the observations.
_LEVEL_SD = 10.0
# In the refit, a covariate's local effect strays from the common one by this share of it.
_LOCAL_EFFECT = 0.5
# A region predicts from this many times its own points, so that neighbours agree at their border.
_HALO = 2.5


@dataclass(frozen=True, eq=False)
class Steps:
    design: Design
    regions: Regions
    workers: Workers
    progress: Callable[[str, float], None]

    def fit(self) -> list[RegionFit]:
        whole = self._patch(self.design.sample.points.value, 1.0)
        items = zip(map(whole.take, self.regions.members), self.regions.radius, strict=True)
        return list(self._each("fitting regions", tasks.fit_regions, items))

    def score(self, regional: Regional, levels: list[Posteriors]) -> np.ndarray:
        """The mean log CPO at each level, in the sample's scale."""
        whole, members = self._about(regional), self.regions.members
        means = np.stack([level.mean for level in levels], axis=1)
        covariances = np.stack([level.covariance for level in levels], axis=1)
        items = map(tasks.Scoring, map(whole.take, members), means, covariances)
        totals = sum(self._each("smoothing", tasks.score_regions, items), np.zeros(len(levels)))
        return totals / sum(map(len, members))

    def refit(self, regional: Regional, chosen: Posteriors, order: int, blend: Blend) -> None:
        design, regions, whole = self.design, self.regions, self._about(regional)
        tree, requests = KDTree(whole.position), list(blend.requests())
        count = min(round(_HALO * len(whole.value) / len(regions)), len(whole.value))

        def task(region: int, cells: np.ndarray, _: np.ndarray) -> tasks.Refit:
            around = tree.query(regions.centres[region], np.arange(count) + 1)[1]
            patch = whole.take(np.union1d(around, regions.members[region]))
            columns = _local_columns(design.at_cells(cells), _strays(regional))
            posterior = chosen.mean[region], chosen.covariance[region]
            return tasks.Refit(patch, *posterior, order, design.cell_positions[cells], columns)

        items = (task(*request) for request in requests)
        found = self._each("mapping", tasks.refit_regions, items, len(requests))
        for (_, cells, weights), predicted in zip(requests, found, strict=True):
            blend.add(cells, weights, predicted)

    def _about(self, regional: Regional) -> Patch:
        return self._patch(self.design.sample.points.value - regional.at_points, _strays(regional))

    def _patch(self, value: np.ndarray, sds: np.ndarray | float) -> Patch:
        design, points = self.design, self.design.sample.points
        return Patch(
            design.point_positions,
            value,
            points.weight,
            _local_columns(design.at_points, sds),
            points.count - 1,
            points.scatter,
            design.sample.least_noise,
        )

    def _each(
        self, stage: str, function: Callable[[Any], Any], items: Iterable[Any], count: int = 0
    ) -> Iterator[Any]:
        pending = iter(items)
        batches = iter(lambda: list(islice(pending, _REGIONS_IN_A_TASK)), [])
        for done, result in enumerate(chain.from_iterable(self.workers.map(function, batches))):
            if not done % _REGIONS_IN_A_TASK:
                self.progress(stage, done / (count or len(self.regions)))
            yield result


def _strays(regional: Regional) -> np.ndarray:
    mean, sd = (part[POLYNOMIAL_TERMS:] for part in regional.coefficients)
    return np.hypot(_LOCAL_EFFECT * mean, sd)


def _local_columns(columns: np.ndarray, sds: np.ndarray | float) -> np.ndarray:
    return np.column_stack([np.full(len(columns), _LEVEL_SD), columns[:, POLYNOMIAL_TERMS:] * sds])
