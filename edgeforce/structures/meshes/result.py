"""What a finite-element result holds, in the file's own units, and how a reader hands it over."""

import codecs
import io
import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array
from edgeforce.structures.meshes.surface import outer_faces

Indices = NDArray[np.int64]
COMPONENTS = {"displacement": 3, "rotation": 3, "strain": 6, "stress": 6}
"""Tensors run xx, yy, zz, xy, yz, zx."""
MAX_CASES = 2000
"""Modes and static steps together. It is also the most degrees of freedom that a dense model may have."""
_CHUNK = 1 << 22
"""Characters that are read at a time."""
_LONGEST_BLOCK = 400_000_000
"""Bytes. One block is in memory at a time, so this bounds the memory that a damaged file can take."""


class Mode(NamedTuple):
    frequency: float
    """Hz."""
    modal_mass: float
    """In the file's units; 0 if the file does not give it."""
    damping_ratio: float


@dataclass(frozen=True)
class MeshResult:
    """Its cases are the modes, from the lowest up, and then the static steps."""

    numbers: Indices
    """(nodes,), rising."""
    coordinates: Array
    """(nodes, 3); NaN if the file has none."""
    faces: Indices
    """(faces, 4): the corners of the surface's faces, as indices; a triangle ends in -1."""
    modes: Array
    """(modes, 3): each row is a `Mode`."""
    starts: Indices
    """(fields, cases): where each of `COMPONENTS` begins in `values`; -1 if it is absent."""
    units: Array
    """(3,): `length_and_force`, then `shear_factor`. They are one array in the cache."""
    values: NDArray[np.float32]

    @property
    def by_mode(self) -> tuple[Array, Array, Array]:
        """The frequencies in Hz, the modal masses and the damping ratios, each `(modes,)`."""
        frequencies, modal_masses, damping_ratios = self.modes.T
        return frequencies, modal_masses, damping_ratios

    @property
    def length_and_force(self) -> tuple[float, float]:
        """The file's units, in m and N; NaN if it does not state them."""
        return float(self.units[0]), float(self.units[1])

    @property
    def shear_factor(self) -> float:
        """The file's shear strain divided by the tensor's: 1 or 2; NaN if its format does not say."""
        return float(self.units[2])

    def at(self, field: str, nodes: Indices | list[int], cases: slice = slice(None)) -> Array:
        """`(cases, nodes, components)`, NaN where the file has nothing."""
        width, starts = COMPONENTS[field], self.starts[list(COMPONENTS).index(field), cases]
        within = width * np.asarray(nodes)[:, None] + np.arange(width)
        found = np.full((len(starts), *within.shape), np.nan)
        found[starts >= 0] = self.values[starts[starts >= 0, None, None] + within]
        return found


class Collector:
    """Takes a result piece by piece, and writes each field out at once, so that only one is ever in memory."""

    def __init__(self, values: BinaryIO) -> None:
        self._values, self._written = values, 0
        self.numbers: Indices = np.zeros(0, np.int64)
        self._coordinates: Array = np.zeros((0, 3))
        self._elements: list[tuple[str, Indices]] = []
        self.cases: dict[Hashable, tuple[Mode | None, dict[str, int]]] = {}
        # A reader sets these if the file gives them. See `MeshResult`.
        self.length_and_force: Array = np.full(2, np.nan)
        self.shear_factor = np.nan

    def add_nodes(self, numbers: NDArray[Any], coordinates: Array | float = np.nan) -> None:
        if self.cases:
            raise ValueError("nodes follow the results")
        known = np.vstack([self._coordinates, np.broadcast_to(coordinates, (len(numbers), 3))])
        self.numbers, first = np.unique(np.append(self.numbers, numbers).astype(np.int64), return_index=True)
        self._coordinates = known[first]

    def add_elements(self, shape: str, corners: NDArray[Any]) -> None:
        """`corners` are node numbers, in the order of `surface.FACES`."""
        self._elements.append((shape, np.asarray(corners, np.int64)))

    def add_field(
        self,
        case: Hashable,
        mode: Mode | None,
        field: str,
        nodes: NDArray[Any],
        values: Array,
    ) -> None:
        """`mode` is None for a static step. A later field of the same case replaces an earlier one."""
        if not len(self.numbers):
            self.add_nodes(nodes)
        if len(self.cases) > MAX_CASES:
            raise ValueError(f"it has over {MAX_CASES} modes and steps")
        whole = np.full((len(self.numbers), COMPONENTS[field]), np.nan, np.float32)
        whole[self._indices(nodes)] = values
        known, fields = self.cases.get(case, (mode, {}))
        self.cases[case] = mode if field == "displacement" else known, fields | {field: self._written}
        self._values.write(whole.data)
        self._written += whole.size

    def _indices(self, nodes: NDArray[Any]) -> Indices:
        found = np.minimum(np.searchsorted(self.numbers, nodes), len(self.numbers) - 1)
        unknown = self.numbers[found] != nodes
        if unknown.any():
            raise ValueError(f"node {nodes[unknown][0]:.0f} is not in its mesh")
        return found

    def tables(self) -> dict[str, Any]:
        """All of `MeshResult` but its values."""
        cases = [case for case in self.cases.values() if "displacement" in case[1]]
        cases.sort(key=lambda case: case[0].frequency if case[0] else np.inf)
        # A result for some of the nodes may still list every element.
        whole = [(shape, rows[np.isin(rows, self.numbers).all(axis=1)]) for shape, rows in self._elements]
        return {
            "numbers": self.numbers,
            "coordinates": self._coordinates,
            "faces": outer_faces([(shape, self._indices(rows)) for shape, rows in whole]),
            "modes": np.array([mode for mode, _ in cases if mode]).reshape(-1, 3),
            "starts": np.array(
                [[starts.get(field, -1) for _, starts in cases] for field in COMPONENTS], np.int64
            ),
            "units": np.append(self.length_and_force, self.shear_factor),
        }


def blocks(stream: BinaryIO, ending: re.Pattern[bytes]) -> Iterator[bytes]:
    """The text between matches of `ending`, and last whatever follows them, with plain line ends."""
    waiting, searched = bytearray(), 0
    is_wide = stream.read(2) in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    stream.seek(0)
    text = io.TextIOWrapper(stream, "utf-16" if is_wide else "latin-1", "replace")
    while True:
        chunk = text.read(_CHUNK).encode("latin-1", "replace")
        waiting += chunk or b"\n"
        while match := ending.search(waiting, searched):
            block, end, searched = bytes(waiting[: match.start()]), match.end(), 0
            del waiting[:end]
            yield block
        if not chunk:
            yield bytes(waiting)
            return
        if len(waiting) > _LONGEST_BLOCK:
            raise ValueError(f"one of its blocks is over {_LONGEST_BLOCK // 10**6} MB")
        searched = max(len(waiting) - 100, 0)
