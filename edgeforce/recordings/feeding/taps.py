"""Finding a rig's inputs among a recording's columns, and converting them to the rig's units."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from edgeforce.errors import InputError, suggest
from edgeforce.recordings.headings import fold, is_unit, matches
from edgeforce.recordings.recording import Recording
from edgeforce.rig.channels import Force, Sensor, Virtual
from edgeforce.rig.schema import Rig
from edgeforce.rig.thermometers import GRATING_CELSIUS, Thermometer, celsius_conversion
from edgeforce.rig.units import find_unit, unit_of
from edgeforce.rig.wiring import Wiring

log = logging.getLogger(__name__)

_PEAK_REACH_NM = 2.0  # from a grating's wavelength; about 1600 microstrain at 1550 nm


@dataclass(frozen=True)
class Tap:
    """One column, and how to convert it: `(recorded - zero) * factor`, plus the `compensation`."""

    column: int
    factor: float = 1.0
    zero: float = 0.0
    compensation: "Tap | None" = None


class TapFinder:
    def __init__(self, rig: Rig, recording: Recording) -> None:
        self.recording, self._path = recording, recording.path
        self._own_log = recording.log_properties is not None
        self._estimates = {force.name for force in rig.forces} | {virtual.name for virtual in rig.virtuals}
        self._rig = rig

    def _find(self, *names: str) -> tuple[int, str | None] | None:
        """The column of the first of `names` that the file has, and its unit."""
        for name in names:
            found = matches(self.recording.channels, name)
            if len(found) > 1:
                alike = ", ".join(repr(self.recording.channels[index].heading) for index in found)
                raise InputError(
                    f"{self._path} has several columns for {name!r}: {alike}; rename all but one"
                )
            for column, channel in found.items():
                return column, channel.unit
        return None

    def _nearest_peak(self, channel: object, wavelength: float | None) -> tuple[int, str | None] | None:
        distances = {
            column: abs(each.peak[1] - wavelength)
            for column, each in enumerate(self.recording.channels)
            if wavelength and each.peak and each.peak[0] == channel
        }
        nearest = min(distances, key=distances.__getitem__, default=None)
        return (nearest, "nm") if nearest is not None and distances[nearest] <= _PEAK_REACH_NM else None

    def _column_of(self, wired: Wiring) -> tuple[int, str | None] | None:
        names: tuple[str, ...] = (
            (f"sensors/{wired.name}", f"sensors/{wired.column}")
            if self._own_log
            else (wired.column, wired.name)
        )
        if wired.name in self._estimates:  # an exported log tells the two apart so
            names = (f"sensors/{wired.name}", *names)
        return self._find(*names) or self._nearest_peak(wired.channel, wired.wavelength)

    def thermometer(self, table: Thermometer) -> Tap | None:
        """To degrees Celsius. None if the recording has no such column."""
        found = self._column_of(table)
        if found is None:
            return None
        column, text = found
        if table.wavelength and self._holds_wavelengths(column, text, table.wavelength):
            sensitivity = table.grating_sensitivity
            return Tap(column, 1 / sensitivity, table.wavelength - GRATING_CELSIUS * sensitivity)
        conversion = celsius_conversion(text or ("degC" if self._own_log else table.unit))
        if conversion is None:
            remedy = 'name a column in degC, degF or K, or head it so, as in "deck [degC]"'
            if fold(text or "") == "nm":
                remedy = "give its [[thermometer]] table the grating's `wavelength` at 20 °C"
            raise InputError(f"{self._path} gives the temperature {table.name!r} in {text}; {remedy}")
        return Tap(column, conversion[0], -conversion[1] / conversion[0])

    def _grating(self, sensor: Sensor, column: int, wavelength: float) -> Tap:
        per_shift, free = 1 / ((1 - sensor.photoelastic) * sensor.to_si), sensor.compensation
        if free is None:
            return Tap(column, per_shift / wavelength, wavelength)
        found = self._nearest_peak(free.channel or sensor.channel, free.wavelength)
        columns = [found[0]] if found else self._columns_near(free.wavelength, free.window or _PEAK_REACH_NM)
        if free.column:
            columns = list(matches(self.recording.channels, free.column))
        if len(columns) != 1:
            raise InputError(
                f"{self._path} has {len(columns) or 'no'} columns for the free grating at {free.wavelength:g} nm "
                f'that compensates {sensor.name!r}; name one in its compensation, as column = "NAME"'
            )
        compensation = Tap(columns[0], -free.ratio * per_shift / free.wavelength, free.wavelength)
        return Tap(column, per_shift / wavelength, wavelength, compensation)

    def _columns_near(self, wavelength: float, reach: float) -> list[int]:
        """The columns, other than the sensors' own, whose first values are wavelengths near this one."""
        taken = {found[0] for sensor in self._rig.sensors if (found := self._column_of(sensor))}
        columns = [
            column
            for column, channel in enumerate(self.recording.channels)
            if column not in taken and not channel.peak and fold(channel.unit or "nm") == "nm"
        ]
        first = next(self.recording.blocks(columns)) if columns else np.empty((0, 0))
        near = (np.abs(first - wavelength) <= reach).sum(axis=0)
        return [columns[at] for at in np.flatnonzero(2 * near > (first > 0).sum(axis=0))]

    def sensor(self, sensor: Sensor) -> Tap:
        found = self._column_of(sensor)
        if found is None:
            remedy = suggest(sensor.column, (channel.name for channel in self.recording.channels))
            raise InputError(
                f"{self._path} has no column {sensor.column!r} for sensor {sensor.name!r}; "
                f"name its column with the sensor's `channel` key ({remedy})"
            )
        column, text = found
        if sensor.wavelength and self._holds_wavelengths(column, text, sensor.wavelength):
            return self._grating(sensor, column, sensor.wavelength)
        unit = find_unit(text or "")
        if unit and unit.quantity == "voltage" and abs(sensor.scale) != 1:
            log.warning(
                "%s gives %r in %s; its scale = %g is taken as %s per %s",
                *(self._path, sensor.name, text, sensor.scale, sensor.unit, text),
            )
            return Tap(column)
        remedy = "correct the sensor's kind or channel"
        if unit and unit.quantity == "voltage":
            remedy = f"set the sensor's scale to its sensitivity, in {sensor.unit} per {text}"
        elif fold(text or "") == "nm":
            remedy = "give the sensor its unstrained `wavelength`"
        return Tap(column, self._factor(sensor.name, text, sensor.quantity, sensor.unit, remedy))

    def _holds_wavelengths(self, column: int, unit: str | None, wavelength: float) -> bool:
        if unit or self._own_log:
            return fold(unit or "") == "nm"
        # ENLIGHT logs a grating by name, with no unit: only the values say that they are wavelengths.
        values = next(self.recording.blocks([column]), np.empty(0))
        values = values[np.isfinite(values) & (values != 0)]
        return bool(len(values)) and bool(np.abs(values - wavelength).max() < 10 * _PEAK_REACH_NM)

    def measured(self, channel: Force | Virtual) -> Tap | None:
        """Its load cell or temporary sensor, if the recording has one."""
        if channel.measured is None:
            return None
        logged = (self.recording.log_properties or {}).get("measured")
        if self._own_log and isinstance(logged, Mapping):
            # In a log, a column with the load cell's name may be the estimate of a force of that name.
            found = self._find(logged[channel.name]) if channel.name in logged else None
        else:
            found = self._find(channel.measured)
        is_needed = isinstance(channel, Force) and channel.known
        if found is None and is_needed:
            remedy = suggest(channel.measured, (own.name for own in self.recording.channels))
            raise InputError(
                f"{self._path} has no column {channel.measured!r} for the known load {channel.name!r}; "
                f"correct its `measured` ({remedy}), or remove known"
            )
        if found is None:
            return None
        try:
            return Tap(
                found[0],
                self._factor(
                    channel.measured,
                    found[1],
                    channel.quantity,
                    channel.unit,
                    f"convert it to {channel.unit}",
                ),
            )
        except InputError as error:
            if is_needed:
                raise
            log.warning("%s; until then it is left out", error)
            return None

    def _factor(self, name: str, text: str | None, quantity: str, rig_text: str, remedy: str) -> float:
        """From the file's unit `text` to the rig's."""
        if not text:
            return 1.0
        if not is_unit(text):
            log.warning(
                "%s gives %r in the unknown unit %r; it is taken as %s", self._path, name, text, rig_text
            )
            return 1.0
        unit, rig_unit = find_unit(text), unit_of(rig_text, quantity)
        if unit is None or unit.quantity != quantity:
            raise InputError(
                f"{self._path} gives {name!r} in {text}, but the rig expects {quantity}; {remedy}"
            )
        if unit != rig_unit and quantity != "force":
            log.warning(
                "%s gives %r in %s and the rig in %s; it is converted", self._path, name, text, rig_text
            )
        return unit.to_si / rig_unit.to_si
