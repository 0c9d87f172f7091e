"""A rig's loads and responses, as vectors over a structure's coordinates."""

from dataclasses import dataclass

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import AT_THE_LOAD, Force
from edgeforce.rig.schema import Rig
from edgeforce.rig.structures import Place, Spot, spot_of
from edgeforce.structures.assembly import Assembly, Points
from edgeforce.structures.beam import BeamAssembly
from edgeforce.structures.load_shapes import ambient_patterns
from edgeforce.structures.two_planes import PLANE_ANGLES, TwoPlaneAssembly, turned

MOST_PLACES = 384
"""The point loads that stand for a load anywhere: four for each element of a beam's default mesh."""


@dataclass(frozen=True)
class Ports:
    loads: Array
    """(coordinates, inputs)."""
    quantities: tuple[str, ...]
    """What each output measures."""
    rows: Array
    """(outputs, coordinates)."""
    local: Array
    """(outputs, inputs): static response that the coordinates cannot express."""
    carried: Array
    """As in `ModalModel`."""
    owners: tuple[int, ...] = ()
    """As in `ModalModel`."""


def outputs_of(rig: Rig) -> list[tuple[str, Place]]:
    """The quantity and the place of each sensor, then of each virtual channel."""
    return [(str(s.kind), s.place) for s in rig.sensors] + [(str(v.kind), v.place) for v in rig.virtuals]


def ports_of(rig: Rig, assembly: Assembly, outputs: list[tuple[str, Place]] | None = None) -> Ports:
    """The ports from the rig's forces to `outputs`, which are by default its sensors and virtual channels."""
    outputs = outputs_of(rig) if outputs is None else outputs
    responses = [output for output in outputs if output[1] != AT_THE_LOAD]
    ports = _of_responses(rig, assembly, responses)
    if len(responses) == len(outputs):
        return ports
    # A known load's reading has no part in the motion, and is the load itself.
    is_response = np.array([at != AT_THE_LOAD for _, at in outputs])
    spread = np.eye(len(outputs))[:, is_response]
    carried, cells = spread @ ports.carried, [sensor.name for sensor in rig.sensors if sensor.reads_load]
    carried[~is_response, : len(rig.forces)] = [[f.measured == cell for f in rig.forces] for cell in cells]
    quantities = tuple(quantity for quantity, _ in outputs)
    return Ports(ports.loads, quantities, spread @ ports.rows, spread @ ports.local, carried, ports.owners)


def _of_responses(rig: Rig, assembly: Assembly, outputs: list[tuple[str, Place]]) -> Ports:
    patterns = [_patterns(rig, assembly, force) for force in rig.forces]
    inputs = [(index, own[0]) for index, own in enumerate(patterns)]
    inputs += [(index, points) for index, own in enumerate(patterns) for points in own[1:]]
    return ports_under(rig, assembly, outputs, inputs)


def ports_under(
    rig: Rig, assembly: Assembly, outputs: list[tuple[str, Place]], inputs: list[tuple[int, Points]]
) -> Ports:
    """Each input is a pattern of load, after the number of the force that it belongs to."""
    loads, local, carried = [], [], np.zeros((len(outputs), len(inputs)))
    for column, (index, points) in enumerate(inputs):
        force = rig.forces[index]
        if force.kind == "base":
            loads.append(assembly.ground_load(force))
            carried[:, column] = [
                assembly.ground_share(at, force) if quantity == "acceleration" else 0.0
                for quantity, at in outputs
            ]
        else:
            loads.append(assembly.load_of(points))
        local.append(assembly.left_out(outputs, force, points))
    return Ports(
        loads=np.array(loads).T,
        quantities=tuple(quantity for quantity, _ in outputs),
        rows=np.array([assembly.row(*output) for output in outputs]),
        local=np.array(local).T,
        carried=carried,
        owners=tuple(index for index, _ in inputs) if len(inputs) > len(rig.forces) else (),
    )


def _patterns(rig: Rig, assembly: Assembly, force: Force) -> list[Points]:
    """One load; or, where its place is unknown, independent ones whose effects add up to its mean square."""
    if force.is_located:
        return [points_of(assembly, force)]
    return ambient_patterns(rig, force, possible_places(assembly, force, MOST_PLACES))


def points_of(assembly: Assembly, force: Force) -> Points:
    """Where a force of known place acts, with shares that add up to 1."""
    if force.kind == "base":
        return []
    if force.between:
        beam = assembly.planes[0] if isinstance(assembly, TwoPlaneAssembly) else assembly
        assert isinstance(beam, BeamAssembly)
        return [(turned(place, force.angle), share) for place, share in beam.evenly_loaded(*force.between)]
    weights = force.weights or [1.0] * len(force.places or [force.at])
    places = force.listed_places or [force.place]
    return [(place, weight / sum(weights)) for place, weight in zip(places, weights, strict=True)]


def possible_places(assembly: Assembly, force: Force, most: int) -> list[Place]:
    """At most so many places that stand for all those at which a force of unknown place may act."""
    if isinstance(assembly, TwoPlaneAssembly):
        angles = PLANE_ANGLES if force.is_ambient and force.angle is None else [force.angle]
        along = possible_places(assembly.planes[0], force, most // len(angles))
        return [turned(place, angle) for angle in angles for place in along]
    places = force.listed_places
    if not places and isinstance(assembly, BeamAssembly):
        start, end = force.between or (0.0, float(assembly.nodes[-1]))
        return list((start + (np.arange(most) + 0.5) * (end - start) / most).tolist())
    if not places:
        places = assembly.places("displacement")
        if force.direction:
            places = list(dict.fromkeys(Spot(spot_of(place).at, tuple(force.direction)) for place in places))
    if not places:
        raise InputError(f"[[force]] {force.name!r}: the structure has no point that moves; add its shapes")
    # Not every n-th, which might always be the same direction.
    return [places[index] for index in sorted(np.random.default_rng(0).permutation(len(places))[:most])]


def point_force(force: Force, place: Place) -> Force:
    """A copy of a force of unknown place, as a point force at `place`."""
    spot = spot_of(place)
    where = {
        "at": list(spot.at) if isinstance(spot.at, tuple) else spot.at,
        "direction": list(spot.direction) if spot.direction else None,
        "angle": spot.angle,
    }
    return force.model_copy(
        update=where | {"kind": "point", "between": None, "places": None, "candidates": None}
    )
