"""What every reader gives: evenly spaced samples, streamed in blocks."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import numpy as np

from edgeforce.numerics.arrays import Array

Jumps = Sequence[tuple[float, float]]
"""Seconds into the streamed samples, and the seconds that are left out there."""


def with_jumps(elapsed: Array, jumps: Jumps) -> Array:
    """True seconds since the first sample, from seconds into the streamed samples."""
    if not jumps:
        return elapsed
    places, lengths = np.array(jumps).T
    return elapsed + np.append(0.0, np.cumsum(lengths))[np.searchsorted(places, elapsed)]


@dataclass(frozen=True)
class Channel:
    name: str
    unit: str | None = None
    aliases: tuple[str, ...] = field(default=(), compare=False)
    """Other names that a rig may use for it, such as `group/name`."""
    peak: tuple[int, float] | None = field(default=None, compare=False)
    """For an unnamed FBG peak: its interrogator channel, and its first wavelength in nm."""

    @property
    def names(self) -> tuple[str, ...]:
        return (self.name, *self.aliases)

    @property
    def heading(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name


@dataclass(frozen=True)
class Request:
    """What the user knows of a file. It settles what the file leaves open."""

    wanted: Sequence[str] = ()
    """Names of channels. Where a file has several rates, that of most of them is opened."""
    rate: float | None = None
    """Hz, as the user states it."""
    rig_rate: float | None = None
    """Hz. It only chooses among the readings that a file allows."""

    @property
    def expected_rate(self) -> float | None:
        return self.rate or self.rig_rate


class Recording(ABC):
    """Channels that share one rate. Opening reads little; `blocks` streams the samples in fixed memory."""

    path: Path
    channels: Sequence[Channel]
    format: str = "data in memory"
    """What kind of file it is, in words."""
    rate: float | None = None
    """Samples a second; None if the file does not say."""
    rate_tolerance: float = 0.0
    """Relative uncertainty of `rate`, from rounding in the file."""
    first_time: float = 0.0
    """Seconds on the file's own time axis at the first sample."""
    start_time: datetime | None = None
    """Wall clock at the first sample, if the file says."""
    cut_off: bool = False
    """Whether another program's binary file ends part way through a write."""
    progress: float = 0.0
    """Share of the file that `blocks` has passed, 0 to 1."""
    jumps: Jumps = ()
    """Gaps too long to stream whole, added as `blocks` passes them."""
    log_properties: Mapping[str, object] | None = None
    """Set only for edgeforce's own logs, whose channels carry the sensors' names."""

    def at_another_rate(self, names: Sequence[str]) -> "Recording | None":
        """The part of the same file that has one of these channels, if it was left out of this one."""
        return None

    @abstractmethod
    def blocks(self, columns: Sequence[int]) -> Iterator[Array]:
        """Yield `(samples, len(columns))` from the start, in the file's units. A gap is rows of NaN."""
