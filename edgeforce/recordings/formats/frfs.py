"""Frequency response functions as files hold them: datasets 58 and 58b, or arrays called `frf` and `frequency`."""

import os
import re
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.rig.units import find_unit
from edgeforce.tables.parser_guard import LARGEST_BYTES, guarded_parsing
from edgeforce.tables.universal import DIRECTIONS, is_universal, read_datasets

_FUNCTIONS = {4: "frf", 6: "coherence", 26: "multiple coherence"}
_TIME_RESPONSE = 1  # a function type of UFF dataset 58
# By the format's data type: the quantity along an axis and about one, and its powers of length and force.
_DATA_TYPES = {
    2: (("stress", -2, 1),) * 2,
    3: (("strain", 0, 0),) * 2,
    8: (("displacement", 1, 0), ("angle", 0, 0)),
    9: (("force", 0, 1), ("moment", 1, 1)),
    11: (("velocity", 1, 0), ("speed", 0, 0)),
    12: (("acceleration", 1, 0), ("angular acceleration", 0, 0)),
    13: (("force", 0, 1), ("moment", 1, 1)),
    15: (("stress", -2, 1),) * 2,
}
_HERTZ = {"khz": 1e3, "rad/s": 1 / (2 * np.pi), "rpm": 1 / 60, "cpm": 1 / 60}
_NAMES = ("frf", "frequency", "coherence", "unit")


@dataclass(frozen=True)
class Point:
    node: int
    axis: int
    """From 1, into `DIRECTIONS`; 0 for a quantity with no direction."""
    sign: int = 1

    def is_at(self, other: "Point") -> bool:
        return (self.node, self.axis) == (other.node, other.axis)

    def __str__(self) -> str:
        return f"{self.node}{'-' * (self.sign < 0)}{DIRECTIONS[self.axis - 1] if self.axis else ''}"


@dataclass(frozen=True)
class Side:
    """What a file says of a ratio's numerator or denominator. Any part may be missing."""

    label: str = ""
    quantity: str | None = None
    to_si: float | None = None
    """By the file's system of units."""


@dataclass(frozen=True)
class Function:
    kind: str
    response: Point
    reference: Point
    frequency: Array
    """Hz."""
    values: Complex
    above: Side
    below: Side

    @classmethod
    def labelled(cls, frequency: Array, unit: str) -> "Function":
        """One of which only the lines and a unit such as "g/N" are known."""
        above, below = _ratio(unit, "")
        return cls("frf", Point(0, 0), Point(0, 0), frequency, np.empty(0, complex), Side(above), Side(below))

    @property
    def pair(self) -> str:
        return f"{self.response}/{self.reference}"


def _start_of(source: Any) -> bytes:
    """Empty unless it is a file that can be read; the reader of recordings then says why."""
    try:
        if isinstance(source, str | os.PathLike) and Path(source).is_file():
            with Path(source).open("rb") as stream:
                return stream.read(256)
    except OSError:
        pass
    return b""


def functions_in(source: Any) -> list[Function]:
    """The FRFs and coherences of a universal file. None if it has no FRFs, or has time records too."""
    if not is_universal(_start_of(source)):
        return []
    path = Path(source)
    datasets = read_datasets(path, 58)
    kinds = {dataset["func_type"] for dataset in datasets}
    if 4 not in kinds or _TIME_RESPONSE in kinds:
        return []
    system = next(iter(read_datasets(path, 164)), None)
    return [_function(path, dataset, system) for dataset in datasets if dataset["func_type"] in _FUNCTIONS]


def _function(path: Path, dataset: dict[str, Any], system: dict[str, Any] | None) -> Function:
    count = dataset["num_pts"]
    response, reference = (
        Point(dataset[f"{end}_node"], abs(way) * (abs(way) <= len(DIRECTIONS)), -1 if way < 0 else 1)
        for end in ("rsp", "ref")
        for way in [dataset[f"{end}_dir"]]
    )
    if len(dataset["data"]) < count:
        raise InputError(
            f"{path} is cut off: the function {response}/{reference} lacks lines; copy the file again"
        )
    even = dataset["abscissa_min"] + dataset["abscissa_inc"] * np.arange(count)
    frequency = even if dataset["abscissa_spacing"] else np.asarray(dataset["x"][:count], float)
    labels = _ratio(dataset["ordinate_axis_units_lab"], dataset["orddenom_axis_units_lab"])

    def side(label: str, axis: str, point: Point) -> Side:
        if dataset[f"{axis}_spec_data_type"] not in _DATA_TYPES:
            return Side(label)
        quantity, length, force = _DATA_TYPES[dataset[f"{axis}_spec_data_type"]][point.axis > 3]
        if not (system and system["length"] > 0 and system["force"] > 0):
            return Side(label, quantity)
        return Side(label, quantity, system["length"] ** -length * system["force"] ** -force)

    return Function(
        _FUNCTIONS[dataset["func_type"]],
        response,
        reference,
        frequency * _HERTZ.get(_cleaned(dataset["abscissa_axis_units_lab"]).lower(), 1.0),
        np.asarray(dataset["data"][:count], complex),
        side(labels[0], "ordinate", response),
        side(labels[1], "orddenom", reference),
    )


def _cleaned(label: str) -> str:
    """A Windows code page's "squared" and "micro" are lost in decoding, but their places tell them apart."""
    label = re.sub("^\ufffd", "u", label.strip().strip("[]() ")).replace("s\ufffd", "s^2")
    return "" if label.lower() in ("none", "-", "eu", "unknown") else label


def _ratio(above: str, below: str) -> tuple[str, str]:
    """Some programs write the whole ratio, such as "(m/s^2)/N", as the numerator's unit."""
    above, below = _cleaned(above), _cleaned(below)
    if find_unit(above):
        return above, below
    for slash in reversed([at for at, character in enumerate(above) if character == "/"]):
        first, second = _cleaned(above[:slash]), _cleaned(above[slash + 1 :])
        if find_unit(first) and find_unit(second):
            return first, second
    return above, below


def arrays_in(source: Any) -> dict[str, Any] | None:
    """`frf` and what stands beside it, from a mapping or a NumPy, MATLAB or HDF5 file. None if it has no `frf`."""
    if isinstance(source, Mapping):
        return {name: source[name] for name in _NAMES if name in source} if "frf" in source else None
    start = _start_of(source)
    readers = {b"PK": _from_numpy, b"MATLAB 7.3": _from_hdf5, b"MATLAB": _from_matlab, b"\x89HDF": _from_hdf5}
    read = next((read for mark, read in readers.items() if start.startswith(mark)), None)
    if read is None:
        return None
    with guarded_parsing(Path(source), "a file of arrays", largest=None):
        found = read(Path(source))
    return found if "frf" in found else None


def texts_in(value: Any) -> list[str]:
    """Of a text or a list of texts, as Python, NumPy, MATLAB or HDF5 holds it."""
    if isinstance(value, bytes):
        return [value.decode("utf-8", "replace")]
    if not isinstance(value, list | tuple | np.ndarray):
        return [str(value)]
    if isinstance(value, np.ndarray):
        if value.dtype == np.uint16 and value.ndim < 2:  # MATLAB's characters
            return ["".join(map(chr, value.ravel()))]
        value = np.atleast_1d(value)
    return [text for each in value for text in texts_in(each)]


def _from_numpy(path: Path) -> dict[str, Any]:
    with zipfile.ZipFile(path) as archive:
        if "frf.npy" not in archive.namelist():
            return {}
        if sum(member.file_size for member in archive.infolist()) > LARGEST_BYTES:
            raise ValueError("it unpacks to too much")
    with np.load(path, allow_pickle=False) as arrays:
        return {name: arrays[name] for name in _NAMES if name in arrays}


def _from_matlab(path: Path) -> dict[str, Any]:
    return {
        name: value for name, value in scipy.io.loadmat(path, variable_names=_NAMES).items() if name in _NAMES
    }


def _from_hdf5(path: Path) -> dict[str, Any]:
    """MATLAB reverses each array's axes, and writes a complex number as a pair of fields."""
    import h5py

    found = {}
    with h5py.File(path, "r") as file:
        for name in _NAMES if "frf" in file else ():
            dataset = file.get(name)
            if isinstance(dataset, h5py.Dataset):
                if dataset.nbytes > LARGEST_BYTES:
                    raise ValueError(f"{name} is too large")
                values = np.asarray(dataset[()])
                fields = values.dtype.names or ()
                if len(fields) == 2:  # the real and the imaginary part
                    values = values[fields[0]] + 1j * values[fields[1]]
                found[name] = values.T if "MATLAB_class" in dataset.attrs else values
        if "frf" in found and "unit" in file["frf"].attrs:
            found["unit"] = file["frf"].attrs["unit"]
    return found
