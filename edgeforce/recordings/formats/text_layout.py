"""Working out how a text table is laid out from its first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from edgeforce.errors import InputError
from edgeforce.recordings.headings import (
    TIME_UNITS,
    clean_unit,
    fold,
    is_unit,
    parse_heading,
    readable,
    time_factor,
)
from edgeforce.recordings.recording import Channel
from edgeforce.recordings.stamps import is_date, is_stamp
from edgeforce.recordings.time_axis import rate_of_interval
from edgeforce.tables.text_cells import (
    WHITESPACE,
    NumberStyle,
    is_comment,
    is_missing,
    is_number,
    number_style,
    split_cells,
)

_SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)
_COUNTER_NAMES = ("linenumber", "line number")
_STATED = re.compile(
    r"\b(?:(sampl\w*[ _]?(?:rate|freq\w*)|fs|(?:scan|data) rate)|sampl\w*[ _]?(?:interval|period)|delta[ _]?[tx]|dt)"
    r"\W*?(?:[(\[](\w+)[)\]])?[\s:=,;\"]+(\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)[\s,;\"]*([a-zµ]*)",
    re.IGNORECASE,
)
_LINES_STUDIED = 1500


@dataclass
class Layout:
    separator: str
    first_row: int
    """Lines before the first row of data."""
    width: int
    """Cells in a complete row."""
    channels: dict[int, Channel]
    """By cell position."""
    numbers: NumberStyle = field(default_factory=NumberStyle)
    time_column: int | None = None
    time_factor: float = 1.0
    stamp_columns: tuple[int, ...] = ()
    """A date and time in one cell, or in two."""
    counter_column: int | None = None
    stated_rate: float | None = None
    first_time: float = 0.0
    start_time: datetime | None = None
    header_lines: frozenset[str] = frozenset()
    """Skipped where they come again, as in files that were joined."""


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell) or is_date(cell)


def _separator(lines: Sequence[str]) -> str:
    """The separator that makes values of the largest share of the cells, on lines likely to be data."""
    sample = [line for line in lines if line.strip(" \t;,") and not is_comment(line)]
    names, sample = sample[0] if sample else "", sample[len(sample) // 2 :][-30:]

    values = {
        separator: sum(
            len(cell) for line in sample for cell in split_cells(line, separator) if _is_value(cell)
        )
        for separator in _SEPARATORS
    }

    def merit(separator: str) -> tuple[float, bool]:
        present = sum(separator in line.strip(" ") for line in sample) > len(sample) / 2
        return present * (values[separator] > max(values.values()) / 4) * (
            1 + (separator in "\t;|")
        ), separator in names

    best = max(_SEPARATORS, key=lambda separator: merit(separator)[0])
    if best == "," and not merit(",")[1]:
        # Commas that the header lacks are decimal commas, if the cells then all make sense.
        cells = [split_cells(line, WHITESPACE) for line in sample]
        if all(_is_value(cell) and not cell.endswith(",") for row in cells for cell in row):
            return WHITESPACE if len(cells[0]) > 1 else ";"
    if best == WHITESPACE and all(_is_value(line.strip()) for line in sample):
        return ";"
    return best if merit(best)[0] else ";"


def _data_start(rows: Sequence[list[str]]) -> int | None:
    """The first row shaped like the bulk of the file. Title rows may hold numbers too, but not in that shape."""
    shapes = [frozenset(at for at, cell in enumerate(row) if _is_value(cell)) for row in rows]
    late = [shape for shape in shapes if shape]
    if not late:
        return None
    usual = Counter(late[len(late) // 2 :]).most_common(1)[0][0]
    start = None
    for at, (row, shape) in enumerate(zip(rows, shapes, strict=True)):
        worded = any(c not in shape and c < len(row) and not is_missing(row[c]) for c in usual)
        if shape and not worded and len(row) > max(usual) and min(usual) in shape:
            start = at if start is None else start
            if at - start >= 20:
                break
        elif worded and not shape and len(row) > max(usual) and start is not None:
            # Names after a few rows of numbers: those rows were a preamble, unless names came before them.
            named = any(len(r) > max(usual) and not s for r, s in zip(rows[:start], shapes, strict=False))
            start = start if named else None
    return start if start is None else _with_flawed_rows(rows, start, usual)


def _with_flawed_rows(rows: Sequence[list[str]], start: int, usual: frozenset[int]) -> int:
    """Move `start` up over rows that lack or spoil a value, if there are names above them."""

    def is_sample(row: list[str]) -> bool:
        cells = [row[at] for at in usual if at < len(row)]
        numeric = all(is_missing(cell) or re.search(r"\d[.,．]\d", cell) or _is_value(cell) for cell in cells)
        return len(cells) == len(usual) and numeric and any(_is_value(c) or c.lower() == "nan" for c in cells)

    first = start
    while first and is_sample(rows[first - 1]):
        first -= 1
    return first if any(sum(map(bool, row)) >= len(usual) for row in rows[:first][-3:]) else start


def _is_units_row(cells: Sequence[str]) -> bool:
    texts = [cell for cell in cells if cell and not is_missing(cell)]
    units = [cell for cell in texts if is_unit(clean_unit(cell) or "") or cell[0] + cell[-1] in ("[]", "()")]
    return (bool(units) or set(cells) == {"-"}) and 2 * len(units) >= len(texts)


def _headings(above: list[list[str]], width: int, legacy: bool) -> list[Channel] | None:
    """Names and units from the rows above the data; None if no row there is as wide as the data."""
    wide = [row for row in above[-8:] if len(row) >= width and 2 * sum(map(bool, row)) >= width]
    timed = [at for at, row in enumerate(wide) if any(time_factor(parse_heading(cell)) for cell in row)]
    units = next((row for row in above[::-1][:3] if _is_units_row(row) and row is not above[0]), None)
    timed = [at for at in timed if wide[at] is not units]
    named = [row for row in wide if row is not units and not all(_is_value(c) for c in row if c)]
    if not named:
        return None if units is None or len(units) < width else [parse_heading(cell) for cell in units]
    channels = []
    for at, cell in enumerate(wide[timed[-1]] if timed else named[-1]):
        heading = parse_heading(cell)
        unit = clean_unit(units[at]) if units and at < len(units) else None
        name = readable(heading.name, legacy)
        channels.append(Channel(name, heading.unit or unit, aliases=(cell, heading.name)))
    return channels


def _stated_rate(lines: Sequence[str]) -> float | None:
    for line in lines:
        if match := _STATED.search(line):
            unit = fold(match[2] or match[4])
            if re.fullmatch(r"[1-9]\d{0,2},\d{3}", match[3]) or not float(match[3].replace(",", ".")):
                continue
            value = float(match[3].replace(",", "."))
            if match[1] and 1e-6 < value < 1e9:
                return value * (1e3 if unit in ("khz", "ks") else 1.0)
            if (unit or "s") in TIME_UNITS and 1e-9 < value < 1e6:
                return rate_of_interval(value * TIME_UNITS[unit or "s"])
    return None


def _header_cells(line: str, separator: str) -> list[str]:
    line = line.lstrip("#% ") if is_comment(line) else line
    if separator == WHITESPACE:
        line = re.sub(r"(?<=[^\s\])])\s+(?=[\[(])", "", line)  # keep `acc [g]` in one cell
    return split_cells(line, separator)


def sniff_layout(path: Path, lines: Sequence[str], legacy: bool = False) -> Layout:
    lines = lines[:_LINES_STUDIED]
    while len(lines) > 200 and len("".join(lines)) > 60_000:
        lines = lines[: len(lines) * 3 // 4]
    separator = _separator(lines)
    rows = [[] if is_comment(line) else split_cells(line, separator) for line in lines]
    start = _data_start(rows)
    if start is None:
        raise InputError(f"{path} has no rows of numbers; give a table with one sample to a row")
    data = [row for row in rows[start:] if any(map(_is_value, row))]
    filled = max(at + 1 for row in data[:50] for at, cell in enumerate(row) if cell)
    width = Counter(map(len, data[:-1] or data)).most_common(1)[0][0]
    above = [cells for line in lines[:start] if any(cells := _header_cells(line, separator))]
    headings = _headings(above, min(width, filled), legacy)
    if headings is None and above and len(above[-1]) > 1 and (separator != WHITESPACE):
        raise InputError(
            f"{path}, line {start + 1}: {filled} cells stand under {len(above[-1])} names; name every column, "
            "and if the numbers have decimal commas, separate the cells with semicolons"
        )
    headings = headings or []
    headings += [Channel("")] * (width - len(headings))
    layout = Layout(separator, start, width, {}, stated_rate=_stated_rate(lines[:start]))
    layout.header_lines = frozenset(line.strip() for line in lines[:start])
    try:
        layout.numbers = number_style((cell for row in data for cell in row), separator)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    _assign_columns(path, layout, headings, data)
    return layout


def _assign_columns(path: Path, layout: Layout, headings: list[Channel], data: list[list[str]]) -> None:
    dates, stamps, unknown_time = [], [], None
    for at, heading in enumerate(headings):
        cells = [row[at] for row in data if at < len(row) and not is_missing(row[at])][:20]
        factor = time_factor(heading)
        if cells and is_stamp(cells[0]):
            stamps.append(at)
        elif cells and is_date(cells[0]) and not is_number(cells[0]):
            dates.append(at)
        elif cells and not any(map(is_number, cells)):
            unknown_time = unknown_time or (factor and f"{cells[0]!r} in column {heading.name!r}")
        elif factor and not (layout.time_column is not None and fold(heading.name) == "t"):
            if cells and factor != factor:
                unknown_time = f"the unit of column {heading.heading!r}"
            elif cells and layout.time_column is None:
                layout.time_column, layout.time_factor = at, factor
        elif fold(heading.name) in _COUNTER_NAMES:
            layout.counter_column = at
        elif heading.name or cells:
            layout.channels[at] = heading if heading.name else Channel(f"column {at + 1}", heading.unit)
    if layout.time_column is not None:
        return
    if stamps:
        layout.stamp_columns = (*dates[:1], stamps[0]) if not _has_date(data, stamps[0]) else (stamps[0],)
    elif unknown_time:
        raise InputError(
            f"{path}: {unknown_time} is not understood as time; give seconds, or stamps such as "
            "2024-01-31 12:00:00.125"
        )
    elif (first := layout.channels.get(0)) and fold(first.unit or "") in TIME_UNITS:
        layout.time_column, layout.time_factor = 0, TIME_UNITS[fold(first.unit or "")]
        del layout.channels[0]


def _has_date(data: list[list[str]], column: int) -> bool:
    cell = next(row[column] for row in data if column < len(row) and not is_missing(row[column]))
    return not re.match(r"\d{1,2}:", cell)
