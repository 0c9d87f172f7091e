"""The rig's tables for what is derived from the results."""

from edgeforce.rig.section import Section


class MonitoringTables(Section):
    """Part of `Rig`."""
