"""The numeric variables of a MATLAB file, of any version."""

import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from edgeforce.tables.parser_guard import check_unpacked, guarded_parsing

_NUMERIC_CLASSES = (b"double", b"single", b"int", b"uint")
_HEADER_BYTES = 128
"""Of a version 5 file. The last two bytes show its byte order."""
_COMPRESSED = 15
"""The type miCOMPRESSED in an element's tag."""
_PIECE = 1 << 14
"""Packed bytes that are unpacked at a time. They give 17 MB at most."""


def read_variables(path: Path, texts: bool = False) -> dict[str, Any]:
    """Arrays and sparse matrices by name. A structure's fields are named `structure.field`.

    With `texts`, its strings too.
    """
    found = _all_variables(path)
    return {name: value for name, value in found.items() if texts or not isinstance(value, str)}


def _all_variables(path: Path) -> dict[str, Any]:
    with guarded_parsing(path, "a MATLAB file"):
        with path.open("rb") as stream:
            version = scipy.io.matlab.matfile_version(stream)[0]  # 0 is version 4, 1 is 5 to 7, and 2 is 7.3
            if version == 1:
                _check_elements(path, stream)
            if version < 2:
                return dict(_fields(scipy.io.loadmat(stream, simplify_cells=True), ""))
        import h5py

        with h5py.File(path, "r") as file:
            sizes: list[int] = []
            file.visititems(lambda _, member: sizes.append(getattr(member, "nbytes", 0)))
            check_unpacked(path, sum(sizes))
            return dict(_members(file, ""))


def _check_elements(path: Path, stream: BinaryIO) -> None:
    """Count what the variables of a version 5 file unpack to, keeping none of it."""
    stream.seek(_HEADER_BYTES - 2)
    order, total = "<" if stream.read(2) == b"IM" else ">", 0
    while len(tag := stream.read(8)) == 8:
        kind, size = struct.unpack(f"{order}II", tag)
        end, unpacker = stream.tell() + size, zlib.decompressobj()
        if kind != _COMPRESSED:
            total += size
        while kind == _COMPRESSED and (piece := stream.read(min(_PIECE, end - stream.tell()))):
            total += len(unpacker.decompress(piece))
            check_unpacked(path, total)
        stream.seek(end)
    stream.seek(0)


def _fields(structure: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in structure.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}.")
        elif isinstance(value, list):  # an array of structures
            yield from _fields({str(n): item for n, item in enumerate(value, 1)}, f"{prefix}{name}.")
        elif scipy.sparse.issparse(value) or (isinstance(value, str) and not name.startswith("__")):
            yield prefix + name, value
        elif isinstance(value, np.ndarray | int | float | np.number):
            yield prefix + name, np.asarray(value)


def _members(group: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    """Version 7.3 is HDF5, with each array's axes reversed."""
    for name, member in group.items():
        if name.startswith("#") or member.attrs.get("MATLAB_empty"):
            continue
        if "MATLAB_sparse" in member.attrs:
            parts = [member[key][()] if key in member else np.zeros(0, int) for key in ("data", "ir", "jc")]
            shape = (int(member.attrs["MATLAB_sparse"]), len(parts[2]) - 1)
            yield prefix + name, scipy.sparse.csc_array(tuple(parts), shape=shape)
        elif not hasattr(member, "dtype"):
            yield from _members(member, f"{prefix}{name}.")
        elif member.attrs.get("MATLAB_class") == b"char" and member.size < 1000:
            yield prefix + name, "".join(map(chr, np.ravel(member[()])))
        elif member.dtype.kind in "fiu" and member.attrs.get("MATLAB_class", b"double").startswith(
            _NUMERIC_CLASSES
        ):
            yield prefix + name, np.asarray(member[()]).T
