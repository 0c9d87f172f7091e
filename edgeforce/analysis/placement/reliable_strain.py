"""Where a mesh's strain can be trusted. The strongest signals are often just where it cannot."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.spatial import KDTree

from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig
from edgeforce.rig.structures import Place, spot_of
from edgeforce.structures.meshes.assembly import MeshAssembly
from edgeforce.structures.ports import points_of

_FROM_SUPPORTS = 0.05
"""Of the mesh's diagonal: a model's supports are idealised, and so is the strain near them."""
_FROM_LOADS = 0.1  # of the mesh's diagonal: a point load makes a false peak of strain
_ROUGHEST = 0.05  # the largest `_roughness` that counts as smooth
_SMOOTHEST_SHARE = 0.3  # of the places stay open in any case, so that a coarse mesh leaves some
_MODES = 4  # the lowest ones, whose strain is judged


def reliable_gauge_places(
    rig: Rig, mesh: MeshAssembly, places: Sequence[Place], points: Array
) -> NDArray[np.bool_]:
    """Those clear of supports and loads, where the strain is smooth; or else the smoothest of them."""
    loaded = [at for force in rig.forces if force.is_located for at, _ in points_of(mesh, force)]
    loads = mesh.coordinates[[mesh.locate("displacement", at)[0] for at in loaded]].reshape(-1, 3)
    clear = KDTree(mesh.held_points()).query(points)[0] > _FROM_SUPPORTS * mesh.diagonal
    clear &= KDTree(loads).query(points)[0] > _FROM_LOADS * mesh.diagonal
    if not (len(mesh.result.faces) and clear.any()):
        return clear
    roughness = _roughness(mesh, points, np.array([spot_of(place).direction for place in places]))
    return clear & (roughness <= max(_ROUGHEST, float(np.quantile(roughness[clear], _SMOOTHEST_SHARE))))


def _roughness(mesh: MeshAssembly, points: Array, directions: Array) -> Array:
    """How far each gauge's strain is from the mean of the nodes around it, as a share of it, in the lowest modes
    and the static steps. That is large at notches, and wherever the elements are too coarse to follow the strain."""
    result = mesh.result
    face, corner = np.nonzero(result.faces >= 0)
    nodes, corner_nodes = np.unique(result.faces[face, corner], return_inverse=True)
    corners = scipy.sparse.csr_array((np.ones(len(face)), (face, corner_nodes)))
    around = corners.T @ corners
    at = KDTree(mesh.coordinates[nodes]).query(points)[1]
    weights = np.hstack(
        [directions**2, 2 * directions * np.roll(directions, -1, axis=1) / np.fmax(mesh.shear, 1.0)]
    )
    sizes, departures = np.zeros((2, len(points)))
    for case in [
        *np.flatnonzero(mesh.file_omega)[:_MODES],
        *range(len(result.modes), result.starts.shape[1]),
    ]:
        strain = np.nan_to_num(result.at("strain", nodes, slice(case, case + 1))[0])
        strain /= np.linalg.norm(strain) + 1e-300
        departure = strain - around @ strain / around.sum(axis=1)[:, None]
        sizes += np.sum(strain[at] * weights, axis=1) ** 2
        departures += np.sum(departure[at] * weights, axis=1) ** 2
    return np.sqrt(departures / (sizes + 1e-300))
