"""Drawings of a frame, and of a beam that bends both ways: each channel's direction, and the lowest modes."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from edgeforce.numerics.arrays import Array
from edgeforce.rig.beam import Beam, beam_angle, beam_place
from edgeforce.rig.cross_sections import way_of
from edgeforce.rig.frame import Frame
from edgeforce.rig.structures import Place, Spot
from edgeforce.structures.frame import FrameAssembly
from edgeforce.structures.modal import natural_modes
from edgeforce.structures.two_planes import PLANE_ANGLES, TwoPlaneAssembly

COLOURS = {"force": "#d1342b", "sensor": "#0b62c4", "virtual channel": "#188038"}
Mark = tuple[str, str, str, Place]
"""What it is, its label, its quantity and its place."""
_SUPPORTS = {"clamped": "ks", "pinned": "k^", "spring": "kx", "mass": "ko"}
_SHOWN_MODES = 4  # they fit in one row
_MOST_NUMBERED = 40  # more numbers would hide the frame
_MOST_SECTIONS = 12  # two rows of them
_SECTIONS_A_ROW = 6  # more would be too small to read
_ON_A_FACE = ("strain", "stress")


def draw_frame(figure: Figure, frame: Frame, marks: list[Mark]) -> Any:
    """A motion or a force is an arrow. A gauge is a square, on a stalk that points out of its face."""
    figure.set_size_inches(11, 10)
    grid = figure.add_gridspec(2, _SHOWN_MODES, height_ratios=(3.4, 1))
    geometry = frame.geometry
    axes = _frame_axes(figure, grid[0, :], frame, 4.0)
    axes.set(xlabel="x [m]", ylabel="y [m]", zlabel="z [m]")
    axes.locator_params(nbins=4)
    for node, point in enumerate(geometry.nodes if len(geometry.nodes) <= _MOST_NUMBERED else ()):
        axes.text(*point, f"{node + 1}  ", color="0.3", ha="right", va="top", size=9)
    for member, ends in enumerate(frame.members if len(frame.members) <= _MOST_NUMBERED else ()):
        middle = geometry.nodes[np.array(ends) - 1].mean(axis=0)
        tip = middle + 0.025 * geometry.size * frame.bar(member).axes[1]
        axes.plot(*np.transpose([middle, tip]), color="0.5", linewidth=1)
        axes.text(*tip, f"({member + 1})", color="0.5", size=8)
    attached = [
        frame.clamped,
        frame.pinned,
        *([part.at for part in parts] for parts in (frame.spring, frame.mass)),
    ]
    for (label, style), places in zip(_SUPPORTS.items(), attached, strict=True):
        if places:
            points = [geometry.point(*frame.locate(at)[0]) for at in places]
            axes.plot(*np.transpose(points), style, ms=8, label=label)
    for role, label, quantity, place in marks:
        site, colour = frame.site(place, quantity), COLOURS[role]
        start = geometry.point(site.span, site.share)
        way = (
            site.way * geometry.size * (0.06 if quantity in _ON_A_FACE else 0.2 if role == "force" else 0.09)
        )
        if quantity in _ON_A_FACE:
            axes.plot(*np.transpose([start, start + way]), "s-", color=colour, markevery=[1], ms=5)
        else:
            axes.quiver(*start, *way, color=colour, linewidth=1.5, arrow_length_ratio=0.25)
        text = f" {label}{' (turning)' * site.turning}"
        axes.text(*(start + 1.1 * way), text, color=colour, va="bottom", parse_math=False)
    _draw_frame_modes(figure, grid, frame)
    return axes


def _frame_axes(figure: Figure, cell: Any, frame: Frame, linewidth: float) -> Any:
    axes: Any = figure.add_subplot(cell, projection="3d", computed_zorder=False)
    geometry = frame.geometry
    axes.add_collection3d(Line3DCollection(geometry.nodes[geometry.spans], color="0.75", linewidth=linewidth))
    low = geometry.nodes.min(axis=0) - 0.1 * geometry.size
    high = geometry.nodes.max(axis=0) + 0.1 * geometry.size
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), zlim=(low[2], high[2]))
    axes.set_box_aspect(high - low)
    axes.view_init(22, -62)
    return axes


def _draw_frame_modes(figure: Figure, grid: Any, frame: Frame) -> None:
    assembly, rigid = FrameAssembly(frame), frame.rigid_motions
    for number, mode in enumerate(range(rigid, rigid + _SHOWN_MODES)):
        shifts = assembly.shapes[:, mode].reshape(-1, 6)[:, :3]
        # A mode that only twists a straight bar has no shifts but rounding.
        largest = max(
            np.abs(shifts).max(), 1e-6 * frame.geometry.size * np.abs(assembly.shapes[:, mode]).max()
        )
        moved = assembly.mesh.points + 0.08 * frame.geometry.size * shifts / largest
        axes = _frame_axes(figure, grid[1, number], frame, 1.0)
        axes.add_collection3d(Line3DCollection(moved[assembly.mesh.ends], color="k", linewidth=1.2))
        axes.set_axis_off()
        axes.set_title(
            f"Mode {number + 1}: {assembly.stiffness[mode, mode] ** 0.5 / (2 * np.pi):.4g} Hz", size=10
        )


def draw_two_planes(figure: Figure, beam: Beam, marks: list[Mark]) -> Any:
    """From the side, with its modes; and each cross-section that has a channel."""
    sections: dict[float, list[Mark]] = {}
    for mark in marks:
        sections.setdefault(min(beam_place(mark[3])[0], beam.length), []).append(mark)
    shown = sorted(sorted(sections, key=lambda metres: -len(sections[metres]))[:_MOST_SECTIONS])
    rows = -(-len(shown) // _SECTIONS_A_ROW)
    figure.set_size_inches(12, 4.5 + 2.6 * rows)
    grid = figure.add_gridspec(
        2 + rows, min(len(shown), _SECTIONS_A_ROW), height_ratios=[0.5, 0.8] + [1.1] * rows
    )
    axes = figure.add_subplot(grid[0, :])
    along = np.linspace(0, beam.length, 200)
    _, _, top, bottom = np.array([beam.section_at(x) for x in along.tolist()]).T
    axes.fill_between(along, -bottom, top, color="0.85")
    attached = [*beam.held, *((s.at, "spring") for s in beam.spring), *((m.at, "mass") for m in beam.mass)]
    for label, style in _SUPPORTS.items():
        places = [at for at, kind in attached if kind == label]
        if places:
            axes.plot(places, np.full(len(places), -1.5 * bottom.max()), style, ms=9, label=label)
    for role, _, quantity, place in marks:
        metres = min(beam_place(place)[0], beam.length)
        height = beam.fibre_at(metres, beam_angle(place))[0] * (quantity in _ON_A_FACE)
        axes.plot(metres, height, "s" if quantity in _ON_A_FACE else "o", color=COLOURS[role], ms=5)
    axes.set_ylim(np.array([-2, 2]) * max(top.max(), bottom.max()))
    _draw_beam_modes(figure.add_subplot(grid[1, :], sharex=axes), beam, along)
    for number, metres in enumerate(shown):
        cell = grid[2 + number // _SECTIONS_A_ROW, number % _SECTIONS_A_ROW]
        _draw_section(figure.add_subplot(cell), beam, metres, sections[metres])
    return axes


def _draw_beam_modes(axes: Any, beam: Beam, along: Array) -> None:
    assembly = TwoPlaneAssembly(beam)
    assembly.may_move_freely = beam.may_move_freely
    omega, shapes = natural_modes(assembly)
    rows = np.array(
        [[assembly.motion(Spot(x, angle=angle)) for x in along.tolist()] for angle in PLANE_ANGLES]
    )
    for mode in np.flatnonzero(omega)[:_SHOWN_MODES]:
        both = rows @ shapes[:, mode]
        plane = int(np.argmax(np.abs(both).max(axis=1)))
        shape = both[plane] / both[plane, np.argmax(np.abs(both[plane]))] * (1 - 2 * plane)
        label = f"{omega[mode] / (2 * np.pi):.4g} Hz, at {PLANE_ANGLES[plane]:g}°"
        axes.plot(along, shape, ("-", "--")[plane], label=label)
    axes.set(xlabel="m", yticks=[], ylabel="lowest modes")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)


def _draw_section(axes: Any, beam: Beam, metres: float, marks: list[Mark]) -> None:
    outline = np.array([beam.fibre_at(metres, angle) for angle in np.linspace(0, 360, 721).tolist()])
    size = np.linalg.norm(outline, axis=1).max()
    axes.fill(*outline.T[::-1] / size, color="0.85")
    together: dict[float, int] = {}
    for role, label, quantity, place in marks:
        angle, colour = beam_angle(place) % 360, COLOURS[role]
        way = np.array(way_of(angle))[::-1]
        if quantity in _ON_A_FACE:
            axes.plot(*np.array(beam.fibre_at(metres, angle))[::-1] / size, "s", color=colour)
        else:
            axes.annotate("", way, (0, 0), arrowprops={"arrowstyle": "->", "color": colour})
        lines = together[angle] = together.get(angle, -1) + 1
        x, y = 1.2 * way + [0, 0.25 * lines * (1 if way[1] > 0 else -1)]
        side = "center" if abs(way[0]) < 0.1 else "left" if way[0] > 0 else "right"
        axes.text(x, y, label, color=colour, ha=side, va="center", size=8, parse_math=False)
    axes.set(xlim=(-2, 2), ylim=(-1.7, 1.7), aspect="equal")
    axes.set_axis_off()
    axes.set_title(f"At {metres:g} m; 0° is up, 90° right", size=9)
