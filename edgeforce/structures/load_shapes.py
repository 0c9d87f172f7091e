"""The shapes that an ambient load is made of: forces here or there, a spread load, and loads at a free end.

The shapes act independently. Each has a share of the load's mean square, which `tune` learns.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.rig.beam import Beam
from edgeforce.rig.channels import Force
from edgeforce.rig.schema import Rig
from edgeforce.rig.structures import Place, Spot, spot_of
from edgeforce.structures.assembly import Points

_PARTS = 12
"""The structure is split into this many parts. To a few sensors, loads on shorter parts would look alike."""
SCATTERED = "forces"
"""The names of the shapes that add up to a load anywhere begin so."""

Shapes = dict[str, list[Points]]
"""By name, independent patterns of load whose mean squares add up to one."""


def scattered(places: Sequence[Place]) -> list[Points]:
    """Independent forces, equally large at all these places."""
    return [[(place, len(places) ** -0.5)] for place in places]


def load_shapes(rig: Rig, force: Force, places: Sequence[Place]) -> Shapes:
    """The shapes of a load that may act at `places`.

    Each shape is equally strong in all the directions of those places, because the wind may turn.
    """
    by_position: dict[Any, list[Place]] = {}
    by_direction: dict[Spot, list[Place]] = {}
    for place in places:
        spot = spot_of(place)
        by_position.setdefault(spot.at, []).append(place)
        if not isinstance(spot.at, str):  # a text has its direction in it
            by_direction.setdefault(replace(spot, at=None), []).append(place)
    beam = rig.structure if isinstance(rig.structure, Beam) and not force.places else None
    positions, shapes = sorted(by_position) if beam else list(by_position), {}
    parts = np.array_split(np.arange(len(positions)), min(_PARTS, len(positions)))
    for number, part in enumerate(parts):
        if beam:
            start, end = force.between or (0.0, beam.length)
            edges = np.linspace(start, end, len(parts) + 1)
            name = f"{SCATTERED} from {edges[number]:.5g} to {edges[number + 1]:.5g} m"
        else:
            name = f"{SCATTERED} at " + " to ".join(dict.fromkeys(str(positions[part[at]]) for at in (0, -1)))
        shapes[name] = scattered([place for index in part for place in by_position[positions[index]]])
    if by_direction and len(positions) > 1:
        size = len(by_direction) ** -0.5
        shapes["an even load"] = [
            [(place, size / len(own)) for place in own] for own in by_direction.values()
        ]
    return shapes | (_at_free_ends(beam, force, list(by_direction)) if beam else {})


def _at_free_ends(beam: Beam, force: Force, directions: list[Spot]) -> Shapes:
    """What a free end carries, such as a rotor or a sign, pushes and turns it. A unit moment is that of a unit
    force with the beam's length as its lever."""
    shapes, (start, end), size = {}, force.between or (0.0, beam.length), len(directions) ** -0.5
    for at, support in zip((0.0, beam.length), beam.supports, strict=True):
        if support == "free" and start <= at <= end:
            shapes[f"a force at {at:.5g} m"] = scattered([replace(way, at=at) for way in directions])
            shapes[f"a moment at {at:.5g} m"] = [
                [(replace(way, at=at, turning=True), size * beam.length)] for way in directions
            ]
    return shapes


def ambient_patterns(rig: Rig, force: Force, places: Sequence[Place]) -> list[Points]:
    """With the shares in the rig's `[load_shapes]`. Without them, the load is equally likely at every place."""
    shares = rig.load_shapes.shares.get(force.name) if rig.load_shapes and force.kind == "ambient" else None
    if not shares:
        return scattered(places)
    shapes = load_shapes(rig, force, places)
    if shares.keys() != shapes.keys():
        raise InputError(
            f"[load_shapes] was learnt for other places than those at which {force.name!r} now acts; "
            "run `edgeforce tune` again, or delete [load_shapes]"
        )
    return [
        [(place, weight * share**0.5) for place, weight in points]
        for name, share in shares.items()
        for points in shapes[name]
    ]
