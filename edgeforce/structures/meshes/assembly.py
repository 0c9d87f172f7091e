"""A meshed structure, given by its modes. Places are nodes, with directions."""

import logging
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import Force
from edgeforce.rig.imported import Modes
from edgeforce.rig.structures import Place, Spot, spot_of
from edgeforce.structures.assembly import DERIVATIVE_ORDER, Points, unit_vector
from edgeforce.structures.meshes.result import Indices, MeshResult
from edgeforce.structures.meshes.scaling import scaling_of
from edgeforce.structures.meshes.static_cases import StaticMatch, match_steps
from edgeforce.structures.meshes.surface import surface_frames
from edgeforce.structures.mode_shapes import ModalAssembly

log = logging.getLogger(__name__)

_SAMPLE_NODES = 4000
"""Random nodes that stand for a large mesh, in its scaling and its static steps: many more than it has modes."""
_FARTHEST = 0.05
"""A fraction of the mesh's diagonal. A place that is further from every node is probably in another unit."""
_NODES_UNDER_MOMENT = 20
"""A moment is spread on this many nodes by default: those of one quadratic brick."""
_GAUGE_ANGLES = np.radians([0, 45, 90, 135])
"""The directions on the surface that are offered for a gauge."""
_TO_WRITE = {"strain": "strains (E in CalculiX's *EL FILE)", "stress": "stresses (S in CalculiX's *EL FILE)"}


class MeshAssembly(ModalAssembly):
    rigid_below = 1e-3

    def __init__(self, structure: Modes, result: MeshResult) -> None:
        frequencies, _, damping_ratios = result.by_mode
        super().__init__(structure, frequencies, damping_ratios)
        self.result, self._modes = result, len(result.modes)
        self.steps = result.starts.shape[1] - self._modes
        self._having: dict[str, Indices] = {}
        self._trees: dict[str, Any] = {}
        self._responses: dict[tuple[str, Place], Array] = {}
        moving = self._nodes_with("displacement")
        self._sample = np.sort(np.random.default_rng(0).permutation(moving)[:_SAMPLE_NODES])
        self.scaling = scaling_of(structure, result, self._sample)
        self.coordinates = result.coordinates * self.scaling.metre
        self.diagonal = float(np.linalg.norm(np.ptp(self.coordinates, axis=0)))
        self._per_case = np.append(self.scaling.normalising, np.ones(self.steps))
        stated = {"tensor": 1.0, "engineering": 2.0, None: np.nan}[structure.shear]
        if structure.shear and np.isfinite(result.shear_factor):
            raise InputError(
                f"[structure]: shear has no effect, since the format of {self.path} fixes it; remove it"
            )
        self.shear = float(np.fmax(result.shear_factor, stated))

    def _nodes_with(self, field: str) -> Indices:
        if field not in self._having:
            first = self.result.at(field, np.arange(len(self.result.numbers)), slice(1))[0]
            self._having[field] = np.flatnonzero(np.isfinite(first).all(axis=1))
        return self._having[field]

    def _nearest(self, field: str, point: Array, count: int) -> tuple[Array, Indices]:
        from scipy.spatial import KDTree  # slow to import, and only coordinates need it

        if np.isnan(self.diagonal):
            raise InputError(
                f'{self.path} has no coordinates; export its nodes too, or give a force at "12z"'
            )
        nodes = self._nodes_with(field)
        if field not in self._trees:
            self._trees[field] = KDTree(self.coordinates[nodes], balanced_tree=False)
        distances, found = self._trees[field].query(point, range(1, min(count, len(nodes)) + 1))
        return distances, nodes[found]

    def locate(self, quantity: str, at: Place) -> tuple[int, float, Spot]:
        """The node's index, its distance in metres from the place, and the place with its direction spelt out."""
        spot, field = spot_of(at), quantity if quantity in _TO_WRITE else "displacement"
        if not len(self._nodes_with(field)):
            raise InputError(f"{self.path} has no {_TO_WRITE.get(field, field)}; write them with the modes")
        if isinstance(spot.at, tuple):
            (distance,), (node,) = self._nearest(field, np.array(spot.at), 1)
            spacing = distance and self._nearest(field, self.coordinates[node], 2)[0][-1]
            if distance > max(_FARTHEST * self.diagonal, spacing):
                low, high = (
                    np.round(ends, 4).tolist() for ends in np.percentile(self.coordinates, [0, 100], axis=0)
                )
                raise InputError(
                    f"at = {list(spot.at)} is {distance:.3g} m from the nearest node that has {field}; "
                    f"give metres: the mesh reaches from {low} to {high}"
                )
            return int(node), float(distance), spot
        text = f"{spot.at:.12g}" if isinstance(spot.at, float) else str(spot.at)
        match = re.fullmatch(r"([0-9]{1,12}) ?(r?)([xyz]?)", text.strip().lower())
        if not match or bool(match[3]) == bool(spot.direction):
            raise InputError(
                f'at = {spot.at!r}: give a node and an axis, such as "12z"; or a node or [x, y, z], with direction'
            )
        node = np.searchsorted(self.result.numbers, int(match[1]))
        if int(match[1]) not in self.result.numbers[node : node + 1]:
            raise InputError(f"at = {spot.at!r}: {self.path} has no such node; give its [x, y, z] instead")
        direction = spot.direction or tuple(float(axis == match[3]) for axis in "xyz")
        return int(node), 0.0, Spot(spot.at, direction, None, spot.turning or bool(match[2]), spot.radius)

    def _response(self, quantity: str, at: Place) -> Array:
        """`(cases,)`, in SI units. A static step may lack it."""
        if (quantity, at) not in self._responses:
            node, _, spot = self.locate(quantity, at)
            field, nodes, weights = self._weights(quantity, node, spot)
            values = np.sum(self.result.at(field, nodes) * weights, axis=(1, 2))
            if not np.isfinite(values[: self._modes]).all():
                raise InputError(
                    f"at = {spot.at!r}: {self.path} lacks {field} there in some modes; choose another node"
                )
            self._responses[quantity, at] = values * self._per_case * self.scaling.to_si(field)
        return self._responses[quantity, at]

    def _weights(self, quantity: str, node: int, spot: Spot) -> tuple[str, Indices, Array]:
        """The field, the nodes, and `(nodes, components)` weights that give the response."""
        way, alone = unit_vector(spot.direction), np.array([node])
        if quantity in _TO_WRITE:
            if spot.turning:
                raise InputError(f"at = {spot.at!r} is a rotation, which has no {quantity}; give an axis")
            # The normal component along the unit vector n is n' T n. The tensor's shear terms count twice.
            oblique = 2 * way * np.roll(way, -1)
            if quantity == "strain" and oblique.any():
                oblique /= self._shear_over_tensor
            return quantity, alone, np.append(way**2, oblique)[None]
        if spot.turning and not spot.radius and node in self._nodes_with("rotation"):
            return "rotation", alone, way[None]
        if not (spot.turning or spot.radius):
            return "displacement", alone, way[None]
        distances, near = self._nearest(
            "displacement", self.coordinates[node], 100_000 if spot.radius else 200
        )
        near = near[distances <= 1.001 * (spot.radius or distances[:_NODES_UNDER_MOMENT][-1])]
        if not spot.turning:
            return "displacement", near, np.tile(way / len(near), (len(near), 1))
        # A solid's nodes do not turn. These are the least forces on them that add up to a pure moment:
        # f = spin x arm, where inertia @ spin is the moment and `inertia` is that of unit masses at the nodes.
        arms = self.coordinates[near] - self.coordinates[near].mean(axis=0)
        inertia = np.sum(arms**2) * np.eye(3) - arms.T @ arms
        spin = np.linalg.lstsq(inertia, way, rcond=1e-6)[0]
        if not np.allclose(inertia @ spin, way, atol=1e-3):
            raise InputError(
                f"at = {spot.at!r}: the nodes near it cannot carry that moment; give a larger radius"
            )
        return "displacement", near, np.cross(spin, arms)

    @cached_property
    def _shear_over_tensor(self) -> float:
        if np.isnan(self.shear):
            log.warning(
                '%s does not say how its shear strain is defined; "tensor" is assumed. A gauge at an angle '
                'depends on this, so set shear = "tensor" or "engineering" in [structure]',
                self.path,
            )
        return float(np.fmax(self.shear, 1.0))

    def row(self, quantity: str, at: Place) -> Array:
        return self._response(quantity if quantity in _TO_WRITE else "displacement", at)[: self._modes]

    def ground_share(self, at: Place, force: Force) -> float:
        spot = self.locate("displacement", at)[2]
        return 0.0 if spot.turning else float(unit_vector(spot.direction) @ unit_vector(force.direction))

    def ground_load(self, force: Force) -> Array:
        return super().ground_load(force) / (self.scaling.normalising * self.scaling.metre)

    @cached_property
    def _steps_in_modes(self) -> Array:
        """`(modes, steps)`. Without the mass matrix, least squares has to stand in for a projection."""
        motion = (
            np.nan_to_num(self.result.at("displacement", self._sample)).reshape(len(self._per_case), -1).T
            * self._per_case
        )
        return np.linalg.lstsq(motion[:, : self._modes], motion[:, self._modes :])[0]

    def static_match(self, force: Force, points: Points) -> StaticMatch | None:
        """The static steps that stand for this force, if any do."""
        if force.static and force.static.step > self.steps:
            raise InputError(
                f"[[force]] {force.name!r}: {self.path} has {self.steps} static steps; count step among those, from 1"
            )
        if not (self.steps and force.is_located and self.file_omega.all()):
            return None
        load = self.ground_load(force) / self.mass[0, 0] if force.kind == "base" else self.load_of(points)
        wanted = load / self.file_omega**2
        if force.static:
            return StaticMatch(np.eye(self.steps)[force.static.step - 1] / force.static.load, wanted)
        return match_steps(self._steps_in_modes, wanted, self.file_omega)

    def left_out(self, outputs: Sequence[tuple[str, Place]], force: Force, points: Points) -> Array:
        beyond, match = np.zeros(len(outputs)), self.static_match(force, points)
        for index, (quantity, at) in enumerate(outputs):
            if match and not DERIVATIVE_ORDER[quantity]:
                modes, steps = np.split(self._response(quantity, at), [self._modes])
                used = match.weights != 0
                beyond[index] = steps[used] @ match.weights[used] - modes @ match.modal_part
                if np.isnan(beyond[index]):
                    raise InputError(f"a static step in {self.path} lacks {quantity}; write it in every step")
        return beyond * (self.mass[0, 0] if force.kind == "base" else 1.0) / self.stiffness_scale

    def places(self, quantity: str) -> list[Place]:
        """On the surface: gauges at four angles, and anything else along the normal and two tangents."""
        having = self._nodes_with("strain" if quantity == "strain" else "displacement")
        nodes = having
        frames: Array = np.broadcast_to(np.eye(3), (len(having), 3, 3))
        if len(self.result.faces):
            nodes, frames = surface_frames(self.coordinates, self.result.faces)
            nodes, frames = nodes[np.isin(nodes, having)], frames[np.isin(nodes, having)]
            if quantity == "strain":
                frames = np.stack([np.cos(_GAUGE_ANGLES), np.sin(_GAUGE_ANGLES)], axis=1) @ frames[:, :2]
        names = self.result.numbers[nodes].tolist()
        if not np.isnan(self.diagonal):
            decimals = 7 - int(np.log10(self.diagonal or 1.0))
            names = list(map(tuple, (self.coordinates[nodes].round(decimals) + 0.0).tolist()))
        ways = (frames.round(4) + 0.0).tolist()
        return [Spot(name, tuple(way)) for name, own in zip(names, ways, strict=True) for way in own]

    def held_points(self) -> Array:
        """`(nodes, 3)`: the coordinates of those that no mode moves."""
        nodes = self._nodes_with("displacement")
        motion = np.abs(self.result.at("displacement", nodes, slice(min(self._modes, 3)))).max(axis=(0, 2))
        return self.coordinates[nodes[motion <= 1e-9 * motion.max()]]
