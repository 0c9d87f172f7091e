"""The rig's `[estimator]` table."""

from typing import Annotated, Literal

from pydantic import Field

from edgeforce.rig.section import NonNegative, Section

Method = Literal["akf"]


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
