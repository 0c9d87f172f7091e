"""The rig's `[estimator]` and `[harmonics]` tables."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from edgeforce.rig.section import NonNegative, Positive, Section

Method = Literal["akf", "mvu", "gdf", "dkf", "enakf", "bayes"]


class EstimatorSettings(Section):
    method: Method = "akf"
    delay: NonNegative = 0.0
    """Seconds of look-ahead."""
    model_error: Annotated[float, Field(ge=0, le=100)] = 0.01
    """An unknown load of this share of the forces' size acts on every mode, standing for model error."""
    noise_floor: Annotated[float, Field(ge=0, le=1)] | None = None
    """Added under each sensor's noise, as a share of the largest expected signal of its kind."""
    outlier_gate: Annotated[float, Field(ge=0, le=1e6)] = 8.0
    """Standard deviations beyond which a sample is tried as a glitch; 0 turns the gate off."""
    start: Literal["moving", "rest"] = "moving"
    """What may be assumed of the structure at the first sample."""
    dummy_displacements: bool = False
    """Pretend that the structure stays near rest where each force acts, which stops drift."""
    members: Annotated[int, Field(ge=8, le=100_000)] = 500
    """The size of the ensemble of "enakf"."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Of the random numbers of "enakf"."""
    memory: Positive | None = None
    """Seconds over which "bayes" learns its noise levels; by default 20 000 samples."""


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
