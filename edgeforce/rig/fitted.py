"""The tables that follow the real structure: what `tune` and `calibrate` write, and `[tracking]`."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from edgeforce.rig.section import Name, NonNegative, Number, Positive, Section, format_problem

FITTED_FORMAT = 2
ADDED_SHAPES_FORMAT = 3
"""Of a `[correction]` with `added_shapes`. One without them keeps the older format, which older releases read."""
TRACKING_COLUMN = "frequency_shift"
WIDEST_SHIFT = 12.0
"""Percent: how far `[tracking]` can follow the frequencies."""
Factor = Annotated[float, Field(ge=0.01, le=100)]


class _Written(Section):
    """A table that edgeforce writes, with the version of its format."""

    format: int = FITTED_FORMAT
    """The version of this table's format. This release reads formats 1 and 2, and format 3 of `[correction]`."""

    _newest_format: ClassVar[int] = FITTED_FORMAT

    @model_validator(mode="before")
    @classmethod
    def _known_format(cls, table: Any) -> Any:
        if problem := format_problem(table, cls._newest_format):
            raise ValueError(problem)
        return table


class ChannelCorrection(Section):
    """The correction of one sensor, virtual channel or force."""

    gain: Factor = 1.0
    """The sensor reads this factor times the model's response."""
    place: str | None = None
    """Where the channel was when it was fitted. At another place only the gain is used."""
    shapes: list[Number] = []
    """A factor on each mode's shape at that place."""
    added_shapes: list[Number] = []
    """For a place on a node of a mode, where a factor has no effect. This multiple of the shape at the mode's
    reference is added to the mode's shape here."""
    residuals: dict[Name, Number] = {}
    """For each force by name: an amount that is added to the channel's static response, in SI units."""


class Correction(_Written):
    """Corrections to the nominal model in `[structure]`.

    Each list starts at the lowest mode. To start again, delete this table and `[fit]`.
    """

    _newest_format: ClassVar[int] = ADDED_SHAPES_FORMAT

    frequency: Annotated[float, Field(ge=0.5, le=2)] = 1.0
    """Multiplies every natural frequency. The stiffness changes by the square of this factor."""
    damping: Factor = 1.0
    """Multiplies every damping ratio."""
    drawn: list[NonNegative] = []
    """The lowest natural frequencies of the nominal model, in Hz. If `[structure]` no longer gives them, the
    correction is refused."""
    mode_frequencies: list[Annotated[float, Field(ge=0.5, le=2)]] = []
    """A further factor on each mode's frequency."""
    mode_damping: list[Factor] = []
    """A further factor on each mode's damping ratio."""
    references: list[Name] = []
    """For each mode, the sensor or force that `added_shapes` refers to."""
    sensors: dict[Name, ChannelCorrection] = {}
    """The correction of each sensor, by its name."""
    virtuals: dict[Name, ChannelCorrection] = {}
    """The correction of each virtual channel, by its name."""
    forces: dict[Name, ChannelCorrection] = {}
    """The correction of each force, by its name."""


class LoadShapes(_Written):
    """Where ambient loads act. Delete this table to make them equally likely everywhere."""

    shares: dict[Name, dict[str, Annotated[float, Field(gt=0, le=1)]]] = {}
    """For each force, and each load shape by name: that shape's fraction of the load's mean square. A moment
    counts as a force with the beam's length as its lever."""


class TaughtFilter(Section):
    """One filter from the sensors to the channel, in SI units."""

    without: Annotated[int, Field(ge=0)] | None = None
    """The sensor that this filter does not use: its position in `sensors`, counted from 0."""
    constant: Number
    """A constant that is added to the filter's output."""
    quiet_std: NonNegative
    """The standard deviation of the error with no load."""
    share: Annotated[float, Field(ge=0, le=100)]
    """The error under load, as a fraction of the channel's recent size."""
    taps: list[list[float]]
    """A row for each sensor, with a coefficient for each lag. The coefficients between two lags lie on a
    straight line."""


class TaughtChannelFit(Section):
    """One virtual channel, as a filter on the permanent sensors."""

    place: str
    """Where the channel was when it was learned."""
    sample_rate: Positive
    """The rig's sample rate at that time, in Hz."""
    sensors: Annotated[list[str], Field(min_length=1, max_length=16)]
    """The sensors that the filters read."""
    lags: Annotated[list[Annotated[int, Field(ge=-8192, le=8192)]], Field(max_length=64)]
    """The delay of each tap, in samples. A negative lag looks ahead."""
    zero: Number = 0.0
    """What the temporary sensor read with no load, in SI units."""
    model_share: Annotated[float, Field(ge=0, le=100)]
    """The error of the model's own estimate of this channel, as a fraction of the channel's size."""
    filters: Annotated[list[TaughtFilter], Field(min_length=1, max_length=17)]
    """A filter for all sensors together, and filters that each do without one sensor."""

    @model_validator(mode="after")
    def _taps_fit(self) -> Self:
        shape = [len(self.lags)] * len(self.sensors)
        is_ordered = 0 in self.lags and self.lags == sorted(set(self.lags))
        if not is_ordered or any(list(map(len, each.taps)) != shape for each in self.filters):
            raise ValueError("its taps do not fit its lags and sensors; run `edgeforce tune` again")
        return self


class Taught(_Written):
    """Virtual channels that were learned from temporary sensors.

    Delete this table to compute them from the model.
    """

    channels: dict[Name, TaughtChannelFit] = {}
    """Each learned channel, by its name."""


def _error_filter(row: list[float]) -> list[float]:
    if len(row) != 4 or not 1e-4 <= row[1] <= 10 or row[2] not in (0, 1, 2):
        raise ValueError(
            "a filter is [Hz, damping ratio, order from 0 to 2, gain]; run `edgeforce tune` again"
        )
    return row


ErrorFilterRow = Annotated[list[NonNegative], AfterValidator(_error_filter)]


class ChannelError(Section):
    """The terms of one channel's error band."""

    band: Annotated[float, Field(ge=0.01, le=1000)] = 1.0
    """Multiplies the filter's standard deviation. It is the real error divided by the computed one."""
    doubt: Annotated[float, Field(ge=0, le=100)] = 0.0
    """A further error, as a fraction of the channel's recent rms."""
    between_hits: Annotated[float, Field(ge=0, le=1)] = 0.0
    """For an impact: the fraction of the estimate that is real while no contact is detected."""
    place: str | None = None
    """Where a virtual channel was when it was fitted. At another place these terms are not used."""
    filter_std: NonNegative = 0.0
    """The filter's own standard deviation at the time of the fit, in SI units."""
    quiet_std: NonNegative = 0.0
    """The error with no load when the filter's standard deviation is `filter_std`, in SI units."""
    filters: dict[Name, Annotated[list[ErrorFilterRow], Field(max_length=64)]] = {}
    """For each force by name: filters that turn the force's estimate into the error that it causes in this
    channel. Each filter is `[frequency in Hz, damping ratio, order from 0 to 2, gain]`."""
    expected: Annotated[float, Field(ge=0, le=100)] = 0.0
    """The predicted error under the load of the fit, as a fraction of the channel's rms."""


class Fit(_Written):
    """How well the model explained the recording, and the error bands that follow from that."""

    verdict: Literal["good", "unverified", "poor"] = "good"
    """The quality of the fit. With `"poor"`, every row of the results is flagged."""
    reason: Annotated[str, Field(max_length=2000)] = ""
    """Why the fit has that verdict."""
    nis: Annotated[float, Field(ge=1, le=1e6)] = 1.0
    """The normalised innovation squared that is usual for this rig. It is 1 if the sensors differ from their
    predictions only by the expected noise."""
    scale_doubt: Annotated[float, Field(ge=0, le=1)] = 0.0
    """The uncertainty of the forces' overall scale, as a fraction."""
    channels: dict[Name, ChannelError] = {}
    """The error band of each force and virtual channel, by its name."""

    @model_validator(mode="after")
    def _reason_is_a_line(self) -> Self:
        if not self.reason.isprintable():
            raise ValueError("reason must be one line of text")
        return self


class Tracking(Section):
    """Lets `akf` follow a common shift of all natural frequencies.

    It adds the columns `frequency_shift` and `frequency_shift_std`, in percent. The table may be empty.
    """

    limit: Annotated[Positive, Field(le=WIDEST_SHIFT)] = 8.0
    """A larger shift is flagged `changed`, in percent."""
    initial: Annotated[float, Field(ge=-WIDEST_SHIFT, le=WIDEST_SHIFT)] | None = None
    """The shift at the first sample, in percent. Default: the shift at the end of the last live run, or 0."""
    cause: Literal["unknown", "modulus"] = "unknown"
    """`"modulus"` says that a shift is a change of Young's modulus. A virtual stress then follows the shift.
    With `"unknown"` the stress does not follow, and the error bands grow."""


class FittedTables(Section):
    """The part of `Rig` that adapts the model to the real structure."""

    correction: Correction | None = None
    """Corrections to the model. `tune` and `calibrate` write this table."""
    load_shapes: LoadShapes | None = None
    """Where an ambient load acts. `tune` writes this table."""
    taught: Taught | None = None
    """Virtual channels that were learned from a temporary sensor. `tune` and `calibrate` write this table."""
    fit: Fit | None = None
    """The quality of the fit, and the error bands. `tune` and `calibrate` write this table."""
    tracking: Tracking | None = None
    """Follows the natural frequencies as they change, for example with the temperature."""
