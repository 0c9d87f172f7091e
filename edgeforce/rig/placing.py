"""Checks that the rig's loads and responses lie on its structure."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from edgeforce.rig.beam import Beam, beam_place
from edgeforce.rig.channels import Force, Sensor, Virtual
from edgeforce.rig.frame import Frame
from edgeforce.rig.imported import Measured, Modes
from edgeforce.rig.kinds import KINDS
from edgeforce.rig.shaft import Shaft
from edgeforce.rig.simulation import Load
from edgeforce.rig.structures import Chain, StructureBase
from edgeforce.rig.units import unit_of


@contextmanager
def _about(table: str, name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"[[{table}]] {name!r}: {error}") from None


def check_places(
    structure: StructureBase,
    forces: Sequence[Force],
    sensors: Sequence[Sensor],
    virtuals: Sequence[Virtual],
    loads: Sequence[Load],
) -> None:
    """Raise `ValueError` for the first load or response that does not fit the structure. It names the table."""
    for force in forces:
        with _about("force", force.name):
            _check_angle(structure, force.angle)
            _check_force(structure, force)
            if force.is_roving and len(forces) > 1:
                raise ValueError("hits at unknown places must be the rig's only force; remove the others")
            if force.kind == "moving":
                _check_moving(structure, forces, sensors)
            if force.is_ambient and not virtuals and len(forces) == 1:
                raise ValueError(
                    f"{'an ambient' if force.kind == 'ambient' else 'a moving'} load is not itself estimated "
                    "at each sample; add a [[virtual]] for the response that you want"
                )
        for load in loads:
            if load.force == force.name:
                with _about("simulation.load", force.name):
                    _check_load(structure, force, load)
    cells = [force.measured for force in forces if force.known]
    placed = [sensor for sensor in sensors if not (sensor.reads_load and sensor.name in cells)]
    for table, responses in (("sensor", placed), ("virtual", virtuals)):
        for response in responses:
            with _about(table, response.name):
                if not isinstance(structure, Chain):
                    unit_of(response.unit, KINDS[response.kind].quantity)
                _check_angle(structure, response.angle)
                if isinstance(response.face, list) and isinstance(structure, Beam):
                    raise ValueError('a beam\'s face is "top" or "bottom"; for another side, give angle')
                structure.check_kind(response.kind)
                structure.check_place(response.place, response.kind)


def _check_angle(structure: StructureBase, angle: float | None) -> None:
    if angle is not None and not isinstance(structure, Beam):
        remedy = "give face or direction instead" if isinstance(structure, Frame) else "remove it"
        raise ValueError(f"angle has an effect only on a beam; {remedy}")


def _check_moving(structure: StructureBase, forces: Sequence[Force], sensors: Sequence[Sensor]) -> None:
    if not isinstance(structure, Beam) or structure.is_nonlinear or structure.may_move_freely:
        raise ValueError('vehicles are weighed only on a supported, linear beam; write kind = "ambient"')
    if structure.planes == 2:
        raise ValueError('vehicles are weighed in one plane; remove every angle, or write kind = "ambient"')
    if len(forces) > 1:
        raise ValueError("moving vehicles must be the rig's only force; remove the others")
    if len({sensor.at for sensor in sensors if sensor.kind == "strain"}) < 2:
        raise ValueError(
            "a vehicle's speed and weight need strain gauges at two places or more; "
            'add one, or write kind = "ambient"'
        )


def _check_force(structure: StructureBase, force: Force) -> None:
    if isinstance(structure, Measured):
        if force.is_ambient or force.between:
            raise ValueError(
                "a measured structure knows only the points at which it was calibrated; "
                'name one, or list them as the candidates of kind = "impact"'
            )
        return
    if isinstance(structure, Shaft) and force.kind not in ("moment", "ambient"):
        raise ValueError(
            f'a shaft takes a torque at a disc, and no load of kind = "{force.kind}"; remove kind'
        )
    for key in ("static", "participation", "radius"):
        if getattr(force, key) is not None and not isinstance(structure, Modes):
            raise ValueError(f'{key} has an effect only on a structure of kind = "modes"; remove it')
    if force.kind == "base":
        if isinstance(structure, Modes) and force.participation is None:
            raise ValueError(
                "mode shapes do not say how the ground drives them; give participation = [...], "
                "the factor that the finite-element program lists for each mode in that direction"
            )
        structure.check_ground(force.direction)
    elif force.between:
        structure.check_stretch(force.between)
    elif force.listed_places:
        for place in force.listed_places:
            structure.check_place(place, "force")
    elif not force.is_ambient:
        structure.check_place(force.place, "force")
    if force.direction and force.kind != "base" and not isinstance(structure, Modes | Frame):
        raise ValueError("direction has an effect only on a mesh or a frame; remove it")
    if force.direction and isinstance(structure, Frame) and len(force.direction) != 3:
        raise ValueError("direction needs three parts; give [x, y, z], such as [0, 0, 1]")
    if isinstance(structure, Beam) and any(beam_place(at)[1] != "y" for at in force.candidates or ()):
        raise ValueError("a beam is hit across its axis; give candidates in metres")


def _check_load(structure: StructureBase, force: Force, load: Load) -> None:
    if load.shape == "traffic" and not (force.is_ambient and isinstance(structure, Beam)):
        raise ValueError(
            'traffic crosses a beam, as a force of kind = "moving" or "ambient"; choose another shape'
        )
    is_open = (
        force.is_ambient and force.angle is None and isinstance(structure, Beam) and structure.planes == 2
    )
    if load.angle is not None and not is_open:
        raise ValueError("angle is for an ambient load that acts in both planes of a beam; remove it")
    if load.at is not None:
        if force.is_located:
            raise ValueError(
                "at is for a force whose place is unknown, and this force has a place; remove at"
            )
        structure.check_place(force.acting_at(load.at), "force")
