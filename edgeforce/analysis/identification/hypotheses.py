"""Fault detection and isolation: does a sensor fault or a change of the structure explain the parity residual?

Each hypothesis gets the same fit: the ratios between the sensors, with every physical change free under its prior.
The hypotheses are "all sensors are healthy", and the most promising faults from `sensor_faults`. For each,

    cost = -log(evidence) - log(prior probability of the fault)

with the evidence from Laplace's approximation (see `solve`). A fault is reported only if its cost is much lower than
that of healthy sensors. So a stiff bearing, an added mass or a soft segment is not mistaken for a sensor fault that
fits a little better.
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

# Differences of cost, which are logarithms of odds.
_DECISIVE_LEAD = -math.log(FALSE_ALARMS)  # chance passes it at most that often (Markov's inequality)
_RIVAL_MARGIN = math.log(
    20
)  # an explanation with a twentieth of the best one's probability is worth checking

_MOST_FITTED_FAULTS = 5  # those that look best on the nominal model; each needs a whole fit
_MOST_BANDS = 250  # it limits the work of each fit
_REPORTED_SIZE = 4.0  # prior standard deviations: a fitted change beyond this is reported
_REPORTED_CERTAINTY = 1.5  # posterior standard deviations, which such a change must exceed too


@dataclass(frozen=True)
class Diagnosis:
    shift: float = 0.0
    """The logarithm of the factor on all natural frequencies, from the resonance peaks alone."""
    faults: tuple[SensorFault, ...] = ()
    """Faults that no change of the structure explains: the likeliest, and any that cannot be told from it."""
    rivals: tuple[SensorFault, ...] = ()
    """Faults that explain the data about as well as a change of the structure does."""
    sensor_errors: dict[str, float] = field(default_factory=dict)
    """For the sensors of `rivals`: the share by which each would then be wrong."""
    poor: str | None = None
    """Why no structure near the nominal model explains the sensors, if none does."""

    @property
    def text(self) -> str:
        """The message for `faults`."""
        if len(self.faults) == 1:
            return self.faults[0].text
        alternatives = "; or ".join(fault.text for fault in self.faults[:3])
        return (
            f"the sensors disagree, but there are too few to tell which one is wrong. Either {alternatives}"
        )


@dataclass(frozen=True)
class _FittedFault:
    fault: SensorFault
    cost: float
    """After the fit, and with the fault's penalty."""
    is_good_fit: bool


def diagnose(response: Response, bands: Bands) -> Diagnosis:
    """Compare the sensors with each other through the nominal model `response`, and isolate a fault if there is one."""
    excited = bands.with_signal()
    if len(excited) < FEWEST_BANDS:
        return Diagnosis()
    # The resonance peaks give the frequency shift, since no fault of a sensor moves them.
    shift = scan_frequency_shift(response, EachSensor(response, excited.thinned(2 * _MOST_BANDS)))
    parity = parity_of(response, bands, math.exp(shift), _MOST_BANDS)
    if parity is None:
        return Diagnosis(shift)
    parameters = _parameters(parity)
    healthy = solve(parameters, parity, parameters.shifted(shift))
    poor = why_poor(healthy, parity.relative_residual(healthy.factors))

    ranked = _ranked_faults(parity, parameters, shift, healthy.cost)
    if not ranked or ranked[0].cost > healthy.cost + _RIVAL_MARGIN:
        return Diagnosis(shift, poor=poor)
    best_by_sensors: dict[tuple[str, ...], SensorFault] = {}
    for fitted in ranked:
        if fitted.cost <= ranked[0].cost + _RIVAL_MARGIN:
            best_by_sensors.setdefault(fitted.fault.sensors, fitted.fault)
    faults = tuple(best_by_sensors.values())
    if ranked[0].cost < healthy.cost - _DECISIVE_LEAD:
        return Diagnosis(shift, faults=faults, poor=poor)

    names = np.array([sensor.name for sensor in response.rig.sensors])
    transfer = parity.transfer(response.unchanged(math.exp(shift)))
    errors = {
        name: relative_sensor_error(parity, transfer, names == name)
        for fault in faults
        for name in fault.sensors
    }
    return Diagnosis(shift, rivals=faults, sensor_errors=errors, poor=poor)


def _parameters(parity: Parity) -> Parameters:
    bands = parity.bands
    rows = 2 * parity.readings.size  # real and imaginary parts
    return Parameters.for_band(parity.response, bands.omega[-1], rows, bands.seconds).with_healthy_sensors()


def _ranked_faults(
    parity: Parity, parameters: Parameters, shift: float, healthy_cost: float
) -> list[_FittedFault]:
    """The most promising faults after a fit of the structure, with the lowest cost first."""
    nominal = parity.response.unchanged(math.exp(shift))
    nominal_cost = parity.cost(nominal)
    # A fault whose penalty alone is too large cannot win, however well it fits.
    promising = [
        fault for fault in possible_faults(parity, nominal) if fault.penalty < healthy_cost + _RIVAL_MARGIN
    ]
    promising.sort(key=lambda fault: fault.cost + fault.penalty)
    fitted = [
        _fit_with_fault(fault, parity, parameters, shift)
        for fault in promising[:_MOST_FITTED_FAULTS]
        if fault.cost < nominal_cost
    ]
    # A fault that leaves much unexplained may only be imitating a wrong model.
    return sorted((each for each in fitted if each.is_good_fit), key=lambda each: each.cost)


def _fit_with_fault(fault: SensorFault, parity: Parity, parameters: Parameters, shift: float) -> _FittedFault:
    corrected = fault.corrected
    if fault.rig:
        corrected = parity.with_response(response_of(fault.rig))
        parameters = _parameters(corrected)
    fit = solve(parameters, corrected, parameters.shifted(shift))
    if fault.kind in ("factor", "late"):  # its size was estimated on the nominal model
        fault = resized(fault, parity, fit.factors)
        corrected = fault.corrected
        fit = solve(parameters, corrected, fit.mean)
    is_good_fit = not why_poor(fit, corrected.relative_residual(fit.factors))
    return _FittedFault(fault, fit.cost + fault.penalty, is_good_fit)


def findings(posterior: Posterior, diagnosis: Diagnosis) -> list[str]:
    """Sentences on the large changes in a fit, and on the sensor faults that could explain the data as well."""
    notes = _large_changes(posterior)
    for fault in diagnosis.rivals[:2]:
        notes.append(
            "A change of the structure explains the data, but a sensor fault explains them equally well: "
            f"{fault.text.partition(';')[0]}. The error band covers both cases. "
            "Check the sensor and the structure near it before you change its scale."
        )
    parameters = posterior.parameters
    sizes = posterior.mean[parameters.groups["gains"]]
    for sensor, size, gain in zip(
        parameters.response.rig.sensors, sizes, posterior.factors.gains, strict=False
    ):
        if abs(size) > _REPORTED_SIZE and sensor.name not in diagnosis.sensor_errors:
            notes.append(
                f"Sensor {sensor.name!r} reads {gain:.3g} times the value that the other sensors predict. "
                "The fit corrects this gain. Check the sensor, and the structure under it."
            )
    return notes


def _large_changes(posterior: Posterior) -> list[str]:
    """Sentences on the largest physical changes. Their sizes are in prior standard deviations."""
    sizes = posterior.parameters.amounts(posterior.mean)
    stds = posterior.parameters.amounts(np.sqrt(np.diag(posterior.covariance)))
    large = [
        (change, size)
        for (change, size), (_, std) in zip(sizes, stds, strict=True)
        if abs(size) > max(_REPORTED_SIZE, _REPORTED_CERTAINTY * std)
    ]
    if not large:
        return []
    large.sort(key=lambda pair: -abs(pair[1]))
    described = ", and that ".join(change.described(size * change.prior_std) for change, size in large[:3])
    notes = [f"The fit suggests that {described}."]
    if any(change.may_be_damage and size > 0 for change, size in large):
        notes.append("A part that is softer than in the model may be damaged; inspect it.")
    return notes
