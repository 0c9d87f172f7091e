"""The rig's tables for a live run: `[log]`, `[serial]` and `[realtime]`."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from edgeforce.rig.section import Positive, RigPath, Section


class LogSettings(Section):
    directory: RigPath = Field(default="logs", validate_default=True)
    rotate_seconds: Annotated[float, Field(ge=1, le=31 * 86400)] = 3600.0
    rotate_megabytes: Annotated[float, Field(ge=0.05, le=4000)] = 256.0
    max_megabytes: Annotated[float, Field(ge=0.2, le=1e12)] | None = None
    """Cap on the folder's logs; the oldest are deleted to keep under it."""
    keep: Literal["all", "summary"] = "all"
    """With "summary" no samples are logged: only statistics, fatigue and events."""
    summary_megabytes: Annotated[float, Field(ge=0.2, le=1e9)] = 1000.0
    """Cap on the summary, apart from the logs'."""

    @property
    def summary_bytes(self) -> float:
        """Where the summary is all that is written, `max_megabytes` caps it too."""
        if self.keep == "summary" and self.max_megabytes:
            return 1e6 * min(self.summary_megabytes, self.max_megabytes)
        return 1e6 * self.summary_megabytes

    @model_validator(mode="after")
    def _files_are_kept(self) -> Self:
        for key in ("rotate_seconds", "rotate_megabytes") if self.keep == "summary" else ():
            if getattr(self, key) != type(self).model_fields[key].default:
                raise ValueError(
                    f'{key} has no effect with keep = "summary", whose cap is summary_megabytes; remove it'
                )
        return self


class SerialSettings(Section):
    port: Annotated[str, Field(min_length=1)]
    baud: Annotated[int, Field(ge=300, le=12_000_000)] = 115200
    format: Literal["text", "binary"] = "text"
    rate: Positive | None = None
    """Messages a second; by default one for each sample."""
    peaks: bool = False
    """Also send each force's largest excursion since the last message."""
    std: bool = True
    """Also send each force's standard deviation."""


class RealtimeSettings(Section):
    budget: Positive = 0.01
    """Seconds from a block's arrival to its result reaching the outputs; longer counts as a miss."""
    block: Annotated[float, Field(ge=1e-4, le=0.5)] = 0.01
    """Seconds in a block, of any source that lets it be chosen."""
    max_backlog: Annotated[float, Field(ge=0.02, le=30)] = 1.0
    """Seconds that the estimator may fall behind before it skips to the present."""
    source_timeout: Annotated[float, Field(ge=0.05, le=30)] = 1.0
    """Seconds to wait for a late source before its channels become NaN."""
    fit_offsets: bool = True
    """With several sources, refine their alignment from the structure's vibration."""
    priority: Annotated[int, Field(ge=1, le=99)] | None = None
    cpus: Annotated[list[Annotated[int, Field(ge=0, le=4095)]], Field(min_length=1)] | None = None
