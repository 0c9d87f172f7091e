"""The rig's `[estimator]` and `[harmonics]` tables."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from edgeforce.rig.section import NonNegative, Positive, Section

Method = Literal["akf", "mvu", "gdf", "dkf", "enakf", "bayes", "srckf", "srckf-rls", "ekf"]
HARMONIC_COLUMNS = {"_amplitude": "N", "_frequency": "Hz", "_phase": "deg"}
"""What `[harmonics]` adds to each force's name, and the unit."""
HARMONIC_EDGE_BINS = 4
"""Nearer than this to 0 Hz or to half the sample rate, a peak overlaps its mirror image."""
_SHORTEST_WINDOW, _LONGEST_WINDOW, _MOST_OVERLAP = 32, 1 << 18, 32


class EstimatorSettings(Section):
    method: Method = "akf"
    delay: NonNegative = 0.0
    """Seconds of look-ahead."""
    model_error: Annotated[float, Field(ge=0, le=100)] = 0.01
    """An unknown load of this share of the forces' size acts on every mode, standing for model error."""
    link_error: list[NonNegative] | None = None
    """N, for each link of a chain: the standard deviation of an unforeseen step in its force, at each sample."""
    noise_floor: Annotated[float, Field(ge=0, le=1)] | None = None
    """Added under each sensor's noise, as a share of the largest expected signal of its kind."""
    outlier_gate: Annotated[float, Field(ge=0, le=1e6)] = 8.0
    """Standard deviations beyond which a sample is tried as a glitch; 0 turns the gate off."""
    start: Literal["moving", "rest", "detect"] = "moving"
    """What may be assumed of the structure at the first sample. With "detect", "akf" lets that sample decide."""
    find_zeros: bool | None = None
    """Let "akf" and "enakf" find each accelerometer's zero; by default for those on instruments."""
    dummy_displacements: bool = False
    """Pretend that the structure stays near rest where each force acts, which stops drift."""
    members: Annotated[int, Field(ge=8, le=100_000)] = 500
    """The size of the ensemble of "enakf"."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Of the random numbers of "enakf"."""
    memory: Positive | None = None
    """Seconds over which "bayes" learns its noise levels; by default 20 000 samples."""
    substeps: Annotated[int, Field(ge=1, le=64)] | None = None
    """Steps in each sample over which "srckf", "srckf-rls" and "ekf" follow nonlinear forces; by default 4."""
    fading: Annotated[float, Field(gt=0, lt=1)] | None = None
    """The share of its memory that "srckf-rls" keeps at each sample; by default the best for the priors."""


class HarmonicsSettings(Section):
    window: Positive | None = None
    """Seconds of force in each spectrum; by default 512 samples."""
    interval: Positive | None = None
    """Seconds between spectra; by default a quarter of the window."""
    band: Annotated[list[NonNegative], Field(min_length=2, max_length=2)] | None = None
    """Hz: where to look for the peak; by default everywhere."""

    @model_validator(mode="after")
    def _band_rises(self) -> Self:
        if self.band and self.band[0] >= self.band[1]:
            raise ValueError(f"band = {self.band} is empty; give [low, high] in Hz")
        return self

    def samples(self, rate: float) -> tuple[int, int]:
        """The window and the interval, in samples."""
        window = round(self.window * rate) if self.window else 512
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
