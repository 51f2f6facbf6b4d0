"""Where `fill` keeps rasters that were given as objects, and the granules and fits of panels."""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from uuid import uuid4

from spatial_core.errors import InputError
from spatial_core.ingest.granule.record import Granule
from spatial_core.ingest.store.observations import ObservationStore, StoredGranule
from spatial_core.location import PARTIAL, Location
from spatial_core.scratch import scratch_folder


@contextmanager
def _without_folder(folder: Path) -> Iterator[None]:
    """Have errors call a raster that was saved here by its name, since the user gave no file."""
    try:
        yield
    except InputError as error:
        saved = rf"{re.escape(str(folder))}/\d+/([\w.-]+)\.zarr"
        error.args = (re.sub(saved, r"'\1'", str(error)),)
        raise


class WorkFolder(ExitStack):
    """A folder beside the product, or else in TMPDIR, that is made on first use and then deleted.

    Workers that can write the product can thus reach it too.
    """

    def __init__(self, store: Location | None = None) -> None:
        super().__init__()
        self._store = store

    @cached_property
    def place(self) -> Location:
        store = self._store
        if store is None or store.is_local:
            target = None if store is None else Path(store.path)
            return Location.parse(self.enter_context(scratch_folder(target)))
        folder = store.parent / f"{PARTIAL}{uuid4().hex}"
        self.callback(folder.remove)
        return folder

    def for_rasters(self) -> Path:
        """Return a local folder, from which alone rasters are read."""
        return self._rasters

    @cached_property
    def _rasters(self) -> Path:
        is_local = self._store is None or self._store.is_local
        folder = Path(
            self.place.path if is_local else self.enter_context(scratch_folder()), "given"
        )
        folder.mkdir()
        self.enter_context(_without_folder(folder))
        return folder

    def put_down(self, granule: Granule) -> StoredGranule:
        return ObservationStore((self.place / "observations").url).write(granule)
