"""Calibration records: loading them, finding their biases, and spotting faults of the test."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from edgeforce.analysis.inspection.tally import faults_in
from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array, true_runs
from edgeforce.numerics.resampler import HALF_WIDTH, resample
from edgeforce.recordings.feeding.feed import RigFeed
from edgeforce.recordings.memory import IN_MEMORY
from edgeforce.rig.channels import Sensor, Virtual
from edgeforce.rig.imported import Measured
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)

MAX_VALUES = 40_000_000
"""Of all records together."""
_FEWEST_SAMPLES = 256  # in a record; fewer cannot resolve a resonance
_ONSET = 0.05  # of a force's peak: the force begins where it first exceeds this
_IMPACT_CREST = 8.0  # peak / rms, for a hit; a random force has 4 or 5


def targets_of(rig: Rig) -> list[Virtual]:
    """The virtual channels whose responses are fitted as the sensors' are."""
    return rig.virtuals if isinstance(rig.structure, Measured) else []


def responses_of(rig: Rig) -> list[Sensor | Virtual]:
    return [*rig.sensors, *targets_of(rig)]


def factors_to_si(rig: Rig) -> Array:
    """For each of the responses, as recorded."""
    return np.array([s.recorded_to_si for s in rig.sensors] + [target.to_si for target in targets_of(rig)])


@dataclass(frozen=True)
class CalibrationRecord:
    """An unbroken run of samples. Forces are in N.

    `sensors` has a column for each of `responses_of` the rig, as recorded and in the rig's units.
    """

    name: str
    rate: float
    sensors: Array
    forces: Array
    timed: bool = True
    """False if the file gave no times, so that `rate` is only the rig's."""

    @cached_property
    def onset(self) -> int:
        """The sample at which the forces begin."""
        force_change = np.abs(self.forces - np.median(self.forces, axis=0)).max(axis=1)
        return int(np.argmax(force_change > _ONSET * force_change.max()))

    @cached_property
    def quiet_samples(self) -> int | None:
        """How long the structure rests before the forces begin; None if it is moving from the start."""
        if self.onset < 8:  # too little to judge by, but a hit that triggers its own record starts from rest
            return 0 if self.is_impact else None
        ranges = np.maximum(np.ptp(self.sensors, axis=0), 1e-300)
        for quiet in (self.onset * 3 // 4, self.onset // 4):  # the second allows for a late load cell
            if (
                quiet > (5 if self.is_impact else self._long_rest)
                and np.median(self.sensors[:quiet].std(axis=0) / ranges) < 0.015
            ):
                return quiet
        return None

    @property
    def _long_rest(self) -> float:
        """Samples: enough to take a zero from, and more than a random force pauses for."""
        return min(len(self.forces) / 50, 200)

    @cached_property
    def is_impact(self) -> bool:
        force_change = self.forces - np.median(self.forces, axis=0)
        return bool(
            np.abs(force_change).max() > _IMPACT_CREST * np.sqrt(np.mean(force_change**2, axis=0)).max()
        )

    @cached_property
    def biases(self) -> tuple[Array, Array]:
        """What the sensors and the load cells read under no load; with no rest to tell, their means."""
        quiet = self.quiet_samples or 0
        if quiet > self._long_rest:
            return self.sensors[:quiet].mean(axis=0), self.forces[:quiet].mean(axis=0)
        if self.is_impact:
            taper = np.hanning(len(self.sensors))  # so that ringing averages out
            calm = np.abs(self.forces - np.median(self.forces, axis=0)) <= self.forces.std(axis=0)
            level = taper @ self.sensors / taper.sum()
            if quiet:  # a slow mode does not average out, and then even a short rest tells more
                rest = self.sensors[:quiet].mean(axis=0)
                tolerance = 5 * self.sensors[:quiet].std(axis=0) / np.sqrt(quiet)
                level = np.where(np.abs(level - rest) > tolerance, rest, level)
            return level, np.mean(self.forces, axis=0, where=calm)
        return self.sensors.mean(axis=0), self.forces.mean(axis=0)

    @cached_property
    def strongest_force(self) -> int:
        return int(self.forces.std(axis=0).argmax())

    def part(self, samples: slice) -> "CalibrationRecord":
        return replace(self, sensors=self.sensors[samples], forces=self.forces[samples])

    def advanced(self, seconds: float) -> "CalibrationRecord":
        """With the forces earlier, to the nearest sample. They are held at the end."""
        shift = round(seconds * self.rate)
        later = np.minimum(np.arange(len(self.forces)) + shift, len(self.forces) - 1)
        return replace(self, forces=self.forces[later]) if shift else self

    def resampled(self, rate: float) -> "CalibrationRecord":
        """As `estimate` would see it."""
        if rate == self.rate:
            return self
        table = _resample(np.hstack([self.sensors, self.forces]), self.rate, rate)
        sensors, forces = np.hsplit(table, [self.sensors.shape[1]])
        return replace(self, rate=rate, sensors=sensors, forces=forces)

    def centred(self, rate: float) -> Array:
        """Sensors then forces about their zeros at `rate`. Silence goes before a record that starts at rest,
        so that the anti-alias filter has room to rise before a hit."""
        table = np.hstack([self.sensors - self.biases[0], self.forces - self.biases[1]])
        if rate == self.rate:
            return table
        if self.quiet_samples is None:
            return _resample(table, self.rate, rate)[HALF_WIDTH:-HALF_WIDTH]
        silence = round(2 * HALF_WIDTH * self.rate / rate)
        return _resample(np.pad(table, ((silence, 0), (0, 0))), self.rate, rate)[:-HALF_WIDTH]


def _resample(table: Array, rate_in: float, rate_out: float) -> Array:
    return np.concatenate(list(resample([table], rate_in, rate_out)))


def load_records(rig: Rig, feeds: Sequence[RigFeed], gives_rate: bool) -> list[CalibrationRecord]:
    """Each feed, which is at its own rate, split at gaps. A force that a file lacks was not acting in it.

    `gives_rate` is whether the rig's `sample_rate` is the user's, and so can stand for a file's.
    """
    for force in rig.forces:
        if force.measured is None:
            raise InputError(
                f'[[force]] {force.name!r} has no load cell; add measured = "NAME OF ITS COLUMN"'
            )
    for target in targets_of(rig):
        if target.measured is None:
            raise InputError(
                f"[[virtual]] {target.name!r}: a measured structure knows only the responses that were recorded; "
                'add measured = "NAME OF ITS COLUMN"'
            )
    sensors, records = len(responses_of(rig)), []
    # A feed has the sensors, the forces and then the targets.
    at_forces = len(rig.sensors) + np.arange(len(rig.forces))
    order = np.r_[: len(rig.sensors), at_forces[-1] + 1 : sensors + len(rig.forces), at_forces]
    limit = MAX_VALUES // (len(feeds) * (sensors + len(rig.forces)))
    for feed in feeds:
        path = feed.recording.path
        if path == IN_MEMORY:
            path = Path(f"record {feeds.index(feed) + 1}")
        if not (feed.recording.rate or gives_rate):
            raise InputError(
                f"{path} gives no times; put its rate at the top of the rig, as sample_rate = HZ"
            )
        has_force = feed.has_measured[: len(rig.forces)]
        if not any(has_force):
            wanted = " or ".join(repr(force.measured) for force in rig.forces)
            there = ", ".join(channel.heading for channel in feed.recording.channels[:20])
            raise InputError(f"{path} has no measured force {wanted} in N; set `measured` to one of: {there}")
        for target, is_there in zip(targets_of(rig), feed.has_measured[len(rig.forces) :], strict=False):
            if not is_there:
                raise InputError(
                    f"{path} has no column {target.measured!r} in {target.unit} for [[virtual]] {target.name!r}; "
                    "every record needs it, so correct `measured`, or leave this record out"
                )
        table = feed.read(limit)[:, order]
        if len(table) == limit:
            log.warning("%s: only its first %.4g s are used", path, limit / feed.rate)
        for at in np.flatnonzero(np.logical_not(has_force)):
            table[:, sensors + at] = 0.0
        for run in _unbroken(path, table):
            record = CalibrationRecord(
                path.name, feed.rate, run[:, :sensors], run[:, sensors:], bool(feed.recording.rate)
            )
            _check(rig, record)
            records.append(record)
    sizes = np.array([record.forces.std(axis=0) for record in records])
    for force, share in zip(rig.forces, (sizes / sizes.max(axis=1, keepdims=True)).max(axis=0), strict=True):
        if share < 0.01:
            raise InputError(
                f"force {force.name!r} was not applied in any record; add one in which {force.measured!r} acts"
            )
    return records


def _unbroken(path: Path, table: Array) -> Iterator[Array]:
    whole = np.isfinite(table).all(axis=1)
    runs = true_runs(whole)
    longest = int(np.diff(runs).max(initial=0))
    if longest < _FEWEST_SAMPLES:
        raise InputError(
            f"{path} has only {longest} samples in a row with every channel present; record at least "
            f"{_FEWEST_SAMPLES}, and long enough for the structure to ring down"
        )
    if not whole.all():
        log.warning("%s has gaps; only its long unbroken parts are used", path)
    for start, stop in runs:
        if stop - start >= longest / 2:
            yield table[start:stop]


def _check(rig: Rig, record: CalibrationRecord) -> None:
    for sensor, values in zip(responses_of(rig), record.sensors.T, strict=True):
        if not np.ptp(values):
            raise InputError(
                f"{record.name}: sensor {sensor.name!r} never changes; check its wiring, or remove it"
            )
    if not np.ptp(record.forces, axis=0).any():
        raise InputError(
            f"{record.name}: the measured force never changes; check the load cell, or leave this record out"
        )
    acting = np.flatnonzero(np.ptp(record.forces, axis=0))
    names = [sensor.name for sensor in responses_of(rig)] + [str(rig.forces[at].measured) for at in acting]
    # A hammer's channel may read exactly zero between the hits.
    resting = tuple(f"{force.measured!r} is stuck" for force in rig.forces)
    for fault in faults_in([np.hstack([record.sensors, record.forces[:, acting]])], names, record.rate):
        if not (record.is_impact and fault.startswith(resting)):
            log.warning("%s: %s", record.name, fault)
    second = _second_hit(record) if record.is_impact else None
    if second:
        log.warning(
            "%s: a double hit, %.3g ms apart, leaves notches in the force's spectrum; "
            "repeat the hit if the fit is poor",
            *(record.name, 1e3 * second),
        )


def _second_hit(record: CalibrationRecord) -> float | None:
    """Seconds from a hit to a bounce. Deliberate further hits come far later than a hammer bounces."""
    force_change = record.forces[:, record.strongest_force]
    force_change = force_change - np.median(force_change)
    force_change = force_change * np.sign(force_change[np.abs(force_change).argmax()])
    contacts = true_runs(force_change > 0.1 * force_change.max())
    pauses = contacts[1:, 0] - contacts[:-1, 1]
    bounces = (pauses > np.diff(contacts).max() / 2 + 1) & (pauses < 0.15 * record.rate)
    return float(np.diff(contacts[:, 0])[bounces][0] / record.rate) if bounces.any() else None
