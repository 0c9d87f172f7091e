"""The tables that follow the real structure: what `tune` and `calibrate` write, and `[tracking]`."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from edgeforce.rig.section import Name, NonNegative, Number, Positive, Section, format_problem

FITTED_FORMAT = 2
TRACKING_COLUMN = "frequency_shift"
WIDEST_SHIFT = 12.0
"""Percent: how far `[tracking]` can follow the frequencies."""
Factor = Annotated[float, Field(ge=0.01, le=100)]


class _Written(Section):
    format: int = FITTED_FORMAT

    @model_validator(mode="before")
    @classmethod
    def _known_format(cls, table: Any) -> Any:
        if problem := format_problem(table, FITTED_FORMAT):
            raise ValueError(problem)
        return table


class ChannelCorrection(Section):
    gain: Factor = 1.0
    """A sensor reads this many times what the model gives."""
    place: str | None = None
    """Its `at` when it was fitted. The shapes are not used at any other place."""
    shapes: list[Number] = []
    """A factor on each mode's shape there."""
    residuals: dict[Name, Number] = {}
    """By force: added to its static response there, in SI units."""


class Correction(_Written):
    """Factors on the model that `[structure]` gives. The lists run over its modes from the lowest."""

    frequency: Annotated[float, Field(ge=0.5, le=2)] = 1.0
    """On every natural frequency; the stiffness changes by its square."""
    damping: Factor = 1.0
    drawn: list[NonNegative] = []
    """Hz: the uncorrected frequencies, by which a later change of the structure is noticed."""
    mode_frequencies: list[Annotated[float, Field(ge=0.5, le=2)]] = []
    mode_damping: list[Factor] = []
    sensors: dict[Name, ChannelCorrection] = {}
    virtuals: dict[Name, ChannelCorrection] = {}
    forces: dict[Name, ChannelCorrection] = {}


class LoadShapes(_Written):
    """Where ambient loads act."""

    shares: dict[Name, dict[str, Annotated[float, Field(gt=0, le=1)]]] = {}
    """By force, and by the name of a shape: its share of the load's mean square."""


class TaughtFilter(Section):
    """In SI units."""

    without: Annotated[int, Field(ge=0)] | None = None
    """The sensor that it does without, by its place in the lesson's list, from 0."""
    constant: Number
    quiet_std: NonNegative
    share: Annotated[float, Field(ge=0, le=100)]
    """The error under load, as a share of the channel's recent size."""
    taps: list[list[float]]
    """For each sensor, at each lag."""


class Lesson(Section):
    """What a temporary sensor has taught of one virtual channel."""

    place: str
    sample_rate: Positive
    sensors: Annotated[list[str], Field(min_length=1, max_length=16)]
    lags: Annotated[list[Annotated[int, Field(ge=-8192, le=8192)]], Field(max_length=64)]
    """Samples into the past."""
    zero: Number = 0.0
    """What the temporary sensor read with no load, in SI units."""
    model_share: Annotated[float, Field(ge=0, le=100)]
    """The error of the model's own estimate, as a share."""
    filters: Annotated[list[TaughtFilter], Field(min_length=1, max_length=17)]

    @model_validator(mode="after")
    def _taps_fit(self) -> Self:
        shape = [len(self.lags)] * len(self.sensors)
        is_ordered = 0 in self.lags and self.lags == sorted(set(self.lags))
        if not is_ordered or any(list(map(len, own.taps)) != shape for own in self.filters):
            raise ValueError("its taps do not fit its lags and sensors; run `edgeforce tune` again")
        return self


class Taught(_Written):
    channels: dict[Name, Lesson] = {}


def _error_filter(row: list[float]) -> list[float]:
    if len(row) != 4 or not 1e-4 <= row[1] <= 10 or row[2] not in (0, 1, 2):
        raise ValueError(
            "a filter is [Hz, damping ratio, order from 0 to 2, gain]; run `edgeforce tune` again"
        )
    return row


ErrorFilterRow = Annotated[list[NonNegative], AfterValidator(_error_filter)]


class Promise(Section):
    """What a fit found of one force's or virtual channel's error."""

    band: Annotated[float, Field(ge=0.01, le=1000)] = 1.0
    """A factor on the filter's own standard deviation."""
    doubt: Annotated[float, Field(ge=0, le=100)] = 0.0
    """A further error, as a share of the channel's recent rms."""
    between_hits: Annotated[float, Field(ge=0, le=1)] = 0.0
    """Of an impact: the share of the estimate that is real where no contact stands out."""
    place: str | None = None
    """Of a virtual channel, when it was fitted. The rest is not used at any other place."""
    filter_std: NonNegative = 0.0
    quiet_std: NonNegative = 0.0
    """Where the filter's own standard deviation is `filter_std`, the error with no load is this. In SI units."""
    filters: dict[Name, Annotated[list[ErrorFilterRow], Field(max_length=64)]] = {}
    """By force: the filters on its estimate that give the error which it causes here."""
    expected: Annotated[float, Field(ge=0, le=100)] = 0.0
    """The whole error under the load of the fit, as a share of the channel's rms."""


class Fit(_Written):
    verdict: Literal["good", "unverified", "poor"] = "good"
    reason: Annotated[str, Field(max_length=2000)] = ""
    nis: Annotated[float, Field(ge=1, le=1e6)] = 1.0
    """The normalised innovation that is usual for this rig."""
    scale_doubt: Annotated[float, Field(ge=0, le=1)] = 0.0
    """Of the overall size of the forces, as a share."""
    channels: dict[Name, Promise] = {}

    @model_validator(mode="after")
    def _reason_is_a_line(self) -> Self:
        if not self.reason.isprintable():
            raise ValueError("reason must be one line of text")
        return self


class Tracking(Section):
    limit: Annotated[Positive, Field(le=WIDEST_SHIFT)] = 8.0
    """Percent: a larger shift is flagged."""
    initial: Annotated[float, Field(ge=-WIDEST_SHIFT, le=WIDEST_SHIFT)] | None = None
    """Percent: the shift at the first sample. A live run takes it from the run before."""
    cause: Literal["unknown", "modulus"] = "unknown"
    """With "modulus", a virtual stress follows the shift. Otherwise it does not, and its band grows."""


class FittedTables(Section):
    """Part of `Rig`."""

    correction: Correction | None = None
    load_shapes: LoadShapes | None = None
    taught: Taught | None = None
    fit: Fit | None = None
    tracking: Tracking | None = None
