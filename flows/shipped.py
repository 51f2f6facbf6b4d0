"""Find the recipes and sources that come with the package."""

from importlib import resources
from pathlib import Path


def shipped_names(kind: str) -> list[str]:
    return sorted(path.stem for path in _folder(kind).glob("*.yaml"))


def shipped_file(kind: str, name: str) -> Path | None:
    return _folder(kind) / f"{name}.yaml" if name in shipped_names(kind) else None


def _folder(kind: str) -> Path:
    return Path(str(resources.files("spatial_core.catalog") / kind))
