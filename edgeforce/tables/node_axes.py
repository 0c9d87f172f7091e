"""The axes in which a universal file gives each node's motion: datasets 2420 and 18, for the nodes of 2411 and 15."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.tables import fortran

DATASETS = (15, 18, 2411, 2420)
# The format's types of coordinate system.
_CARTESIAN = 0
_CYLINDRICAL = 1
_SPHERICAL = 2
# The columns of a node's row.
_LABEL = 0
_MOTION_SYSTEM = 2
_COORDINATES = slice(4, 7)


class _System(NamedTuple):
    kind: int | None
    origin: Array
    axes: Array
    """(3, 3): its x, y and z axes as rows, in the global axes."""


class NodeAxes:
    """Collects a file's nodes and coordinate systems, and turns the nodes' motions into the global axes."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._systems = {0: _System(_CARTESIAN, np.zeros(3), np.eye(3))}
        self._nodes: Array = np.empty((0, 7))

    def add(self, dataset: int, body: bytes) -> None:
        text = body.decode("latin-1")
        lines = text.splitlines() if dataset in (18, 2420) else []
        if dataset == 2420:
            for at in range(2, len(lines) - 5, 6):
                label, kind = map(int, lines[at].split()[:2])
                rows = fortran.numbers("\n".join(lines[at + 2 : at + 6]), (25,)).reshape(4, 3)
                self._systems[label] = _System(kind, origin=rows[3], axes=rows[:3])
        elif dataset == 18:
            for at in range(0, len(lines) - 3, 4):
                self._add_by_points(lines[at], fortran.numbers("\n".join(lines[at + 2 : at + 4]), (13,)))
        else:
            self.add_nodes(fortran.numbers(text).reshape(-1, 7))

    def add_nodes(self, table: Array) -> None:
        """Rows of a label, the systems of the place and of the motion, a colour, and x, y and z."""
        nodes = np.vstack([self._nodes, table])
        self._nodes = nodes[np.argsort(nodes[:, _LABEL], kind="stable")]

    def _add_by_points(self, heading: str, points: Array) -> None:
        """The origin, a point on the x axis and one in the xz plane, in an earlier Cartesian system."""
        label, kind, reference = map(int, heading.split()[:3])
        parent = self._systems.get(reference)
        if parent and parent.kind == _CARTESIAN:
            origin, on_x, in_xz = parent.origin + points.reshape(3, 3) @ parent.axes
            x, y = on_x - origin, np.cross(in_xz - origin, on_x - origin)
            axes = np.array([x, y, np.cross(x, y)])
            self._systems[label] = _System(
                kind, origin, axes / (np.linalg.norm(axes, axis=1)[:, None] + 1e-300)
            )

    def to_global(self, nodes: Array, vectors: np.ndarray) -> np.ndarray:
        """`vectors` is `(nodes, 3)`, each in its node's own axes."""
        labels = np.unique(self._nodes[:, _MOTION_SYSTEM])
        if not len(labels) or (len(labels) == 1 and labels[0] not in self._systems):
            return vectors  # many programs number the global system without defining it
        found = np.searchsorted(self._nodes[:, _LABEL], nodes)
        rows = self._nodes[np.minimum(found, len(self._nodes) - 1)]
        systems = np.where(rows[:, _LABEL] == nodes, rows[:, _MOTION_SYSTEM], 0).astype(int)
        order, turned = np.argsort(systems, kind="stable"), vectors.copy()
        for chosen in np.split(order, np.flatnonzero(np.diff(systems[order])) + 1):
            axes = self._axes(int(systems[chosen[0]]), rows[chosen, _COORDINATES])
            turned[chosen] = np.einsum("ni,nij->nj", vectors[chosen], axes)
        return turned

    def _axes(self, label: int, places: Array) -> Array:
        """`(places, 3, 3)`: the directions of x, y, z; of r, theta, z; or of r, theta, phi."""
        kind, origin, axes = self._systems.get(label, _System(None, np.zeros(3), np.zeros((3, 3))))
        if (
            kind not in (_CARTESIAN, _CYLINDRICAL, _SPHERICAL)
            or np.abs(axes @ axes.T - np.eye(3)).max() > 1e-2
        ):
            raise InputError(
                f"{self._path} has nodes that move in the local axes {label}, which it does not define as "
                "three axes at right angles; export its coordinate systems too, or its results in the global axes"
            )
        if kind == _CARTESIAN:
            return np.broadcast_to(axes, (len(places), 3, 3))
        x, y, z = axes @ (places - origin).T
        around = np.arctan2(y, x)
        outward = np.outer(np.cos(around), axes[0]) + np.outer(np.sin(around), axes[1])
        tangent = np.outer(np.cos(around), axes[1]) - np.outer(np.sin(around), axes[0])
        if kind == _CYLINDRICAL:
            return np.stack([outward, tangent, np.broadcast_to(axes[2], outward.shape)], axis=1)
        down = np.arctan2(np.hypot(x, y), z)[:, None]
        radial = np.sin(down) * outward + np.cos(down) * axes[2]
        return np.stack([radial, np.cos(down) * outward - np.sin(down) * axes[2], tangent], axis=1)
