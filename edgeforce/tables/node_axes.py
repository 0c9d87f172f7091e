"""The axes in which a universal file gives each node's motion: datasets 2420 and 18, for the nodes of 2411 and 15."""

from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.tables import fortran

DATASETS = (15, 18, 2411, 2420)
_CARTESIAN, _CYLINDRICAL, _SPHERICAL = range(3)


class NodeAxes:
    """A system is its type, its origin, and three rows that are its axes in the global ones."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._systems: dict[int, tuple[int, Array, Array]] = {0: (_CARTESIAN, np.zeros(3), np.eye(3))}
        self._nodes: Array = np.empty((0, 7))

    def add(self, dataset: int, body: bytes) -> None:
        text = body.decode("latin-1")
        lines = text.splitlines() if dataset in (18, 2420) else []
        if dataset == 2420:
            for at in range(2, len(lines) - 5, 6):
                label, kind = map(int, lines[at].split()[:2])
                rows = fortran.numbers("\n".join(lines[at + 2 : at + 6]), (25,)).reshape(4, 3)
                self._systems[label] = kind, rows[3], rows[:3]
        elif dataset == 18:
            for at in range(0, len(lines) - 3, 4):
                self._add_by_points(lines[at], fortran.numbers("\n".join(lines[at + 2 : at + 4]), (13,)))
        else:
            self.add_nodes(fortran.numbers(text).reshape(-1, 7))

    def add_nodes(self, table: Array) -> None:
        """Rows of a label, the systems of the place and of the motion, a colour, and x, y and z."""
        nodes = np.vstack([self._nodes, table])
        self._nodes = nodes[np.argsort(nodes[:, 0], kind="stable")]

    def _add_by_points(self, heading: str, points: Array) -> None:
        """The origin, a point on the x axis and one in the xz plane, in an earlier Cartesian system."""
        label, kind, reference = map(int, heading.split()[:3])
        if (parent := self._systems.get(reference)) and parent[0] == _CARTESIAN:
            origin, on_x, in_xz = parent[1] + points.reshape(3, 3) @ parent[2]
            x, y = on_x - origin, np.cross(in_xz - origin, on_x - origin)
            axes = np.array([x, y, np.cross(x, y)])
            self._systems[label] = kind, origin, axes / (np.linalg.norm(axes, axis=1)[:, None] + 1e-300)

    def to_global(self, nodes: Array, vectors: np.ndarray) -> np.ndarray:
        """`vectors` is `(nodes, 3)`, each in its node's own axes."""
        labels = np.unique(self._nodes[:, 2])
        if not len(labels) or (len(labels) == 1 and labels[0] not in self._systems):
            return vectors  # many programs number the global system without defining it
        rows = self._nodes[np.minimum(np.searchsorted(self._nodes[:, 0], nodes), len(self._nodes) - 1)]
        own = np.where(rows[:, 0] == nodes, rows[:, 2], 0).astype(int)
        order, turned = np.argsort(own, kind="stable"), vectors.copy()
        for chosen in np.split(order, np.flatnonzero(np.diff(own[order])) + 1):
            axes = self._axes(int(own[chosen[0]]), rows[chosen, 4:])
            turned[chosen] = np.einsum("ni,nij->nj", vectors[chosen], axes)
        return turned

    def _axes(self, label: int, places: Array) -> Array:
        """`(places, 3, 3)`: the directions of x, y, z; of r, theta, z; or of r, theta, phi."""
        kind, origin, axes = self._systems.get(label, (None, np.zeros(3), np.zeros((3, 3))))
        if (
            kind not in (_CARTESIAN, _CYLINDRICAL, _SPHERICAL)
            or np.abs(axes @ axes.T - np.eye(3)).max() > 1e-2
        ):
            raise InputError(
                f"{self._path} has nodes that move in the local axes {label}, which it does not define as "
                "square to each other; export its coordinate systems too, or its results in the global axes"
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
