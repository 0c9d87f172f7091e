"""Where a strain or stress channel lies in its cross-section, for a count round that section."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from edgeforce.rig.beam import Beam, beam_angle, beam_place
from edgeforce.rig.channels import place_from
from edgeforce.rig.frame import Frame


@dataclass(frozen=True)
class Station:
    section: tuple[Any, ...]
    """Equal for the channels of one kind and unit at one cross-section."""
    angle: float
    """Degrees from the top face."""
    fibre: Callable[[float], tuple[float, float]]
    """From an angle to the point of the surface, in metres up and sideways."""
    corners: list[float]
    """The angles of the section's corners."""
    has_axial_stress: bool


def stations_of(document: Mapping[str, Any], key: str) -> dict[str, Station]:
    """By name, for the tables under `key`: "sensor" or "virtual". Empty unless a count goes round a section."""
    table, stations = document.get("structure", {}), {}
    if table.get("kind") not in ("beam", "frame") or not any(
        "angles" in t for t in document.get("fatigue", ())
    ):
        return {}
    structure = Beam.model_validate(table) if table["kind"] == "beam" else Frame.model_validate(table)
    for own in document.get(key, ()):
        if own["kind"] not in ("strain", "stress"):
            continue
        where: tuple[float, ...]
        place = place_from(own["at"], face=own.get("face"), angle=own.get("angle"))
        if isinstance(structure, Beam):
            metres, angle = min(beam_place(place)[0], structure.length), beam_angle(place)
            section, taper_to, share = structure.taper_at(metres)
            where = (metres,)
            if section.shape is None and section.side is None:
                continue
        else:
            site = structure.site(place, own["kind"])
            bar, where = (
                structure.bar(structure.geometry.owners[site.span]),
                (site.span, round(site.share, 6)),
            )
            section, taper_to, share, angle = bar.section, None, 0.0, bar.angle_of(site.way)
        stations[own["name"]] = Station(
            (key, own["kind"], own["unit"], *where),
            angle,
            partial(section.fibre, other=taper_to, share=share),
            section.corners(taper_to, share),
            isinstance(structure, Frame),
        )
    return stations
