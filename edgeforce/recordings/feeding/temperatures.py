"""A thermometer in a recording: a column beside the sensors, or a channel at a rate of its own."""

import logging
from collections.abc import Iterator

import numpy as np

from edgeforce.errors import InputError, suggest
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.holding import HeldReadings
from edgeforce.recordings.feeding.taps import TapFinder
from edgeforce.recordings.recording import Recording
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)


class RecordedThermometer:
    """Times are seconds since the sensors' first sample. A column's readings are added by whoever reads its rows."""

    def __init__(self, rig: Rig, name: str, sensors: Recording) -> None:
        table, self._name = rig.thermometer(name), name
        self._sensors = self._recording = sensors
        tap = TapFinder(rig, sensors).thermometer(table)
        self.is_a_column = tap is not None
        if tap is None and (other := sensors.at_another_rate([table.column, name])):
            tap, self._recording = TapFinder(rig, other).thermometer(table), other
            if other.rate is None:
                raise InputError(
                    f"{sensors.path} gives no times for the temperature {name!r}; save them with it"
                )
        if tap is None:
            remedy = suggest(table.column, (channel.name for channel in sensors.channels))
            raise InputError(
                f"{sensors.path} has no column {table.column!r} for a sensor's `temperature`; {remedy}"
            )
        self.tap = tap
        self.rewind()

    def rewind(self) -> None:
        # A log holds what the run used, silences included.
        self._held = HeldReadings(as_logged=self._sensors.log_properties is not None)
        self._ahead = iter(()) if self.is_a_column else self._own_readings()
        self._known_until, self._has_served = -np.inf, False

    def add(self, times: Array, celsius: Array) -> None:
        self._held.add(times, celsius)

    def at(self, times: Array) -> Array:
        while len(times) and self._known_until <= times[-1] and (readings := next(self._ahead, None)):
            self._held.add(*readings)
            self._known_until = readings[0][-1]
            if self._known_until < times[0]:
                self._held.at(times[:1])  # forgets what came before the sensors began
        celsius = self._held.at(times)
        self._has_served = self._has_served or bool(np.isfinite(celsius).any())
        return celsius

    def warn_if_silent(self) -> None:
        if not self._has_served:
            log.warning("%s has no plausible values for the temperature %r", self._sensors.path, self._name)

    def _own_readings(self) -> Iterator[tuple[Array, Array]]:
        own, sensors, count = self._recording, self._sensors, 0
        start = own.first_time - sensors.first_time
        if own.start_time and sensors.start_time:
            start += (own.start_time - sensors.start_time).total_seconds()
        for block in own.blocks([self.tap.column]):
            times = start + (count + np.arange(len(block))) / (own.rate or 1.0)
            count += len(block)
            yield times, (block[:, 0] - self.tap.zero) * self.tap.factor
