"""The rig's `[[parameter]]` tables."""

from typing import Literal

from edgeforce.rig.section import Count, Name, Positive, Section
from edgeforce.rig.structures import StructureBase


class Parameter(Section):
    name: Name
    kind: Literal["stiffness", "damping", "mass"]
    at: Count
    initial: Positive | None = None

    def unit_in(self, structure: StructureBase) -> str:
        return {"stiffness": "N/m", "damping": "N s/m", "mass": "kg"}[self.kind]
