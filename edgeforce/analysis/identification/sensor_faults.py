"""The sensor faults and set-up errors that could explain a parity residual, each with its remedy in the rig file.

This module proposes faults, and estimates their sizes. `hypotheses` decides between them. To add a kind of fault, give
it a row in `_DISTINCT_SIZES`, and yield it from `possible_faults` with the data corrected for it.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edgeforce.analysis.identification.parity import Parity
from edgeforce.analysis.identification.response import response_of
from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array, Complex
from edgeforce.numerics.rounding import significant
from edgeforce.rig.beam import Beam
from edgeforce.rig.channels import Force, Sensor
from edgeforce.rig.schema import Rig
from edgeforce.rig.shaft import Shaft
from edgeforce.rig.structures import Chain, Truss
from edgeforce.rig.units import units_of
from edgeforce.structures.correction import Factors

LEAST_LOG_GAIN_FAULT = 0.15
"""The logarithm of the smallest gain error that is a fault. A fit corrects a smaller one without comment."""
_UNIT_TOLERANCE = 0.12  # a logarithm: a gain so near to a ratio of units suggests that unit
_LEAST_PHASE = 0.05  # rad: a smaller lag is within a sensor's own phase response
_LONGEST_LAG = 256  # samples that are searched, each way
_LAG_SEARCH_RATIOS = 200  # ratios that the coarse search for a lag uses; it limits the work
_BEAM_STEPS = 96
"""Equal steps along a beam, so that halves, thirds and quarters are among the trial positions."""
_MOST_NUMBERED_PLACES = 200  # trial positions on a chain, a shaft or a truss; it limits the work
_MOST_SUSPECTS = 6  # sensors for which faults are proposed; it limits the work
_MOST_MISPLACED = 3  # of the suspects, since each needs a model with all the trial positions
_MOST_UNEXPLAINED = 2  # of the suspects, for a fault of no known kind
_FEWEST_RATIOS = 5  # bands: fewer give no reliable gain or lag

# A fault's penalty is minus the logarithm of its prior probability. One rig in ten is assumed to have a fault, of one
# of about six kinds. That probability is divided among the sensors, and among the sizes that data could tell apart.
_ANY_FAULT = math.log(10 * 6)
_DISTINCT_SIZES = {
    "reversed": 1,
    "unit": 3,
    "swapped": 2,
    "factor": 50,
    "late": 100,
    "misplaced": 50,
    "faulty": 20,
}


@dataclass(frozen=True)
class SensorFault:
    kind: str
    """A key of `_DISTINCT_SIZES`."""
    sensors: tuple[str, ...]
    """The names of the sensors at fault; none for a misplaced force."""
    text: str
    """The message: the fault, a semicolon, and the remedy."""
    cost: float
    """The parity cost once the fault is corrected, before any fit of the structure."""
    corrected: Parity
    """The data with the fault corrected."""
    rig: Rig | None = None
    """The corrected rig, if the fault is a wrong position. The readings then stay as they are."""

    @property
    def penalty(self) -> float:
        """Minus the logarithm of the fault's prior probability."""
        return _ANY_FAULT + math.log(len(self.corrected.response.rig.sensors) * _DISTINCT_SIZES[self.kind])


def possible_faults(parity: Parity, factors: Factors) -> Iterator[SensorFault]:
    """Every fault that is worth considering, with the size that suits the model under the corrections `factors`."""
    rig = parity.response.rig
    transfer = parity.transfer(factors)
    sensors, loads = transfer.shape[1:]
    only = np.eye(sensors, dtype=bool)  # row i is the mask of sensor i
    can_leave_out = sensors > loads + 1  # the remaining sensors are still redundant
    # The suspects are the sensors whose removal lowers the cost most.
    costs_without = [parity.cost_through(transfer, ~mask) if can_leave_out else 0.0 for mask in only]
    suspects = np.argsort(costs_without, kind="stable")[:_MOST_SUSPECTS].tolist()

    for group in [*only[suspects], *_sensor_groups(rig)]:
        if (~group).sum() >= loads:
            yield from _gain_and_delay_faults(parity, transfer, group)
    for first, second in itertools.combinations(range(sensors), 2):
        if first in suspects or second in suspects:
            yield _swapped(parity, transfer, first, second)
    for index in suspects[:_MOST_MISPLACED] if can_leave_out else suspects:
        yield from _misplaced_sensor(parity, index, factors.frequency)
    for index, force in enumerate(rig.forces):
        if force.kind in ("point", "impact") and force.is_located and not parity.mixtures:
            yield from _misplaced_force(parity, transfer, index, factors.frequency)
    if can_leave_out:
        for index in suspects[:_MOST_UNEXPLAINED]:
            yield _unexplained_fault(parity, transfer, index)


def resized(fault: SensorFault, parity: Parity, factors: Factors) -> SensorFault:
    """A wrong gain or a lag, with its size estimated again for the model under the corrections `factors`."""
    group = np.array([sensor.name in fault.sensors for sensor in parity.response.rig.sensors])
    for other in _gain_and_delay_faults(parity, parity.transfer(factors), group):
        if other.kind == fault.kind:
            return other
    return fault


def relative_sensor_error(parity: Parity, transfer: Complex, group: np.ndarray) -> float:
    """The median share by which the sensors in the mask `group` differ from what the other sensors predict."""
    ratios = parity.ratios(transfer, group)[1]
    return float(np.median(np.abs(ratios - 1) / np.maximum(np.abs(ratios), 1.0))) if len(ratios) else 0.0


def _sensor_groups(rig: Rig) -> list[np.ndarray]:
    """Masks of the sensors that share a kind, a source or a unit, and so may share a fault."""
    masks = set()
    for key in ("kind", "source", "unit"):
        values = [getattr(sensor, key) for sensor in rig.sensors]
        masks |= {tuple(each == value for each in values) for value in values}
    return [np.array(mask) for mask in sorted(masks) if 1 < sum(mask) < len(rig.sensors) - 1]


def _subject(sensors: list[Sensor]) -> str:
    """The start of a message about these sensors."""
    names = ", ".join(repr(sensor.name) for sensor in sensors)
    return f"sensor {names}" if len(sensors) == 1 else f"each of the sensors {names}"


def _fault(kind: str, sensors: list[Sensor], text: str, corrected: Parity, transfer: Complex) -> SensorFault:
    if len(sensors) == 1 and sensors[0].reads_load:  # a known load has no `scale`, `unit` or `channel` to set
        cause = text.partition(";")[0]
        text = f"{cause}; this channel is a known load, so correct it in the recording or in its source"
    names = tuple(sensor.name for sensor in sensors)
    return SensorFault(kind, names, text, corrected.cost_through(transfer), corrected)


def _gain_and_delay_faults(parity: Parity, transfer: Complex, group: np.ndarray) -> Iterator[SensorFault]:
    """A wrong sign, gain, unit or time offset that all the sensors in the mask `group` share."""
    rig = parity.response.rig
    omega, ratios = parity.ratios(transfer, group)
    if len(ratios) < _FEWEST_RATIOS:
        return
    sensors = list(itertools.compress(rig.sensors, group))
    first = sensors[0]

    def fault(kind: str, text: str, factor: Complex | float) -> SensorFault:
        """`factor` is what the fault multiplies the readings by: one number, or one for each band."""
        corrected = parity.scaled(np.where(group, 1 / np.reshape(factor, (-1, 1)), 1.0))
        return _fault(kind, sensors, f"{_subject(sensors)} {text}", corrected, transfer)

    phasors = ratios / np.abs(ratios)
    magnitude = float(np.exp(np.median(np.log(np.abs(ratios)))))
    gain = magnitude if phasors.real.mean() > 0 else -magnitude
    if gain < 0:
        is_whole_kind = len(sensors) == sum(sensor.kind == first.kind for sensor in rig.sensors)
        alternative = " (or else all the other sensors are reversed)" if is_whole_kind else ""
        if any(sensor.offset for sensor in sensors):  # swapped wires reverse the offset too
            alternative += ", and zero it again if its wires were changed after it was zeroed"
        yield fault("reversed", f"is reversed; set scale = {-first.scale:g}{alternative}", -1.0)
    if abs(np.log(magnitude)) > LEAST_LOG_GAIN_FAULT:
        text = (
            f"reads {gain:.3g} times the value that the other sensors predict; "
            f"check its mounting and its sensitivity, or set scale = {significant(first.scale / gain, 3):g}"
        )
        yield fault("factor", text, gain)
        for unit in units_of(first.quantity):
            if abs(np.log(gain * unit.to_si / first.to_si + 0j)) < _UNIT_TOLERANCE:
                text = (
                    f"seems to read in {unit.name}, not {first.unit}; "
                    f'set unit = "{unit.name}", and give its noise in that unit'
                )
                yield fault("unit", text, first.to_si / unit.to_si)
    lag = _lag(omega, phasors, rig.sample_rate)
    if abs(lag) * np.quantile(omega, 0.8) > _LEAST_PHASE:
        text = (
            f"is {1000 * abs(lag):.3g} ms {'late' if lag > 0 else 'early'}; set time_offset = "
            f"{significant(lag, 3):g} on its source, or shift its column by {-lag * rig.sample_rate:.3g} samples"
        )
        yield fault("late", text, np.exp(-1j * parity.bands.omega * lag))


def _lag(omega: Array, phasors: Complex, sample_rate: float) -> float:
    """The lag `t` in seconds for which `phasors` are nearest to `exp(-i omega t)`.

    It maximises the sum of `cos(omega t + phase)`: first on a grid with steps of half a radian at the highest
    frequency, and then by three Gauss-Newton steps.
    """
    lags = np.arange(-_LONGEST_LAG / sample_rate, _LONGEST_LAG / sample_rate, 0.5 / omega.max())
    some = slice(None, None, math.ceil(len(omega) / _LAG_SEARCH_RATIOS))
    agreement = np.cos(np.outer(lags, omega[some]) + np.angle(phasors[some])).sum(axis=1)
    lag = float(lags[np.argmax(agreement)])
    for _ in range(3):
        lag -= float(omega @ (phasors * np.exp(1j * omega * lag)).imag / (omega @ omega))
    return lag


def _swapped(parity: Parity, transfer: Complex, first: int, second: int) -> SensorFault:
    """Two sensors whose cables are exchanged. Each signal was then converted with the other sensor's unit."""
    sensors = parity.response.rig.sensors
    one, other = sensors[first], sensors[second]
    order = np.arange(len(sensors))
    order[[first, second]] = second, first
    to_si = np.array([sensor.recorded_to_si for sensor in sensors])

    def channel(sensor: Sensor) -> str:
        return str(sensor.channel) if isinstance(sensor.channel, int) else f'"{sensor.column}"'

    text = (
        f"sensors {one.name!r} and {other.name!r} are swapped; set channel = {channel(other)} on {one.name!r} "
        f"and channel = {channel(one)} on {other.name!r}"
    )
    return _fault("swapped", [one, other], text, parity.scaled(to_si / to_si[order], order), transfer)


def _unexplained_fault(parity: Parity, transfer: Complex, index: int) -> SensorFault:
    """A sensor that is wrong in some other way. It is not corrected, but given less weight."""
    sensors = parity.response.rig.sensors
    error = relative_sensor_error(parity, transfer, np.arange(len(sensors)) == index)
    corrected = parity.with_unreliable_sensor(index, error)
    text = (
        f"{_subject([sensors[index]])} disagrees with all the other sensors, and no scale factor or delay explains "
        "the difference; check its mounting, its position and its cable, or remove it"
    )
    return SensorFault("faulty", (sensors[index].name,), text, corrected.cost_through(transfer), corrected)


def _other_places(rig: Rig, channel: Sensor | Force) -> list[float | str]:
    """The values of `at` to try for a sensor or a force. There are none on a frame or an imported model."""
    structure = rig.structure
    candidates: list[float | str] = []
    if isinstance(structure, Beam):
        candidates += [significant(at, 4) for at in np.linspace(0, structure.length, _BEAM_STEPS + 1)[1:-1]]
    elif isinstance(structure, Chain | Shaft | Truss):
        candidates += range(1, _MOST_NUMBERED_PLACES)
        candidates += [f"{node}{axis}" for node in range(1, _MOST_NUMBERED_PLACES // 2) for axis in "xy"]
    places = []
    for at in candidates:
        try:
            structure.check_place(at, channel.kind if isinstance(channel, Sensor) else "force")
        except ValueError:
            continue
        if at != channel.at:
            places.append(at)
    return places


def _misplaced_sensor(parity: Parity, index: int, shift: float) -> Iterator[SensorFault]:
    """The best other position of one sensor, if it fits better. `shift` is the factor on the model's frequencies."""
    rig = parity.response.rig
    sensor = rig.sensors[index]
    moved = [sensor.model_copy(update={"at": at}) for at in _other_places(rig, sensor)]
    if not moved or sensor.reads_load:
        return
    try:
        # In one model with the others, since the patterns of a load of unknown position depend on the sensors.
        response = response_of(rig.model_copy(update={"sensors": [*rig.sensors, *moved], "virtuals": []}))
    except InputError:
        return
    everywhere = parity.mixed_like(response.at(parity.bands.omega, response.unchanged(shift)).transfer)
    trial, moved_rows = np.split(everywhere, [len(rig.sensors)], axis=1)
    nominal_cost = parity.cost_through(trial)
    costs = []
    for row in moved_rows.swapaxes(0, 1):
        trial[:, index] = row
        costs.append(parity.cost_through(trial))
    if min(costs) < nominal_cost:
        best = moved[int(np.argmin(costs))]
        text = f"{_subject([sensor])} seems to be misplaced; check whether {_at_line(best)}"
        sensors = [best if each is sensor else each for each in rig.sensors]
        corrected_rig = rig.model_copy(update={"sensors": sensors})
        yield SensorFault("misplaced", (sensor.name,), text, min(costs), parity, corrected_rig)


def _misplaced_force(parity: Parity, transfer: Complex, index: int, shift: float) -> Iterator[SensorFault]:
    """The best other position of one force. Without this hypothesis, a healthy sensor would be reported instead."""
    rig = parity.response.rig
    force = rig.forces[index]
    moved = [force.model_copy(update={"at": at}) for at in _other_places(rig, force)]
    if not moved:
        return
    response = response_of(rig.model_copy(update={"forces": moved, "virtuals": []}))
    trial = transfer.copy()
    costs = []
    for column in response.at(parity.bands.omega, response.unchanged(shift)).transfer.transpose(2, 0, 1):
        trial[:, :, index] = column
        costs.append(parity.cost_through(trial))
    best = moved[int(np.argmin(costs))]
    text = f"force {force.name!r} seems to act elsewhere; check whether {_at_line(best)}"
    forces = [best if each is force else each for each in rig.forces]
    yield SensorFault("misplaced", (), text, min(costs), parity, rig.model_copy(update={"forces": forces}))


def _at_line(channel: Sensor | Force) -> str:
    """Its position, as a line of the rig file."""
    return f'at = "{channel.at}"' if isinstance(channel.at, str) else f"at = {channel.at:g}"
