"""From a rig to its models."""

import math

from edgeforce.errors import InputError
from edgeforce.rig.imported import Matrices, Measured, Modes
from edgeforce.rig.schema import Rig, Structure
from edgeforce.rig.structures import Beam, Chain, Place, Truss
from edgeforce.structures.assembly import Assembly
from edgeforce.structures.beam import BeamAssembly
from edgeforce.structures.chain import ChainAssembly
from edgeforce.structures.matrices import MatrixAssembly
from edgeforce.structures.modal import ModalModel, reduce
from edgeforce.structures.mode_shapes import ModeAssembly
from edgeforce.structures.truss import TrussAssembly


def assemble(structure: Structure, highest_omega: float = math.inf) -> Assembly:
    """The linear part of a physical structure. A large imported one needs no modes above `highest_omega`."""
    match structure:
        case Chain():
            return ChainAssembly(structure)
        case Beam():
            return BeamAssembly(structure)
        case Truss():
            return TrussAssembly(structure)
        case Matrices():
            return MatrixAssembly(structure, highest_omega)
        case Modes():
            return ModeAssembly(structure)
        case Measured():
            raise InputError(
                '[structure] kind = "measured" has no physical model; run `edgeforce calibrate` first'
            )


def outputs_of(rig: Rig) -> list[tuple[str, Place]]:
    """The quantity and the place of each sensor, then of each virtual channel."""
    return [(str(s.kind), s.at) for s in rig.sensors] + [(str(v.kind), v.at) for v in rig.virtuals]


def modal_model(rig: Rig) -> ModalModel:
    """The rig's structure in modal coordinates; its outputs are the sensors, then the virtual channels."""
    structure, outputs = rig.structure, outputs_of(rig)
    assembly = assemble(structure, math.pi * rig.sample_rate)
    return reduce(assembly, [force.at for force in rig.forces], outputs, structure.damping, structure.modes)
