"""Files of named arrays: MATLAB, NumPy and HDF5."""

import math
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.recordings.formats.variables import recording_of_variables
from edgeforce.recordings.recording import Recording, Request
from edgeforce.tables.numpy_files import plain_arrays
from edgeforce.tables.parser_guard import LARGEST_BYTES, check_archive, guarded_parsing


def open_mat(path: Path, request: Request) -> Recording:
    from edgeforce.tables.matlab import read_variables

    return recording_of_variables(path, read_variables(path, texts=True), request)


def open_numpy(path: Path, request: Request) -> Recording:
    """Pickled objects are never loaded: they could run code."""
    with guarded_parsing(path, "a NumPy file"):
        loaded = np.load(path, allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            arrays = {"" if loaded.dtype.names else "column": loaded}
            if loaded.ndim == 1 and not loaded.dtype.names:
                arrays = {"column 1": loaded}
        else:
            with loaded:
                check_archive(path)
                arrays = plain_arrays(path, loaded)
        variables = dict(pair for name, array in arrays.items() for pair in _plain(name, array))
    return recording_of_variables(path, variables, request)


def open_hdf5(path: Path, request: Request) -> Recording:
    """Datasets stay on the disk, and attributes are variables under their owner's name."""
    import h5py

    variables: dict[str, Any] = {}

    def add(place: str, member: Any) -> None:
        name = place.replace("/", ".")
        if isinstance(member, h5py.Dataset) and member.shape is not None:
            if np.prod(member.chunks or 0, dtype=float) * member.dtype.itemsize > LARGEST_BYTES:
                raise InputError(
                    f"{path} packs {name!r} in chunks too large to unpack; save it in smaller ones"
                )
            variables.update(_plain(name, member if member.size > 1 else np.asarray(member[()])))
        for key, value in member.attrs.items():
            if np.size(value) == 1:
                variables.update(_plain(f"{name}.{key}".lstrip("."), np.asarray(value)))

    with guarded_parsing(path, "an HDF5 file", largest=None):
        file = h5py.File(path, "r")
        add("", file)
        file.visititems(add)
        recording = recording_of_variables(path, variables, request)
    weakref.finalize(recording, file.close)
    return recording


class _Field:
    """One field of a table in an HDF5 file. It stays on the disk."""

    def __init__(self, table: Any, field: str) -> None:
        self._table, self._field = table, field
        self.dtype, self.shape = table.dtype[field].base, table.shape + table.dtype[field].shape
        self.size = math.prod(self.shape)

    def __getitem__(self, index: tuple[Any, ...]) -> Any:
        depth = len(self._table.shape)
        return self._table[index[:depth]][self._field][(..., *index[depth:])]


def _plain(name: str, array: Any) -> Iterator[tuple[str, Any]]:
    """Each field of a table as an array, and a single string as a `str`."""
    if not hasattr(array, "dtype"):
        return
    if array.dtype.names:
        for field in array.dtype.names:
            yield from _plain(
                f"{name}.{field}".lstrip("."),
                array[field] if isinstance(array, np.ndarray) else _Field(array, field),
            )
    elif array.dtype.kind not in "SUO":
        yield name, array
    elif array.size == 1:
        text = np.ravel(array)[0]
        yield name, text.decode("utf-8", "replace") if isinstance(text, bytes) else str(text)
