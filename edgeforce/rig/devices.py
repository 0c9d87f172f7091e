"""The rig's `[[source]]` tables, and the keys that wire a sensor to one."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field

from edgeforce.rig.section import Name, Number, Positive, RigPath, Section


class Wiring(Section):
    """Where a sensor or load cell comes from."""

    name: Name
    source: Name | None = None
    channel: Name | int | None = None

    @property
    def column(self) -> str:
        """The column to look for first in a recording."""
        return self.channel if isinstance(self.channel, str) else self.name


class SourceBase(Section):
    name: Name
    time_offset: Annotated[Number, Field(ge=-10, le=10)] = 0.0
    """Seconds by which this source's samples are late, beyond the delay that its driver knows."""

    def check_wiring(self, inputs: Sequence[Wiring]) -> None:
        """Raise `ValueError` if this source cannot deliver one of its `inputs` as wired."""

    def highpass(self, wiring: Wiring) -> float:
        """Corner of the input's AC coupling in Hz; 0 for DC."""
        return 0.0


class PacedSource(SourceBase):
    speed: Positive = 1.0
    """Multiple of real time."""


class SimulatedSource(PacedSource):
    kind: Literal["simulated"]


class ReplaySource(PacedSource):
    kind: Literal["replay"]
    file: RigPath


Source = Annotated[SimulatedSource | ReplaySource, Field(discriminator="kind")]
