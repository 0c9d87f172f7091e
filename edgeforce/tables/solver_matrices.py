"""Sparse matrices as finite-element solvers write them in text. Each function raises `ValueError` on a fault."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import cycle, islice

import numpy as np
import scipy.sparse
from scipy.sparse import coo_array

from edgeforce.tables import fortran

SizeCheck = Callable[[tuple[int, int]], None]

_FIELD = re.compile(r"(\d*)\s*[IEDFG](\d+)", re.IGNORECASE)
_OP4_HEADER = re.compile(r"\s*(\d+)\s+(-?\d+)\s+(\d+)\s+([1-4])([A-Za-z]\w{0,7})\s*(.*)")
_ABAQUS_ROW = re.compile(
    r"\s*-?\d+\s*,\s*[1-9]\d?\s*,\s*-?\d+\s*,\s*[1-9]\d?\s*,\s*[-+]?\d*\.\d*([eEdD]?[-+]?\d+)?\s*"
)


def _fields(lines: Iterator[str], count: int, form: str) -> list[float]:
    """The numbers on the next `count` lines. They have the width that `form` gives, and may touch."""
    field = _FIELD.search(re.sub(r"(?i)\d+P,?", "", form))
    if field is None or not int(field[2]):
        raise ValueError(f"{form.strip()!r} is not a Fortran format")
    width = int(field[2])
    cells: list[str] = []
    for line in islice(lines, count):
        words = line.split()  # some programs keep their numbers apart, but not to the width that they state
        touch = any(len(word) > width or word.count(".") > 1 for word in words)
        cells += [line[at : at + width] for at in range(0, len(line.rstrip()), width)] if touch else words
    return [fortran.number(cell) for cell in cells]


def is_abaqus(lines: Sequence[str]) -> bool:
    rows = [line for line in lines[:50] if line.strip() and not line.startswith("*")]
    # A full matrix of five columns would have no row that begins with a pair of equal labels.
    labels = (row.replace(" ", "").split(",") for row in rows)
    return all(map(_ABAQUS_ROW.fullmatch, rows)) and any(cells[:2] == cells[2:4] for cells in labels)


def read_abaqus(lines: Sequence[str], check: SizeCheck) -> coo_array:
    """Lines of node, direction, node, direction and value. Rows are in order of node, and then of direction."""
    rows = [line.replace("D", "E") for line in lines if line.strip() and not line.startswith("*")]
    table = np.loadtxt(rows, delimiter=",", ndmin=2)
    labels, places = np.unique(table[:, :4].reshape(-1, 2), axis=0, return_inverse=True)
    shape = len(labels), len(labels)
    check(shape)
    return coo_array((table[:, 4], tuple(places.reshape(-1, 2).T)), shape=shape)


def is_harwell_boeing(lines: Sequence[str]) -> bool:
    return (
        len(lines) > 3 and bool(re.match(r"(?i)[RCPI][SUHZR][AE]\s+\d+\s+\d+", lines[2])) and "(" in lines[3]
    )


def read_harwell_boeing(lines: Sequence[str], check: SizeCheck) -> coo_array:
    if lines[2][:3].upper() not in ("RSA", "RUA", "RRA"):
        raise ValueError(f"its type is {lines[2][:3]}, and only real assembled matrices are read")
    _, *counts = map(int, lines[1].split())
    rows, columns, entries = map(int, lines[2].split()[1:4])
    check((rows, columns))
    body = iter(lines[5 if any(counts[3:]) else 4 :])  # a right-hand side adds a line to the header
    forms = re.findall(r"\([^()]*\)", lines[3])
    starts, places, values = (
        np.array(_fields(body, *part)) for part in zip(counts[:3], forms[:3], strict=True)
    )
    if (len(starts), len(places), len(values)) != (columns + 1, entries, entries):
        raise ValueError("its number of entries differs from what its header says")
    matrix = scipy.sparse.csc_array(
        (values, places.astype(int) - 1, starts.astype(int) - 1), shape=(rows, columns)
    )
    matrix.check_format()
    return coo_array(matrix)


def is_op4(lines: Sequence[str]) -> bool:
    return bool(_OP4_HEADER.fullmatch(lines[0]))


def read_op4(lines: Sequence[str], check: SizeCheck) -> dict[str, coo_array]:
    """Nastran's OUTPUT4, dense or sparse. A line of whole numbers says where the values after it go."""
    matrices: dict[str, coo_array] = {}
    remaining = (line for line in lines if line.strip())
    for title in remaining:
        header = _OP4_HEADER.fullmatch(title)
        if not header:
            raise ValueError(f"{title.strip()[:60]!r} is not the heading of a matrix")
        column_text, row_text, _, data_type, name, form = header.groups()
        columns, rows = int(column_text), abs(int(row_text))
        check((rows, columns))
        entries, row, column = list[tuple[int, int, complex]](), 0, 0
        is_complex = data_type in "34"
        parts = cycle((1, 1j) if is_complex else (1,))  # a complex value is two numbers
        for line in remaining:
            if "." not in line:
                numbers = [int(word) for word in line.split()]
                if len(numbers) == 3:
                    column, row, _ = numbers
                else:  # a run of a sparse column: its length and row, or the two packed into one number
                    row = numbers[1] if len(numbers) == 2 else numbers[0] % 65536
            elif column > columns:  # a column beyond the last ends the matrix
                break
            else:
                for value in _fields(iter([line]), 1, form or "5E16.9"):
                    part = next(parts)
                    entries.append((row - 1, column - 1, value * part))
                    if part == 1j or not is_complex:
                        row += 1
        else:
            raise ValueError(f"its matrix {name} has no end")
        table = np.array(entries).reshape(-1, 3)
        matrices[name] = coo_array(
            (table[:, 2], tuple(table[:, :2].real.T.astype(int))), shape=(rows, columns)
        )
    return matrices


def is_bare_market(lines: Sequence[str]) -> bool:
    """Matrix Market with no banner: rows, columns and the number of entries, and then so many entries."""
    body = [line for line in lines if line.strip() and not line.startswith("%")]
    size = re.fullmatch(r"\s*(\d+)\s+(\d+)\s+(\d+)\s*", body[0]) if body else None
    if not size or int(size[3]) != len(body) - 1 or len(body[-1].split()) != 3:
        return False
    return all(
        word.isdigit() and 0 < int(word) <= int(limit)
        for line in body[1:50]
        for word, limit in zip(line.split(), size.groups()[:2], strict=False)
    )


def read_bare_market(lines: Sequence[str], check: SizeCheck) -> coo_array:
    table = np.loadtxt([line.upper().replace("D", "E") for line in lines], comments="%", ndmin=2)
    shape = int(table[0, 0]), int(table[0, 1])
    check(shape)
    return coo_array((table[1:, 2], tuple(table[1:, :2].T.astype(int) - 1)), shape=shape)
