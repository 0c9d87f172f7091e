"""The datasets of a universal file (UFF).

pyuff parses their headings. The file is split, and a function's values are read, here: pyuff takes a value of -1
for the end of a dataset, and misreads numbers of another width than the standard's.
"""

import re
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.tables import fortran
from edgeforce.tables.parser_guard import guarded_parsing

DIRECTIONS = ("x", "y", "z", "rx", "ry", "rz")
_FUNCTION = 58
"""The dataset that holds a function, such as a time history or an FRF."""
_HEADING_LINES = 11
"""The lines before a function's values."""
_SINGLE = (2, 5)
"""The ordinate data types with single precision. Types 4 and 6 have double precision."""
_COMPLEX = (5, 6)
"""The ordinate data types that are complex."""
_WIDE_MARKS = BOM_UTF16_LE, BOM_UTF16_BE
_LINE_END = rb"(?:\r\n|\r|\n)"
_START = re.compile(rb"    -1 *" + _LINE_END + rb" *(\d+)([bB]?)[^\r\n]*" + _LINE_END)
_END = re.compile(rb"(?<=[\r\n])    -1[ \x1a\0]*(?=[\r\n]|\Z)")
_BINARY_END = re.compile(rb"    -1[ \x1a\0]*(?=[\r\n]|\Z)")
_HEADING = re.compile(rb"(?:[^\r\n]*(?>" + _LINE_END + rb")){%d}" % _HEADING_LINES)


def _narrowed(content: bytes) -> bytes:
    """UTF-16, as an editor may save it, in the format's one byte a character."""
    if content.startswith(_WIDE_MARKS):
        return content.decode("utf-16", "ignore").encode("latin-1", "replace")
    return content.removeprefix(BOM_UTF8)


def is_universal(start: bytes) -> bool:
    start = _narrowed(start)
    words = start.split()[:2]
    return b"    -1" in start[:16] and words[0] == b"-1" and words[-1].rstrip(b"bB").isdigit()


def raw_datasets(path: Path, *numbers: int) -> Iterator[tuple[int, bytes, bytes]]:
    """The type, the opening lines and the body of each dataset of these types. Call it within `guarded_parsing`."""
    content, position = _narrowed(path.read_bytes()), 0
    while start := _START.search(content, position):
        number, after = int(start[1]), start.end()
        if start[2] and (heading := _HEADING.match(content, after)):
            kind, count, is_even = map(int, heading[0].splitlines()[6].split()[:3])
            ordinate_bytes = (4 if kind in _SINGLE else 8) * (2 if kind in _COMPLEX else 1)
            abscissa_bytes = 0 if is_even else 4
            size = count * (ordinate_bytes + abscissa_bytes)
            end = _BINARY_END.search(content, heading.end() + max(0, size))
        else:
            end = _END.search(content, after)
        if not end:
            raise InputError(f"{path} is cut off: its last dataset has no end; copy the file again")
        if number in numbers:
            yield number, start[0], content[after : end.start()]
        position = end.end()
    if content[position:].split()[:1] == [b"-1"] and content[position:].strip(b" \r\n\x1a\0") != b"-1":
        raise InputError(f"{path} is cut off: its last dataset has no end; copy the file again")


def read_datasets(path: Path, number: int) -> list[dict[str, Any]]:
    """Every dataset of one type, as pyuff names its fields. A function has at most its `num_pts` values."""
    import pyuff

    with guarded_parsing(path, "a universal file"), TemporaryDirectory() as folder:
        bodies = []
        copy = Path(folder) / "datasets.uff"
        with copy.open("wb") as stream:
            for _, opening, body in raw_datasets(path, number):
                text, values = _parted(body) if number == _FUNCTION else (body, b"")
                stream.write(
                    b"\n".join([b"    -1", opening.splitlines()[1], *text.splitlines(), b"    -1\n"])
                )
                bodies.append(values)
        file = pyuff.UFF(str(copy))
        datasets = [file.read_sets(at, header_only=number == _FUNCTION) for at in range(len(bodies))]
        if number == _FUNCTION:
            for dataset, values in zip(datasets, bodies, strict=True):
                dataset["x"], dataset["data"] = _function(dataset, values)
        return datasets


def _parted(body: bytes) -> tuple[bytes, bytes]:
    """A function's heading, and its values."""
    heading = _HEADING.match(body)
    if not heading:
        raise ValueError(f"a function has fewer than {_HEADING_LINES} lines of heading")
    lines = heading[0].splitlines()
    lines[6] = lines[6].upper().replace(b"D", b"E")
    return b"\n".join(lines), body[heading.end() :]


def _function(dataset: dict[str, Any], body: bytes) -> tuple[Array, Any]:
    """The abscissae and the ordinates."""
    kind, is_even = dataset["ord_data_type"], bool(dataset["abscissa_spacing"])
    if kind not in (2, 4, 5, 6):
        raise ValueError(f"a function has the data type {kind}, which the format does not define")
    parts = 1 + (kind in _COMPLEX)
    width, count = parts + (not is_even), max(0, dataset["num_pts"])
    if dataset["binary"]:
        order, size = "<" if dataset["byte_ordering"] == 1 else ">", 4 if kind in _SINGLE else 8
        # The standard keeps the abscissa in single precision; some programs give it that of the ordinate.
        first = size if len(body) >= count * width * size else 4
        sizes = [first] * (not is_even) + [size] * parts
        rows = np.frombuffer(body, [(str(at), f"{order}f{each}") for at, each in enumerate(sizes)], count)
        table = np.column_stack([rows[str(at)] for at in range(width)]).astype(float)
    else:
        widths = (13,) * (not is_even) + (13 if kind in _SINGLE else 20,) * parts
        values = fortran.numbers(body.decode("latin-1"), widths)
        table = values[: min(count, len(values) // width) * width].reshape(-1, width)
    ordinates = table[:, -1] if parts == 1 else table[:, -2] + 1j * table[:, -1]
    if is_even:
        return dataset["abscissa_min"] + dataset["abscissa_inc"] * np.arange(len(table)), ordinates
    return table[:, 0], ordinates
