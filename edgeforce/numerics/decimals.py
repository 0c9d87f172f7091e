"""Reads a table of decimal numbers from text, compiled. Each number is rounded exactly as Python's `float` would.

It takes only plain numbers. Anything else is left to the slower readers in `recordings/formats/text_rows.py`.
No library is used because those that were timed take over twice as long: see docs/explanation/speed.md.
"""

from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel

Bytes = NDArray[np.uint8]
Integers = NDArray[np.int64]

_LARGEST_POWER = 60  # of ten, up or down; no measurement needs more
_LARGEST_EXACT_POWER = 22  # of ten that a float holds exactly
_LARGEST_EXACT_WHOLE = 2**53  # a float holds every whole number below this
_FULL = 10**17  # with this many digits read, a 64-bit integer has no safe room for another
_LARGEST_EXPONENT = 1000  # reading stops here, so that the exponent cannot overflow
_SPLITTER = 2.0**27 + 1  # splits a float into two halves whose products are exact
_TIE_MARGIN = 1e-9  # relative; far more than the error of the low part of a product
_LOWER_CASE = 32  # the bit that makes an ASCII letter lower case
_ZERO, _PLUS, _MINUS, _SPACE, _NEWLINE, _E, _N, _A = b"0+- \nena"
_NO_NUMBER = -1  # returned in place of a position in the text

_EXACT_POWERS = [Fraction(10) ** power for power in range(-_LARGEST_POWER, _LARGEST_POWER + 1)]
_POWERS = np.array([[float(each), float(each - Fraction(float(each)))] for each in _EXACT_POWERS])
"""Each power of ten as the nearest float, and the remainder."""


@inner
def _split(value: float) -> tuple[float, float]:
    """Two floats of 26 bits each, whose sum is `value`."""
    spread = _SPLITTER * value
    high = spread - (spread - value)
    return high, value - high


@inner
def _scaled(value: float, remainder: float, power: int) -> tuple[float, float]:
    """`(value + remainder) * 10 ** power`, as the nearest float to the main product and a small correction.

    With a = a1 + a2 and b = b1 + b2 split in halves, the rounding error of p = a b is exactly
    ((a1 b1 - p) + a1 b2 + a2 b1) + a2 b2 (Dekker, 1971).
    """
    scale, scale_remainder = _POWERS[power + _LARGEST_POWER, 0], _POWERS[power + _LARGEST_POWER, 1]
    product = value * scale
    a1, a2 = _split(value)
    b1, b2 = _split(scale)
    error = ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2
    return product, error + value * scale_remainder + remainder * scale


@inner
def _digit(text: Bytes, at: int) -> int:
    """From 0 to 9 if the letter is a digit. An unsigned index spares numba's check for a negative one."""
    return text[np.uint64(at)] - _ZERO


@inner
def _is_nan(text: Bytes, at: int) -> bool:
    return (
        text[at] | _LOWER_CASE == _N and text[at + 1] | _LOWER_CASE == _A and text[at + 2] | _LOWER_CASE == _N
    )


@inner
def _read_number(text: Bytes, at: int, decimal: int) -> tuple[float, int]:
    """The number that starts at `at`, and where it ends, or `_NO_NUMBER`. `text` ends in a line end."""
    negative = text[at] == _MINUS
    at += negative | (text[at] == _PLUS)
    start, whole, power = at, 0, 0  # the number is whole * 10 ** power
    while 0 <= _digit(text, at) <= 9 and whole < _FULL:
        whole, at = 10 * whole + _digit(text, at), at + 1
    if text[at] == decimal:
        start, at = start + 1, at + 1
        while 0 <= _digit(text, at) <= 9 and whole < _FULL:
            whole, power, at = 10 * whole + _digit(text, at), power - 1, at + 1
    if at == start:
        return np.nan, at + 3 if _is_nan(text, at) else _NO_NUMBER
    last_digit = 0.0  # numpy.savetxt writes a nineteenth digit
    if power < 0 and 0 <= _digit(text, at) <= 9:
        last_digit, at = _digit(text, at) / 10, at + 1
    if text[at] | _LOWER_CASE == _E:
        sign, exponent = -1 if text[at + 1] == _MINUS else 1, 0
        start = at = at + 1 + (sign < 0 or text[at + 1] == _PLUS)
        while 0 <= _digit(text, at) <= 9 and exponent < _LARGEST_EXPONENT:
            exponent, at = 10 * exponent + _digit(text, at), at + 1
        power += sign * exponent
    if at == start or abs(power) > _LARGEST_POWER:
        return np.nan, _NO_NUMBER
    if whole < _LARGEST_EXACT_WHOLE and -_LARGEST_EXACT_POWER <= power <= 0:
        value = whole / _POWERS[_LARGEST_POWER - power, 0]  # both are exact, so there is one rounding
    else:
        high, low = _scaled(float(whole), whole - int(float(whole)) + last_digit, power)
        value = high + low
        if high + low * (1 + _TIE_MARGIN) != high + low * (1 - _TIE_MARGIN):
            return np.nan, _NO_NUMBER  # almost halfway between two floats
    return -value if negative else value, at


@lean_kernel
def _read_rows(text: Bytes, separator: int, decimal: int, places: Integers, out: Array) -> bool:
    """`places` gives each cell's column in `out`, or -1 to pass it by. False if the text is not plain."""
    at = 0
    for row in range(out.shape[0]):
        for column in range(places.size):
            while text[at] == _SPACE:
                at += 1
            if places[column] < 0:
                while text[at] != separator and text[at] != _NEWLINE:
                    at += 1
            elif text[at] == separator or text[at] == _NEWLINE:
                out[row, places[column]] = np.nan
                if column == 0:  # it may be a blank line
                    return False
            else:
                out[row, places[column]], at = _read_number(text, at, decimal)
                if at == _NO_NUMBER:
                    return False
                while text[at] == _SPACE:
                    at += 1
            if text[at] != (separator if column + 1 < places.size else _NEWLINE):
                return False
            at += 1
    return True


def read_table(
    text: str, rows: int, width: int, columns: list[int], separator: str, decimal: str
) -> Array | None:
    """`(rows, columns)` of `text`, whose lines each have `width` cells. An empty cell is NaN.

    None if a line has another width, or a cell that is wanted is anything but a plain number.
    """
    distinct = list(dict.fromkeys(columns))
    places = np.full(width, -1)
    places[distinct] = range(len(distinct))
    out = np.empty((rows, len(distinct)))
    letters = np.frombuffer((text + "\n").encode(errors="replace"), np.uint8)
    if not _read_rows(letters, ord(separator), ord(decimal), places, out):
        return None
    return out if distinct == columns else out[:, places[columns]]
