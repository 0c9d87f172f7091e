"""The rig's thermometers."""

from edgeforce.rig.section import Section


class ThermometerTables(Section):
    """Part of `Rig`."""
