"""The rig's `[simulation]` table: the truth behind `simulated` sources and emulators."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from edgeforce.rig.channels import Angle, At
from edgeforce.rig.section import Name, NonNegative, Number, Positive, Section


class Load(Section):
    """One load on a force. Several on the same force add up."""

    force: Name
    shape: Literal["sine", "random", "impulse", "ramp", "triangle", "rectangle", "traffic"]
    amplitude: Number
    """N: the peak, or the rms of a random load."""
    frequency: Positive | None = None
    """Hz: of a periodic load, the upper edge of a random one, the repeat rate of an impulse."""
    start: NonNegative = 0.0
    duration: Positive | None = None
    """Seconds: the width of an impulse, the rise time of a ramp, the life of any other load."""
    phase: Number = 0.0
    """Degrees, for periodic loads."""
    at: At = None
    """Where it acts, for a force whose place is unknown; by default anywhere."""
    angle: Angle | None = None
    """The one way that an ambient load on a beam acts; by default both planes."""
    speed: Positive | None = None
    """m/s, of traffic."""
    axles: Annotated[list[NonNegative], Field(min_length=1, max_length=16)] | None = None
    """Metres behind a vehicle's front; they share its weight."""
    shares: list[Positive] | None = None
    """Of each axle in the weight. With them, one vehicle of exactly `amplitude` goes back and forth."""

    @model_validator(mode="after")
    def _only_traffic_moves(self) -> Self:
        if self.shape == "traffic" and (self.speed is None or self.at is not None):
            raise ValueError("traffic crosses the whole beam; give speed, in m/s, and no at")
        if self.shape != "traffic" and (self.speed or self.axles or self.shares):
            raise ValueError(
                'speed, axles and shares have an effect only with shape = "traffic"; remove them'
            )
        if self.shares is not None and len(self.shares) != len(self.axles or [0.0]):
            raise ValueError("give one of shares for each of axles")
        return self


class Change(Section):
    """A `[[parameter]]`'s true value moves in a straight line, at first from the value in `[structure]`."""

    parameter: Name
    to: Positive
    start: NonNegative = 0.0
    duration: NonNegative = 0.0
    """Seconds; 0 for a sudden change."""


class Simulation(Section):
    seed: Annotated[int, Field(ge=0)] = 0
    load: list[Load] = []
    change: Annotated[list[Change], Field(max_length=256)] = []
    stiffness_factor: Annotated[float, Field(ge=0.01, le=100)] = 1.0
    """The true structure's stiffness over the model's."""
    noise_factor: NonNegative = 1.0
    """The true noise over the sensors' `noise`."""
    mesh_factor: Annotated[int, Field(ge=1, le=8)] = 1
    """A true beam has this many times the model's elements."""
