"""The rig's `[simulation]` table: the truth behind `simulated` sources and emulators."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from edgeforce.rig.channels import Angle, At
from edgeforce.rig.section import Name, NonNegative, Number, Positive, Section


class Load(Section):
    """One true load. Several loads on the same force add up."""

    force: Name
    """The name of its `[[force]]`."""
    shape: Literal["sine", "random", "impulse", "ramp", "triangle", "rectangle", "traffic"]
    """The waveform. `"impulse"` is a half sine. `"traffic"` is vehicles on a beam, for a `"moving"` or
    `"ambient"` force."""
    amplitude: Number
    """The peak, or the rms of a random load, in the force's unit. Vehicles weigh from a third of it to all of
    it."""
    frequency: Positive | None = None
    """In Hz: the frequency of a periodic load, or the upper limit of a random load, or the rate of impulses
    or vehicles. Only an impulse and a ramp may leave it out."""
    start: NonNegative = 0.0
    """The time at which the load starts, in s."""
    duration: Positive | None = None
    """In s: the width of an impulse (default: 10 samples), the rise time of a ramp (default: 1 s), or how
    long any other load lasts (default: for ever)."""
    phase: Number = 0.0
    """The phase of a periodic load, in degrees."""
    at: At = None
    """Where the load acts, if its force has no known place. Default: each impulse hits another place, and a
    random load differs from place to place."""
    angle: Angle | None = None
    """The direction of an ambient load on a beam that bends in two planes, in degrees. Default: both planes."""
    speed: Positive | None = None
    """Traffic: the vehicles' speed, in m/s."""
    axles: Annotated[list[NonNegative], Field(min_length=1, max_length=16)] | None = None
    """Traffic: the distance of each axle behind the vehicle's front, in m. Default: one axle."""
    shares: list[Positive] | None = None
    """Traffic: each axle's part of the weight. With this key, one vehicle that weighs exactly `amplitude`
    drives back and forth."""

    @model_validator(mode="after")
    def _only_traffic_moves(self) -> Self:
        if self.shape == "traffic" and (self.speed is None or self.at is not None):
            raise ValueError("traffic crosses the whole beam; give speed, in m/s, and no at")
        if self.shape != "traffic" and (self.speed or self.axles or self.shares):
            raise ValueError(
                'speed, axles and shares have an effect only with shape = "traffic"; remove them'
            )
        if self.shares is not None and len(self.shares) != len(self.axles or [0.0]):
            raise ValueError("shares and axles differ in length; give one share for each axle")
        return self


class Change(Section):
    """The true value of a parameter changes linearly with time.

    It starts from the value in `[structure]`, or from where the last change ended.
    """

    parameter: Name
    """The name of the `[[parameter]]`."""
    to: Positive
    """The new value, in the parameter's unit."""
    start: NonNegative = 0.0
    """The time at which the change starts, in s."""
    duration: NonNegative = 0.0
    """How long the change takes, in s. 0 is a sudden change."""


class Simulation(Section):
    """The true structure and loads behind a simulated source or `edgeforce emulate`.

    The estimator never sees this table. A force with no load here gets a random load with the force's `rms`
    and `bandwidth`.
    """

    seed: Annotated[int, Field(ge=0)] = 0
    """The seed of the random loads and the noise. The same seed gives the same data."""
    load: list[Load] = []
    """The true loads."""
    change: Annotated[list[Change], Field(max_length=256)] = []
    """Changes of a `[[parameter]]` with time."""
    stiffness_factor: Annotated[float, Field(ge=0.01, le=100)] = 1.0
    """The true stiffness divided by the model's."""
    noise_factor: NonNegative = 1.0
    """The true noise divided by the sensors' `noise`."""
    mesh_factor: Annotated[int, Field(ge=1, le=8)] = 1
    """The true beam has this many times the model's elements."""
