"""The slips of wiring and typing that could explain a disagreement, each with the line that would mend it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from edgeforce.analysis.diagnosis.parity import Parity
from edgeforce.analysis.updating.response import response_of
from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Complex
from edgeforce.numerics.rounding import significant
from edgeforce.rig.beam import Beam
from edgeforce.rig.channels import Sensor
from edgeforce.rig.schema import Rig
from edgeforce.rig.structures import Chain, Truss
from edgeforce.rig.units import units_of

LEAST_FACTOR, _NEAR_A_UNIT = 0.15, 0.12  # logarithms
_LONGEST_LAG = 256  # samples
_ALONG_A_BEAM, _MOST_PLACES = 96, 200
_MOST_SUSPECTS = 6


@dataclass(frozen=True)
class Slip:
    kind: str
    """"reversed", "unit", "factor", "swapped", "late", "misplaced", "drifting" or "faulty"."""
    sensors: tuple[str, ...]
    text: str
    disagreement: float = 0.0
    """What is left once it is mended."""


def _named(sensors: list[Sensor]) -> str:
    names = ", ".join(repr(sensor.name) for sensor in sensors)
    return f"sensor {names} " if len(sensors) == 1 else f"each of the sensors {names} "


def possible_slips(rig: Rig, parity: Parity, transfer: Complex, shift: float) -> Iterator[Slip]:
    """`transfer` is the model's at the parity's bins, with its frequencies times `shift`."""
    count, inputs = transfer.shape[1:]
    alone = list(np.eye(count, dtype=bool))
    can_leave_out = count > inputs + 1
    without = [parity.disagreement(transfer, ~one) if can_leave_out else 0.0 for one in alone]
    suspects = np.argsort(without, kind="stable")[:_MOST_SUSPECTS].tolist()
    shared = [[getattr(sensor, key) for sensor in rig.sensors] for key in ("kind", "source", "unit")]
    groups = {tuple(each == value for each in values) for values in shared for value in values}
    several = [np.array(each) for each in sorted(groups) if 1 < sum(each) < count - 1]
    for group in [alone[index] for index in suspects] + several:
        if (~group).sum() >= inputs:
            yield from _of_gain_and_time(rig, parity, transfer, group)
    for first, second in itertools.combinations(range(count), 2):
        if first in suspects or second in suspects:
            yield _swapped(rig, parity, transfer, first, second)
    for index in suspects[: 3 if can_leave_out else None]:
        yield from _misplaced(rig, parity, index, shift)
    for index in suspects if can_leave_out else ():
        sensor = rig.sensors[index]
        text = "disagrees with all the others in a way that no factor or delay explains; check its mounting, its "
        yield Slip(
            "faulty",
            (sensor.name,),
            _named([sensor]) + text + "place and its cable, or remove it",
            without[index],
        )


def _of_gain_and_time(rig: Rig, parity: Parity, transfer: Complex, group: np.ndarray) -> Iterator[Slip]:
    omega, ratios = parity.ratios(transfer, group)
    if len(ratios) < 10:
        return
    sensors = [sensor for sensor, is_in in zip(rig.sensors, group, strict=True) if is_in]
    first, names, turns = sensors[0], tuple(sensor.name for sensor in sensors), ratios / np.abs(ratios)

    def slip(kind: str, text: str, factor: Complex | float) -> Slip:
        mended = transfer * np.where(group, np.reshape(factor, (-1, 1)), 1.0)[:, :, None]
        return Slip(kind, names, _named(sensors) + text, parity.disagreement(mended))

    size = float(np.exp(np.median(np.log(np.abs(ratios)))))
    factor = size if turns.real.mean() > 0 else -size
    is_whole_kind = len(sensors) == sum(sensor.kind == first.kind for sensor in rig.sensors)
    unless = " (unless it is all the others that are)" if is_whole_kind else ""
    if abs(np.log(size)) > LEAST_FACTOR:
        scale = f"scale = {significant(first.scale / factor, 3):g}"
        units = [
            u
            for u in units_of(first.quantity)
            if abs(np.log(factor * u.to_si / first.to_si + 0j)) < _NEAR_A_UNIT
        ]
        if units:
            unit = min(units, key=lambda each: abs(np.log(factor * each.to_si / first.to_si)))
            text = f'seems to read in {unit.name}, not {first.unit}; set unit = "{unit.name}", and its noise in that'
            yield slip("unit", text, factor)
        else:
            yield slip(
                "factor",
                f"reads {factor:.3g} times what the others say; check its bond and its sensitivity, or set {scale}",
                factor,
            )
    elif factor < 0:
        yield slip("reversed", f"is reversed; set scale = {-first.scale:g}{unless}", factor)
    step = 0.5 / omega.max()
    lags = np.arange(-_LONGEST_LAG / rig.sample_rate, _LONGEST_LAG / rig.sample_rate, step)
    some = slice(None, None, -(-len(omega) // 200))
    lag = float(lags[np.argmax(np.cos(np.outer(lags, omega[some]) + np.angle(turns[some])).sum(axis=1))])
    for _ in range(3):
        lag -= float(omega @ (turns * np.exp(1j * omega * lag)).imag / (omega @ omega))
    if abs(lag) * np.median(omega) > 0.05:
        text = (
            f"is {1000 * abs(lag):.3g} ms {'late' if lag > 0 else 'early'}; set time_offset = "
            f"{significant(lag, 3):g} on its source, or shift its column by {-lag * rig.sample_rate:.3g} samples"
        )
        yield slip("late", text, np.exp(-1j * parity.bins.omega * lag))


def _swapped(rig: Rig, parity: Parity, transfer: Complex, first: int, second: int) -> Slip:
    one, other = rig.sensors[first], rig.sensors[second]
    mended, ratio = transfer.copy(), one.recorded_to_si / other.recorded_to_si
    mended[:, first], mended[:, second] = transfer[:, second] * ratio, transfer[:, first] / ratio

    def channel(sensor: Sensor) -> str:
        return str(sensor.channel) if isinstance(sensor.channel, int) else f'"{sensor.column}"'

    text = (
        f"sensors {one.name!r} and {other.name!r} are swapped; set channel = {channel(other)} on {one.name!r} "
        f"and channel = {channel(one)} on {other.name!r}"
    )
    return Slip("swapped", (one.name, other.name), text, parity.disagreement(mended))


def _other_places(rig: Rig, sensor: Sensor) -> list[float | str]:
    structure, places = rig.structure, []
    candidates: list[float | str] = []
    if isinstance(structure, Beam):
        candidates += [significant(at, 4) for at in np.linspace(0, structure.length, _ALONG_A_BEAM + 1)[1:-1]]
    elif isinstance(structure, Chain | Truss):
        candidates += range(1, _MOST_PLACES)
        candidates += [f"{node}{way}" for node in range(1, _MOST_PLACES // 2) for way in "xy"]
    for at in candidates:
        try:
            structure.check_place(at, sensor.kind)
        except ValueError:
            continue
        places.append(at)
    return places


def _misplaced(rig: Rig, parity: Parity, index: int, shift: float) -> Iterator[Slip]:
    sensor = rig.sensors[index]
    places = [at for at in _other_places(rig, sensor) if at != sensor.at]
    if not places:
        return
    # In one model with the others, since the patterns of a load of unknown place depend on the sensors.
    moved = [sensor.model_copy(update={"at": at}) for at in places]
    try:
        response = response_of(rig.model_copy(update={"sensors": [*rig.sensors, *moved]}))
    except InputError:
        return
    mended, rows = np.split(parity.transfer(response, shift), [len(rig.sensors)], axis=1)
    left = []
    for row in rows.swapaxes(0, 1):
        mended[:, index] = row
        left.append(parity.disagreement(mended))
    at = places[int(np.argmin(left))]
    line = f'at = "{at}"' if isinstance(at, str) else f"at = {at:g}"
    yield Slip(
        "misplaced",
        (sensor.name,),
        f"{_named([sensor])}seems to be misplaced; check whether {line}",
        min(left),
    )
