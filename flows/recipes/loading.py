"""Find a recipe, on disk or among those shipped, merge its sources and resolve its paths."""

import glob
import re
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any, Literal

from spatial_core.engines.registry import check_options, joins_days
from spatial_core.errors import InputError
from spatial_core.ingest.inputs import kind_by_name
from spatial_core.ingest.shapes.features import is_vector
from spatial_core.ingest.shapes.polygons import read_polygons
from spatial_core.planning.background import split_variable
from spatial_core.planning.ice.cover import NO_ICE
from spatial_core.planning.rasters.series import any_day
from spatial_core.problem import FitOptions

from .schema import Recipe, Source, SourceEntry, SourceFile, ValidationSection, WindowSection
from .yaml_reader import Document, Key, suggest

_Kind = Literal["products", "sources"]  # The folders of the catalog.

_MASK_WORDS = ("land", "sea", "none")
_MERGED_BY_KEY = ("screen", "hints", "uncertainty")


def load_recipe(reference: str) -> Recipe:
    """Read a file or a shipped recipe. The result has its sources merged and its paths absolute."""
    path = _find(reference, Path.cwd(), "products")
    if path is None:
        raise InputError(_not_found(reference, "products"))
    document = Document.read(path)
    recipe = document.validate(Recipe)
    recipe = recipe.model_copy(update={"sources": _sources(recipe, path.parent, document)})
    _check_fit(recipe.options, document)
    windowed = joins_days(recipe.options.engine)
    if recipe.window is not None and not windowed:
        cause = f"the engine {recipe.options.engine} fits each day alone. Remove it, or the window."
        raise document.error(("fit", "engine"), cause)
    if recipe.validation is not None and recipe.validation.holdout == "other-day" and not windowed:
        cause = f"the engine {recipe.options.engine} reads no other day. Add a window."
        raise document.error(("validation", "holdout"), cause)

    def existing(file: str, key: Key, remedy: str = "Paths start at the recipe's folder.") -> str:
        found = _input_pattern(file, path.parent)
        if not (Path(any_day(found)).exists() or glob.glob(any_day(found), recursive=True)):  # noqa: PTH207
            raise document.error(key, f"{path.parent / file} does not exist. {remedy}")
        return found

    def rasters(files: Mapping[str, str], section: str) -> dict[str, str]:
        return {name: existing(file, (section, name)) for name, file in files.items()}

    def background(given: str) -> str:
        named, file = split_variable(given)
        return f"{named}=" * bool(named) + existing(file, ("background",))

    grid = recipe.grid
    if grid.mask is not None and grid.mask.lower() in _MASK_WORDS:
        grid = grid.model_copy(update={"mask": grid.mask.lower()})
    elif grid.mask is not None:
        remedy = "Give land, sea, none, or a raster's or polygons' path from the recipe's folder."
        grid = grid.model_copy(update={"mask": existing(grid.mask, ("grid", "mask"), remedy)})
        if is_vector(grid.mask):
            read_polygons(grid.mask)  # Bad ones are refused before any search.
    if grid.like is not None and grid.resolution is not None:
        raise document.error(("grid", "like"), "`resolution` sets the cells too. Keep only one.")
    if grid.like is not None and _is_a_file(grid.like, recipe):
        remedy = "Give a source's name, or a raster's path from the recipe's folder."
        grid = grid.model_copy(update={"like": existing(grid.like, ("grid", "like"), remedy)})
    scored = recipe.thresholds is not None and recipe.thresholds.need_a_holdout
    resolved = {
        "name": recipe.name or re.sub(r"[^\w.-]+", "-", path.stem).strip(".-") or "product",
        "grid": grid,
        "window": recipe.window or (WindowSection() if windowed else None),
        "validation": recipe.validation or (ValidationSection() if scored else None),
        "covariates": rasters(recipe.covariates, "covariates"),
        "categories": rasters(recipe.categories, "categories"),
        "background": recipe.background and background(recipe.background),
    }
    if recipe.ice is not None and recipe.ice != NO_ICE:
        resolved["ice"] = existing(recipe.ice, ("ice",))
    return recipe.model_copy(update=resolved)


def recipe_address(reference: str) -> str:
    """Return a path or a name that finds this recipe from any working directory."""
    path = Path(reference).expanduser()
    return str(path.absolute()) if path.is_file() else reference


def _is_a_file(like: str, recipe: Recipe) -> bool:
    """Tell a raster from a source or a sensor, whose grid a recipe may also keep."""
    names = {source.name for source in recipe.sources}
    is_source = like in names or like.rpartition("/")[0] in names
    return kind_by_name(like) is not None or (not is_source and "/" in like)


def _sources(recipe: Recipe, folder: Path, document: Document) -> list[SourceEntry]:
    """Return the sources with unique names and the keys that they `use`, the reference first."""
    sources: dict[str, SourceEntry] = {}
    for index, entry in enumerate(recipe.sources):
        if entry.name in sources:
            cause = "an earlier source has this name. Give each its own."
            raise document.error(("sources", index, "name"), cause)
        used = Path(entry.use or f"source-{index + 1}").name
        name = entry.name or re.sub(r"(?i)\.ya?ml$", "", used)
        name = f"{name}-{index + 1}" if name in sources else name
        merged = _merge(entry, folder, document, ("sources", index))
        sources[name] = merged.model_copy(update={"name": name})
    if (reference := recipe.reference) is not None and reference not in sources:
        reference, _, sensor = reference.rpartition("/")
        if reference not in sources:
            cause = f"no source has this name. {suggest(reference or sensor, list(sources))}"
            raise document.error(("reference",), cause)
        if not sources[reference].matches(sensor):
            cause = f"{reference} accepts only {', '.join(sources[reference].accepts)}. Name one."
            raise document.error(("reference",), cause)
    return sorted(sources.values(), key=lambda source: source.name != reference)


def _merge(entry: SourceEntry, folder: Path, document: Document, key: Key) -> SourceEntry:
    keys = _given_keys(entry, folder)
    if entry.use is not None:
        path = _find(entry.use, folder, "sources")
        if path is None:
            raise document.error(key, _not_found(entry.use, "sources"))
        base = _given_keys(Document.read(path).validate(SourceFile), path.parent)
        if "inputs" in keys:  # Whoever has the files wants no search for them.
            base.pop("cmr", None)
        sections = {name: base.get(name, {}) | keys.get(name, {}) for name in _MERGED_BY_KEY}
        keys = base | keys | sections
    return SourceEntry.model_validate(keys | {"use": entry.use})


def _given_keys(source: Source, folder: Path) -> dict[str, Any]:
    keys = source.model_dump(include=set(Source.model_fields), exclude_unset=True)
    if "inputs" in keys:
        keys["inputs"] = [_input_pattern(entry, folder) for entry in source.inputs]
    if source.breaks:
        keys["breaks"] = str(folder / Path(source.breaks).expanduser())
    return keys


def _input_pattern(entry: str, folder: Path) -> str:
    if "://" in entry:
        return entry
    path = Path(entry).expanduser()
    # Brackets in the recipe's own folder name are not part of the pattern.
    return str(folder / path if (folder / path).exists() else glob.escape(str(folder)) / path)


def _check_fit(fit: FitOptions, document: Document) -> None:
    """Refuse options that the engine refuses, trying each key alone to find the line at fault."""
    engine = fit.engine
    trials: list[tuple[Key, FitOptions]] = [
        (("fit", "engine"), FitOptions(engine)),
        (("fit", "likelihood"), FitOptions(engine, likelihood=fit.likelihood)),
        (("fit", "errors"), FitOptions(engine, errors=fit.errors)),
        (("fit", "transform"), FitOptions(engine, transform=fit.transform)),
        (("sources",), FitOptions(engine, needs=fit.needs)),
        (("fit", "seed"), FitOptions(engine, seed=fit.seed)),
        (("fit", "draws"), FitOptions(engine, draws=fit.draws)),
    ]
    trials += [
        (("fit", "model", k), FitOptions(engine, model={k: v})) for k, v in fit.model.items()
    ]
    try:
        check_options(fit)
    except InputError as refusal:
        for key, trial in trials:
            try:
                check_options(trial)
            except InputError as error:
                if str(error) == str(refusal):
                    raise document.error(key, str(error)) from None
        raise document.error(("fit",), str(refusal)) from None


def _find(reference: str, folder: Path, kind: _Kind) -> Path | None:
    path = folder / Path(reference).expanduser()
    return path if path.is_file() else shipped_files(kind).get(reference)


def _not_found(reference: str, kind: _Kind) -> str:
    what = "recipe" if kind == "products" else "source"
    choices = suggest(Path(reference).stem, list(shipped_files(kind)))
    return f"{reference} is neither a file nor a shipped {what}. {choices}"


def shipped_files(kind: _Kind) -> dict[str, Path]:
    """Return the package's own recipes or sources, by name in alphabetical order."""
    folder = Path(str(resources.files("spatial_core.catalog") / kind))
    return {path.stem: path for path in sorted(folder.glob("*.yaml"), key=lambda path: path.stem)}
