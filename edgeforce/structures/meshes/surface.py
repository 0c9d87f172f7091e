"""The outside of a mesh: where a sensor can go, and what is drawn."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array

FACES = {
    "brick": [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
    "wedge": [(0, 1, 2, -1), (3, 4, 5, -1), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "tetrahedron": [(0, 1, 2, -1), (0, 1, 3, -1), (1, 2, 3, -1), (2, 0, 3, -1)],
    "pyramid": [(0, 1, 2, 3), (0, 1, 4, -1), (1, 2, 4, -1), (2, 3, 4, -1), (3, 0, 4, -1)],
    "quadrilateral": [(0, 1, 2, 3)],
    "triangle": [(0, 1, 2, -1)],
}
"""The corners of each face of an element. A triangle ends in -1."""
_FLAT = 0.9
"""The least mean square cosine between the normals around a node and their main direction. Less is an edge."""
_FEWEST_FLAT = 8
"""A mesh with fewer flat nodes keeps its edges too, so that there are places to choose from."""


def outer_faces(elements: Sequence[tuple[str, NDArray[np.int64]]]) -> NDArray[np.int64]:
    """`(faces, 4)`: those that only one element has."""
    faces = [np.zeros((0, 4), np.int64)]
    for shape, corners in elements:
        faces.append(np.pad(corners, ((0, 0), (0, 1)), constant_values=-1)[:, FACES[shape]].reshape(-1, 4))
    every = np.vstack(faces)
    keys = np.sort(every, axis=1)
    order = np.lexsort(keys.T)
    repeats = np.all(keys[order[1:]] == keys[order[:-1]], axis=1)
    return every[order[~(np.append(repeats, False) | np.append(False, repeats))[: len(order)]]]


def corner_points(coordinates: Array, faces: NDArray[np.int64]) -> Array:
    """`(faces, 4, 3)`; a triangle repeats a corner."""
    return coordinates[np.where(faces < 0, faces[:, :1], faces)]


def surface_frames(coordinates: Array, faces: NDArray[np.int64]) -> tuple[NDArray[np.int64], Array]:
    """The corner nodes that are not on an edge, and for each `(3, 3)`: two tangents and the normal, as rows.

    The first tangent follows an axis where it can. A mesh that is nearly all edges keeps them.
    """
    points = corner_points(coordinates, faces)
    normals = np.cross(points[:, 2] - points[:, 0], points[:, 3] - points[:, 1])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    face, corner = np.nonzero(faces >= 0)
    nodes, first, own = np.unique(faces[face, corner], return_index=True, return_inverse=True)
    spread = np.zeros((len(nodes), 3, 3))
    np.add.at(spread, own, normals[face, :, None] * normals[face, None])
    strengths, directions = np.linalg.eigh(spread)
    flat = strengths[:, -1] > _FLAT * strengths.sum(axis=1)
    normal = np.where(flat[:, None], directions[:, :, -1], normals[face[first]])
    normal *= np.sign(np.take_along_axis(normal, np.abs(normal).argmax(axis=1)[:, None], 1))
    axis = np.eye(3)[np.abs(normal).round(6).argmin(axis=1)]
    along = axis - normal * np.sum(axis * normal, axis=1, keepdims=True)
    along /= np.linalg.norm(along, axis=1, keepdims=True)
    kept = flat | (flat.sum() < _FEWEST_FLAT)
    return nodes[kept], np.stack([along, np.cross(normal, along), normal], axis=1)[kept]
