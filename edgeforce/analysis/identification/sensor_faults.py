"""The faults of wiring and typing that could explain a disagreement, each with the line that would correct it."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edgeforce.analysis.identification.parity import Parity
from edgeforce.analysis.identification.response import response_of
from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Complex
from edgeforce.numerics.rounding import significant
from edgeforce.rig.beam import Beam
from edgeforce.rig.channels import Force, Sensor
from edgeforce.rig.schema import Rig
from edgeforce.rig.shaft import Shaft
from edgeforce.rig.structures import Chain, Truss
from edgeforce.rig.units import units_of
from edgeforce.structures.correction import Factors

LEAST_LOG_GAIN_FAULT = 0.15
"""The logarithm of the least gain that is a fault. A fit takes a smaller one as the sensor's own."""
_NEAR_A_UNIT = 0.12  # a logarithm; the nearest two units differ by ten times as much
_LEAST_PHASE = 0.05  # radians; a smaller lag is within a sensor's own phase response
_LONGEST_LAG = 256  # samples
_ALONG_A_BEAM, _MOST_PLACES = 96, 200
_MOST_SUSPECTS = 6
_FEWEST_RATIOS = 5

# Minus the logarithm of each fault's prior chance. One rig in ten has a fault, of one of some six kinds. A fault with
# a size pays for it too: by the logarithm of the number of sizes that the data could tell apart.
_ANY_FAULT = math.log(10 * 6)
_SIZES = {"reversed": 1, "unit": 3, "swapped": 2, "factor": 50, "late": 100, "misplaced": 50, "faulty": 20}


@dataclass(frozen=True)
class SensorFault:
    kind: str
    """A key of `_SIZES`."""
    sensors: tuple[str, ...]
    text: str
    cost: float
    """Of the data once it is corrected, with the structure as it was given."""
    corrected: Parity
    rig: Rig | None = None
    """Where it is the rig that is corrected, and not the readings."""

    @property
    def penalty(self) -> float:
        return _ANY_FAULT + math.log(len(self.corrected.response.rig.sensors) * _SIZES[self.kind])


def _named(sensors: list[Sensor]) -> str:
    names = ", ".join(repr(sensor.name) for sensor in sensors)
    return f"sensor {names} " if len(sensors) == 1 else f"each of the sensors {names} "


def possible_faults(parity: Parity, factors: Factors) -> Iterator[SensorFault]:
    """Each with the size that suits the structure that `factors` give."""
    rig, transfer = parity.response.rig, parity.transfer(factors)
    count, loads = transfer.shape[1:]
    alone = list(np.eye(count, dtype=bool))
    can_leave_out = count > loads + 1
    without = [parity.cost_of(parity.inverted(transfer, ~one)) if can_leave_out else 0.0 for one in alone]
    suspects = np.argsort(without, kind="stable")[:_MOST_SUSPECTS].tolist()
    shared = [[getattr(sensor, key) for sensor in rig.sensors] for key in ("kind", "source", "unit")]
    groups = {tuple(each == value for each in values) for values in shared for value in values}
    several = [np.array(each) for each in sorted(groups) if 1 < sum(each) < count - 1]
    for group in [alone[index] for index in suspects] + several:
        if (~group).sum() >= loads:
            yield from _of_gain_and_time(parity, transfer, group)
    for first, second in itertools.combinations(range(count), 2):
        if first in suspects or second in suspects:
            yield _swapped(parity, transfer, first, second)
    for index in suspects[: 3 if can_leave_out else None]:
        yield from _misplaced(parity, index, factors.frequency)
    for index, force in enumerate(rig.forces):
        if force.kind in ("point", "impact") and force.is_located and not parity.mixtures:
            yield from _force_elsewhere(parity, transfer, index, factors.frequency)
    for index in suspects[:2] if can_leave_out else ():
        sensor, doubted = (
            rig.sensors[index],
            parity.distrusting(index, relative_sensor_error(parity, transfer, alone[index])),
        )
        text = _named([sensor]) + (
            "disagrees with all the other sensors, and no scale factor or delay explains the difference; "
            "check its mounting, its position and its cable, or remove it"
        )
        yield SensorFault(
            "faulty", (sensor.name,), text, doubted.cost_of(doubted.inverted(transfer)), doubted
        )


def resized(fault: SensorFault, parity: Parity, factors: Factors) -> SensorFault:
    """A factor or a lag, with the size that suits another structure."""
    group = np.array([sensor.name in fault.sensors for sensor in parity.response.rig.sensors])
    return next(
        (own for own in _of_gain_and_time(parity, parity.transfer(factors), group) if own.kind == fault.kind),
        fault,
    )


def relative_sensor_error(parity: Parity, transfer: Complex, group: np.ndarray) -> float:
    """By what share these sensors typically differ from what the others say."""
    ratios = parity.ratios(transfer, group)[1]
    return float(np.median(np.abs(ratios - 1) / np.maximum(np.abs(ratios), 1.0))) if len(ratios) else 0.0


def _fault(kind: str, sensors: list[Sensor], text: str, corrected: Parity, transfer: Complex) -> SensorFault:
    names = tuple(sensor.name for sensor in sensors)
    if len(sensors) == 1 and sensors[0].reads_load:  # it has none of a sensor's keys
        text = (
            text.partition(";")[0]
            + "; this channel is a known load, so correct it in the recording or in its source"
        )
    return SensorFault(kind, names, text, corrected.cost_of(corrected.inverted(transfer)), corrected)


def _of_gain_and_time(parity: Parity, transfer: Complex, group: np.ndarray) -> Iterator[SensorFault]:
    rig, (omega, ratios) = parity.response.rig, parity.ratios(transfer, group)
    if len(ratios) < _FEWEST_RATIOS:
        return
    sensors = [sensor for sensor, is_in in zip(rig.sensors, group, strict=True) if is_in]
    first, turns = sensors[0], ratios / np.abs(ratios)

    def fault(kind: str, text: str, factor: Complex | float) -> SensorFault:
        corrected = parity.scaled(np.where(group, 1 / np.reshape(factor, (-1, 1)), 1.0))
        return _fault(kind, sensors, _named(sensors) + text, corrected, transfer)

    size = float(np.exp(np.median(np.log(np.abs(ratios)))))
    factor = size if turns.real.mean() > 0 else -size
    if factor < 0:
        is_whole_kind = len(sensors) == sum(sensor.kind == first.kind for sensor in rig.sensors)
        unless = " (or else all the other sensors are reversed)" if is_whole_kind else ""
        yield fault("reversed", f"is reversed; set scale = {-first.scale:g}{unless}", -1.0)
    if abs(np.log(size)) > LEAST_LOG_GAIN_FAULT:
        scale = f"scale = {significant(first.scale / factor, 3):g}"
        text = (
            f"reads {factor:.3g} times the value that the other sensors predict; "
            f"check its mounting and its sensitivity, or set {scale}"
        )
        yield fault("factor", text, factor)
        for unit in units_of(first.quantity):
            if abs(np.log(factor * unit.to_si / first.to_si + 0j)) < _NEAR_A_UNIT:
                text = f"seems to read in {unit.name}, not {first.unit}; "
                text += f'set unit = "{unit.name}", and give its noise in that unit'
                yield fault("unit", text, first.to_si / unit.to_si)
    lags = np.arange(-_LONGEST_LAG / rig.sample_rate, _LONGEST_LAG / rig.sample_rate, 0.5 / omega.max())
    some = slice(None, None, -(-len(omega) // 200))
    lag = float(lags[np.argmax(np.cos(np.outer(lags, omega[some]) + np.angle(turns[some])).sum(axis=1))])
    for _ in range(3):
        lag -= float(omega @ (turns * np.exp(1j * omega * lag)).imag / (omega @ omega))
    if abs(lag) * np.quantile(omega, 0.8) > _LEAST_PHASE:
        text = (
            f"is {1000 * abs(lag):.3g} ms {'late' if lag > 0 else 'early'}; set time_offset = "
            f"{significant(lag, 3):g} on its source, or shift its column by {-lag * rig.sample_rate:.3g} samples"
        )
        yield fault("late", text, np.exp(-1j * parity.bands.omega * lag))


def _swapped(parity: Parity, transfer: Complex, first: int, second: int) -> SensorFault:
    sensors = parity.response.rig.sensors
    one, other, order = sensors[first], sensors[second], np.arange(len(sensors))
    order[[first, second]] = second, first
    to_si = np.array([sensor.recorded_to_si for sensor in sensors])

    def channel(sensor: Sensor) -> str:
        return str(sensor.channel) if isinstance(sensor.channel, int) else f'"{sensor.column}"'

    text = (
        f"sensors {one.name!r} and {other.name!r} are swapped; set channel = {channel(other)} on {one.name!r} "
        f"and channel = {channel(one)} on {other.name!r}"
    )
    return _fault("swapped", [one, other], text, parity.scaled(to_si / to_si[order], order), transfer)


def _other_places(rig: Rig, own: Sensor | Force) -> list[float | str]:
    structure, places = rig.structure, []
    candidates: list[float | str] = []
    if isinstance(structure, Beam):
        candidates += [significant(at, 4) for at in np.linspace(0, structure.length, _ALONG_A_BEAM + 1)[1:-1]]
    elif isinstance(structure, Chain | Shaft | Truss):
        candidates += range(1, _MOST_PLACES)
        candidates += [f"{node}{way}" for node in range(1, _MOST_PLACES // 2) for way in "xy"]
    for at in candidates:
        try:
            structure.check_place(at, own.kind if isinstance(own, Sensor) else "force")
        except ValueError:
            continue
        places.append(at)
    return [at for at in places if at != own.at]


def _misplaced(parity: Parity, index: int, shift: float) -> Iterator[SensorFault]:
    rig = parity.response.rig
    sensor = rig.sensors[index]
    moved = [sensor.model_copy(update={"at": at}) for at in _other_places(rig, sensor)]
    if not moved or sensor.reads_load:
        return
    try:
        # In one model with the others, since the patterns of a load of unknown place depend on the sensors.
        response = response_of(rig.model_copy(update={"sensors": [*rig.sensors, *moved], "virtuals": []}))
    except InputError:
        return
    everywhere = parity.mixed_like(response.at(parity.bands.omega, response.unchanged(shift)).transfer)
    trial, rows = np.split(everywhere, [len(rig.sensors)], axis=1)
    nominal, costs = parity.cost_of(parity.inverted(trial)), []
    for row in rows.swapaxes(0, 1):
        trial[:, index] = row
        costs.append(parity.cost_of(parity.inverted(trial)))
    best = moved[int(np.argmin(costs))]
    text = f"{_named([sensor])}seems to be misplaced; check whether {_line(best)}"
    sensors = [best if own is sensor else own for own in rig.sensors]
    if min(costs) < nominal:
        yield SensorFault(
            "misplaced", (sensor.name,), text, min(costs), parity, rig.model_copy(update={"sensors": sensors})
        )


def _force_elsewhere(parity: Parity, transfer: Complex, index: int, shift: float) -> Iterator[SensorFault]:
    """Without this hypothesis, a sensor would be blamed for it."""
    rig = parity.response.rig
    force = rig.forces[index]
    moved = [force.model_copy(update={"at": at}) for at in _other_places(rig, force)]
    if not moved:
        return
    response = response_of(rig.model_copy(update={"forces": moved, "virtuals": []}))
    trial, costs = transfer.copy(), []
    for column in response.at(parity.bands.omega, response.unchanged(shift)).transfer.transpose(2, 0, 1):
        trial[:, :, index] = column
        costs.append(parity.cost_of(parity.inverted(trial)))
    best = moved[int(np.argmin(costs))]
    text = f"force {force.name!r} seems to act elsewhere; check whether {_line(best)}"
    forces = [best if own is force else own for own in rig.forces]
    yield SensorFault("misplaced", (), text, min(costs), parity, rig.model_copy(update={"forces": forces}))


def _line(own: Sensor | Force) -> str:
    return f'at = "{own.at}"' if isinstance(own.at, str) else f"at = {own.at:g}"
