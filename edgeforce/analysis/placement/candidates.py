"""The places that each sensor may take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeforce.analysis.placement.reliable_strain import reliable_gauge_places
from edgeforce.errors import InputError, suggest
from edgeforce.numerics.arrays import Array
from edgeforce.rig.beam import beam_angle, beam_place
from edgeforce.rig.channels import Sensor
from edgeforce.rig.cross_sections import way_of
from edgeforce.rig.schema import Rig
from edgeforce.rig.structures import Place, Spot, spot_of
from edgeforce.structures.assembly import Assembly, unit_vector
from edgeforce.structures.beam import BeamAssembly
from edgeforce.structures.frame import FrameAssembly
from edgeforce.structures.meshes.assembly import MeshAssembly
from edgeforce.structures.rings import rings_of
from edgeforce.structures.two_planes import TwoPlaneAssembly, turned

MAX_CANDIDATES = 12_000
"""It limits the work on a large mesh, of whose places a random sample is then used."""
_SPACING = 0.02  # of the structure's size: the default least distance between two sensors
_ANGLE_STEP = 30  # degrees; it allows rings of three and of four
_SPARSER = 4  # with angles to choose too, every fourth place along a beam is tried: about the default spacing
SIDE_KEYS = ("direction", "face", "angle")
Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class PlacementLimits:
    """Regions are texts: "0:0.3" on a beam, "0:0.1,:,0.01:" in space, or else a place or a range of numbers.
    A sensor's name or kind and "=" before one confines it to those sensors."""

    within: Sequence[str] = ()
    avoid: Sequence[str] = ()
    keep: Sequence[str] = ()
    spacing: float | None = None


@dataclass(frozen=True)
class GaugeRing:
    """Gauges that move together and keep their angles. Apart, they would read heat and axial force as bending."""

    sensors: list[int]
    places: list[list[int]]
    """For each cross-section that is open to the ring, its gauges' candidates."""


@dataclass(frozen=True)
class Candidates:
    """The rig's own sensors come first, where they are."""

    responses: list[tuple[str, Place]]
    allowed: Mask
    """(sensors, candidates): where each may go by itself."""
    points: Array
    """(candidates, 3), m; NaN on a structure whose places are only numbered."""
    directions: Array
    """(candidates, 3): unit vectors."""
    spacing: float
    """m: the least distance between two sensors of one kind and direction."""
    has_faces: bool
    """A gauge's direction is the side that it is on, so the opposite direction is another place."""
    rings: list[GaugeRing]

    def crowded_by(self, index: int) -> Mask:
        """Those that a sensor at this one leaves no room for. Gauges at different angles make a rosette."""
        near = np.linalg.norm(self.points - self.points[index], axis=1) < max(self.spacing, 1e-12)
        alike = self.directions @ self.directions[index]
        near &= (alike if self.has_faces and self.responses[index][0] == "strain" else np.abs(alike)) > 0.99
        if np.isnan(self.points[index, 0]):
            name = _name(self.responses[index][1])
            near = np.array([_name(place) == name for _, place in self.responses])
        return near & np.array([kind == self.responses[index][0] for kind, _ in self.responses])


def candidates_for(rig: Rig, assembly: Assembly, limits: PlacementLimits) -> Candidates:
    names = [sensor.name for sensor in rig.sensors]
    for name in limits.keep:
        if name not in names:
            raise InputError(f"keep: no sensor is called {name!r}; {suggest(name, names)}")
    present = [(str(sensor.kind), sensor.place) for sensor in rig.sensors]
    responses = list(present)
    rings = [
        _ring(rig, assembly, limits, np.flatnonzero(gauges).tolist(), responses)
        for gauges in rings_of(rig)[0].T
    ]
    fixed = {*limits.keep, *(names[index] for ring in rings for index in ring.sensors)}
    groups = dict.fromkeys(_group(assembly, sensor) for sensor in rig.sensors if sensor.name not in fixed)
    allowed = np.eye(len(present), len(responses), dtype=bool)
    for kind, face in groups:
        places = _trial_places(assembly, kind, face)
        points = _points(assembly, places)
        usable = np.ones(len(places), bool)
        if kind == "strain" and isinstance(assembly, MeshAssembly) and _size(assembly) and places:
            usable = reliable_gauge_places(rig, assembly, places, points)
        masks = np.array(
            [
                usable & _permitted(rig, sensor, places, points, limits)
                if _group(assembly, sensor) == (kind, face) and sensor.name not in fixed
                else np.zeros(len(places), bool)
                for sensor in rig.sensors
            ]
        )
        kept = np.random.default_rng(0).permutation(np.flatnonzero(masks.any(axis=0)))
        kept = np.sort(kept[: MAX_CANDIDATES // len(groups)])
        responses = responses + [(kind, places[index]) for index in kept]
        allowed = np.hstack([allowed, masks[:, kept]])
    places, directions = _places_and_directions(assembly, responses, len(present))
    points = _points(assembly, places)
    for index, sensor in enumerate(rig.sensors):
        if sensor.name not in fixed:
            here = slice(index, index + 1)
            allowed[index, here] = _permitted(rig, sensor, places[here], points[here], limits)
        if not allowed[index].any():
            raise InputError(
                f"no place is left for sensor {sensor.name!r}; widen `within`, or narrow `avoid`"
            )
    spacing = _SPACING * _size(assembly) if limits.spacing is None else limits.spacing
    has_faces = isinstance(assembly, FrameAssembly | TwoPlaneAssembly)
    return Candidates(responses, allowed, points, directions, spacing, has_faces, rings)


def _trial_places(assembly: Assembly, kind: str, face: str | None) -> list[Place]:
    """All the places that the model offers to one group of sensors."""
    places = [Spot(at, face=face) if face else at for at in assembly.places(kind)]
    if not isinstance(assembly, TwoPlaneAssembly):
        return places
    angles = range(0, 360 if kind == "strain" else 180, _ANGLE_STEP)
    return [turned(at, float(angle)) for at in places[::-_SPARSER] for angle in angles]


def _places_and_directions(
    assembly: Assembly, responses: list[tuple[str, Place]], sensors: int
) -> tuple[list[Place], Array]:
    """Each response's place, as coordinates on a mesh or a frame; and its direction, `(responses, 3)`.

    The first `sensors` responses are the rig's own, which may lie between the nodes of a mesh.
    """
    places = [place for _, place in responses]
    if isinstance(assembly, MeshAssembly):
        located = [assembly.locate(*response) for response in responses[:sensors]]
        places[:sensors] = [replace(spot, at=tuple(assembly.coordinates[node])) for node, _, spot in located]
        return places, np.array([unit_vector(spot_of(place).direction) for place in places])
    if isinstance(assembly, FrameAssembly):
        sites = [assembly.frame.site(place, kind) for kind, place in responses]
        places = [Spot(tuple(assembly.frame.geometry.point(*site[:2]))) for site in sites]
        return places, np.array([site.way for site in sites])
    if isinstance(assembly, TwoPlaneAssembly):
        return places, np.array([(0.0, *way_of(beam_angle(place))) for place in places])
    return places, np.tile([1.0, 0.0, 0.0], (len(places), 1))


def _ring(
    rig: Rig,
    assembly: Assembly,
    limits: PlacementLimits,
    sensors: list[int],
    responses: list[tuple[str, Place]],
) -> GaugeRing:
    """Adds its candidates to `responses`."""
    gauges = [rig.sensors[index] for index in sensors]
    if any(gauge.name in limits.keep for gauge in gauges):
        return GaugeRing(sensors, [sensors])
    along = [gauges[0].place, *assembly.places("strain")[::-_SPARSER]]
    points = _points(assembly, along)
    is_open = np.all([_permitted(rig, gauge, along, points, limits) for gauge in gauges], axis=0)
    if not is_open.any():
        raise InputError(
            f"no place is left for the ring of {gauges[0].name!r}; widen `within`, or narrow `avoid`"
        )
    places = [sensors] if is_open[0] else []
    for at in compress(along[1:], is_open[1:]):
        places.append(list(range(len(responses), len(responses) + len(gauges))))
        responses += [("strain", turned(at, beam_angle(gauge.place))) for gauge in gauges]
    return GaugeRing(sensors, places)


def _group(assembly: Assembly, sensor: Sensor) -> tuple[str, str | None]:
    """Sensors of one group have the same candidates. On a beam in one plane, a gauge stays on its face."""
    return sensor.kind, sensor.face if isinstance(assembly, BeamAssembly) else None


def keys_of(place: Place) -> dict[str, Any]:
    """The place as a rig file gives it."""
    spot = spot_of(place)
    keys = {key: getattr(spot, key) for key in ("at", *SIDE_KEYS) if getattr(spot, key) is not None}
    return {key: list(value) if isinstance(value, tuple) else value for key, value in keys.items()}


def _name(place: Place) -> str:
    return str(spot_of(place).at).casefold().replace(" ", "").removesuffix("strain")


def _size(assembly: Assembly) -> float:
    if isinstance(assembly, BeamAssembly | TwoPlaneAssembly):
        return float(assembly.nodes[-1])
    if isinstance(assembly, FrameAssembly):
        return assembly.frame.geometry.size
    return float(np.nan_to_num(assembly.diagonal)) if isinstance(assembly, MeshAssembly) else 0.0


def _points(assembly: Assembly, places: Sequence[Place]) -> Array:
    if isinstance(assembly, BeamAssembly | TwoPlaneAssembly):
        return np.array([(beam_place(place)[0], 0.0, 0.0) for place in places]).reshape(-1, 3)
    ats = [spot_of(place).at for place in places]
    return np.array([at if isinstance(at, tuple) else (np.nan,) * 3 for at in ats]).reshape(-1, 3)


def _permitted(
    rig: Rig, sensor: Sensor, places: Sequence[Place], points: Array, limits: PlacementLimits
) -> Mask:
    def inside(regions: Sequence[str]) -> list[Mask]:
        known = [name for other in rig.sensors for name in (other.name, other.kind)]
        parts = [region.rpartition("=") for region in regions]
        for whose, _, _ in parts:
            if whose and whose not in known:
                raise InputError(
                    f"no sensor or kind is called {whose!r}; {suggest(whose, dict.fromkeys(known))}"
                )
        return [
            _inside(text, places, points)
            for whose, _, text in parts
            if whose in ("", sensor.name, sensor.kind)
        ]

    anywhere = np.ones(len(places), bool)
    is_within = np.any(inside(limits.within) or [anywhere], axis=0)
    is_avoided = np.any([~anywhere, *inside(limits.avoid)], axis=0)
    return is_within & ~is_avoided


def _inside(region: str, places: Sequence[Place], points: Array) -> Mask:
    axes = 0 if np.isnan(points).all() else 3 if isinstance(spot_of(places[0]).at, tuple) else 1
    if not axes and ":" not in region:
        return np.isin([_name(place) for place in places], [_name(name) for name in region.split(",")])
    if not axes:
        numbers = [_name(place).rstrip("xyz") for place in places]
        points = np.array([float(number) if number.isdecimal() else np.nan for number in numbers])[:, None]
    try:
        ranges = [part.split(":") for part in region.split(",")]
        low, high = np.array([(float(a.strip() or "-inf"), float(b.strip() or "inf")) for a, b in ranges]).T
        if len(low) != (axes or 1) or not np.all(low <= high):
            raise ValueError
    except ValueError:
        form = "X0:X1,Y0:Y1,Z0:Z1 in metres, such as 0:0.1,:,0.01:" if axes == 3 else "FROM:TO, such as 2:10"
        raise InputError(f"{region!r} is not a region; give {form}") from None
    return np.all((points[:, : len(low)] >= low - 1e-7) & (points[:, : len(low)] <= high + 1e-7), axis=1)
