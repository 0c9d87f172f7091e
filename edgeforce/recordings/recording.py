"""What every reader gives: evenly spaced samples, streamed in blocks."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from edgeforce.numerics.arrays import Array


@dataclass(frozen=True)
class Channel:
    name: str
    unit: str | None = None

    @property
    def heading(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name


class Recording(ABC):
    """Channels that share one rate. Opening reads little; `blocks` streams the samples in fixed memory."""

    path: Path
    channels: Sequence[Channel]
    rate: float | None = None
    """Samples a second; None if the file does not say."""
    first_time: float = 0.0
    """Seconds on the file's own time axis at the first sample."""
    start_time: datetime | None = None
    """Wall clock at the first sample, if the file says."""
    progress: float = 0.0
    """Share of the file that `blocks` has passed, 0 to 1."""
    log_properties: Mapping[str, object] | None = None
    """Set only for edgeforce's own logs, whose channels carry the sensors' names."""

    @abstractmethod
    def blocks(self, columns: Sequence[int]) -> Iterator[Array]:
        """Yield `(samples, len(columns))` from the start, in the file's units. A gap is rows of NaN."""
