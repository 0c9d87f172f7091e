"""The rig's tables for a live run: `[log]`, `[serial]` and `[realtime]`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from edgeforce.rig.section import Positive, RigPath, Section


class LogSettings(Section):
    """The files that a live run writes."""

    directory: RigPath = Field(default="logs", validate_default=True)
    """The log folder. `--out` overrides it."""
    rotate_seconds: Annotated[float, Field(ge=1, le=31 * 86400)] = 3600.0
    """A new log file starts after this time, in s."""
    rotate_megabytes: Annotated[float, Field(ge=0.05, le=4000)] = 256.0
    """A new log file also starts at this size, in MB."""
    max_megabytes: Annotated[float, Field(ge=0.2, le=1e12)] | None = None
    """The limit on all logs in the folder, in MB. Only edgeforce's own oldest logs are deleted. With `keep =
    "summary"` it limits the summary. Default: no limit."""
    keep: Literal["all", "summary"] = "all"
    """`"all"` logs every sample. `"summary"` keeps only statistics, fatigue and events."""
    summary_megabytes: Annotated[float, Field(ge=0.2, le=1e9)] = 1000.0
    """The limit on the summary, in MB. It is separate from the limit on the logs."""

    @property
    def summary_bytes(self) -> float:
        """Where the summary is all that is written, `max_megabytes` caps it too."""
        if self.keep == "summary" and self.max_megabytes:
            return 1e6 * min(self.summary_megabytes, self.max_megabytes)
        return 1e6 * self.summary_megabytes

    @model_validator(mode="after")
    def _files_are_kept(self) -> Self:
        if self.keep != "summary":
            return self
        for key in ("rotate_seconds", "rotate_megabytes"):
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(
                    f'{key} has no effect with keep = "summary", whose cap is summary_megabytes; remove it'
                )
        return self


class SerialSettings(Section):
    """Sends the results of a live run over a serial port.

    To read sensors from a serial port, use a `[[source]]`.
    """

    port: Annotated[str, Field(min_length=1)]
    """The serial port, such as `"COM3"`. On Linux, a name in `/dev/serial/by-id/` stays the same after
    replugging."""
    baud: Annotated[int, Field(ge=300, le=12_000_000)] = 115200
    """The baud rate. A `rate` that it cannot carry is refused at the start."""
    format: Literal["text", "binary"] = "text"
    """Lines of text, or binary frames."""
    rate: Positive | None = None
    """The messages in a second: at most 10 000, and at least `sample_rate` divided by 30 000. Default: one
    message for each sample."""
    peaks: bool = False
    """Also sends each force's peak since the last message, with its sign."""
    std: bool = True
    """Also sends each force's standard deviation. Those of virtual channels are sent only under an ambient load."""


class RealtimeSettings(Section):
    """The timing of a live run."""

    budget: Positive = 0.01
    """The time allowed from a block's arrival until its result reaches the outputs, in s. A longer time is
    counted as a miss."""
    block: Annotated[float, Field(ge=1e-4, le=0.5)] = 0.01
    """The length of a block of samples, in s, for sources that let it be chosen. A shorter block gives less
    delay, and needs more CPU time."""
    max_backlog: Annotated[float, Field(ge=0.02, le=30)] = 1.0
    """How far the estimator may fall behind, in s. It then skips to the present. Skipped samples are logged,
    flagged and counted as lost."""
    source_timeout: Annotated[float, Field(ge=0.05, le=30)] = 1.0
    """How long to wait for a late source, in s. Its channels then become NaN."""
    fit_offsets: bool = True
    """With several sources, refines their alignment in time from the structure's vibration."""
    priority: Annotated[int, Field(ge=1, le=99)] | None = None
    """A real-time (FIFO) priority, on Linux. The systemd service allows up to 50."""
    cpus: Annotated[list[Annotated[int, Field(ge=0, le=4095)]], Field(min_length=1)] | None = None
    """The CPUs for acquiring and estimating, such as `[3]`, on Linux. Default: all."""
