"""From sensor samples to the rows that every output shares. Live runs and recordings both come this way."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from edgeforce.analysis.error import ErrorTally
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.registry import method_of
from edgeforce.estimators.result import Result
from edgeforce.estimators.status import Status
from edgeforce.monitoring.derived import derived_channels
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.log_format import LogHeader
from edgeforce.recordings.recording import Channel
from edgeforce.rig.rewrite import resolved_text
from edgeforce.rig.schema import Rig
from edgeforce.runtime.stuck import StuckSensors

Role = Literal["force", "std", "virtual", "tracked"]
_PIECE = 8192


@dataclass(frozen=True)
class Column:
    """One of the estimates, and its place in a row."""

    channel: Channel
    role: Role
    index: int


def describe_estimates(rig: Rig, first: int = 0) -> list[Column]:
    """The estimates in a row, from the place `first` on."""
    columns: list[tuple[Channel, Role]] = []
    for force in rig.forces:
        columns += [(Channel(force.name, "N"), "force"), (Channel(f"{force.name}_std", "N"), "std")]
    columns += [(Channel(virtual.name, virtual.unit), "virtual") for virtual in rig.virtuals]
    if method_of(rig).tracks_parameters:
        units = [(parameter.name, parameter.unit_in(rig.structure)) for parameter in rig.parameters]
        columns += [(Channel(name, unit), "tracked") for name, unit in units]
        columns += [(Channel(f"{name}_std", unit), "std") for name, unit in units]
    columns += [(channel, "tracked") for derived in derived_channels(rig) for channel in derived.channels]
    return [Column(*column, index) for index, column in enumerate(columns, first)]


class EstimateStream:
    """Rows hold the inputs (sensors, then load cells), the estimates and the status, all of one instant.

    There is one row for each sample from the first on. The last `delay` rows wait for `finish`.
    """

    def __init__(self, rig: Rig, estimator: Estimator, has_measured: Sequence[bool]) -> None:
        self.rig, self._estimator = rig, estimator
        self._sensors = len(rig.sensors)
        self._measured_forces = [index for index, has in enumerate(has_measured) if has]
        measured = {
            rig.forces[index].name: str(rig.forces[index].measured) for index in self._measured_forces
        }
        cells = list(dict.fromkeys(measured.values()))
        self.inputs = [Channel(sensor.name, sensor.unit) for sensor in rig.sensors] + [
            Channel(n, "N") for n in cells
        ]
        self.measured_columns = {force: self._sensors + cells.index(cell) for force, cell in measured.items()}
        """For each force with a load cell, that cell's place in a row."""
        first_force_of = {
            measured[rig.forces[index].name]: index for index in reversed(self._measured_forces)
        }
        self._kept = [*range(self._sensors), *(self._sensors + first_force_of[cell] for cell in cells)]
        self.columns = describe_estimates(rig, len(self.inputs))
        self.width = len(self.inputs) + len(self.columns) + 1
        estimates = [column.channel for column in self.columns]
        self.header = LogHeader(rig.sample_rate, self.inputs, estimates, measured, resolved_text(rig))
        self.stuck = StuckSensors(rig)
        self.stuck.leave_out(np.empty((0, self._sensors)), np.empty(0))  # compiles now
        self.flag_counts = dict.fromkeys(Status, 0)
        self._errors = ErrorTally(len(self._measured_forces))
        self._waiting: Array = np.empty((0, self.width))
        self._derived = derived_channels(rig)

    def push(self, block: Array, flags: Array | None = None) -> Array:
        """Take `(samples, sensors + forces)`, the last columns being measured forces; return the finished rows."""
        rows = self._queue(block, flags)
        readings, status = block[:, : self._sensors].copy(), rows[len(rows) - len(block) :, -1].copy()
        self.stuck.leave_out(readings, status)
        rows[len(rows) - len(block) :, -1] = status
        return self._complete(rows, len(rows) - self._estimator.delay, self._estimator.process(readings))

    def through(self, blocks: Iterable[Array]) -> Iterator[Array]:
        """The rows of a whole record, in pieces of bounded size."""
        for block in blocks:
            for start in range(0, len(block), _PIECE):
                if len(rows := self.push(block[start : start + _PIECE])):
                    yield rows
        if len(rows := self.finish()):
            yield rows

    def finish(self) -> Array:
        return self._complete(self._waiting, len(self._waiting), self._estimator.finish())

    def skip(self, block: Array, flags: Array | None = None) -> Array:
        """Pass samples by without estimating them, and start afresh after them."""
        rows = self._queue(block, flags)
        rows[:, len(self.inputs) : -1] = np.nan
        self._waiting = rows[:0]
        self._estimator.reset()
        for derived in self._derived:
            derived.reset()
        self._add_flags(rows, np.uint16(Status.SKIPPED))
        return rows

    def errors(self) -> dict[str, dict[str, float]]:
        """For each force with a load cell, how far the estimate has been from it."""
        figures = {name: self._errors.figures(index) for index, name in enumerate(self.measured_columns)}
        return {name: found for name, found in figures.items() if found}

    def _queue(self, block: Array, flags: Array | None) -> Array:
        held = len(self._waiting)
        rows = np.empty((held + len(block), self.width))
        rows[:held] = self._waiting
        rows[held:, : len(self._kept)] = block[:, self._kept]
        rows[held:, -1] = 0.0 if flags is None else flags
        return rows

    def _complete(self, rows: Array, count: int, result: Result) -> Array:
        """Fill the first `count` rows from the last `count` of the result."""
        count = max(count, 0)
        done, self._waiting = rows[:count], rows[count:]
        late = slice(len(result) - count, None)
        forces, std = result.forces[late], result.force_std[late]
        start, after_forces = len(self.inputs), len(self.inputs) + 2 * forces.shape[1]
        done[:, start:after_forces:2], done[:, start + 1 : after_forces : 2] = forces, std
        self._add_flags(done, result.status[late])
        if after_forces < self.width - 1:
            others = [part[late] for part in (result.virtuals, result.parameters, result.parameter_std)]
            others += [derived.derive(forces, done[:, -1]) for derived in self._derived]
            done[:, after_forces:-1] = np.hstack(others)
        if known := self._measured_forces:
            self._errors.add(forces[:, known], std[:, known], done[:, list(self.measured_columns.values())])
        return done

    def _add_flags(self, rows: Array, flags: np.ndarray | np.uint16) -> None:
        status = rows[:, -1].astype(np.uint16) | flags
        rows[:, -1] = status
        if raised := int(np.bitwise_or.reduce(status)):
            for flag in Status(raised):
                self.flag_counts[flag] += int(np.count_nonzero(status & int(flag)))
