"""A small text table, read whole."""

from pathlib import Path

from edgeforce.errors import InputError
from edgeforce.tables.text_cells import WHITESPACE, NumberStyle, is_comment, number_style, split_cells
from edgeforce.tables.text_source import TextSource

_MOST_CELLS = 20_000_000
"""Each cell is held as a Python string, so this many take over a gigabyte."""


def read_grid(path: Path) -> tuple[list[list[str]], NumberStyle]:
    """The rows of cells, without blank lines, comments and titles, and how their numbers are written."""
    source = TextSource(path)
    sample = [line for line in source.head() if line.strip()][-1].strip()
    separator = next((mark for mark in "\t;," if mark in sample), WHITESPACE)
    rows, cells = [], 0
    for lines, _ in source.batches():
        for line in lines:
            row = [] if is_comment(line) else split_cells(line, separator)
            while row and not row[-1]:
                row.pop()
            if row:
                rows.append(row)
            cells += len(row)
        if cells > _MOST_CELLS:
            raise InputError(f"{path} has over {_MOST_CELLS} cells; save it as a sparse Matrix Market file")
    while len(rows) > 1 and len(rows[0]) == 1 < len(rows[-1]):
        del rows[0]
    if len({len(row) for row in rows}) != 1:
        raise InputError(f"{path} has rows of different lengths; fill every cell")
    return rows, number_style((cell for row in rows[:50] for cell in row[:200]), separator)
