"""Guarding the libraries that read a file all at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from edgeforce.errors import InputError

LARGEST_BYTES = 500_000_000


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
    except Exception as error:
        raise InputError(f"{path} is cut off, or is not {format_name} ({error}); save it again") from error
