"""How `[[simulation.change]]` moves the true structure's matrices over time."""

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.beam import Beam
from edgeforce.rig.schema import Rig
from edgeforce.structures.assembly import Assembly
from edgeforce.structures.terms import parameter_reads


class Changes:
    """`assembly` has the true mesh; the parameters' element numbers are those of the model's."""

    def __init__(self, rig: Rig, assembly: Assembly, step: float) -> None:
        changes = sorted(rig.simulation.change, key=lambda change: change.start)
        parameters = {parameter.name: parameter for parameter in rig.parameters}
        finer = rig.structure.refinement if isinstance(rig.structure, Beam) else 1
        self.parts = np.zeros((len(changes), 3, *assembly.mass.shape))
        """What each whole change adds to the mass, damping and stiffness matrices."""
        reached: dict[str, float] = {}
        for part, change in zip(self.parts, changes, strict=True):
            parameter = parameters[change.parameter]
            stiffness, damping, mass = parameter_reads(parameter, rig.structure.damping)
            shares = np.array([mass, damping, stiffness * rig.simulation.stiffness_factor])
            for number in range((parameter.at - 1) * finer + 1, parameter.at * finer + 1):
                value, rows = assembly.part(parameter.kind, number)
                rise = change.to - reached.get(parameter.name, value)
                part += np.multiply.outer(rise * shares, rows.T @ rows)
            reached[parameter.name] = change.to
        self._starts = np.array([change.start / step for change in changes])
        self._lengths = np.array([max(change.duration / step, 1.0) for change in changes])
        self._taken = 0

    def take(self, steps: int) -> Array:
        """`(steps, changes)`: the share of each change that happens in each of the next steps."""
        ends = self._taken + np.arange(steps + 1)[:, None]
        self._taken += steps
        return np.diff(np.clip((ends - self._starts) / self._lengths, 0.0, 1.0), axis=0)
