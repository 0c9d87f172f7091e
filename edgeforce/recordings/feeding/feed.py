"""A recording as a rig sees it: the rig's channels, in the rig's units, at the rig's rate."""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.feeding.taps import Tap, TapFinder
from edgeforce.recordings.feeding.temperatures import RecordedThermometer
from edgeforce.recordings.opening import open_recording
from edgeforce.recordings.recording import Recording
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)

_SAME_RATE = 2e-5
"""Two crystals that are meant to be alike differ by about this much."""


def _sampled_names(rig: Rig) -> list[str]:
    sensors = [name for sensor in rig.sensors for name in dict.fromkeys((sensor.column, sensor.name))]
    return sensors + [channel.measured for channel in rig.compared if channel.measured]


def wanted_names(rig: Rig) -> list[str]:
    """Every name by which the rig may know a column."""
    thermometers = map(rig.thermometer, rig.thermometer_names)
    return _sampled_names(rig) + [name for each in thermometers for name in (each.column, each.name)]


class RigFeed:
    """Columns are the rig's sensors, a measurement for each of `rig.compared` (NaN if none), then its thermometers.

    Sensors are in their own `unit`, before `scale` and `offset`. Forces are in N, and a temporary sensor is in its
    virtual channel's unit. A temperature is in degrees Celsius and held until the next; it is NaN before the first,
    and after a long silence.
    With `own_rate` the samples stay at the file's rate.
    """

    def __init__(
        self,
        rig: Rig,
        source: Path | Recording,
        own_rate: bool = False,
        thermometers: Sequence[str] | None = None,
    ) -> None:
        self.recording = (
            source
            if isinstance(source, Recording)
            else open_recording(
                source, _sampled_names(rig), rig_rate=rig.sample_rate if rig.gives_rate else None
            )
        )
        self._path = path = self.recording.path
        if self.recording.cut_off:
            raise InputError(
                f"{path} is cut off; copy it again, or rescue its samples with `edgeforce export`"
            )
        self._names = [sensor.name for sensor in rig.sensors]
        finder = TapFinder(rig, self.recording)
        self._taps: list[Tap | None] = [*map(finder.sensor, rig.sensors), *map(finder.measured, rig.compared)]
        self._thermometers = [
            RecordedThermometer(rig, name, self.recording)
            for name in (rig.thermometer_names if thermometers is None else thermometers)
        ]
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
        """Yield `(samples, sensors + compared + thermometers)` from the start."""
        blocks = self._converted()
        if self._file_rate != self.rate:
            from edgeforce.numerics.resampler import resample  # brings numba, which most files do not need

            blocks = resample(blocks, self._file_rate, self.rate)
        return self._with_temperatures(blocks) if self._thermometers else blocks

    def _with_temperatures(self, blocks: Iterator[Array]) -> Iterator[Array]:
        """They are added after resampling, which would ring at each step and spread each NaN."""
        for thermometer in self._thermometers:
            thermometer.rewind()
        count = 0
        for block in blocks:
            times = (count + np.arange(len(block))) / self.rate
            count += len(block)
            yield np.column_stack([block, *(thermometer.at(times) for thermometer in self._thermometers)])
        for thermometer in self._thermometers:
            thermometer.warn_if_silent()

    def read(self, max_samples: int) -> Array:
        """The first `max_samples`, or all if there are fewer."""
        blocks: list[Array] = [np.empty((0, len(self._taps) + len(self._thermometers)))]
        count = 0
        for block in self.blocks():
            blocks.append(block[: max_samples - count])
            count += len(block)
            if count >= max_samples:
                break
        return np.concatenate(blocks)

    def _converted(self) -> Iterator[Array]:
        places = [place for place, tap in enumerate(self._taps) if tap]
        free = {place: tap.compensation for place, tap in enumerate(self._taps) if tap and tap.compensation}
        beside = [thermometer for thermometer in self._thermometers if thermometer.is_a_column]
        taps = [*filter(None, self._taps), *free.values(), *(thermometer.tap for thermometer in beside)]
        factors, zeros = np.array([[tap.factor, tap.zero] for tap in taps]).T
        as_recorded = (factors == 1).all() and not zeros.any()
        seen, count = np.zeros(len(self._names), bool), 0
        for block in self.recording.blocks([tap.column for tap in taps]):
            values = block if as_recorded else (block - zeros) * factors
            converted = np.full((len(block), len(self._taps)), np.nan)
            for at, place in enumerate(places):
                converted[:, place] = values[:, at]
            for at, place in enumerate(free, len(places)):
                is_seen = block[:, at] > 0  # a lost peak is logged as 0 nm
                converted[:, place] += np.where(is_seen, values[:, at], np.nan)
            for at, thermometer in enumerate(beside, len(places) + len(free)):
                thermometer.add((count + np.arange(len(block))) / self._file_rate, values[:, at])
            count += len(block)
            if not seen.all():
                seen |= np.isfinite(converted[:, : len(seen)]).any(axis=0)
            yield converted
        if self._names and not seen.any():
            raise InputError(f"{self._path} has no values for any of the rig's sensors; check its columns")
        for index in np.flatnonzero(~seen):
            log.warning("%s has no values for sensor %r", self._path, self._names[index])
