"""A drawing of the structure with its forces, sensors and virtual channels."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Poly3DCollection

from edgeforce.analysis.check.picture_in_space import COLOURS, Mark, draw_frame, draw_two_planes
from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.beam import Beam, beam_place
from edgeforce.rig.frame import Frame
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.schema import Rig
from edgeforce.rig.shaft import Shaft
from edgeforce.rig.structures import Chain, Place, Truss, spot_of
from edgeforce.structures.assembly import unit_vector, whole_number
from edgeforce.structures.building import assemble
from edgeforce.structures.meshes.assembly import MeshAssembly
from edgeforce.structures.meshes.surface import corner_points
from edgeforce.structures.two_planes import turned

_MOST_FACES = 30_000  # a larger mesh is drawn as points, which is much quicker


def draw_rig(rig: Rig, path: Path) -> None:
    structure = rig.structure
    figure = Figure(figsize=(10, 6), layout="constrained")
    marks: list[Mark] = [
        ("force", "" if number else force.name, "displacement", place)
        for force in rig.forces
        for number, place in enumerate(
            force.listed_places
            or [turned(at, force.angle) for at in force.between or ()]
            or [force.place] * (force.at is not None)
        )
    ]
    marks += [("sensor", sensor.name, sensor.kind, sensor.place) for sensor in rig.sensors]
    marks += [("virtual channel", virtual.name, virtual.kind, virtual.place) for virtual in rig.virtuals]
    if isinstance(structure, Frame):
        axes = draw_frame(figure, structure, marks)
    elif isinstance(structure, Beam) and structure.planes == 2:
        axes = draw_two_planes(figure, structure, marks)
    elif isinstance(structure, Beam | Chain | Shaft | Truss):
        axes = _draw_flat(figure, structure, marks)
    else:
        mesh = assemble(structure, math.pi * rig.sample_rate) if structure.kind == "modes" else None
        if not isinstance(mesh, MeshAssembly) or np.isnan(mesh.diagonal):
            raise InputError(
                "this structure has no coordinates, so it cannot be drawn; leave the picture out"
            )
        axes = _draw_mesh(figure, mesh, marks)
    for label, colour in COLOURS.items():
        axes.plot([], [], "o", color=colour, label=label)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False)
    everywhere = [
        f"{force.name} ({force.kind})" for force in rig.forces if force.kind == "base" or force.is_ambient
    ]
    axes.set_title(", ".join(everywhere), color=COLOURS["force"], parse_math=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(path, dpi=110)


def _draw_flat(figure: Figure, structure: Beam | Chain | Shaft | Truss, marks: list[Mark]) -> Any:
    axes = figure.subplots()
    if isinstance(structure, Beam):
        along = np.linspace(0, structure.length, 400)
        _, _, top, bottom = np.array([structure.section_at(x) for x in along.tolist()]).T
        axes.fill_between(along, -bottom, top, color="0.85")
        for at, kind in structure.held:
            axes.plot(
                at,
                -structure.section_at(at).bottom,
                {"pinned": "k^", "clamped": "ks", "free": ""}[kind],
                ms=11,
            )
        axes.set(xlabel="m", ylim=np.array([-4, 4]) * max(top.max(), bottom.max()))
    elif isinstance(structure, Truss):
        nodes = np.array(structure.nodes)
        axes.plot(*nodes[np.array(structure.members) - 1].T, color="0.7")
        axes.plot(*nodes[[structure.direction(place) // 2 for place in structure.fixed]].T, "k^", ms=11)
        axes.set(xlabel="x [m]", ylabel="y [m]", aspect="equal")
        axes.margins(0.15, 0.4)
    elif isinstance(structure, Shaft):
        discs = np.arange(len(structure.inertias)) + 1
        axes.plot(discs, 0 * discs, "|-", color="0.7", ms=48, mew=8)
        axes.set(xlabel="disc number", yticks=[])
    else:
        axes.plot([0, len(structure.springs)], [0, 0], color="0.7")
        axes.plot(
            np.arange(len(structure.masses)) + 1, np.zeros(len(structure.masses)), "s", color="0.7", ms=16
        )
        axes.set(xlabel="mass number", yticks=[])
    for number, (role, label, quantity, place) in enumerate(marks):
        point = _flat_point(structure, quantity, place)
        colour = COLOURS[role]
        axes.plot(*point, "o", color=colour)
        lift = (30 + 16 * (number % 3)) * (1 if role == "force" or spot_of(place).face != "bottom" else -1)
        line = {"arrowstyle": "->" if role == "force" else "-", "color": colour}
        axes.annotate(
            label,
            point,
            (0, lift),
            textcoords="offset points",
            ha="center",
            color=colour,
            arrowprops=line,
            parse_math=False,
        )
    return axes


def _flat_point(structure: Beam | Chain | Shaft | Truss, quantity: str, place: Place) -> tuple[float, float]:
    stretches = quantity in ("strain", "stress")
    if isinstance(structure, Shaft):
        return whole_number(spot_of(place).at) + 0.5 * KINDS[quantity].is_elastic, 0.0
    if isinstance(structure, Chain):
        return whole_number(place) - 0.5 * stretches, 0.0
    if isinstance(structure, Truss):
        ends = (
            structure.members[whole_number(place) - 1] if stretches else [structure.direction(place) // 2 + 1]
        )
        return tuple(np.mean([structure.nodes[end - 1] for end in ends], axis=0))
    metres = min(beam_place(place)[0], structure.length)
    section = structure.section_at(metres)
    return metres, stretches * (-section.bottom if spot_of(place).face == "bottom" else section.top)


def _draw_mesh(figure: Figure, mesh: MeshAssembly, marks: list[Mark]) -> Any:
    axes: Any = figure.add_subplot(projection="3d", computed_zorder=False)
    points, faces = mesh.coordinates, mesh.result.faces
    if 0 < len(faces) <= _MOST_FACES:
        axes.add_collection3d(
            Poly3DCollection(
                corner_points(points, faces), facecolor="0.9", edgecolor="0.7", linewidth=0.3, alpha=0.6
            )
        )
    else:
        axes.plot(*points[:: len(points) // _MOST_FACES + 1].T, ".", color="0.75", ms=1.5)
    axes.plot(*mesh.held_points().T, "k.", ms=2)
    labels: dict[tuple[float, ...], list[str]] = {}
    for role, label, quantity, place in marks:
        node, _, spot = mesh.locate(quantity, place)
        way: Array = unit_vector(spot.direction) * mesh.diagonal * (0.12 if role == "force" else 0.03)
        start = points[node] - way * (quantity in ("strain", "stress"))
        axes.plot(*np.transpose([start, points[node] + way]), color=COLOURS[role], linewidth=2)
        axes.plot(*points[node], "o", color=COLOURS[role], ms=3)
        together = labels.setdefault(tuple(points[node] + way), [])
        axes.text(
            *(points[node] + way),
            label + "\n" * len(together),
            color=COLOURS[role],
            va="bottom",
            parse_math=False,
        )
        together.append(label)
    low = points.min(axis=0) - 0.05 * mesh.diagonal
    high = points.max(axis=0) + 0.05 * mesh.diagonal
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    axes.set(xlabel="x [m]", ylabel="y [m]", zlabel="z [m]")
    axes.locator_params(nbins=4)
    axes.set_box_aspect(high - low)
    axes.view_init(25, -115)
    return axes
