"""The samples from which parameters are estimated: a few days of scattered patches each."""

import numpy as np

from spatial_core.engines.spacetime.estimation.likelihood import PatchModel
from spatial_core.engines.spacetime.model import Window
from spatial_core.geometry.blocks import grown
from spatial_core.geometry.tiling import partition

_PATCH_VERTICES = 400
_MOST_DAYS = 7
# A sample's fine vertices times layers. Fill grows faster than the layers, hence the power.
_SAMPLE_UNKNOWNS, _LAYER_POWER = 80_000, 1.4
_RINGS_AROUND_READINGS = 3


def choose_samples(
    window: Window, most: int, size: float, stream: tuple[int, ...]
) -> list[PatchModel]:
    """Choose about `most` samples, with each observed day in one at least and no reading in two.

    `size` is each one's share of the usual size. A small model is its own only sample.
    """
    model, mesh = window.model, window.meshes["fine"]
    seen = [t for t, day in enumerate(model.days) if day.points]
    if not seen:
        return []
    runs = np.array_split(seen, -(-len(seen) // _MOST_DAYS))
    patches, rng = partition(mesh, _PATCH_VERTICES), np.random.default_rng(stream)
    samples: list[PatchModel] = []
    for days in runs:
        counts = sum(
            np.bincount(model.days[t].design[: model.days[t].points].indices, minlength=mesh.size)
            for t in days
        )
        near = np.zeros(mesh.size, bool)
        near[grown(mesh, np.flatnonzero(counts), _RINGS_AROUND_READINGS)] = True
        budget = size * _SAMPLE_UNKNOWNS / (len(days) + 1) ** _LAYER_POWER
        groups = [np.arange(mesh.size)]
        if mesh.size > budget:
            # Draw patches without replacement, favouring those with more readings.
            weights = np.array([np.sum(counts[patch]) for patch in patches])  # type: ignore[index]
            order = np.argsort(rng.exponential(size=weights.size) / np.maximum(weights, 1e-9))
            parts = [patches[i][near[patches[i]]] for i in order if weights[i]]
            sizes = np.cumsum([part.size for part in parts])
            count = int(np.clip(np.ceil(sizes[-1] / budget), 1, max(most // len(runs), 1)))
            ends = min(budget, sizes[-1] / count) * np.arange(1, count + 1)
            groups = np.split(np.concatenate(parts), sizes[np.searchsorted(sizes, ends - 0.5)])[:-1]
        for group in groups:
            kept = np.zeros(mesh.size, bool)
            kept[group] = True
            if kept[model.fine.triangles].all(axis=1).any():
                samples.append(PatchModel(model.part(kept, days.tolist()), (*stream, len(samples))))
    return samples


def size_of(sample: PatchModel) -> float:
    """Return a sample's size as a share of the usual, to which its cost is about proportional."""
    return sample.model.fine.size * (len(sample.model.days) + 1) ** _LAYER_POWER / _SAMPLE_UNKNOWNS
