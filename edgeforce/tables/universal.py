"""The datasets of a universal file (UFF), through pyuff."""

from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from edgeforce.errors import InputError
from edgeforce.tables.parser_guard import guarded_parsing

DIRECTIONS = ("x", "y", "z", "rx", "ry", "rz")
_WIDE_MARKS = BOM_UTF16_LE, BOM_UTF16_BE
_PADDING = b" \r\n\x1a\0"


def _narrowed(content: bytes) -> bytes:
    """UTF-16, as an editor may save it, in the format's one byte a character."""
    if content.startswith(_WIDE_MARKS):
        return content.decode("utf-16", "ignore").encode("latin-1", "replace")
    return content


def is_universal(start: bytes) -> bool:
    start = _narrowed(start)
    words = start.removeprefix(b"\xef\xbb\xbf").split()[:2]
    return b"    -1" in start[:16] and words[0] == b"-1" and words[-1].rstrip(b"bB").isdigit()


def read_datasets(path: Path, number: int) -> list[dict[str, Any]]:
    """Every dataset of one type, as pyuff names its fields."""
    import pyuff

    with guarded_parsing(path, "a universal file"), ExitStack() as stack:
        with path.open("rb") as stream:
            is_wide = stream.read(2) in _WIDE_MARKS
            stream.seek(0 if is_wide else max(0, path.stat().st_size - 1000))
            tail = _narrowed(stream.read())[-1000:] if is_wide else stream.read()
        if not tail.rstrip(_PADDING).endswith(b"  -1"):
            raise InputError(f"{path} is cut off: its last dataset has no end; copy the file again")
        if is_wide or not tail.endswith(
            b"\n"
        ):  # without the line end, pyuff would pass over the last dataset
            copy = Path(stack.enter_context(TemporaryDirectory())) / path.name
            copy.write_bytes(_narrowed(path.read_bytes()).rstrip(_PADDING) + b"\n")
            path = copy
        file = pyuff.UFF(str(path))
        return [file.read_sets(at) for at, kind in enumerate(file.get_set_types()) if kind == number]
