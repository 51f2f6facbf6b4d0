"""Reading a file as one of a recipe's sources."""

from collections.abc import Sequence
from pathlib import Path

from spatial_core.errors import InputError
from spatial_core.ingest.reading import read_granule
from spatial_core.ingest.record import Granule

from .recipe_keys import SourceEntry


def read_download(path: Path, sources: Sequence[SourceEntry]) -> tuple[SourceEntry, Granule]:
    try:
        return read_as_first_taker(path, sources)
    except InputError as refusal:
        path.unlink(missing_ok=True)
        raise InputError(str(refusal).replace(str(path), path.name)) from None


def read_as_first_taker(path: Path, sources: Sequence[SourceEntry]) -> tuple[SourceEntry, Granule]:
    refusals = []
    for source in sources:
        try:
            granule = read_granule(path, source.variable, screen=source.screen, hints=source.hints)
        except InputError as error:
            refusals.append(error)
            continue
        if source.takes(granule.source):
            return source, granule
        accepted = ", ".join(name for other in sources for name in other.accepts)
        refusals.append(
            InputError(
                f"{path} is {granule.source} data, and the recipe accepts {accepted}. Choose "
                "another recipe, or add it to a source's `accepts`."
            )
        )
    raise refusals[0]
