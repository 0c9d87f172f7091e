"""Working out how a text table is laid out from its first lines."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.formats.text_header import headings_of, stated_rates, unread_rate, with_stated_units
from edgeforce.recordings.formats.text_names import (
    are_in_place,
    names_beyond,
    with_distinct_names,
    without_labels,
)
from edgeforce.recordings.formats.text_shape import data_start, find_separator, is_value, settings_columns
from edgeforce.recordings.headings import TIME_UNITS, fold, matches, states_unit, time_factor
from edgeforce.recordings.recording import Channel, Request
from edgeforce.recordings.timing.stamps import is_date, is_stamp
from edgeforce.recordings.timing.timed_rows import looks_like_time
from edgeforce.tables.text_cells import (
    WHITESPACE,
    NumberStyle,
    is_comment,
    is_missing,
    is_number,
    number_style,
    split_cells,
    without,
)

_COUNTER_NAMES = ("linenumber", "line number")
_LINES_STUDIED = 1500  # to find the layout; more than any usual header has
_MOST_COLUMNS = 5000  # a wider table probably has a channel in each row
_LONGEST_SETTING = 300  # letters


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
    time_factor: float | None = 1.0
    """Seconds to a unit of the time column; None if the file does not say."""
    stamp_columns: tuple[int, ...] = ()
    """A date and time in one cell, or in two."""
    counter_column: int | None = None
    stated_rate: float | None = None
    first_time: float = 0.0
    start_time: datetime | None = None
    header_lines: frozenset[str] = frozenset()
    """Skipped where they come again, as in files that were joined."""
    settings_columns: frozenset[int] = frozenset()
    """Labels and their values, beside the first samples."""
    rate_tolerance: float = 0.0
    is_ragged: bool = False
    """Whether these channels may end before the table does."""
    remarks: list[str] = field(default_factory=list)
    """What was guessed or passed over, for the user to hear."""

    @property
    def is_timed(self) -> bool:
        return self.time_column is not None or bool(self.stamp_columns)


def _header_cells(line: str, separator: str, width: int) -> list[str]:
    line = line.lstrip("#% ") if is_comment(line) else line
    if separator == WHITESPACE:
        line = re.sub(r"(?<=[^\s\])])\s+(?=[\[(])", "", line)  # keep `acc [g]` in one cell
        line = re.sub(r"(?<!\S)[|;,:]+(?!\S)", " ", line)  # rules between names are no names
        spaced = re.split(r"\s{2,}|\t", line.strip())
        if len(spaced) == width and '"' not in line:  # then a single blank is within a name
            return spaced
    return split_cells(line, separator)


def sniff_layout(path: Path, lines: Sequence[str], legacy: bool, request: Request) -> list[Layout]:
    """A layout for each set of columns with times of its own."""
    lines = lines[:_LINES_STUDIED]
    while len(lines) > 200 and len("".join(lines)) > 60_000:
        lines = lines[: len(lines) * 3 // 4]
    separator = find_separator(lines)
    rows = [[] if is_comment(line) else split_cells(line, separator) for line in lines]
    if max(map(len, rows)) > _MOST_COLUMNS:
        raise InputError(f"{path} has over {_MOST_COLUMNS} columns; save one sample to a row")
    labels = settings_columns(rows)
    aside = frozenset(labels) | {at + 1 for at in labels}
    settings = [": ".join(row[at : at + 2]) for at in labels for row in rows if any(row[at : at + 2])]
    rows = [without(row, aside) for row in rows]
    start = data_start(rows)
    if start is None:
        raise InputError(f"{path} has no rows of numbers; give a table with one sample to a row")
    data = [row for row in rows[start:] if any(map(is_value, row))]
    width = Counter(map(len, data[:-1] or data)).most_common(1)[0][0]
    layout = Layout(separator, start, width, {}, settings_columns=aside)
    layout.header_lines = frozenset(line.strip() for line in lines[:start])
    headings = _headings(path, layout, lines, data, legacy, request)
    try:
        layout.numbers = number_style((cell for row in data for cell in row), separator)
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    settings += _settings_in_columns(headings, data)
    preamble = [line[:_LONGEST_SETTING] for line in (*lines[:start], *settings)]
    rates = stated_rates(preamble)
    if not any(heading.name for heading in headings):
        _name_columns(
            layout, headings, data, preamble, request.rate or next(iter(rates), request.rig_rate), request
        )
    layouts = _assign_columns(
        path, layout, with_stated_units(headings, preamble, layout.remarks), data, request
    )
    if len(layouts) == 1:
        _choose_rate(layout, rates, preamble, request)
    return layouts


def _headings(
    path: Path, layout: Layout, lines: Sequence[str], data: list[list[str]], legacy: bool, request: Request
) -> list[Channel]:
    """One for each column. Its name is empty if the file gives none."""
    used = sorted({at for row in data[:50] for at, cell in enumerate(row) if cell})
    filled = used[-1] + 1
    rows = (
        without(_header_cells(line, layout.separator, layout.width), layout.settings_columns)
        for line in lines[: layout.first_row]
    )
    above = [[cell[:_LONGEST_SETTING] for cell in cells] for cells in rows if any(cells)]
    above = with_distinct_names(without_labels(above, data))
    remarks: list[str] = []
    headings = headings_of(
        above, [at for at in used if at < layout.width] or [0], legacy, request.wanted, remarks
    )
    if headings and not are_in_place(headings, data, layout.separator != WHITESPACE):
        names = ", ".join(heading.name for heading in headings)[:60]
        remarks = [
            f"its row {names!r} has more names than there are columns, so the columns go by their numbers"
        ]
        headings = []
    elif headings and (beyond := names_beyond(headings, data)):
        remarks.append(
            f"its first rows have no column for {', '.join(beyond)[:60]!r}; "
            "if a name holds the separator, the names after it are misplaced, so put it in quotes"
        )
    layout.remarks += remarks
    is_table = above and any(above[-1][1:]) and not is_comment(lines[layout.first_row - 1])
    if headings is None and is_table and layout.separator != WHITESPACE:
        raise InputError(
            f"{path}, line {layout.first_row + 1}: {filled} cells stand under {len(above[-1])} names; "
            "name every column, and if the numbers have decimal commas, separate the cells with semicolons"
        )
    headings = headings or []
    return headings + [Channel("")] * (layout.width - len(headings))


def _settings_in_columns(headings: list[Channel], data: list[list[str]]) -> list[str]:
    """Columns of one value, as lines of a header. One whose value stands under its name alone loses its heading."""
    lines = []
    for at, heading in enumerate(headings):
        cells = {row[at] for row in data[:50] if at < len(row) and row[at]}
        if not cells and is_number(heading.unit or ""):
            lines.append(f"{heading.name}: {heading.unit}")
            headings[at] = Channel("")
        elif len(cells) == 1 and len(data) > 1:
            line = f"{heading.heading}: {cells.pop()}"
            if stated_rates([line]):
                lines.append(line)
    return lines


def _numbers_in(layout: Layout, data: list[list[str]], column: int) -> Array:
    cells = (row[column] if column < len(row) else "" for row in data)
    try:
        return np.array([layout.numbers.parse(cell) for cell in cells])
    except ValueError:
        return np.full(len(data), np.nan)


def _name_columns(
    layout: Layout,
    headings: list[Channel],
    data: list[list[str]],
    preamble: list[str],
    rate: float | None,
    request: Request,
) -> None:
    """In a table with no names, find the time, and take a lone channel's name from an oscilloscope's settings."""
    used = [at for at in range(layout.width) if any(row[at : at + 1] not in ([], [""]) for row in data[:20])]
    if len(used) < 2 or any(matches([Channel(f"column {used[0] + 1}")], name) for name in request.wanted):
        return
    if looks_like_time(_numbers_in(layout, data, used[0]), rate):
        headings[used[0]] = Channel("time")
        layout.remarks.append(
            f"its column {used[0] + 1} has no name and rises evenly, so it is taken as time"
        )
        for line in preamble:
            if len(used) == 2 and line.startswith("Source: "):
                headings[used[1]] = Channel(line.removeprefix("Source: "))


def _choose_rate(layout: Layout, rates: list[float], preamble: list[str], request: Request) -> None:
    if len(rates) > 1 and not layout.is_timed:
        suits = (rate for rate in rates if abs(rate / (request.rig_rate or np.inf) - 1) < 1e-4)
        layout.stated_rate = request.rate or next(suits, rates[0])
        listed = " and ".join(f"{rate:g}" for rate in rates[:8])
        layout.remarks.append(
            f"its header states {listed} Hz; {layout.stated_rate:g} Hz is used, and --rate chooses"
        )
    elif rates:
        layout.stated_rate = rates[0]
    elif not layout.is_timed and (line := unread_rate(preamble)):
        layout.remarks.append(
            f"its line {line.strip()[:80]!r} may give the rate, but is not used; if it does, give --rate"
        )


def _assign_columns(
    path: Path, layout: Layout, headings: list[Channel], data: list[list[str]], request: Request
) -> list[Layout]:
    columns = [
        [row[at] for row in data if at < len(row) and not is_missing(row[at])][:20]
        for at in range(len(headings))
    ]
    stamps = [at for at, cells in enumerate(columns) if cells and len(cells[0]) < 100 and is_stamp(cells[0])]
    dates, unknown_time, layouts = [], None, [layout]
    for at, (heading, cells) in enumerate(zip(headings, columns, strict=True)):
        factor = time_factor(heading)
        if (
            fold(heading.name) == "t"
            and not heading.unit
            and (stamps or layout.is_timed or _falls(layout, data, at))
        ):
            factor = None  # a temperature
        if at in stamps or at in layout.settings_columns:
            continue
        if cells and is_date(cells[0]) and not is_number(cells[0]):
            dates.append(at)
        elif cells and not any(map(is_number, cells)):
            unknown_time = unknown_time or (factor and f"{cells[0][:40]!r} in column {heading.name!r}")
            if not factor and re.search(r"\d[.,]\d|^\W*\d+\W*$", cells[0]):
                layout.remarks.append(
                    f"column {at + 1} is left out: its cells, such as {cells[0][:40]!r}, are not plain numbers"
                )
        elif factor and factor != factor:
            unknown_time = unknown_time or (len(cells) and f"the unit of column {heading.heading!r}")
        elif factor and cells:
            _add_time_column(layouts, data, at, factor if states_unit(heading) else None)
        elif fold(heading.name) in _COUNTER_NAMES:
            layout.counter_column = at
        elif (heading.name or cells) and not factor:
            layouts[-1].channels[at] = heading if heading.name else Channel(f"column {at + 1}", heading.unit)
    if layout.time_column is not None:
        return [each for each in layouts if each.channels] or [layout]
    if stamps:
        layout.stamp_columns = (*dates[:1], stamps[0]) if not _has_date(data, stamps[0]) else (stamps[0],)
    elif unknown_time and request.rate:
        layout.remarks.append(f"{unknown_time} is not understood as time, and is left out")
    elif unknown_time:
        raise InputError(
            f"{path}: {unknown_time} is not understood as time; give seconds, or stamps such as "
            "2024-01-31 12:00:00.125, or state the rate with --rate"
        )
    elif (first := layout.channels.get(0)) and fold(first.unit or "") in TIME_UNITS:
        layout.time_column, layout.time_factor = 0, TIME_UNITS[fold(first.unit or "")]
        del layout.channels[0]
    return layouts


def _falls(layout: Layout, data: list[list[str]], column: int) -> bool:
    """Whether a column fails to rise as time does, and is not the first."""
    return column > 0 and not (np.diff(_numbers_in(layout, data, column)) > 0).all()


def _add_time_column(layouts: list[Layout], data: list[list[str]], column: int, factor: float | None) -> None:
    """A later one that runs at another pace, after some channels, is the time of the channels that follow it."""
    current = layouts[-1]
    if current.time_column is None:
        current.time_column, current.time_factor = column, factor
        return
    own, other = (_numbers_in(current, data, at) for at in (column, current.time_column))
    # Their units may differ, and be unstated.
    units = [factor / current.time_factor] if factor and current.time_factor else 1000.0 ** np.arange(-3, 4)
    step = np.abs(np.diff(other)).mean() if len(other) > 1 else 0.0
    if current.channels and not any(np.ptp(own * unit - other) <= step for unit in units):
        current.is_ragged = True
        layouts.append(replace(current, channels={}, time_column=column, time_factor=factor))


def _has_date(data: list[list[str]], column: int) -> bool:
    cell = next(row[column] for row in data if column < len(row) and not is_missing(row[column]))
    return not re.match(r"\d{1,2}:", cell)
