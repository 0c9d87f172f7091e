"""The datasets of a universal file (UFF), through pyuff."""

from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from edgeforce.errors import InputError
from edgeforce.tables.whole import reading_whole

DIRECTIONS = ("x", "y", "z", "rx", "ry", "rz")


def is_universal(start: bytes) -> bool:
    words = start.removeprefix(b"\xef\xbb\xbf").split()[:2]
    return b"    -1" in start[:16] and words[0] == b"-1" and words[-1].rstrip(b"bB").isdigit()


def read_datasets(path: Path, number: int) -> list[dict[str, Any]]:
    """Every dataset of one type, as pyuff names its fields."""
    import pyuff

    with reading_whole(path, "a universal file"), ExitStack() as stack:
        with path.open("rb") as stream:
            stream.seek(max(0, path.stat().st_size - 1000))
            tail = stream.read()
        if not tail.rstrip(b" \r\n\x1a\0").endswith(b"  -1"):
            raise InputError(f"{path} is cut off: its last dataset has no end; copy the file again")
        if not tail.endswith(b"\n"):  # pyuff would pass over the last dataset
            whole = path.read_bytes().rstrip(b" \r\n\x1a\0") + b"\n"
            path = Path(stack.enter_context(TemporaryDirectory())) / path.name
            path.write_bytes(whole)
        file = pyuff.UFF(str(path))
        return [file.read_sets(at) for at, kind in enumerate(file.get_set_types()) if kind == number]
