"""Recipes: what a product is made from, and how."""

import glob
import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from spatial_core.engines.interface import DEFAULT_SEED, Effort, FitOptions
from spatial_core.engines.registry import check_options
from spatial_core.errors import InputError
from spatial_core.ingest.screens import Screen

from .documents import Document, Key, suggest
from .shipped import shipped_file, shipped_names

RECIPE_VERSION = 1

_MASK_WORDS = ("land", "sea", "none")


def _known_version(version: int) -> int:
    if version > RECIPE_VERSION:
        raise ValueError(f"this spatial-core reads recipes up to {RECIPE_VERSION}. Upgrade it.")
    return version


def _folder_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,99}", name):
        raise ValueError("it names a folder: use letters, digits, dots, dashes and underscores.")
    return name


def _box(edges: list[float]) -> list[float]:
    if len(edges) != 4 or edges[1] >= edges[3]:
        raise ValueError("give [west, south, east, north], with south below north.")
    return edges


def _settable_attributes(attributes: dict[str, str]) -> dict[str, str]:
    for name in attributes:
        if re.match(r"(Conventions|format_version|provenance)$|geospatial_|time_coverage_", name):
            raise ValueError(f"{name} is written by spatial-core. Remove it.")
    return attributes


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


Version = Annotated[int, Field(ge=1), AfterValidator(_known_version)]
Text = Annotated[str, Field(min_length=1)]
Texts = Annotated[list[Text], BeforeValidator(_as_list)]
Crs = Annotated[Text, BeforeValidator(lambda crs: f"EPSG:{crs}" if type(crs) is int else crs)]


class _Section(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _omit_blanks(cls, given: Any) -> Any:
        """A section whose lines are all commented out counts as absent."""
        if not isinstance(given, dict):
            return given
        return {k: v for k, v in given.items() if v is not None or k not in cls.model_fields}


class Source(_Section):
    """Which granules to read, and which of their pixels to keep."""

    accepts: Texts = ["*"]
    variable: Text | None = None
    screen: Screen = Screen()
    inputs: Texts = []

    def takes(self, granule_source: str) -> bool:
        return any(fnmatchcase(granule_source.upper(), name.upper()) for name in self.accepts)


class SourceFile(Source):
    version: Version
    title: Text | None = None


class SourceEntry(Source):
    """A source in a recipe: the keys given here override those of the one that it uses."""

    use: Text | None = None


class GridSection(_Section):
    bbox: Annotated[list[float], AfterValidator(_box)] | None = None
    resolution: float | None = Field(default=None, gt=0, le=90)
    crs: Crs | None = None
    mask: Text | None = None


class FitSection(_Section):
    engine: Text | None = None
    effort: Effort = "standard"
    seed: int = DEFAULT_SEED
    model: dict[str, Any] = {}

    @property
    def options(self) -> FitOptions:
        return FitOptions(self.engine or FitOptions.engine, self.effort, self.seed, self.model)


class Recipe(_Section):
    version: Version
    name: Annotated[str, AfterValidator(_folder_name)] = ""
    title: Text | None = None
    sources: Annotated[
        list[
            Annotated[SourceEntry, BeforeValidator(lambda s: {"use": s} if type(s) is str else s)]
        ],
        Field(min_length=1),
        BeforeValidator(_as_list),
    ]
    grid: GridSection = GridSection()
    covariates: dict[str, Text] = {}
    categories: dict[str, Text] = {}
    fit: FitSection = FitSection()
    attributes: Annotated[dict[str, str], AfterValidator(_settable_attributes)] = {}

    @property
    def product_attributes(self) -> dict[str, str]:
        return self.attributes | ({"title": self.title} if self.title else {})


def load_recipe(reference: str) -> Recipe:
    """Read a file or a shipped recipe. The result has its sources merged and its paths absolute."""
    path = _find(reference, Path.cwd(), "products")
    if path is None:
        raise InputError(_not_found(reference, "products"))
    document = Document.read(path)
    recipe = document.validate(Recipe)
    _check_fit(recipe.fit, document)

    def existing(file: str, key: Key, remedy: str = "Paths start at the recipe's folder.") -> str:
        found = path.parent / Path(file).expanduser()
        if not found.exists():
            raise document.error(key, f"{found} does not exist. {remedy}")
        return str(found)

    def rasters(files: Mapping[str, str], section: str) -> dict[str, str]:
        return {name: existing(file, (section, name)) for name, file in files.items()}

    grid = recipe.grid
    if grid.mask is not None and grid.mask not in _MASK_WORDS:
        remedy = "Give land, sea, none, or a raster's path from the recipe's folder."
        grid = grid.model_copy(update={"mask": existing(grid.mask, ("grid", "mask"), remedy)})
    resolved = {
        "name": recipe.name or re.sub(r"[^\w.-]+", "-", path.stem).strip(".-") or "product",
        "sources": [
            _merge(entry, path.parent, document, ("sources", index))
            for index, entry in enumerate(recipe.sources)
        ],
        "grid": grid,
        "covariates": rasters(recipe.covariates, "covariates"),
        "categories": rasters(recipe.categories, "categories"),
    }
    return recipe.model_copy(update=resolved)


def _merge(entry: SourceEntry, folder: Path, document: Document, key: Key) -> SourceEntry:
    keys = _given_keys(entry, folder)
    if entry.use is not None:
        path = _find(entry.use, folder, "sources")
        if path is None:
            raise document.error(key, _not_found(entry.use, "sources"))
        base = _given_keys(Document.read(path).validate(SourceFile), path.parent)
        keys = base | keys | {"screen": base.get("screen", {}) | keys.get("screen", {})}
    return SourceEntry.model_validate(keys | {"use": entry.use})


def _given_keys(source: Source, folder: Path) -> dict[str, Any]:
    keys = source.model_dump(include=set(Source.model_fields), exclude_unset=True)
    if "inputs" in keys:
        keys["inputs"] = [_input_pattern(entry, folder) for entry in source.inputs]
    return keys


def _input_pattern(entry: str, folder: Path) -> str:
    if "://" in entry:
        return entry
    path = Path(entry).expanduser()
    # Brackets in the recipe's own folder name are not part of the pattern.
    return str(folder / path if (folder / path).exists() else glob.escape(str(folder)) / path)


def _check_fit(fit: FitSection, document: Document) -> None:
    """Add the keys one at a time, to find the line of the one that the engine refuses."""
    engine = fit.options.engine
    trials: list[tuple[Key, FitOptions]] = [
        (("fit", "engine"), FitOptions(engine)),
        (("fit", "seed"), FitOptions(engine, seed=fit.seed)),
    ]
    trials += [
        (("fit", "model", k), FitOptions(engine, model={k: v})) for k, v in fit.model.items()
    ]
    try:
        check_options(fit.options)
    except InputError as refusal:
        for key, trial in trials:
            try:
                check_options(trial)
            except InputError as error:
                raise document.error(key, str(error)) from None
        raise document.error(("fit",), str(refusal)) from None


def _find(reference: str, folder: Path, kind: Literal["products", "sources"]) -> Path | None:
    path = folder / Path(reference).expanduser()
    return path if path.is_file() else shipped_file(kind, reference)


def _not_found(reference: str, kind: Literal["products", "sources"]) -> str:
    what = "recipe" if kind == "products" else "source"
    choices = suggest(Path(reference).stem, shipped_names(kind))
    return f"{reference} is neither a file nor a shipped {what}. {choices}"
