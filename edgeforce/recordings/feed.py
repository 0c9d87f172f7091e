"""A recording as a rig sees it: the rig's channels, in the rig's units, at the rig's rate."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError, suggest
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.headings import fold, is_unit, matches
from edgeforce.recordings.opening import open_recording
from edgeforce.recordings.recording import Recording
from edgeforce.rig.channels import Force, Sensor
from edgeforce.rig.schema import Rig
from edgeforce.rig.units import find_unit, unit_of

log = logging.getLogger(__name__)

_SAME_RATE = 2e-5
"""Two crystals that are meant to be alike differ by about this much."""
_PHOTOELASTIC = 0.22
_PEAK_REACH_NM = 2.0


@dataclass(frozen=True)
class _Tap:
    """One column, and how to convert it: `(recorded - zero) * factor`."""

    column: int
    factor: float = 1.0
    zero: float = 0.0


def wanted_names(rig: Rig) -> list[str]:
    """Every name by which the rig may know a column."""
    sensors = [name for sensor in rig.sensors for name in dict.fromkeys((sensor.column, sensor.name))]
    return sensors + [force.measured for force in rig.forces if force.measured]


class RigFeed:
    """Columns are the rig's sensors in order, then one measured force for each force (NaN if there is none).

    Sensors are in their own `unit`, before `scale` and `offset`; forces are in N.
    With `own_rate` the samples stay at the file's rate.
    """

    def __init__(self, rig: Rig, source: Path | Recording, own_rate: bool = False) -> None:
        self.recording = (
            source if isinstance(source, Recording) else open_recording(source, wanted_names(rig))
        )
        path = self.recording.path if isinstance(source, Recording) else source
        if self.recording.cut_off:
            raise InputError(
                f"{path} is cut off; copy it again, or rescue its samples with `edgeforce export`"
            )
        self._path = path
        self._own_log = self.recording.log_properties is not None
        self._estimates = {force.name for force in rig.forces} | {virtual.name for virtual in rig.virtuals}
        self._names = [sensor.name for sensor in rig.sensors]
        self._taps: list[_Tap | None] = [self._sensor_tap(sensor) for sensor in rig.sensors]
        self._taps += [self._force_tap(force) for force in rig.forces]
        self.has_measured = tuple(tap is not None for tap in self._taps[len(rig.sensors) :])
        self.rate = rig.sample_rate
        """Of the samples that `blocks` yields."""
        self._file_rate = self.recording.rate or rig.sample_rate
        if self.recording.rate is None:
            log.warning("%s gives no times; its rows are taken to be at the rig's %g Hz", path, self.rate)
        elif abs(self._file_rate / self.rate - 1) <= max(_SAME_RATE, self.recording.rate_tolerance):
            self._file_rate = self.rate
        elif own_rate:
            self.rate = self._file_rate
        elif self._file_rate < self.rate:
            log.warning(
                "%s is at %.7g Hz, below the rig's %.7g Hz; it holds nothing above %.4g Hz%s",
                *(path, self._file_rate, self.rate, self._file_rate / 2),
                '; if its times are in ms, head their column "time [ms]"'
                * (self.rate > 100 * self._file_rate),
            )

    def blocks(self) -> Iterator[Array]:
        """Yield `(samples, sensors + forces)` from the start."""
        if self._file_rate == self.rate:
            return self._converted()
        from edgeforce.numerics.resampler import resample  # brings numba, which most files do not need

        return resample(self._converted(), self._file_rate, self.rate)

    def read(self, max_samples: int) -> Array:
        """The first `max_samples`, or all if there are fewer."""
        blocks: list[Array] = [np.empty((0, len(self._taps)))]
        count = 0
        for block in self.blocks():
            blocks.append(block[: max_samples - count])
            count += len(block)
            if count >= max_samples:
                break
        return np.concatenate(blocks)

    def _converted(self) -> Iterator[Array]:
        places = [place for place, tap in enumerate(self._taps) if tap]
        taps = [tap for tap in self._taps if tap]
        factors, zeros = np.array([[tap.factor, tap.zero] for tap in taps]).T
        seen = np.zeros(len(self._names), bool)
        for block in self.recording.blocks([tap.column for tap in taps]):
            converted = np.full((len(block), len(self._taps)), np.nan)
            converted[:, places] = (block - zeros) * factors
            if not seen.all():
                seen |= np.isfinite(converted[:, : len(seen)]).any(axis=0)
            yield converted
        if not seen.any():
            raise InputError(f"{self._path} has no values for any of the rig's sensors; check its columns")
        for index in np.flatnonzero(~seen):
            log.warning("%s has no values for sensor %r", self._path, self._names[index])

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

    def _nearest_peak(self, sensor: Sensor) -> tuple[int, str | None] | None:
        wavelength = getattr(sensor, "wavelength", None)
        distances = {
            column: abs(channel.peak[1] - wavelength)
            for column, channel in enumerate(self.recording.channels)
            if wavelength and channel.peak and channel.peak[0] == sensor.channel
        }
        nearest = min(distances, key=distances.__getitem__, default=None)
        return (nearest, "nm") if nearest is not None and distances[nearest] <= _PEAK_REACH_NM else None

    def _sensor_tap(self, sensor: Sensor) -> _Tap:
        names: tuple[str, ...] = (
            (f"sensors/{sensor.name}", f"sensors/{sensor.column}")
            if self._own_log
            else (sensor.column, sensor.name)
        )
        if sensor.name in self._estimates:  # an exported log tells the two apart so
            names = (f"sensors/{sensor.name}", *names)
        found = self._find(*names) or self._nearest_peak(sensor)
        if found is None:
            remedy = suggest(sensor.column, (channel.name for channel in self.recording.channels))
            raise InputError(
                f"{self._path} has no column {sensor.column!r} for sensor {sensor.name!r}; "
                f"name its column with the sensor's `channel` key ({remedy})"
            )
        column, text = found
        wavelength = getattr(sensor, "wavelength", None)
        if wavelength and self._holds_wavelengths(column, text, wavelength):
            sensitivity = wavelength * (1 - getattr(sensor, "photoelastic", _PHOTOELASTIC))
            return _Tap(column, 1 / (sensitivity * sensor.to_si), wavelength)
        unit = find_unit(text or "")
        if unit and unit.quantity == "voltage" and abs(sensor.scale) != 1:
            log.warning(
                "%s gives %r in %s; its scale = %g is taken as %s per %s",
                *(self._path, sensor.name, text, sensor.scale, sensor.unit, text),
            )
            return _Tap(column)
        remedy = "correct the sensor's kind or channel"
        if unit and unit.quantity == "voltage":
            remedy = f"set the sensor's scale to its sensitivity, in {sensor.unit} per {text}"
        elif fold(text or "") == "nm":
            remedy = "give the sensor its unstrained `wavelength`"
        return _Tap(column, self._factor(sensor.name, text, sensor.kind, sensor.unit, remedy))

    def _holds_wavelengths(self, column: int, unit: str | None, wavelength: float) -> bool:
        if unit or self._own_log:
            return fold(unit or "") == "nm"
        # ENLIGHT logs a grating by name, with no unit: only the values say that they are wavelengths.
        values = next(self.recording.blocks([column]), np.empty(0))
        values = values[np.isfinite(values) & (values != 0)]
        return bool(len(values)) and bool(np.abs(values - wavelength).max() < 10 * _PEAK_REACH_NM)

    def _force_tap(self, force: Force) -> _Tap | None:
        if force.measured is None:
            return None
        logged = (self.recording.log_properties or {}).get("measured")
        if self._own_log and isinstance(logged, Mapping):
            # In a log, a column with the load cell's name may be the estimate of a force of that name.
            found = self._find(logged[force.name]) if force.name in logged else None
        else:
            found = self._find(force.measured)
        if found is None:
            return None
        try:
            return _Tap(
                found[0], self._factor(force.measured, found[1], "force", "N", "convert it to newtons")
            )
        except InputError as error:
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
