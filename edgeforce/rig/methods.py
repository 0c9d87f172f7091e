"""The rig's `[estimator]` and `[harmonics]` tables."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from edgeforce.rig.section import NonNegative, Positive, Section

Method = Literal["akf", "mvu", "gdf", "dkf", "enakf", "bayes", "srckf", "srckf-rls", "ekf"]
HARMONIC_COLUMNS = {"_amplitude": "N", "_frequency": "Hz", "_phase": "deg"}
"""What `[harmonics]` adds to each force's name, and the unit."""
HARMONIC_EDGE_BINS = 4
"""Nearer than this to 0 Hz or to half the sample rate, a peak overlaps its mirror image."""
_DEFAULT_WINDOW = 512
"""Samples in each spectrum of `[harmonics]`."""
_SHORTEST_WINDOW = 32
"""Samples. Half of such a spectrum's 16 bins are already too near to an edge."""
_LONGEST_WINDOW = 1 << 18
"""Samples. This bounds the memory, and the time that one FFT takes in a live run."""
_MOST_OVERLAP = 32
"""The most spectra in the length of one window. This bounds the FFT time for each sample."""


class EstimatorSettings(Section):
    """The method that estimates the forces.

    The defaults suit most rigs, but set `delay` as `edgeforce check` recommends. For the textbook augmented Kalman
    filter, set `model_error = 0` and `outlier_gate = 0`, and give no `delay`. Then give each force
    `prior = "random-walk"` and `hold = "zero"`.
    """

    method: Method = "akf"
    """The method. Start with `"akf"`, the augmented Kalman filter."""
    delay: NonNegative = 0.0
    """How far the estimator looks ahead, in s. The estimate is more accurate, but comes this much later. The
    limit is 8192 samples, and fewer for a large model."""
    model_error: Annotated[float, Field(ge=0, le=100)] = 0.01
    """An allowance for errors in the model. An unknown load of this fraction of the forces' size is assumed
    to act on every mode."""
    link_error: list[NonNegative] | None = None
    """For a linear method on a nonlinear chain, one value for each link, in N. It is the standard deviation
    of an unexpected step in the link's force at each sample. `tune` fits it."""
    noise_floor: Annotated[float, Field(ge=0, le=1)] | None = None
    """Noise that is added to each sensor's `noise`, as a fraction of the largest expected signal of that
    kind. Default: `model_error` divided by 50."""
    outlier_gate: Annotated[float, Field(ge=0, le=1e6)] = 8.0
    """A sample that is this many standard deviations from its prediction is tested as an outlier. 0 turns the
    test off."""
    start: Literal["moving", "rest", "detect"] = "moving"
    """What is known of the structure at the first sample. `"moving"`: nothing. `"rest"`: it is at rest.
    `"detect"`: `akf` decides from the first sample."""
    find_zeros: bool | None = None
    """Lets `akf` and `enakf` find and follow each accelerometer's offset. Without it, a small offset can look
    like a large slow force. With accelerometers alone it costs some accuracy at the start. Other methods need
    the sensor's `offset`. Default: on for accelerometers on an instrument."""
    dummy_displacements: bool = False
    """For linear methods: assumes that the structure stays near rest at each force. This stops drift, but
    also removes real static and slow loads. A measured structure cannot use it."""
    members: Annotated[int, Field(ge=8, le=100_000)] = 500
    """For `enakf`: the size of the ensemble."""
    seed: Annotated[int, Field(ge=0)] = 0
    """For `enakf`: the seed of the random numbers. The same seed gives the same result."""
    memory: Positive | None = None
    """For `bayes`: the time in s from which it learns the noise, the model error and the forces' size.
    Default: 20 000 samples."""
    substeps: Annotated[int, Field(ge=1, le=64)] | None = None
    """For `srckf`, `srckf-rls` and `ekf`: the integration steps in each sample. The integration error falls
    with the square of this number. Default: 4, or up to 16 with parameters and high modes."""
    fading: Annotated[float, Field(gt=0, lt=1)] | None = None
    """For `srckf-rls`: the forgetting factor, which is the fraction of its memory that is kept at each
    sample. Default: the best value for the forces' priors."""


class HarmonicsSettings(Section):
    """Adds the columns `NAME_amplitude`, `NAME_frequency` and `NAME_phase` for the strongest sinusoid in each
    force.

    The table may be empty.
    """

    window: Positive | None = None
    """The length of each spectrum's window, in s. It must hold 32 to 262 144 samples, and at least four
    periods. Default: 512 samples."""
    interval: Positive | None = None
    """The time between two spectra, in s. It must be at least 1/32 of the window. Default: a quarter of the
    window."""
    band: Annotated[list[NonNegative], Field(min_length=2, max_length=2)] | None = None
    """`[low, high]`: the frequency band in which to search, in Hz. Default: all frequencies."""

    @model_validator(mode="after")
    def _band_rises(self) -> Self:
        if self.band and self.band[0] >= self.band[1]:
            raise ValueError(f"band = {self.band} is empty; give [low, high] in Hz")
        return self

    def samples(self, rate: float) -> tuple[int, int]:
        """The window and the interval, in samples."""
        window = round(self.window * rate) if self.window else _DEFAULT_WINDOW
        return window, round(self.interval * rate) if self.interval else window // 4

    def check_rate(self, rate: float) -> None:
        """Raise `ValueError` unless the tracker can work at this sample rate."""
        window, interval = self.samples(rate)
        if not _SHORTEST_WINDOW <= window <= _LONGEST_WINDOW:
            raise ValueError(
                f"[harmonics]: window = {self.window:g} s is {window} samples; "
                f"give {_SHORTEST_WINDOW / rate:g} to {_LONGEST_WINDOW / rate:g} s"
            )
        if not window // _MOST_OVERLAP <= interval <= _LONGEST_WINDOW:
            raise ValueError(
                f"[harmonics]: interval = {self.interval:g} s is {interval} samples; "
                f"give {window // _MOST_OVERLAP / rate:g} to {_LONGEST_WINDOW / rate:g} s"
            )
        edge = HARMONIC_EDGE_BINS * rate / window
        if self.band and (self.band[1] < edge or self.band[0] > rate / 2 - edge):
            raise ValueError(
                f"[harmonics]: band = {self.band} is outside the {edge:.4g} to {rate / 2 - edge:.4g} Hz that this "
                "window resolves; move the band, or lengthen window"
            )
