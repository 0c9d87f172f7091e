"""Guarding the libraries that read a file all at once."""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from edgeforce.errors import InputError

LARGEST_BYTES = 500_000_000
"""The largest file that is read whole, and not streamed. Any file may also unpack to this size."""
_USUAL_PACKING = 50
"""A file may unpack to this many times its size. A sensor at rest, saved as doubles, packs about 30 times."""
_LARGEST_UNPACKED = 8 * LARGEST_BYTES
"""No file may unpack to more. This is the largest file, with one byte of content in each double."""
MOST_PACKING = 200
"""Measurements as text pack some 3 to 20 times. Far more is padding, which would take minutes to parse."""
_ENDS_EARLY = re.compile(r"truncated|could not read bytes|\bEOF\b|Failed to read all data|not a zip file")


@contextmanager
def guarded_parsing(path: Path, format_name: str, largest: int | None = LARGEST_BYTES) -> Iterator[None]:
    """Refuse a file that is too large, and turn whatever a parser raises on a bad one into one message."""
    try:
        size = path.stat().st_size
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check the path") from error
    if largest and size > largest:
        raise InputError(f"{path} is over {largest // 10**6} MB, the limit for {format_name}; split it")
    try:
        yield
    except InputError:
        raise
    except MemoryError as error:
        raise InputError(f"{path} needs more memory than is free; split it") from error
    except Exception as error:
        if isinstance(error, EOFError) or _ENDS_EARLY.search(str(error)):
            raise InputError(f"{path} is cut off ({error}); copy it again") from error
        raise InputError(
            f"{path} cannot be read as {format_name}: {error}; save it again, or in another format"
        ) from error


def check_unpacked(path: Path, size: int) -> None:
    """Refuse what is too much to hold, or far more than a measurement of the file's size unpacks to."""
    limit = min(_LARGEST_UNPACKED, max(LARGEST_BYTES, _USUAL_PACKING * path.stat().st_size))
    if size > limit:
        raise InputError(
            f"{path} unpacks to over {limit // 10**6} MB, the limit for its size and format; "
            "split it, or save a recording as TDMS, HDF5 or CSV, which have no limit"
        )


def check_archive(path: Path) -> int:
    """Refuse a ZIP archive that unpacks to too much; else give its bytes. No member yields more than it states."""
    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
    check_unpacked(path, size)
    return size
