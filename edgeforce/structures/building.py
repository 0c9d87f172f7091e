"""From a rig to its models."""

import math
from pathlib import Path

from edgeforce.errors import InputError
from edgeforce.rig.beam import Beam
from edgeforce.rig.frame import Frame
from edgeforce.rig.imported import Matrices, Measured, Modes
from edgeforce.rig.schema import Rig, Structure
from edgeforce.rig.shaft import Shaft
from edgeforce.rig.structures import Chain, Truss
from edgeforce.structures.assembly import Assembly
from edgeforce.structures.beam import BeamAssembly
from edgeforce.structures.chain import ChainAssembly
from edgeforce.structures.correction import with_correction
from edgeforce.structures.frame import FrameAssembly
from edgeforce.structures.matrices import MatrixAssembly
from edgeforce.structures.meshes.assembly import MeshAssembly
from edgeforce.structures.meshes.store import open_result
from edgeforce.structures.modal import ModalModel, reduce
from edgeforce.structures.mode_shapes import ModeAssembly
from edgeforce.structures.ports import ports_of
from edgeforce.structures.shaft import ShaftAssembly
from edgeforce.structures.truss import TrussAssembly
from edgeforce.structures.two_planes import TwoPlaneAssembly


def assemble(structure: Structure, highest_omega: float = math.inf) -> Assembly:
    """The linear part of a physical structure. A large imported one needs no modes above `highest_omega`."""
    assembly = _of_kind(structure, highest_omega)
    assembly.may_move_freely |= structure.may_move_freely
    return assembly


def _of_kind(structure: Structure, highest_omega: float) -> Assembly:
    match structure:
        case Chain():
            return ChainAssembly(structure)
        case Shaft():
            return ShaftAssembly(structure)
        case Beam():
            return TwoPlaneAssembly(structure) if structure.planes == 2 else BeamAssembly(structure)
        case Frame():
            return FrameAssembly(structure)
        case Truss():
            return TrussAssembly(structure)
        case Matrices():
            return MatrixAssembly(structure, highest_omega)
        case Modes():
            result = open_result(Path(structure.file))
            return MeshAssembly(structure, result) if result else ModeAssembly(structure)
        case Measured():
            raise InputError(
                '[structure] kind = "measured" has no physical model; run `edgeforce calibrate` first'
            )


def modal_model(rig: Rig) -> ModalModel:
    """The rig's structure in modal coordinates; its outputs are the sensors, then the virtual channels."""
    structure = rig.structure
    assembly = assemble(structure, math.pi * rig.sample_rate)
    modes = structure.modes or structure.default_modes
    modal = reduce(assembly, ports_of(rig, assembly), structure.damping, modes)
    return with_correction(rig, modal).floating(direct_coupled(rig))


def direct_coupled(rig: Rig) -> list[int]:
    """The sensors that have no AC coupling."""
    return [at for at, sensor in enumerate(rig.sensors) if not rig.highpass_of(sensor)]
