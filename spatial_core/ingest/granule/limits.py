"""How large an input may be. Each limit is checked before the memory is asked for."""

from spatial_core.errors import InputError

MAX_PIXELS = 2_000_000_000  # Three times the 1 km MUR globe.
# An input with more pixels than this keeps only those in the request's region and days.
LARGE_PIXELS = 50_000_000
MAX_KEPT_PIXELS = 300_000_000
MAX_ROWS = 100_000_000
MAX_AXIS_LENGTH = 1_000_000
MAX_DAYS = 50_000
MAX_CHUNK_BYTES = 1 << 30
MAX_UNPACKED_BYTES = 16 << 30
MAX_TEXT_BYTES = 2 << 30

# Each pair is what a file of any size may hold, and what it may hold for each of its bytes.
# Measurements do not compress nearly so well; only empty or constant arrays do.
_PIXELS_ALLOWED = 250_000_000, 2000
_KEPT_ALLOWED = 20_000_000, 50
_ROWS_ALLOWED = 1_000_000, 10
_UNPACKED_ALLOWED = 64 << 20, 200


def _exceeded(count: int, most: int, allowed: tuple[int, int], file_bytes: int | None) -> str:
    """Return the limit for a file of this size, in words, if `count` exceeds it."""
    limit = most if file_bytes is None else min(most, max(allowed[0], allowed[1] * file_bytes))
    if count <= limit:
        return ""
    return f"{limit:,}" + ("" if limit == most else f" for a file of {file_bytes:,} bytes")


def require_readable_size(name: str, pixels: int, file_bytes: int | None) -> None:
    if limit := _exceeded(pixels, MAX_PIXELS, _PIXELS_ALLOWED, file_bytes):
        raise InputError(
            f"{name} declares {pixels:,} pixels, and the limit is {limit}. "
            "Fill a part with --bbox, or with --start and --end, or split it."
        )


def require_keepable(name: str, pixels: int, file_bytes: int | None) -> None:
    if limit := _exceeded(pixels, MAX_KEPT_PIXELS, _KEPT_ALLOWED, file_bytes):
        raise InputError(
            f"{name} has too many pixels to keep: the limit is {limit}. Fill a part with --bbox "
            "or --date, or split the file."
        )


def require_few_rows(name: str, rows: int, file_bytes: int) -> None:
    if limit := _exceeded(rows, MAX_ROWS, _ROWS_ALLOWED, file_bytes):
        raise InputError(
            f"{name} has {rows:,} rows, and the limit is {limit}. "
            "Split it, or save a grid as netCDF."
        )


def require_axis_length(name: str, axis: str, length: int) -> None:
    if length > MAX_AXIS_LENGTH:
        raise InputError(
            f"{name} declares {length:,} steps along {axis}, and the limit is "
            f"{MAX_AXIS_LENGTH:,}. Split it by day or region."
        )


def require_few_days(name: str, days: int) -> None:
    if days > MAX_DAYS:
        raise InputError(
            f"{name} covers over {MAX_DAYS:,} days, which is the limit. Check the units of its "
            "times, or split it."
        )


def require_small_chunks(name: str, variable: str, chunk_bytes: int) -> None:
    if chunk_bytes > MAX_CHUNK_BYTES:
        raise InputError(
            f"{name} stores {variable} in chunks of {chunk_bytes:,} bytes, and the limit is "
            f"{MAX_CHUNK_BYTES:,}. Save it with smaller chunks."
        )


def require_unpackable(name: str, unpacked_bytes: int, file_bytes: int) -> None:
    if limit := _exceeded(unpacked_bytes, MAX_UNPACKED_BYTES, _UNPACKED_ALLOWED, file_bytes):
        raise InputError(
            f"{name} unpacks to more bytes than the limit of {limit}. If it is sound, "
            "unpack it first."
        )
