"""Putting a text table's names over the right columns, where there are more names than columns or equal ones."""

import re
from collections.abc import Sequence

from edgeforce.recordings.formats.text_shape import is_value
from edgeforce.recordings.headings import parse_heading, time_factor
from edgeforce.recordings.recording import Channel
from edgeforce.recordings.timing.stamps import is_date, is_stamp
from edgeforce.tables.text_cells import NumberStyle

_LABEL = re.compile(
    r"\W*(headers?|headings?|names?|columns?|channels?|fields?|labels?)?\W*|.*:", re.IGNORECASE
)


def _runs_like_time(data: Sequence[list[str]], column: int) -> bool:
    cells = [row[column] for row in data[:50] if column < len(row) and is_value(row[column])]
    if cells and (is_stamp(cells[0]) or is_date(cells[0])):
        return True
    try:
        numbers = [NumberStyle(grouped=True).parse(cell.replace(",", ".")) for cell in cells]
    except ValueError:
        return False
    return bool(numbers) and numbers == sorted(numbers) and (numbers[0] < numbers[-1] or len(numbers) == 1)


def _extent(row: Sequence[str]) -> int:
    return max((at + 1 for at, cell in enumerate(row) if cell), default=0)


def without_labels(above: list[list[str]], data: Sequence[list[str]]) -> list[list[str]]:
    """Rows such as `Headers, time, Ax` lose their first cell, if that puts the time's name over the times."""
    filled = max(map(_extent, data))
    for row in above:
        if _extent(row) == filled + 1 and time_factor(parse_heading(row[1])) and _runs_like_time(data, 0):
            is_short = len(row) > max(map(len, data))
            if (is_short and _LABEL.fullmatch(row[0])) or not _runs_like_time(data, 1):
                return [each[1:] if _extent(each) == filled + 1 else each for each in above]
    return above


def with_distinct_names(above: list[list[str]]) -> list[list[str]]:
    """An oscilloscope heads every column `Voltage (V)`, and names its channels some rows higher."""
    last = [parse_heading(cell) for cell in above[-1][1:] if cell] if above else []
    if len(last) < 2 or len(set(last)) > 1 or not last[0].unit:
        return above
    for row in reversed(above[:-1]):
        words = row[1 : len(last) + 1]
        if _extent(row) == len(last) + 1 == len(set(words)) + 1 and all(w and not is_value(w) for w in words):
            return [*above[:-1], [above[-1][0], *(Channel(word, last[0].unit).heading for word in words)]]
    return above


def names_beyond(headings: Sequence[Channel], data: Sequence[list[str]]) -> list[str]:
    """Those with no column. A name with a number under it, where a unit would stand, is a setting and needs none."""
    return [
        each.name for each in headings[max(map(len, data)) :] if each.name and not is_value(each.unit or "")
    ]


def are_in_place(headings: Sequence[Channel], data: Sequence[list[str]], has_separators: bool) -> bool:
    """Whether each name is known to stand over its own column.

    With more names than columns, that takes separators, since a name may hold blanks; and the time's name over
    the times, to show that it is the last columns that are absent.
    """
    if not names_beyond(headings, data):
        return True
    names = [heading.name for heading in headings]
    if any(name.count("(") != name.count(")") or name.count("[") != name.count("]") for name in names):
        return False  # a separator within a name has split it
    return has_separators and any(
        time_factor(heading) and _runs_like_time(data, at) for at, heading in enumerate(headings)
    )
