"""From a rig to its models."""

from edgeforce.errors import InputError
from edgeforce.rig.imported import Matrices, Measured
from edgeforce.rig.schema import Rig, Structure
from edgeforce.rig.structures import Beam, Chain, Truss
from edgeforce.structures.assembly import Assembly
from edgeforce.structures.beam import BeamAssembly
from edgeforce.structures.chain import ChainAssembly
from edgeforce.structures.matrices import MatrixAssembly
from edgeforce.structures.modal import ModalModel, reduce
from edgeforce.structures.truss import TrussAssembly


def assemble(structure: Structure) -> Assembly:
    """The linear part of a physical structure."""
    match structure:
        case Chain():
            return ChainAssembly(structure)
        case Beam():
            return BeamAssembly(structure)
        case Truss():
            return TrussAssembly(structure)
        case Matrices():
            return MatrixAssembly(structure)
        case Measured():
            raise InputError(
                '[structure] kind = "measured" has no physical model; run `edgeforce calibrate` first'
            )


def modal_model(rig: Rig) -> ModalModel:
    """The rig's structure in modal coordinates; its outputs are the sensors, then the virtual channels."""
    outputs = [(str(sensor.kind), sensor.at) for sensor in rig.sensors]
    outputs += [(virtual.kind, virtual.at) for virtual in rig.virtuals]
    structure = rig.structure
    return reduce(
        assemble(structure), [force.at for force in rig.forces], outputs, structure.damping, structure.modes
    )
