"""CalculiX's `.frd` results, as text."""

import os
import re
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.structures.meshes.result import COMPONENTS, Collector, Mode, blocks

_END = re.compile(rb"\n -3(?=[ \n])")
_NUMBER = re.compile(rb"[-+]?\d\.\d+E[-+]\d{2,3}(?![\d.])|[-+]?\d\.\d+E[-+]\d\d|NaN", re.IGNORECASE)
_FIELDS = {b"DISP": "displacement", b"TOSTRAIN": "strain", b"STRESS": "stress"}
# The analysis types in a block's opening line.
_STATIC = 0
_MODAL = 2
# By the format's element type: the shape, and its corners, which are listed first.
_SHAPES = {
    **dict.fromkeys((1, 4), ("brick", 8)),
    **dict.fromkeys((2, 5), ("wedge", 6)),
    **dict.fromkeys((3, 6), ("tetrahedron", 4)),
    **dict.fromkeys((7, 8), ("triangle", 3)),
    **dict.fromkeys((9, 10), ("quadrilateral", 4)),
}


def is_calculix(start: bytes) -> bool:
    return start.startswith((b"    1C", b"    1U", b"    2C"))


def read_calculix(path: Path, result: Collector) -> None:
    result.shear_factor = 1.0  # tensor shear strain
    step = b""
    with path.open("rb") as stream:
        if re.search(rb"\n    2C {20,}\d+ +[23]\s", stream.read(1 << 16)):
            raise InputError(f"{path} is binary; ask CalculiX for *NODE FILE and *EL FILE, not OUTPUT")
        stream.seek(max(0, stream.seek(0, os.SEEK_END) - 1000))
        if not re.search(rb"[\r\n] 9999[\s\x1a]*$", stream.read().replace(b"\0", b"")):
            raise InputError(
                f"{path} is cut off, or CalculiX did not finish; run it again, and read its messages"
            )
        stream.seek(0)
        for block in blocks(stream, _END):
            first = block.find(b"\n -1")
            heading, lines = (block, b"") if first < 0 else (b"\n" + block[:first], block[first:])
            step = b"".join(re.findall(rb"\n    1PSTEP +\d+ +\d+ +(\d+)", heading)) or step
            if opening := re.search(rb"\n(    2C|    3C|  100C).*", heading):
                _read_block(opening[0][1:], heading, lines, step, result)


def _read_block(opening: bytes, heading: bytes, lines: bytes, step: bytes, result: Collector) -> None:
    """The opening line has fixed columns: the frequency in 12:24, the analysis type in 56:58, the number of the mode
    or increment in 58:63, and in 73:75 whether node numbers are short or long."""
    digits = 5 if opening[73:75].strip() == b"0" else 10
    if opening.startswith(b"    2C"):
        result.add_nodes(*_table(lines, digits, 3))
    elif opening.startswith(b"    3C"):
        _read_elements(lines, digits, result)
    elif lines and (field := _FIELDS.get(b"".join(re.findall(rb"\n -4 +(\S+)", heading)))):
        analysis = int(opening[56:58])
        if analysis == _MODAL:
            modal_mass = float(b"".join(re.findall(rb"\n    1PGM +(\S+)", heading)) or 1.0)
            mode = Mode(float(opening[12:24]), modal_mass, damping_ratio=0.0)
            _refuse_second_analysis(step, result)
            result.add_field((step, opening[58:63]), mode, field, *_table(lines, digits, COMPONENTS[field]))
        elif analysis == _STATIC:  # of a step's increments, the last is kept
            result.add_field(step or opening[58:63], None, field, *_table(lines, digits, COMPONENTS[field]))


def _refuse_second_analysis(step: bytes, result: Collector) -> None:
    if any(isinstance(case, tuple) and case[0] != step for case in result.cases):
        raise InputError("the result has two *FREQUENCY steps, whose modes would count twice; keep one")


def _table(lines: bytes, digits: int, columns: int) -> tuple[Array, Array]:
    """The node numbers and the values. Numbers can touch, so they are cut by their columns."""
    width = 4 + digits + 12 * columns
    if len(lines) % width == 0 and not lines[::width].strip(b"\n"):
        rows = np.frombuffer(lines, [("key", "S4"), ("node", f"S{digits}"), ("values", "S12", columns)])
        return rows["node"].astype(float), rows["values"].astype(float)
    # Some builds write exponents of three digits, which makes the columns ragged.
    ragged = lines.split(b"\n")[1:]
    values = [[float(number) for number in _NUMBER.findall(line, 3 + digits)[:columns]] for line in ragged]
    return np.array([line[3 : 3 + digits] for line in ragged], float), np.array(values).reshape(
        len(ragged), columns
    )


def _read_elements(lines: bytes, digits: int, result: Collector) -> None:
    by_shape: dict[tuple[str, int], list[bytes]] = {}
    for match in re.finditer(rb"\n -1.{%d}(.{5}).*\n -2(.*)" % digits, lines):
        if shape := _SHAPES.get(int(match[1])):
            by_shape.setdefault(shape, []).append(match[2][: shape[1] * digits])
    for (name, corners), texts in by_shape.items():
        result.add_elements(
            name, np.frombuffer(b"".join(texts), f"S{digits}").astype(int).reshape(-1, corners)
        )
