"""A day's standing in a word or two, the same in the index and on its own page."""

from collections.abc import Mapping
from typing import Any

from spatial_core.products.report.blocks import Badge, Tone
from spatial_core.validation.thresholds import FLAGGED, HELD, PASSED

_QUALITY: dict[str, tuple[str, Tone]] = {
    PASSED: ("passed", "good"),
    FLAGGED: ("flagged", "warning"),
    HELD: ("held back", "bad"),
}


def convergence_badge(converged: bool) -> Badge:
    return Badge("converged", "good") if converged else Badge("not converged", "bad")


def quality_badge(status: str) -> Badge:
    return Badge(*_QUALITY.get(status, (status, "plain")))


def standing(provenance: Mapping[str, Any], converged: bool) -> list[Badge]:
    badges = [convergence_badge(converged)]
    if "window" in provenance:
        badges.append(Badge(provenance["window"]["stage"]))
    if "quality" in provenance:
        badges.append(quality_badge(provenance["quality"]["status"]))
    return badges
