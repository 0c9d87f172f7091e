"""Matrices from finite-element solvers, and from Matrix Market, MATLAB, NumPy and CSV files."""

import io
import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import dropwhile
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from edgeforce.errors import InputError, suggest
from edgeforce.rig.imported import MAX_IMPORTED_DOF
from edgeforce.tables import solver_matrices as solver
from edgeforce.tables.grid import read_grid
from edgeforce.tables.matlab import read_variables
from edgeforce.tables.numpy_files import plain_arrays
from edgeforce.tables.parser_guard import check_archive, guarded_parsing
from edgeforce.tables.text_cells import is_number
from edgeforce.tables.text_source import TextSource

_USUAL_NAMES = {
    "mass": ("m", "maa", "mgg", "mxx", "mhh"),
    "stiffness": ("k", "kaa", "kgg", "kxx", "khh"),
    "damping": ("c", "d", "baa", "bgg", "bxx", "bhh"),
    "strain": ("s", "b"),
}
_UNREAD = {
    rb"(\x18\0\0\0|\0\0\0\x18).{16}[A-Z]": "a binary OP4 file; write it as text, with FORM=FORMATTED in its ASSIGN",
    rb"\x04\0\0\0\x03\0\0\0|\0\0\0\x04\0\0\0\x03": "a Nastran OP2 file; write the matrices as text with OUTPUT4",
    rb"(\$[^\n]*\n)*DMIG": "a Nastran punch file; write the matrices as text with OUTPUT4",
    rb"d\0\0\0.{4}\x04\0\0\0": "an Ansys .full file; write its matrices as text with HBMAT, or with *EXPORT as MMF",
    rb"\x89HDF": "an HDF5 file; save its matrices as .npz, .mat or Matrix Market",
    rb"PK\x03\x04.*(\[Content_Types\]|xl/|docProps)": "a workbook; save the matrix as CSV",
}
_LIST_HEADINGS = ("row", "i"), ("column", "col", "j"), ("value",)


def read_matrix(path: Path, role: str, variable: str | None = None) -> scipy.sparse.csr_array:
    """`role` is mass, stiffness, damping or strain; it picks a variable by its usual name."""
    with guarded_parsing(path, "a matrix file"):
        matrix = _read(path, role)
        if isinstance(matrix, dict):
            matrix = _choose(path, matrix, role, variable)
        if matrix.dtype.kind not in "fiu":
            raise InputError(f"{path}: the {role} matrix is not real; save its real part")
        _check_size(path, matrix.shape)
        if role != "strain" and np.prod(matrix.shape) == max(matrix.shape, default=1):
            matrix = scipy.sparse.diags_array(
                scipy.sparse.coo_array(matrix.reshape(1, -1)).toarray()[0] * 1.0
            )
        matrix = scipy.sparse.csr_array(matrix.reshape(1, -1) if matrix.ndim == 1 else matrix, dtype=float)
    if not np.all(np.abs(matrix.data) < 1e60):
        raise InputError(f"{path}: the {role} matrix has missing or infinite values; fill them in")
    return matrix


def _check_size(path: Path, shape: tuple[int, ...]) -> None:
    if shape and (shape[-1] > MAX_IMPORTED_DOF or shape[0] > 10 * MAX_IMPORTED_DOF):
        raise InputError(
            f"{path} is {' by '.join(map(str, shape))}, and the limit is {MAX_IMPORTED_DOF} degrees of freedom; "
            'export its mode shapes instead, for kind = "modes"'
        )


def _choose(path: Path, variables: Any, role: str, variable: str | None) -> Any:
    names = list(variables)
    if variable is not None:
        if variable not in names:
            raise InputError(f"{path} has no variable {variable!r}; {suggest(variable, names)}")
        return variables[variable]
    meant = {
        name: each
        for name in names
        for each, letters in _USUAL_NAMES.items()
        if name.rpartition(".")[2].lower() in (each, *letters)
    }
    found = [name for name in names if meant.get(name) == role] or (names if not meant else [])
    if len(found) != 1:
        raise InputError(
            f"{path} holds {', '.join(names[:20]) or 'nothing'}, and which is the {role} matrix is not clear; "
            f'write {role} = {{ file = "{path.name}", variable = "NAME" }}'
        )
    return variables[found[0]]


def _read(path: Path, role: str) -> Any:
    """A matrix, or several by name."""
    with path.open("rb") as stream:
        start = stream.read(2000)
    if start.startswith(b"MATLAB") or path.suffix.lower() == ".mat":
        return read_variables(path)
    if start.startswith(b"\x93NUMPY"):
        return np.load(path)
    for pattern, what in _UNREAD.items():
        if re.match(pattern, start, re.DOTALL):
            raise InputError(f"{path} is {what}")
    if start.startswith(b"PK"):
        check_archive(path)
        with np.load(path) as archive:
            is_sparse = {"format", "shape", "data"} <= set(archive)
            return scipy.sparse.load_npz(path) if is_sparse else plain_arrays(path, archive)
    source = TextSource(path)
    source.head()
    lines = list(dropwhile(lambda line: not line, source.all_lines()))
    for name, (marks, read) in _TEXT_FORMATS.items():
        if marks(lines):
            try:
                return read(lines, partial(_check_size, path))
            except InputError:
                raise
            except (ValueError, IndexError) as error:
                raise InputError(f"{path} is {name} that cannot be read: {error}; export it again") from error
    return _from_text(path, role)


def _from_market(lines: Sequence[str], check: solver.SizeCheck) -> Any:
    text = "\n".join(lines).lstrip() + "\n"
    check(scipy.io.mminfo(io.StringIO(text[:1_000_000]))[:2])
    return scipy.io.mmread(io.BytesIO(text.encode()))


_TEXT_FORMATS: dict[str, tuple[Callable[[Sequence[str]], bool], Callable[..., Any]]] = {
    "a Matrix Market file": (lambda lines: lines[0].lstrip().startswith("%%MatrixMarket"), _from_market),
    "a Harwell-Boeing file": (solver.is_harwell_boeing, solver.read_harwell_boeing),
    "a Nastran OP4 file": (solver.is_op4, solver.read_op4),
    "an Abaqus matrix file": (solver.is_abaqus, solver.read_abaqus),
    "a Matrix Market file with no banner": (solver.is_bare_market, solver.read_bare_market),
}


def _from_text(path: Path, role: str) -> Any:
    """A full table; or, for a square matrix, one `row, column, value` to a line, counted from 1."""
    rows, numbers = read_grid(path)
    titled = not any(map(is_number, rows[0]))
    headings = [cell.casefold() for cell in rows[0]]
    named = [[at for at, heading in enumerate(headings) if heading in names] for names in _LIST_HEADINGS]
    listed = titled and all(len(found) == 1 for found in named[:2])
    if listed:
        others = [at for at in range(len(headings)) if [at] not in named[:2]]
        values = named[2] or others
        if len(values) != 1:
            raise InputError(
                f"{path} lists rows and columns; give the column with the matrix entries the heading `value`"
            )
        rows = [[row[at] for at in (*named[0], *named[1], *values)] for row in rows]
    if len(rows) == titled:
        raise InputError(f"{path} has no rows of numbers; give the {role} matrix")
    try:
        table = np.array([[numbers.parse(cell) for cell in row] for row in rows[titled:]])
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    if table.shape[1] != 3:
        return table
    places = table[:, :2]
    if role == "strain" or np.any(places != np.rint(places)) or (len(table) == 3 and not listed):
        return table
    if places.min() < 1:
        raise InputError(f"{path} has a row or column number below 1; count from 1")
    shape = (int(places.max()),) * 2
    _check_size(path, shape)
    return scipy.sparse.coo_array((table[:, 2], tuple(places.T.astype(int) - 1)), shape=shape)
