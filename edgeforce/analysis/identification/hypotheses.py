"""Faults of the sensors and of the structure compete to explain a disagreement.

Each hypothesis gets the same fit: the sensors' ratios, with every physical change free under its prior. Its cost is
minus the logarithm of its evidence (Laplace's approximation), plus a penalty for its own prior chance. So a bearing, a
mass or a soft stretch is never passed over for a sensor's fault that fits a little better.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from edgeforce.analysis.identification.output_only import EachSensor
from edgeforce.analysis.identification.parameters import Parameters
from edgeforce.analysis.identification.parity import Parity, parity_of
from edgeforce.analysis.identification.response import Response, response_of
from edgeforce.analysis.identification.sensor_faults import (
    SensorFault,
    possible_faults,
    relative_sensor_error,
    resized,
)
from edgeforce.analysis.identification.solve import Posterior, scan_frequency_shift, solve
from edgeforce.analysis.identification.spectra import FEWEST_BANDS, Bands
from edgeforce.analysis.identification.validation import FALSE_ALARMS, why_poor
from edgeforce.numerics.arrays import Array

_DECISIVE = -math.log(
    FALSE_ALARMS
)  # a likelihood ratio that chance passes at most so often (Markov's inequality)
_RIVAL = math.log(20)  # an explanation with a twentieth of the best one's chance is still worth checking
_FITTED = 5  # faults, of those that look best on the nominal model
_BANDS = 250
_STANDS_OUT = 4.0  # prior standard deviations


@dataclass(frozen=True)
class Diagnosis:
    shift: float = 0.0
    """The logarithm of the factor on all frequencies, by the resonances alone."""
    faults: tuple[SensorFault, ...] = ()
    """Those that no structure explains: the likeliest, and any that the sensors are too few to tell from it."""
    rivals: tuple[SensorFault, ...] = ()
    """Those that explain the data about as well as a change of the structure does."""
    sensor_errors: dict[str, float] = field(default_factory=dict)
    """For the sensors of `rivals`: the share by which each would then be wrong."""
    poor: str | None = None
    """Why no structure near the model explains the sensors, if none does."""

    @property
    def text(self) -> str:
        if len(self.faults) == 1:
            return self.faults[0].text
        return (
            "the sensors disagree, but there are too few to tell which one is wrong. Either "
            + "; or ".join(fault.text for fault in self.faults[:3])
        )


def shift_of(response: Response, bands: Bands) -> float:
    """From the resonances' peaks, which no fault of one sensor moves."""
    return scan_frequency_shift(response, EachSensor(response, bands.thinned(2 * _BANDS)))


def diagnose(response: Response, bands: Bands) -> Diagnosis:
    loud = bands.with_signal()
    if len(loud) < FEWEST_BANDS:
        return Diagnosis()
    shift = shift_of(response, loud)
    parity = parity_of(response, bands, math.exp(shift), _BANDS)
    if parity is None:
        return Diagnosis(shift)
    parameters = _parameters(parity)
    sound = solve(parameters, parity, parameters.shifted(shift))
    poor = why_poor(sound, parity.disagreement(sound.factors))
    nominal = response.unchanged(math.exp(shift))
    hopeful = [fault for fault in possible_faults(parity, nominal) if fault.penalty < sound.cost + _RIVAL]
    hopeful.sort(key=lambda fault: fault.cost + fault.penalty)
    as_typed = parity.cost(nominal)
    tried = [_tried(fault, parity, parameters, shift) for fault in hopeful[:_FITTED] if fault.cost < as_typed]
    # What leaves much unexplained may only be the nearest thing to a wrong model.
    ranked = sorted((each for each in tried if each.explains), key=lambda each: each.cost)
    if not ranked or ranked[0].cost > sound.cost + _RIVAL:
        return Diagnosis(shift, poor=poor)
    likeliest: dict[tuple[str, ...], SensorFault] = {}
    for each in ranked:
        if each.cost <= ranked[0].cost + _RIVAL:
            likeliest.setdefault(each.fault.sensors, each.fault)
    faults = tuple(likeliest.values())
    if ranked[0].cost < sound.cost - _DECISIVE:
        return Diagnosis(shift, faults, poor=poor)
    names, transfer = np.array([sensor.name for sensor in response.rig.sensors]), parity.transfer(nominal)
    errors = {
        name: relative_sensor_error(parity, transfer, names == name)
        for sensors in likeliest
        for name in sensors
    }
    return Diagnosis(shift, (), faults, errors, poor)


@dataclass(frozen=True)
class _Tried:
    fault: SensorFault
    cost: float
    explains: bool


def _parameters(parity: Parity) -> Parameters:
    bands = parity.bands
    rows = 2 * parity.readings.size
    return Parameters.for_band(parity.response, bands.omega[-1], rows, bands.seconds).with_sound_sensors()


def _tried(fault: SensorFault, parity: Parity, parameters: Parameters, shift: float) -> _Tried:
    corrected = fault.corrected
    if fault.rig:
        corrected = parity.through(response_of(fault.rig))
        parameters = _parameters(corrected)
    fit = solve(parameters, corrected, parameters.shifted(shift))
    if fault.kind in ("factor", "late"):  # its size was judged on the nominal model
        fault = resized(fault, parity, fit.factors)
        corrected = fault.corrected
        fit = solve(parameters, corrected, fit.mean)
    return _Tried(fault, fit.cost + fault.penalty, not why_poor(fit, corrected.disagreement(fit.factors)))


def findings(posterior: Posterior, diagnosis: Diagnosis) -> list[str]:
    """Sentences on what stands out in a fit, and on the sensors' faults that could explain it as well."""
    parameters, notes = posterior.parameters, []
    spreads: Array = np.sqrt(np.diag(posterior.covariance))
    large = [
        (abs(size), change, size * change.spread)
        for (change, size), (_, spread) in zip(
            parameters.amounts(posterior.mean), parameters.amounts(spreads), strict=True
        )
        if abs(size) > max(_STANDS_OUT, 1.5 * spread)
    ]
    large.sort(key=lambda item: -item[0])
    if large:
        notes.append(
            "The fit suggests that "
            + ", and that ".join(change.described(amount) for _, change, amount in large[:3])
            + "."
        )
    if any(change.may_be_damage and amount > 0 for _, change, amount in large):
        notes.append("A part that is softer than in the model may be damaged; inspect it.")
    for fault in diagnosis.rivals[:2]:
        notes.append(
            "A change of the structure explains the data, but a sensor fault explains them equally well: "
            f"{fault.text.partition(';')[0]}. The error band covers both cases. "
            "Check the sensor and the structure near it before you change its scale."
        )
    gains = posterior.mean[parameters.groups["gains"]]
    for sensor, size, gain in zip(
        parameters.response.rig.sensors, gains, posterior.factors.gains, strict=False
    ):
        if abs(size) > _STANDS_OUT and sensor.name not in diagnosis.sensor_errors:
            notes.append(
                f"Sensor {sensor.name!r} reads {gain:.3g} times the value that the other sensors predict. "
                "The fit corrects this gain. Check the sensor, and the structure under it."
            )
    return notes
