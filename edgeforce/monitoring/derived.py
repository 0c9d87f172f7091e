"""Channels that are derived from the estimates, row by row."""

from collections.abc import Callable, Sequence
from typing import Protocol

from edgeforce.monitoring.harmonics import harmonic_channels
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.recording import Channel
from edgeforce.rig.schema import Rig


class DerivedChannels(Protocol):
    """Works in fixed memory, and gives the same values however the rows are blocked."""

    channels: Sequence[Channel]

    def derive(self, forces: Array, status: Array) -> Array:
        """From `(samples, forces)` in N and `(samples,)` status flags, to `(samples, channels)`."""

    def reset(self) -> None:
        """Samples have been skipped."""


_MAKERS: list[Callable[[Rig], DerivedChannels | None]] = [harmonic_channels]


def derived_channels(rig: Rig) -> list[DerivedChannels]:
    """Those that the rig asks for, in the order of their columns."""
    made = (make(rig) for make in _MAKERS)
    return [channels for channels in made if channels]
