"""Where a text table's cells part, where its samples begin, and what stands beside them."""

import re
from collections import Counter
from collections.abc import Sequence

from edgeforce.recordings.timing.stamps import is_date, is_stamp
from edgeforce.tables.text_cells import WHITESPACE, is_comment, is_missing, is_number, split_cells

_SEPARATORS = ("\t", ";", "|", ",", WHITESPACE)


def is_value(cell: str) -> bool:
    return len(cell) < 100 and (is_number(cell) or is_stamp(cell) or is_date(cell))


def find_separator(lines: Sequence[str]) -> str:
    """The separator that makes values of the largest share of the cells, on lines likely to be data."""
    sample = [line for line in lines if line.strip(" \t;,") and not is_comment(line)]
    names, sample = sample[0] if sample else "", sample[len(sample) // 2 :][-30:]

    values = {
        separator: sum(
            len(cell) for line in sample for cell in split_cells(line, separator) if is_value(cell)
        )
        for separator in _SEPARATORS
    }

    def score(separator: str) -> tuple[float, bool]:
        present = sum(separator in line.strip(" ") for line in sample) > len(sample) / 2
        return present * (values[separator] > max(values.values()) / 4) * (
            1 + (separator in "\t;|")
        ), separator in names

    best = max(_SEPARATORS, key=lambda separator: score(separator)[0])
    if best == "," and not score(",")[1]:
        # Commas that the header lacks are decimal commas, if the cells then all make sense.
        cells = [split_cells(line, WHITESPACE) for line in sample]
        if all(is_value(cell) and not cell.endswith(",") for row in cells for cell in row):
            return WHITESPACE if len(cells[0]) > 1 else ";"
    if best == WHITESPACE and all(is_value(line.strip()) for line in sample):
        return ";"
    return best if score(best)[0] else ";"


def data_start(rows: Sequence[list[str]]) -> int | None:
    """The first row shaped like the bulk of the file. Title rows may hold numbers too, but not in that shape."""
    shapes = [frozenset(at for at, cell in enumerate(row) if is_value(cell)) for row in rows]
    late = [shape for shape in shapes if shape]
    if not late:
        return None
    usual = Counter(late[len(late) // 2 :]).most_common(1)[0][0]
    typical = next(row for row, shape in zip(rows[::-1], shapes[::-1], strict=True) if shape == usual)
    numeric = [column for column in usual if is_number(typical[column])]
    start, worded_rows = None, 0
    for at, (row, shape) in enumerate(zip(rows, shapes, strict=True)):
        if numeric and shape and not any(is_number(row[c]) for c in shape):
            shape = frozenset()  # a header's dates, above columns of numbers
        worded = any(c not in shape and c < len(row) and not is_missing(row[c]) for c in usual)
        if shape and not worded and len(row) > max(usual) and min(usual) in shape:
            start = at if start is None else start
            if at - start >= 20:
                break
        elif worded and not shape and len(row) > max(usual) and start is not None:
            # Names after a few rows of numbers: those rows were a preamble, unless names came before them
            # and these are only the header again.
            named = any(len(r) > max(usual) and not s for r, s in zip(rows[:start], shapes, strict=False))
            worded_rows += 1
            start = start if named and worded_rows < 6 else None
    return start if start is None else _with_flawed_rows(rows, start, usual)


def _with_flawed_rows(rows: Sequence[list[str]], start: int, usual: frozenset[int]) -> int:
    """Move `start` up over rows that have a missing or damaged value, if names or nothing are above them."""

    def is_sample(row: list[str]) -> bool:
        cells = [row[at] for at in sorted(usual) if at < len(row)]
        # A label before numbers, as in "Gain,10", is a setting; "about 0,0.25" is a damaged sample.
        damaged = [at for at, cell in enumerate(cells) if not (is_missing(cell) or is_value(cell))]
        plausible = all(
            re.search(r"\d[.,．]\d|^\W*\d|\s\d+$", cells[at]) or (at and is_value(cells[0])) for at in damaged
        )
        return (
            len(cells) == len(usual) and plausible and any(is_value(c) or c.lower() == "nan" for c in cells)
        )

    first = start
    while first and is_sample(rows[first - 1]):
        first -= 1
    if any(sum(map(bool, row)) >= len(usual) for row in rows[:first][-3:]):
        return first
    is_whole = all(is_missing(cell) or is_value(cell) or re.search(r"\d", cell) for cell in rows[first])
    return first if not first and is_whole and len(rows[0]) == len(rows[start]) else start


def settings_columns(rows: Sequence[list[str]]) -> list[int]:
    """Columns of labels that stand beside the first samples, as an oscilloscope writes them. Values follow each."""
    late = [row for row in rows if any(row)][-max(3, len(rows) // 4) :]
    used = {at for row in late for at, cell in enumerate(row) if cell}
    beside = [row for row in rows if used and len(row) > max(used) and all(is_value(row[at]) for at in used)]

    def holds_labels(at: int) -> bool:
        pairs = [pair for row in beside if any(pair := row[at : at + 2])]
        labelled = all(label and not is_value(label) and not is_missing(label) for label, *_ in pairs)
        return labelled and any(any(pair[1:]) for pair in pairs)

    free = set(range(max(map(len, beside), default=0))) - used
    return [at for at in sorted(free) if at + 1 in free and holds_labels(at)]
