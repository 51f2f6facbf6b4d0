"""Reading one revision of a product: each chunk is the one that was published, or an error."""

import asyncio
import hashlib
from contextlib import suppress
from dataclasses import dataclass

from numcodecs import CRC32C, Zstd
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from spatial_core.errors import InputError
from spatial_core.location import Location
from spatial_core.products.archive import checksums
from spatial_core.products.archive.root import METADATA_FILE
from spatial_core.products.dataset.schema import DIAGNOSTICS

_ZSTD_MAGIC, _ZSTD_HAS_CHECKSUM = b"\x28\xb5\x2f\xfd", 0b100
_LEAST_BYTES_FOR_A_THREAD = 1 << 18


class DamagedProduct(InputError):
    """A file of a product is missing, or is not what was published."""

    @classmethod
    def of(cls, store: Location, fault: str) -> "DamagedProduct":
        return cls(
            f"{store} is damaged: {fault}. Make it again with the `run` or `fill` that made it."
        )


class ReplacedProduct(InputError):
    """A product was replaced or removed while it was open."""


@dataclass(frozen=True)
class Revision:
    """A store as it was at one moment, known by the hash of its checksums."""

    store: Location
    content_id: str | None

    @classmethod
    def of(cls, store: Location) -> "Revision":
        return cls(store, checksums.content_id(store))

    def zarr_store(self) -> Store:
        if self.store.is_local:
            return _CheckedStore(LocalStore(self.store.path, read_only=True), self)
        mapper = self.store.fs.get_mapper(self.store.path)
        return _CheckedStore(FsspecStore.from_mapper(mapper, read_only=True), self)


class _CheckedStore(WrapperStore[Store]):
    """Compares what is read with a revision's checksums.

    Left alone, Zarr reads a missing chunk as fill, and a replaced one as if nothing had happened.
    """

    def __init__(self, store: Store, revision: Revision) -> None:
        super().__init__(store)
        self._revision = revision
        self._sums: dict[str, str] | None = None

    def _with_store(self, store: Store) -> "_CheckedStore":
        return _CheckedStore(store, self._revision)

    def with_read_only(self, read_only: bool = False) -> "_CheckedStore":
        return self

    async def _open(self) -> None:
        """Do nothing, so that a store that has gone is reported by `get`."""

    _ensure_open = _open

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_sums": None}  # Dask names its tasks by this.

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if self._sums is None:
            self._sums = checksums.parse(await self._listing(prototype)) or {}
        if byte_range is not None:
            return await self._get_part(key, prototype, byte_range)
        found, listed = await self._read(key, prototype), self._sums.get(key)
        if found is not None and await _sha256(found) == listed:
            return found
        await self._listing(prototype)
        is_chunk = "c" in key.split("/")[1:]
        if found is None and (listed or (is_chunk and await self._has_lost_its_checksums())):
            raise DamagedProduct.of(self._revision.store, f"{key} is missing")
        if listed and is_chunk:  # Attributes may be edited by hand.
            raise DamagedProduct.of(self._revision.store, f"{key} is altered")
        return found

    async def _get_part(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest
    ) -> Buffer | None:
        """Read a shard's index or one of its chunks, which the file's SHA-256 cannot vouch for.

        Only if the part fails its own checksum, or has none, is the whole shard read and judged.
        """
        try:
            part = await self._read(key, prototype, byte_range)
        except OSError:  # S3 refuses a range beyond the end of a file.
            await self.get(key, prototype)
            raise
        if part is None or not await asyncio.to_thread(_passes_own_checksum, part.to_bytes()):
            await self.get(key, prototype)
            if await self._has_lost_its_checksums():
                raise DamagedProduct.of(self._revision.store, f"{key} is altered")
            part = await self._read(key, prototype, byte_range)  # The first may have been garbled.
        await self._listing(prototype)
        return part

    async def _read(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        try:
            return await self._store.get(key, prototype, byte_range)
        except FileNotFoundError:  # The whole folder has gone.
            return None

    async def _listing(self, prototype: BufferPrototype) -> bytes | None:
        """Read the checksums, and refuse those of another revision."""
        found = await self._read(checksums.FILE, prototype)
        listing = None if found is None else found.to_bytes()
        if checksums.id_of(listing) != self._revision.content_id:
            raise ReplacedProduct(
                f"{self._revision.store} has been replaced or removed since it was opened. Open "
                "it again. To keep one revision, call .load() at once."
            )
        return listing

    async def _has_lost_its_checksums(self) -> bool:
        """Tell our product from a copy that xarray saved, which leaves out chunks of fill."""
        return not self._sums and await self._store.exists(f"{DIAGNOSTICS}/{METADATA_FILE}")


async def _sha256(content: Buffer) -> str:
    """Hash a large chunk on a thread, since every read waits for Zarr's one event loop."""
    view = content.as_numpy_array().data
    if view.nbytes < _LEAST_BYTES_FOR_A_THREAD:
        return hashlib.sha256(view).hexdigest()
    return (await asyncio.to_thread(hashlib.sha256, view)).hexdigest()


def _passes_own_checksum(part: bytes) -> bool:
    """Return whether these bytes are a whole Zstandard frame with a checksum, or a whole index."""
    if len(part) <= len(_ZSTD_MAGIC):
        return False
    is_frame = part.startswith(_ZSTD_MAGIC) and part[len(_ZSTD_MAGIC)] & _ZSTD_HAS_CHECKSUM
    with suppress(RuntimeError, ValueError, MemoryError):  # A damaged frame may claim any size.
        (Zstd() if is_frame else CRC32C(location="end")).decode(part)
        return True
    return False
