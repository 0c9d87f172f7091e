"""Tables of decimal numbers to and from text, compiled. Both ways round as Python does."""

from fractions import Fraction
from typing import Any

import numpy as np
from numba import types
from numba.cpython.unsafe.numbers import leading_zeros
from numba.extending import intrinsic
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel

Bytes = NDArray[np.uint8]
Integers = NDArray[np.int64]

_REACH = 60  # powers of ten either way; numbers beyond them are left to Python
_EXACT = [Fraction(10) ** power for power in range(-_REACH, _REACH + 1)]
_POWERS = np.array([[float(each), float(each - Fraction(float(each)))] for each in _EXACT])
"""Each as a sum of two floats."""
_WHOLE_POWERS = 10 ** np.arange(17, dtype=np.int64)
_ZEROS, _NAN = (int.from_bytes(word, "little") for word in (b"00000000", b"nan"))
_ZERO, _POINT, _PLUS, _MINUS, _SPACE, _NEWLINE, _COMMA, _E, _N, _A = b"0.+- \n,ena"
_LOWER_CASE = 32
_MOST_DIGITS = 18
_LONGEST_CELL = 24


@inner
def _scaled(value: float, rest: float, power: int) -> tuple[float, float]:
    """`(value + rest) * 10 ** power` as a sum of two floats, by Dekker's exact product."""
    high, low = _POWERS[power + _REACH, 0], _POWERS[power + _REACH, 1]
    product, a, b = value * high, 134217729.0 * value, 134217729.0 * high
    a, b = a - (a - value), b - (b - high)
    error = ((a * b - product) + a * (high - b) + (value - a) * b) + (value - a) * (high - b)
    return product, error + value * low + rest * high


@inner
def _digit(text: Bytes, at: int) -> int:
    """An unsigned index spares the check for one that counts from the end."""
    return text[np.uint64(at)] - _ZERO


@inner
def _read_number(text: Bytes, at: int, decimal: int) -> tuple[float, int]:
    """The number that starts at `at`, and where it ends; -1 if there is none. `text` ends in a line end."""
    negative = text[at] == _MINUS
    at += negative | (text[at] == _PLUS)
    start, whole, power = at, 0, 0
    while 0 <= _digit(text, at) <= 9 and whole < 10 ** (_MOST_DIGITS - 1):
        whole, at = 10 * whole + _digit(text, at), at + 1
    if text[at] == decimal:
        start, at = start + 1, at + 1
        while 0 <= _digit(text, at) <= 9 and whole < 10 ** (_MOST_DIGITS - 1):
            whole, power, at = 10 * whole + _digit(text, at), power - 1, at + 1
    if at == start:
        is_nan = (
            text[at] | _LOWER_CASE == _N
            and text[at + 1] | _LOWER_CASE == _A
            and text[at + 2] | _LOWER_CASE == _N
        )
        return np.nan, at + 3 if is_nan else -1
    # A nineteenth digit, which numpy.savetxt writes, is far below a float's last.
    extra = 0.0
    if power < 0 and 0 <= text[at] - _ZERO <= 9:
        extra, at = (text[at] - _ZERO) / 10, at + 1
    if text[at] | _LOWER_CASE == _E:
        sign, exponent = -1 if text[at + 1] == _MINUS else 1, 0
        start = at = at + 1 + (sign < 0 or text[at + 1] == _PLUS)
        while 0 <= text[at] - _ZERO <= 9 and exponent < 1000:
            exponent, at = 10 * exponent + (text[at] - _ZERO), at + 1
        power += sign * exponent
    if at == start or abs(power) > _REACH:
        return np.nan, -1
    if whole < 2**53 and -22 <= power <= 0:
        value = whole / _POWERS[_REACH - power, 0]
    else:
        high, low = _scaled(float(whole), whole - int(float(whole)) + extra, power)
        value = high + low
        if high + low * (1 + 1e-9) != high + low * (1 - 1e-9):  # too near a tie to call
            return np.nan, -1
    return -value if negative else value, at


@lean_kernel
def _read_rows(text: Bytes, separator: int, decimal: int, places: Integers, out: Array) -> bool:
    at = 0
    for row in range(out.shape[0]):
        for column in range(places.size):
            start = at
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
                if at < start:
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
    places, out = np.full(width, -1), np.empty((rows, len(distinct)))
    places[distinct] = range(len(distinct))
    if not _read_rows(
        np.frombuffer((text + "\n").encode(errors="replace"), np.uint8),
        ord(separator),
        ord(decimal),
        places,
        out,
    ):
        return None
    return out if distinct == columns else out[:, places[columns]]


@intrinsic
def _store_word(_: Any, text: Any, at: Any, word: Any) -> Any:
    """Eight letters at once, the first in the lowest byte."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
        place = builder.bitcast(builder.gep(data, [arguments[1]]), arguments[2].type.as_pointer())
        builder.store(arguments[2], place, align=1)

    return types.void(text, types.int64, types.int64), generate


@inner
def _eight_digits(number: int) -> int:
    """A byte for each digit, the first lowest. Each step halves every field at once, dividing by multiplying."""
    high = number * 109951163 >> 40
    fours = high | (number - 10_000 * high) << 32
    high = fours * 10486 >> 20 & 0x7F_0000_007F
    twos = high | (fours - 100 * high) << 16
    high = twos * 103 >> 10 & 0x000F_000F_000F_000F
    return high | (twos - 10 * high) << 8


@inner
def _round_to_digits(size: float, digits: int) -> tuple[int, int]:
    """The first `digits` of `size` as a whole number, and the power of ten of the first."""
    power = ((np.float64(size).view(np.int64) >> 52) - 1023) * 1233 >> 12  # times log10(2)
    power += size >= _POWERS[_REACH + power + 1, 0]
    high = size * _POWERS[_REACH + digits - 1 - power, 0]
    whole = int(high)
    beyond_half = high - whole - 0.5
    if abs(beyond_half) < 3e-16 * high:
        beyond_half += _scaled(size, 0.0, digits - 1 - power)[1]
    whole += (beyond_half > 0) | ((beyond_half == 0) & (whole & 1))
    if whole >= _WHOLE_POWERS[digits]:
        return whole // 10, power + 1
    return whole, power


@inner
def _write_number(value: float, digits: int, text: Bytes, at: int) -> int:
    """As printf's %g. Returns where it ends, and may spoil what follows."""
    if np.isnan(value):
        _store_word(text, at, _NAN)
        return at + 3
    text[at] = _MINUS
    at += np.signbit(value)
    if value == 0:
        text[at] = _ZERO
        return at + 1
    whole, power = _round_to_digits(abs(value), digits)
    whole *= _WHOLE_POWERS[16 - digits]
    front = whole // 10**8
    first, last = _eight_digits(front), _eight_digits(whole - 10**8 * front)
    count = 16 - (leading_zeros(last) >> 3) if last else 8 - (leading_zeros(first) >> 3)
    first, last = first | _ZEROS, last | _ZEROS
    point = power + 1 if -4 <= power < digits else 1  # digits before it
    _store_word(text, at, _ZEROS)
    start = at + 2 - point if point < 1 else at
    _store_word(text, start, first)
    _store_word(text, start + 8, last)
    if point < 1:
        text[at + 1] = _POINT
        return start + count
    if point < 8:
        _store_word(text, at + point + 1, first >> 8 * point)
        _store_word(text, at + 9, last)
    else:
        _store_word(text, at + point + 1, last >> 8 * (point - 8))
    text[at + point] = _POINT
    at += count + 1 if count > point else point
    if point != power + 1:
        text[at], text[at + 1] = _E, _MINUS if power < 0 else _PLUS
        text[at + 2], text[at + 3] = _ZERO + abs(power) // 10, _ZERO + abs(power) % 10
        at += 4
    return at


@lean_kernel
def _write_rows(table: Array, digits: Integers, text: Bytes) -> int:
    at = 0
    for row in range(table.shape[0]):
        for column in range(table.shape[1]):
            value = table[row, column]
            if abs(value) > 1e40 or 0 < abs(value) < 1e-40:
                return -1
            at = _write_number(value, digits[column], text, at) + 1
            text[at - 1] = _COMMA
        text[at - 1] = _NEWLINE
    return at


def write_table(table: Array, digits: list[int]) -> bytes | None:
    """Lines of CSV, with each column's significant `digits`, 15 at most. None if a number is too large or small."""
    text = np.empty(table.size * _LONGEST_CELL + 32, np.uint8)
    size = _write_rows(np.ascontiguousarray(table, float), np.array(digits), text)
    return text[:size].tobytes() if size >= 0 else None
