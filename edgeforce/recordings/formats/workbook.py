"""Excel workbooks: one sheet, read as a text table."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from datetime import datetime, time, timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from edgeforce.errors import InputError
from edgeforce.recordings.formats.text import recording_of_text
from edgeforce.recordings.headings import matches, parse_heading
from edgeforce.recordings.recording import Recording, Request
from edgeforce.tables.parser_guard import MOST_PACKING, check_archive, guarded_parsing
from edgeforce.tables.text_source import TextSource

log = logging.getLogger(__name__)

_ROWS_A_BATCH = 3000  # bounds the memory
_MOST_ROWS = 1 << 20  # Excel's own limit
_QUICKLY_PARSED = 10_000_000  # bytes of XML


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    # Given a path, openpyxl would insist on its ending.
    with guarded_parsing(path, "an Excel workbook"), path.open("rb") as stream:
        if check_archive(path) > max(_QUICKLY_PARSED, MOST_PACKING * path.stat().st_size):
            raise InputError(
                f"{path} unpacks to over {MOST_PACKING} times its size, which is too much for measured data; "
                "save its table as CSV"
            )
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        with closing(book):
            yield book


def _text(cell: object) -> str:
    if isinstance(cell, datetime | time):
        return cell.isoformat(timespec="milliseconds")
    if isinstance(cell, timedelta):
        return repr(cell.total_seconds())
    return "" if cell is None else " ".join(str(cell).replace('"', "'").split())


class _Sheet(TextSource):
    def __init__(self, path: Path, title: str) -> None:
        super().__init__(path)
        self._title = title

    def batches(self) -> Iterator[tuple[Sequence[str], bool]]:
        with _opened(self.path) as book:
            sheet, done = book[self._title], 0
            stated_rows = sheet.max_row or 0
            sheet.reset_dimensions()  # some programs state them wrongly
            rows, width = sheet.iter_rows(values_only=True), 2
            ahead = list(islice(rows, _ROWS_A_BATCH))
            while batch := ahead:
                ahead, done = list(islice(rows, _ROWS_A_BATCH)), done + len(batch)
                if done > _MOST_ROWS:
                    raise InputError(f"{self.path} has more rows than a workbook may; save its table as CSV")
                width = max(width, *map(len, batch))
                self.progress = done / max(done, stated_rows)
                yield (
                    ["\t".join(map(_text, row)) + "\t" * (width - max(1, len(row))) for row in batch],
                    not ahead,
                )


def open_workbook(path: Path, request: Request) -> Recording:
    """The sheet with most of the wanted names, or else with most numbers in its first rows."""

    def score(sheet: Any) -> tuple[int, int]:
        cells = [cell for row in islice(sheet.iter_rows(values_only=True), 500) for cell in row]
        headings = [parse_heading(cell) for cell in cells[:2000] if isinstance(cell, str)]
        numbers = sum(isinstance(cell, int | float) for cell in cells)
        return sum(bool(numbers and matches(headings, name)) for name in request.wanted), numbers

    with _opened(path) as book:
        scores = {sheet.title: score(sheet) for sheet in book.worksheets}
        title = max(scores, key=scores.__getitem__)
    if len(scores) > 1:
        log.warning("%s: of its sheets %s, only %r is read", path, ", ".join(scores), title)
    return recording_of_text(_Sheet(path, title), request)
