"""A rig's noise and force priors, as one vector that an optimiser can search.

These are the "levels" of `tune --levels-only`: each force's rms and bandwidth, the model error, the noise floor, each
sensor's noise, and the error of each nonlinear link.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from edgeforce.estimators.problem import expected_signals, linear_problem, loudest_of_kind, noise_floor
from edgeforce.numerics.arrays import Array
from edgeforce.rig.schema import Rig
from edgeforce.structures.discrete import DiscreteModel

# For checking a sensor layout before the real values are known.
_ASSUMED_BANDWIDTH = 0.05  # of the sample rate: a well-sampled force
_ASSUMED_NOISE = 1e-3  # of the signal: a good sensor
_ASSUMED_MODEL_ERROR = 0.01  # a good model


@dataclass(frozen=True)
class PriorLevels:
    """Each property is a view of `values`. NaN is a level that is not known."""

    values: Array
    forces: int
    """The number of forces."""
    links: int = 0
    """The number of entries in `link_error`."""

    @classmethod
    def stated(cls, rig: Rig) -> "PriorLevels":
        """What the rig file says. A white force needs no bandwidth, and counts as having one."""
        settings = rig.estimator
        given = "model_error" in settings.model_fields_set
        values = [force.rms for force in rig.forces]
        values += [rig.sample_rate / 2 if f.prior == "white" else f.bandwidth for f in rig.forces]
        values += [settings.model_error, noise_floor(rig)] if given else [None, settings.noise_floor]
        values += [sensor.noise and sensor.noise * sensor.to_si for sensor in rig.sensors]
        links = settings.link_error or []
        return cls(np.array([*values, *links], dtype=float), len(rig.forces), len(links))

    def like(self, values: ArrayLike) -> "PriorLevels":
        """The same layout, with a copy of these values."""
        return replace(self, values=np.full_like(self.values, values))

    @property
    def rms(self) -> Array:
        return self.values[: self.forces]

    @property
    def bandwidth(self) -> Array:
        return self.values[self.forces : 2 * self.forces]

    @property
    def model_error(self) -> Array:
        return self.values[2 * self.forces :][:1]

    @property
    def floor(self) -> Array:
        return self.values[2 * self.forces + 1 :][:1]

    @property
    def noise(self) -> Array:
        """SI units."""
        return self.values[2 * self.forces + 2 : len(self.values) - self.links]

    @property
    def link_error(self) -> Array:
        return self.values[len(self.values) - self.links :]

    def filled(
        self, rms: ArrayLike, bandwidth: ArrayLike, model_error: float, floor: float, noise: ArrayLike
    ) -> "PriorLevels":
        """A copy with these values wherever none is known. Links are left exact."""
        new = self.like(np.nan)
        new.rms[:], new.bandwidth[:], new.noise[:] = rms, bandwidth, noise
        new.model_error[:], new.floor[:] = model_error, floor
        new.link_error[:] = 0.0
        return self.like(np.where(np.isnan(self.values), new.values, self.values))


def with_levels(rig: Rig, levels: PriorLevels) -> Rig:
    """`rig` with these levels and stationary priors, for analysis. A random walk counts as a smooth force: its
    steps are those of one with the same `rms` and `bandwidth`."""
    forces = [
        force.model_copy(
            update={"rms": rms, "bandwidth": edge, "prior": "white" if force.prior == "white" else "smooth"}
        )
        for force, rms, edge in zip(rig.forces, levels.rms.tolist(), levels.bandwidth.tolist(), strict=True)
    ]
    sensors = [
        sensor.model_copy(update={"noise": noise / sensor.to_si})
        for sensor, noise in zip(rig.sensors, levels.noise.tolist(), strict=True)
    ]
    errors = {"model_error": levels.model_error.item(), "link_error": levels.link_error.tolist() or None}
    settings = rig.estimator.model_copy(update=errors | {"noise_floor": levels.floor.item()})
    return rig.model_copy(update={"forces": forces, "sensors": sensors, "estimator": settings})


def lacks_levels(rig: Rig) -> bool:
    """Whether an `rms`, a `bandwidth` or a `noise` is left out."""
    return not (all(force.has_prior for force in rig.forces) and all(sensor.noise for sensor in rig.sensors))


def signals_under(rig: Rig, model: DiscreteModel, levels: PriorLevels) -> Array:
    """For each sensor, the rms in SI units that the loudest of its kind should read."""
    trial = with_levels(rig, levels)
    return loudest_of_kind(rig, expected_signals(trial, linear_problem(trial, model))) + 1e-100


def with_assumed_levels(rig: Rig, model: DiscreteModel) -> Rig:
    """`rig` with ordinary forces and good sensors in place of its own, for asking what the layout alone allows."""
    blank = PriorLevels.stated(rig).like(np.nan)
    levels = blank.filled(1.0, _ASSUMED_BANDWIDTH * rig.sample_rate, _ASSUMED_MODEL_ERROR, 0.0, 1.0)
    levels.noise[:] = _ASSUMED_NOISE * signals_under(rig, model, levels)
    return with_levels(rig, levels)
