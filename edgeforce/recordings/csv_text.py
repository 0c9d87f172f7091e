"""Turns a table of numbers into lines of CSV.

orjson writes each float with the fewest digits that read back as the same float. So the numbers are rounded
first, and orjson's one flat list is then cut into lines.
"""

import numpy as np
import orjson

from edgeforce.numerics.arrays import Array

_EXACT_POWERS = np.array([float(10**power) for power in range(23)])
"""The powers of ten that a float holds exactly."""
_UNUSED = b"\0"
"""Marks a letter that is deleted at the end."""
_NOT_FINITE = ((np.isnan, b"nan" + _UNUSED), (np.isposinf, b"inf" + _UNUSED), (np.isneginf, b"-inf"))
"""What replaces the four letters of JSON's `null`."""


def rounded(values: Array, digits: int) -> Array:
    """`values` to this many significant digits, 15 at most. The result is exactly `float(f"{value:.{digits}g}")`."""
    sizes = np.abs(values)
    with np.errstate(all="ignore"):
        decimal_places = (digits - np.log10(sizes)).astype(np.intp)
        scales = _EXACT_POWERS.take(decimal_places, mode="clip")
        scaled = sizes * scales
        whole = np.rint(scaled)
        # Python rounds the rare numbers that look like a tie, or that no exact power brings to the right size.
        is_hard = (np.abs(scaled - whole) == 0.5) | (scaled < 10.0 ** (digits - 1)) | (scaled > 10.0**digits)
    result = np.copysign(whole / scales, values)
    is_hard &= sizes > 0
    if is_hard.any():
        result[is_hard] = [float(f"{value:.{digits}g}") for value in values[is_hard].tolist()]
    return result


def csv_lines(table: Array) -> bytearray:
    """A line for each row. A whole number has no decimal point, and a missing value is `nan`."""
    cells = table.ravel()
    buffer = bytearray(orjson.dumps(cells, option=orjson.OPT_SERIALIZE_NUMPY))
    del buffer[0]  # the opening bracket
    text = np.frombuffer(buffer, np.uint8)
    text[-1] = ord(",")  # was the closing bracket
    cell_ends = np.flatnonzero(text == ord(","))
    text[cell_ends[table.shape[1] - 1 :: table.shape[1]]] = ord("\n")
    ends_of_whole = cell_ends[cells == np.rint(cells)]
    ends_of_whole = ends_of_whole[text[ends_of_whole - 2] == ord(".")]  # not those with an exponent
    text[ends_of_whole - 2] = text[ends_of_whole - 1] = ord(_UNUSED)
    if not np.isfinite(cells).all():
        for is_kind, word in _NOT_FINITE:
            text[cell_ends[is_kind(cells), None] + np.arange(-len(word), 0)] = list(word)
    return buffer.replace(_UNUSED, b"")
