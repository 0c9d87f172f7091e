"""From a text table's lines to its numbers."""

import logging
import re
import warnings
from collections.abc import Sequence

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.formats.text_layout import Layout
from edgeforce.tables.text_cells import WHITESPACE, is_comment, is_missing, is_number, split_cells, without
from edgeforce.tables.text_source import Lines, TextSource

log = logging.getLogger(__name__)

_WORTH_COMPILING = 8_000_000
"""Bytes. A smaller file is read before the compiler has loaded."""


class RowParser:
    def __init__(self, source: TextSource, layout: Layout) -> None:
        self.path, self._source, self._layout = source.path, source, layout
        self._is_large = source.path.stat().st_size > _WORTH_COMPILING
        self._timed = layout.is_timed
        self._said: set[str] = set()

    def parse(
        self, lines: Sequence[str], first: int, wanted: list[int]
    ) -> tuple[Array, Sequence[int], list[str]]:
        """The numbers in the `wanted` cells, each row's line number, and each row's stamp."""
        layout = self._layout
        values = self._parse_plain(lines, wanted)
        if values is not None:
            stamps = []
            if layout.stamp_columns:
                separator = None if layout.separator == WHITESPACE else layout.separator
                rows = (line.split(separator, max(layout.stamp_columns) + 1) for line in lines)
                stamps = [" ".join([row[at].strip('" ') for at in layout.stamp_columns]) for row in rows]
            numbers: Sequence[int] = range(first, first + len(lines))
        elif len(lines) > 500:  # so that one odd line does not slow a whole batch
            step = len(lines) // 8 + 1
            parts = [
                self.parse(lines[at : at + step], first + at, wanted) for at in range(0, len(lines), step)
            ]
            values = np.concatenate([part[0] for part in parts])
            numbers = [number for part in parts for number in part[1]]
            stamps = [stamp for part in parts for stamp in part[2]]
        else:
            values, numbers, stamps = self._parse_by_cell(lines, first, wanted)
        values[np.isinf(values)] = np.nan
        return values, numbers, stamps

    def _parse_plain(self, lines: Sequence[str], wanted: list[int]) -> Array | None:
        """A quick parser, for lines that are all complete rows of plain numbers; otherwise None."""
        layout = self._layout
        text = lines.text if isinstance(lines, Lines) else "\n".join(lines)
        if (
            self._is_large
            and layout.separator not in (WHITESPACE, layout.numbers.decimal)
            and '"' not in text
        ):
            from edgeforce.numerics.decimals import read_table

            # One cell at least must be read, to tell a row of samples from a line of text.
            columns = wanted or [next(iter(layout.channels))]
            if max(columns) < layout.width:
                table = read_table(
                    text, len(lines), layout.width, columns, layout.separator, layout.numbers.decimal
                )
                if table is not None:
                    return table[:, : len(wanted)]
        if layout.separator == WHITESPACE:
            if any(len(line.split()) != layout.width for line in lines):
                return None
        elif {line.count(layout.separator) for line in lines} != {layout.width - 1}:
            return None
        if layout.numbers.decimal == ",":
            if layout.separator == "," or ("." in text and not layout.stamp_columns):
                return None
            if "." in text and text.count(".") != len(lines) * self._dots_in_stamp(lines[0]):
                return None
            lines = text.replace(",", ".").split("\n")
        try:
            with warnings.catch_warnings(action="ignore"):
                values = np.loadtxt(
                    list(lines),
                    delimiter=None if layout.separator == WHITESPACE else layout.separator,
                    usecols=wanted or [next(iter(layout.channels))],
                    comments=None,
                    quotechar='"',
                    ndmin=2,
                )
        except ValueError:
            return None
        return values[:, : len(wanted)] if len(values) == len(lines) else None

    def _dots_in_stamp(self, line: str) -> int:
        cells = split_cells(line, self._layout.separator)
        return sum(cells[at].count(".") for at in self._layout.stamp_columns if at < len(cells))

    def _parse_by_cell(
        self, lines: Sequence[str], first: int, wanted: list[int]
    ) -> tuple[Array, list[int], list[str]]:
        layout = self._layout
        width = max(layout.width, max(layout.channels) + 1)
        values, numbers, stamps = [], [], []
        for number, line in enumerate(lines, first):
            cells = without(split_cells(line, layout.separator), layout.settings_columns)
            if self._is_no_sample(line, cells, number):
                continue
            if any(cells[width:]):
                raise InputError(
                    f"{self.path}, line {number}: {len(cells)} cells where the other rows have {layout.width}; "
                    "correct or delete the line"
                )
            if len(cells) < layout.width and len(cells) <= max(layout.channels):
                if layout.separator == WHITESPACE:
                    raise InputError(f"{self.path}, line {number}: a cell is missing; write nan in its place")
                self.say("short", f"line {number} is short; cells that a row lacks are taken as missing")
            cells += [""] * (width - len(cells))
            try:
                values.append([layout.numbers.parse(cells[at]) for at in wanted])
            except ValueError as error:
                raise InputError(f"{self.path}, line {number}: {error}") from None
            numbers.append(number)
            if layout.stamp_columns:
                stamps.append(" ".join(cells[at] for at in layout.stamp_columns))
        return np.array(values).reshape(len(numbers), len(wanted)), numbers, stamps

    def _is_no_sample(self, line: str, cells: list[str], number: int) -> bool:
        text = line.strip().lstrip("\ufeff")
        if not any(cells):
            if not self._timed and not line and self._layout.width == 1:
                self.say("blank", f"line {number} is blank and is skipped; write nan for a missing sample")
            # With no time column to tell, a row of empty cells is a missing sample.
            return self._timed or not (len(cells) > 1 or text)
        if text in self._layout.header_lines or is_comment(text):
            return True
        if self._timed and not any(map(is_number, cells)) and not re.search(r"\d:\d\d", cells[0]):
            self.say("text", f"line {number} holds no numbers; such lines are skipped")
            return True
        return False

    def check_end(self, lines: list[str], first: int) -> None:
        """Drop empty rows from the end of `lines`, and refuse a last row that was cut off."""
        layout = self._layout
        complete = self._source.ends_with_newline
        while lines and not lines[-1].strip(' \t"' + layout.separator):
            lines.pop()
            complete = True
        if not lines:
            return
        *before, cells = (split_cells(line, layout.separator) or [""] for line in lines[-200:])
        if not re.match(r'["\s]*[-+.,]?\d', lines[-1]) and not is_missing(cells[0]):
            return
        if complete and not any(map(is_number, cells)):
            return  # a closing remark
        above = [row[len(cells) - 1] for row in before if len(row) == len(cells)]
        cut = len(cells) < layout.width and len(cells) <= max(layout.channels) and not (complete and above)
        if not complete and len(above) > 2 and all(map(is_number, above)):
            decimals = {len(re.sub(r"^[^.,]*", "", cell)) for cell in above}
            cut |= len(above) > 20 and len(re.sub(r"^[^.,]*", "", cells[-1])) < min(decimals)
            cut |= not is_number(cells[-1]) and cells[-1].casefold() != "nan"
        if cut:
            raise InputError(
                f"{self.path} is cut off: its last row, line {first + len(lines) - 1}, is incomplete; "
                "copy the file again, or delete that line (or if it is whole, end it with a line break)"
            )

    def say(self, topic: str, message: str) -> None:
        if topic not in self._said:
            self._said.add(topic)
            log.warning("%s: %s", self.path, message)
