"""The ways in which a real structure differs from its nominal model, each with its prior."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.rounding import significant
from edgeforce.rig.beam import Beam
from edgeforce.rig.schema import Rig
from edgeforce.rig.shaft import Shaft
from edgeforce.rig.structures import Chain, Truss
from edgeforce.structures.assembly import Assembly
from edgeforce.structures.beam import BeamAssembly
from edgeforce.structures.frame import FrameAssembly
from edgeforce.structures.two_planes import PLANE_ANGLES, TwoPlaneAssembly

# Prior standard deviations. Their tails are heavy, so that one part may be much further off.
_PART_STIFFNESS = 0.02  # a rolled section's depth is within about 1 %, and its stiffness goes with the cube
_PART_MASS = 0.01  # its area is within about 1 %
_ATTACHED = 0.1  # a spring or a mass in the rig is usually an estimate
_CLAMP_FLEXIBILITY = 0.01  # radians for a moment of EI / L: a bolted clamp
_PIN_STIFFNESS = 0.1  # EI / L: a bearing's friction, or a deck joint
_MASS_AT_FORCE = 0.005  # of the structure's mass: a stinger, a load cell or a fixture
_MASS_AT_SENSOR = 0.002  # of the structure's mass: a sensor and its cable

_SEGMENTS = 12  # segments of a beam: shorter ones look alike in the low modes
_MOST_PARTS = 48  # of each kind; further parts are grouped, which limits the number of parameters
_LEAST_FLEXIBILITY = 0.3  # the least share of its flexibility that a part keeps


@dataclass(frozen=True)
class PhysicalChange:
    """One unit of it adds `sign * rows.T @ rows` to the mass or to the stiffness."""

    text: str
    """Its description. "#" is replaced by its size; see `described`."""
    size: float
    """The size that the text gives for one unit."""
    prior_std: float
    rows: Array
    is_mass: bool = False
    sign: float = 1.0
    sections: tuple[int, ...] = ()
    """Of a shaft: those whose torque for a given twist changes with it."""
    adjacent_elements: tuple[int, ...] = ()
    """The elements, from 0, that bend in place of a clamp or a joint beside them. A gauge on them does not see that."""
    series_ratio: float = 0.0
    """For a flexibility in series with a part: the size of `rows.T @ rows` divided by that part's stiffness."""
    is_distributed: bool = False
    """Whether it represents several parts, and may lie in any of them."""
    is_addition: bool = False
    """Whether it is a part that the model lacks, so that its amount can hardly be negative."""

    def added(self, amount: float) -> tuple[float, float]:
        """The factor on `sign * rows.T @ rows` that this amount gives, and its derivative.

        With a `series_ratio` r, the part's flexibility is multiplied by `1 + r amount`.
        """
        if not self.series_ratio:
            return amount, 1.0
        flexibility = max(1 + self.series_ratio * amount, _LEAST_FLEXIBILITY)
        return (1 - 1 / flexibility) / self.series_ratio, flexibility**-2

    def described(self, amount: float) -> str:
        """The text has the words for a positive and a negative amount, such as "[softer|stiffer]"."""
        before, _, rest = self.text.partition("[")
        words, _, after = rest.partition("]")
        size = abs(amount) * self.size
        if self.sign < 0 and self.size == 100:
            size = abs(100 * amount / (1 + max(amount, -0.5)))  # the amount is one of flexibility
        return (before + words.split("|")[amount < 0] + after).replace("#", f"{significant(size, 2):g}")

    @property
    def may_be_damage(self) -> bool:
        return self.sign < 0


def parts_of(rig: Rig, assembly: Assembly) -> Iterator[PhysicalChange]:
    """The changes of the structure's own parts. An imported model has none."""
    structure = rig.structure
    if isinstance(structure, Beam) and isinstance(assembly, BeamAssembly):
        yield from _segments(structure, assembly)
        yield from _supports(structure, assembly)
    elif isinstance(structure, Beam) and isinstance(assembly, TwoPlaneAssembly):
        yield from _in_two_planes(structure, assembly)
    elif isinstance(assembly, FrameAssembly):
        yield from _members(assembly)
        yield from _joints(assembly)
    elif isinstance(structure, Chain):
        for group in _groups(len(structure.springs), _MOST_PARTS):
            yield _softer(assembly, _numbered("link", group), group)
        for group in _groups(len(structure.masses), _MOST_PARTS):
            yield _heavier(assembly, _numbered("mass", group), group)
    elif isinstance(structure, Shaft):
        for group in _groups(len(structure.stiffnesses), _MOST_PARTS):
            yield replace(_softer(assembly, _numbered("section", group), group), sections=tuple(group))
        for group in _groups(len(structure.inertias), _MOST_PARTS):
            yield _heavier(assembly, _numbered("disc", group), group)
    elif isinstance(structure, Truss):
        for group in _groups(len(structure.members), _MOST_PARTS):
            yield _softer(assembly, _numbered("member", group), group)
            yield _heavier(assembly, _numbered("member", group), group)


def _groups(parts: int, most: int) -> list[list[int]]:
    return [group.tolist() for group in np.array_split(np.arange(1, parts + 1), min(parts, most))]


def _numbered(noun: str, group: list[int]) -> str:
    return f"{noun} {group[0]}" if len(group) == 1 else f"the part from {noun} {group[0]} to {group[-1]}"


def _rows(assembly: Assembly, kind: str, group: list[int]) -> Array:
    parts = [assembly.part(kind, number) for number in group]
    return np.vstack([np.sqrt(value) * np.atleast_2d(rows) for value, rows in parts])


def _softer(assembly: Assembly, name: str, group: list[int]) -> PhysicalChange:
    rows = _rows(assembly, "stiffness", group)
    return PhysicalChange(
        f"{name} is about # % [softer|stiffer]",
        100.0,
        _PART_STIFFNESS,
        rows,
        sign=-1.0,
        series_ratio=1.0,
        is_distributed=len(group) > 1,
    )


def _heavier(assembly: Assembly, name: str, group: list[int]) -> PhysicalChange:
    rows = _rows(assembly, "mass", group)
    return PhysicalChange(f"{name} is about # % [heavier|lighter]", 100.0, _PART_MASS, rows, is_mass=True)


def _segments(beam: Beam, assembly: BeamAssembly) -> Iterator[PhysicalChange]:
    nodes = assembly.nodes
    count = min(_SEGMENTS * (1 + len(beam.support) // 2), _MOST_PARTS)
    for change, parts in ((_softer, count), (_heavier, 2 * count)):  # an added mass may be at one point
        for group in _groups(len(nodes) - 1, parts):
            name = f"the segment from {nodes[group[0] - 1]:.3g} to {nodes[group[-1]]:.3g} m"
            yield change(assembly, name, group)


def _supports(beam: Beam, assembly: BeamAssembly) -> Iterator[PhysicalChange]:
    span = beam.length / (1 + len(beam.support))
    for at, kind in beam.held:
        elements = [element for element, _ in assembly.elements_at(at)]
        if kind == "pinned":
            unit = float(assembly.rigidity[elements[0]] / span)
            text = f"the bearing at {at:g} m resists rotation with a stiffness of about [|-]# N m/rad"
            yield PhysicalChange(text, unit, _PIN_STIFFNESS, unit**0.5 * assembly.motion(f"{at:.9f}r")[None])
        for element in elements if kind == "clamped" else ():
            # A flexible clamp is a flexibility in series, as a soft element next to it would be.
            rows = _rows(assembly, "stiffness", [element + 1]) * (span / assembly.lengths[element]) ** 0.5
            text = f"the clamp at {at:g} m is [flexible|stiffer than the beam], by about # rad per N m"
            yield PhysicalChange(
                text,
                float(span / assembly.rigidity[element]),
                _CLAMP_FLEXIBILITY,
                rows,
                sign=-1.0,
                series_ratio=span / assembly.lengths[element],
                adjacent_elements=(element,),
            )
    for spring in beam.spring:
        rows = np.array([spring.stiffness**0.5 * assembly.motion(spring.at)])
        rows = np.vstack([rows, spring.rotational**0.5 * assembly.motion(f"{spring.at:.9f}r")])
        yield PhysicalChange(
            f"the spring at {spring.at:g} m is about # % [stiffer|softer]", 100.0, _ATTACHED, rows
        )
    for point in beam.mass:
        rows = np.array([point.mass**0.5 * assembly.motion(point.at)])
        rows = np.vstack([rows, point.inertia**0.5 * assembly.motion(f"{point.at:.9f}r")])
        text = f"the mass at {point.at:g} m is about # % [heavier|lighter]"
        yield PhysicalChange(text, 100.0, _ATTACHED / 3, rows, is_mass=True)


def _in_two_planes(beam: Beam, assembly: TwoPlaneAssembly) -> Iterator[PhysicalChange]:
    """A segment or a mass changes both planes alike. Each plane has its own supports, and its own overall stiffness."""
    pairs = zip((beam, beam.sideways()), assembly.planes, strict=True)
    upright, sideways = ([*_segments(*pair), *_supports(*pair)] for pair in pairs)
    shared = len(list(_segments(beam, assembly.planes[0])))
    size = len(assembly.planes[0].mass)

    def in_plane(change: PhysicalChange, index: int) -> PhysicalChange:
        rows = np.pad(change.rows, ((0, 0), (index * size, size - index * size)))
        text = f"in the plane at {PLANE_ANGLES[index]:g} degrees, {change.text}"
        adjacent_elements = tuple(
            element + index * (len(assembly.nodes) - 1) for element in change.adjacent_elements
        )
        return replace(change, text=text, rows=rows, adjacent_elements=adjacent_elements)

    for number, (one, other) in enumerate(zip(upright, sideways, strict=True)):
        if number < shared or one.is_mass:
            yield replace(one, rows=scipy.linalg.block_diag(one.rows, other.rows))
        else:
            yield from (in_plane(one, 0), in_plane(other, 1))
    for index, plane in enumerate(assembly.planes):
        whole = _softer(plane, "the whole beam", list(range(1, len(assembly.nodes))))
        yield in_plane(whole, index)


def _members(assembly: FrameAssembly) -> Iterator[PhysicalChange]:
    """A section's height and width are off independently, and so are its two planes of bending."""
    frame, mesh = assembly.frame, assembly.mesh
    for group in _groups(len(frame.members), _MOST_PARTS):
        name = _numbered("member", group)
        elements = np.flatnonzero(np.isin(mesh.members + 1, group))
        for plane, how, share in (
            (slice(None), "", 1.0),
            (slice(0, 2), " across its height", 0.5),
            (slice(2, 4), " across its width", 0.5),
        ):
            rows = assembly.in_modes(elements, mesh.stiffness_rows[elements, plane])
            text = f"{name} is about # % [softer|stiffer]{how}"
            yield PhysicalChange(
                text,
                100.0,
                share * _PART_STIFFNESS,
                rows,
                sign=-1.0,
                series_ratio=1.0,
                is_distributed=len(group) > 1,
            )
        rows = assembly.in_modes(elements, mesh.mass_rows[elements])
        yield PhysicalChange(f"{name} is about # % [heavier|lighter]", 100.0, _PART_MASS, rows, is_mass=True)
    for number, spring in enumerate(mesh.springs[:_MOST_PARTS], 1):
        yield PhysicalChange(
            f"spring {number} is about # % [stiffer|softer]", 100.0, _ATTACHED, assembly.in_modes(*spring)
        )
    for number, point in enumerate(mesh.masses[:_MOST_PARTS], 1):
        text = f"mass {number} is about # % [heavier|lighter]"
        yield PhysicalChange(text, 100.0, _ATTACHED / 3, assembly.in_modes(*point), is_mass=True)


def _joints(assembly: FrameAssembly) -> Iterator[PhysicalChange]:
    """A flexible joint or clamp is a flexibility in series, as soft elements next to it would be."""
    frame, mesh = assembly.frame, assembly.mesh
    for group in _groups(len(frame.nodes), _MOST_PARTS):
        name = _numbered("node", group)
        elements = np.flatnonzero(np.isin(mesh.ends + 1, group).any(axis=1))
        members = mesh.members[elements]
        spans = frame.geometry.member_lengths[members]
        stiffness = float(np.mean(mesh.rigidities[members, :2].mean(axis=1) / spans))
        if len(set(members.tolist())) > 1 or set(group) & set(frame.clamped):
            series_ratio = float(np.mean(spans / mesh.lengths[elements]))
            adjacent_elements = tuple(elements.tolist())
            rows = series_ratio**0.5 * assembly.in_modes(elements, mesh.stiffness_rows[elements])
            text = f"the joint at {name} is [flexible|stiffer than its members], by about # rad per N m"
            yield PhysicalChange(
                text,
                1 / stiffness,
                _CLAMP_FLEXIBILITY,
                rows,
                sign=-1.0,
                series_ratio=series_ratio,
                adjacent_elements=adjacent_elements,
            )
        pinned = sorted(set(group) & set(frame.pinned))
        if pinned:
            rotations = np.vstack([assembly.shapes[6 * node - 3 : 6 * node] for node in pinned])
            text = f"the pin at {name} resists rotation with a stiffness of about [|-]# N m/rad"
            yield PhysicalChange(text, stiffness, _PIN_STIFFNESS, stiffness**0.5 * rotations)


def attached_masses(rig: Rig, assembly: Assembly, low_modes: Array) -> Iterator[PhysicalChange]:
    """An unmodelled mass at each point force and accelerometer. `low_modes` is `(coordinates, modes)`."""
    points = [
        (f.name, f.place, _MASS_AT_FORCE)
        for f in rig.forces
        if f.kind in ("point", "impact") and f.is_located
    ]
    points += [
        (sensor.name, sensor.place, _MASS_AT_SENSOR)
        for sensor in rig.sensors
        if sensor.kind == "acceleration" and not sensor.reads_load
    ]
    if not points:
        return
    rows = np.array([assembly.motion(place) for _, place, _ in points])
    # A mass-normalised shape's mean square is about 1 / (the structure's mass).
    mass = float(1 / (np.mean((rows @ low_modes) ** 2) + 1e-30))
    for name, place, prior_std in points:
        text = f"there is about # kg [more|less] mass at {name.replace('#', '').replace('[', '(')!r}"
        rows = mass**0.5 * assembly.carrying(place)
        yield PhysicalChange(text, mass, prior_std, rows, is_mass=True, is_addition=True)
