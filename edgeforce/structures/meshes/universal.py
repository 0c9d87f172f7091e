"""A universal file's finite-element datasets: 2411 nodes, 2412 elements, 2414 results, 2420 axes and 164 units.

pyuff reads a whole file at once and expects one line a node, which large results and their strains outgrow.
"""

import re
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.structures.meshes.result import Collector, Indices, Mode, blocks
from edgeforce.tables.node_axes import NodeAxes

_END = re.compile(rb"(?:\n|\A(?:\xef\xbb\xbf)?)    -1[ \x1a\0]*(?=\n)")
# Dataset 2414's analysis types.
_STATIC = 1
_NORMAL_MODE = 2
# Where dataset 2414's values are.
_AT_NODES = 1
_ON_ELEMENTS = 2
_AT_ELEMENT_NODES = 3
_FIELDS = {2: "stress", 3: "strain", 8: "displacement"}
"""By dataset 2414's result type."""
_REAL = (2, 4)
"""Its data types for single and double precision."""
_TENSOR_ORDER = [0, 2, 5, 1, 4, 3]
"""From the file's order xx, xy, yy, xz, yz, zz to that of `result.COMPONENTS`."""
# Dataset 2412's element descriptors. Rods and beams come first.
_FIRST_SURFACE = 41
_FIRST_SOLID = 111
_LAST_SOLID = 118
# By the number of nodes. A parabolic element lists the middle of each edge between its corners.
_SURFACES = {
    3: ("triangle", [0, 1, 2]),
    4: ("quadrilateral", [0, 1, 2, 3]),
    6: ("triangle", [0, 2, 4]),
    8: ("quadrilateral", [0, 2, 4, 6]),
}
_SOLIDS = {
    4: ("tetrahedron", [0, 1, 2, 3]),
    10: ("tetrahedron", [0, 2, 4, 9]),
    6: ("wedge", [0, 1, 2, 3, 4, 5]),
    15: ("wedge", [0, 2, 4, 9, 11, 13]),
    8: ("brick", [0, 1, 2, 3, 4, 5, 6, 7]),
    20: ("brick", [0, 2, 4, 6, 12, 14, 16, 18]),
}


def read_universal(path: Path, result: Collector) -> None:
    elements: dict[int, Indices] = {}
    axes = NodeAxes(path)
    with path.open("rb") as stream:
        for block in blocks(stream, _END):
            kind, _, body = block.lstrip().partition(b"\n")
            match kind.strip():
                case b"164":
                    result.length_and_force = 1 / _numbers(body.split(b"\n")[1])[:2]
                case b"2411":
                    nodes = _numbers(body).reshape(-1, 7)
                    axes.add_nodes(nodes)
                    result.add_nodes(nodes[:, 0], nodes[:, 4:])
                case b"2420" | b"18":
                    axes.add(int(kind), body)
                case b"2412":
                    elements |= _read_elements(_numbers(body).astype(np.int64), result)
                case b"2414":
                    _read_result(body, elements, axes, result)
    if block.strip(b" \n\x1a\0") and result.cases:
        raise InputError(f"{path} is cut off: its last dataset has no end; copy the file again")


def _numbers(text: bytes) -> Array:
    return np.array(text.replace(b"D", b"E").replace(b"d", b"e").split(), float)


def _read_elements(numbers: Indices, result: Collector) -> dict[int, Indices]:
    elements, by_shape, at = {}, dict[str, list[Indices]](), 0
    while at < len(numbers):
        label, descriptor, *_, count = numbers[at : at + 6].tolist()
        at += 6 if descriptor >= _FIRST_SURFACE else 9  # a rod or a beam has a line for its orientation
        elements[label] = nodes = numbers[at : at + max(count, 0)]
        at += max(count, 0)
        shapes = _SOLIDS if descriptor >= _FIRST_SOLID else _SURFACES
        if _FIRST_SURFACE <= descriptor <= _LAST_SOLID and count in shapes:
            by_shape.setdefault(shapes[count][0], []).append(nodes[shapes[count][1]])
    for shape, corners in by_shape.items():
        result.add_elements(shape, np.array(corners))
    return elements


def _read_result(body: bytes, elements: dict[int, Indices], axes: NodeAxes, result: Collector) -> None:
    *heading, data = body.split(b"\n", 13)
    location, (_, analysis, _, kind, precision, width) = int(heading[2]), map(int, heading[8].split())
    field = _FIELDS.get(kind)
    if not field or analysis not in (_STATIC, _NORMAL_MODE) or precision not in _REAL or width not in (3, 6):
        return
    if location == _AT_NODES:
        table = _numbers(data).reshape(-1, 1 + width)
        nodes, values = table[:, 0], table[:, 1:]
    elif location in (_ON_ELEMENTS, _AT_ELEMENT_NODES) and elements:
        nodes, values = _averaged(_numbers(data), location, width, elements)
    else:
        return
    labels, (_, hertz, _, mass, ratio) = _numbers(heading[9]), np.pad(_numbers(heading[11]), (0, 5))[:5]
    mode = Mode(hertz, mass, ratio) if analysis == _NORMAL_MODE else None
    case = (labels[5], hertz * (labels[5] == 0)) if mode else tuple(labels[:5])
    if field != "displacement":
        if width == 6:
            result.add_field(case, mode, field, nodes, values[:, _TENSOR_ORDER])
        return
    result.add_field(case, mode, field, nodes, axes.to_global(nodes, values[:, :3]))
    if width == 6 and values[:, 3:].any():
        result.add_field(case, mode, "rotation", nodes, axes.to_global(nodes, values[:, 3:]))


def _averaged(numbers: Array, location: int, width: int, elements: dict[int, Indices]) -> tuple[Array, Array]:
    """Values on elements, as their mean at each node."""
    nodes, values, at = [], [], 0
    while at < len(numbers):
        its_nodes = elements[int(numbers[at])]
        if location == _ON_ELEMENTS:  # the element, and the values for all of it
            rows, each = 1, numbers[at + 1]
            at += 2
        else:  # the element, 1 if each node has its own values, the nodes, and the values for a node
            rows = int(numbers[at + 2]) if numbers[at + 1] == 1 else 1
            each = numbers[at + 3]
            at += 4
        if each != width or rows not in (1, len(its_nodes)):
            raise ValueError(
                "its results on elements have layers or skip nodes: export one face, averaged at nodes"
            )
        nodes.append(its_nodes)
        given = numbers[at : at + rows * width].reshape(rows, width)
        values.append(np.broadcast_to(given, (len(its_nodes), width)))
        at += rows * width
    unique, index, counts = np.unique(np.concatenate(nodes), return_inverse=True, return_counts=True)
    sums = np.zeros((len(unique), width))
    np.add.at(sums, index, np.vstack(values))
    return unique.astype(float), sums / counts[:, None]
