"""Numbers as Fortran programs write them."""

import re
from itertools import cycle

import numpy as np

from edgeforce.numerics.arrays import Array

_BEFORE_A_SIGN = re.compile(r"(?<=[\d.])(?=[-+])")


def number(text: str) -> float:
    """Fortran writes D for E, and leaves the letter out before an exponent of three digits."""
    return float(_BEFORE_A_SIGN.sub("e", text.strip().lower().replace("d", "e")))


def numbers(text: str, widths: tuple[int, ...] = ()) -> Array:
    """The numbers in `text`, split at blanks. Numbers that touch are split by the field `widths`, or at their signs."""
    text = text.replace("D", "E").replace("d", "e")
    try:
        return np.array(text.split(), float)
    except ValueError:
        pass
    if widths:
        try:
            return np.array([number(cell) for line in text.splitlines() for cell in _fields(line, widths)])
        except ValueError:
            pass
    # After a number with its exponent's letter, or before one with a point, a sign begins the next number.
    words = re.sub(r"([eE][-+]?\d+)(?=[-+])|(?<=[\d.])(?=[-+]\d*\.)", r"\1 ", text).split()
    return np.array([number(word) for word in words])


def _fields(line: str, widths: tuple[int, ...]) -> list[str]:
    cells, rest, sizes = [], line.rstrip(), cycle(widths)
    while rest:
        size = next(sizes)
        if len(rest) < size:
            raise ValueError("the line is not in fields of that width")
        cells.append(rest[:size])
        rest = rest[size:]
    return cells
