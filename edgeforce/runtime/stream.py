"""From sensor samples to the rows that every output shares. Live runs and recordings both come this way."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from edgeforce.analysis.error import ErrorTally
from edgeforce.analysis.inspection.sensor_watch import SensorWatch
from edgeforce.estimators.base import Estimator
from edgeforce.estimators.result import STATUS_COLUMN
from edgeforce.estimators.status import Status
from edgeforce.estimators.taught import lesson_of
from edgeforce.monitoring.channels import Monitored, monitored_channels
from edgeforce.monitoring.derived import derived_channels
from edgeforce.monitoring.monitor import Monitor
from edgeforce.monitoring.statistics import FLAG_BITS, count_flags, flag_counts
from edgeforce.monitoring.weighing.scale import scale_of
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import lean_kernel
from edgeforce.recordings.stored.log_format import LogHeader
from edgeforce.rig.loading import rig_document
from edgeforce.rig.rewrite import resolved_text
from edgeforce.rig.schema import Rig
from edgeforce.runtime.columns import describe_estimates, describe_inputs

_PIECE = 8192  # samples of a recording at once: few enough to stay in the processor's cache
_KEPT_ISOLATIONS = 1000  # bounds the memory when no monitor collects them
_NO_FLAGS = np.empty(0)


@lean_kernel
def _start_rows(
    waiting: Array, block: Array, flags: Array, kept: np.ndarray, rows: Array, readings: Array
) -> None:
    """`rows` become the `waiting` ones, then one for each sample with its `kept` columns and its flags."""
    held = waiting.shape[0]
    for row in range(held):
        for column in range(kept.size):
            rows[row, column] = waiting[row, column]
        rows[row, -1] = waiting[row, -1]
    for row in range(block.shape[0]):
        for column in range(kept.size):
            rows[held + row, column] = block[row, kept[column]]
        for sensor in range(readings.shape[1]):
            readings[row, sensor] = block[row, sensor]
        rows[held + row, -1] = flags[row] if flags.size else 0.0


@lean_kernel
def _fill_rows(table: Array, routes: np.ndarray, rows: Array, counts: Array) -> None:
    """Complete `rows` from the last rows of a result's `table`. A route is a column of each."""
    late = table.shape[0] - rows.shape[0]
    for row in range(rows.shape[0]):
        for route in range(routes.shape[0]):
            rows[row, routes[route, 1]] = table[late + row, routes[route, 0]]
        rows[row, -1] = int(rows[row, -1]) | int(table[late + row, -1])
    count_flags(rows[:, -1], counts)


class EstimateStream:
    """Rows hold the inputs (sensors, load cells, thermometers), the estimates and the status, all of one instant.

    There is one row for each sample from the first on. The last `delay` rows wait for `finish`.
    """

    def __init__(self, rig: Rig, estimator: Estimator, has_measured: Sequence[bool]) -> None:
        self.rig, self.estimator = rig, estimator
        self._sensors, self._thermometers = len(rig.sensors), len(rig.thermometer_names)
        self.reading_names = [sensor.name for sensor in rig.sensors]
        """Of what the estimator may leave out: the sensors, and then the known loads."""
        self.reading_names += [str(rig.forces[index].measured) for index in rig.known_loads]
        first_thermometer = self._sensors + len(rig.compared)
        self._further_columns = [self._sensors + index for index in rig.known_loads]
        self._further_columns += range(first_thermometer, first_thermometer + self._thermometers)
        inputs = describe_inputs(rig, has_measured)
        self.inputs, self._kept = list(inputs.values()), np.array(list(inputs))
        measured = {c.name: str(c.measured) for c, has in zip(rig.compared, has_measured, strict=True) if has}
        names = [channel.name for channel in self.inputs]
        self.measured_columns = {name: names.index(cell, self._sensors) for name, cell in measured.items()}
        """For each channel with a load cell or a temporary sensor, the place of that in a row."""
        self.columns = describe_estimates(rig, len(self.inputs))
        self.width = len(self.inputs) + len(self.columns) + 1
        estimates = [column.channel for column in self.columns]
        self.header = LogHeader(rig.sample_rate, self.inputs, estimates, measured, resolved_text(rig))
        self.sensor_watch = SensorWatch(len(rig.sensors), rig.sample_rate)
        self.isolations: deque[tuple[int, str, bool]] = deque(maxlen=_KEPT_ISOLATIONS)
        """Rows at which a sensor was left out (True) or taken back. The monitor empties it."""
        self._is_aligning = False
        self._seen_isolation = estimator.isolations[-1] if estimator.isolations else None
        self._pushed = self._reset_at = 0
        self._flags = np.zeros(FLAG_BITS)
        self._forces = {
            column.channel.name: column.index for column in self.columns if column.role == "force"
        }
        self._errors = ErrorTally(len(measured))
        zeros = {}
        for virtual in rig.virtuals:
            lesson = lesson_of(rig, virtual)
            if lesson:
                zeros[virtual.name] = lesson.zero / virtual.to_si
        self._errors.zeros[:] = [zeros.get(name, 0.0) for name in measured]
        self._compared = self._find_compared()
        self._waiting: Array = np.empty((0, self.width))
        self._takes_readings_as_they_are = not (self._further_columns or rig.estimator.dummy_displacements)
        self._allocate(0)
        self._derived = derived_channels(rig)
        self._routes = self._find_routes()

    def _allocate(self, count: int) -> None:
        """The estimator's input and output. Blocks mostly have one size, so these are used again."""
        self._readings = np.empty((count, self._sensors))
        self._table: Array = np.empty((count, self.estimator._layout.width))

    def _find_compared(self) -> np.ndarray:
        """`(measured, 3)`: where a row has each estimate, its standard deviation and its measurement."""
        by_origin = {column.origin: column.index for column in self.columns}
        bands = {"forces": "force_std", "virtuals": "virtual_std"}
        places = {
            column.channel.name: [column.index, by_origin[bands[column.origin[0]], column.origin[1]]]
            for column in self.columns
            if column.origin and column.origin[0] in bands
        }
        return np.array([[*places[name], cell] for name, cell in self.measured_columns.items()], int).reshape(
            -1, 3
        )

    def _find_routes(self) -> np.ndarray:
        """`(estimates, 2)`: each one's column in a result's table, and in a row."""
        empty = self.estimator.process(np.empty((0, self._sensors + len(self._further_columns))))
        places = replace(empty, _table=np.arange(empty._table.shape[1], dtype=float)[None])
        routes = [[getattr(places, c.origin[0])[0, c.origin[1]], c.index] for c in self.columns if c.origin]
        return np.array(routes, int).reshape(-1, 2)

    def monitor(self) -> Monitor:
        """A new one for these rows. Refuses a table of the rig that names no column of theirs."""
        return Monitor(self.rig, self.monitored(), self.rig.sample_rate, scale_of(self.rig))

    def monitored(self) -> list[Monitored]:
        """The columns of a row but the status."""
        return monitored_channels(rig_document(self.rig), self.inputs, self.header.estimates)

    @property
    def is_aligning(self) -> bool:
        """While the sources' clocks are still being fitted, a misfit is only the run settling."""
        return self._is_aligning

    @is_aligning.setter
    def is_aligning(self, value: bool) -> None:
        self._is_aligning = value
        self.estimator._allow_isolation(not value)

    @property
    def flag_counts(self) -> dict[Status, int]:
        return flag_counts(self._flags)

    def push(self, block: Array, flags: Array | None = None) -> Array:
        """Take `(samples, sensors + measurements of rig.compared + thermometers)`; return the finished rows."""
        rows, readings = self._queue(block, flags)
        self.sensor_watch.leave_out(readings, rows)
        if self._takes_readings_as_they_are:
            table = self._table
            self.estimator._estimate(
                readings, table
            )  # `process` without its checks, which a short block would feel
        else:
            table = self.estimator.process(np.hstack([readings, block[:, self._further_columns]]))._table
        isolations = self.estimator.isolations
        if isolations and isolations[-1] is not self._seen_isolation:
            self._note_isolations(isolations, self._pushed - len(block))
        return self._complete(rows, len(rows) - self.estimator.delay, table)

    def _note_isolations(self, isolations: Sequence, first: int) -> None:
        fresh = list(takewhile(lambda change: change is not self._seen_isolation, reversed(isolations)))
        self._seen_isolation = isolations[-1]
        for change in reversed(fresh):
            # An estimator that has diverged and restarted counts from there; this block is then the best guess.
            sample = min(max(self._reset_at + change.sample, first), self._pushed)
            row = sample - self.estimator.delay  # the first to be finished without it, or with it again
            self.isolations.append((row, self.reading_names[change.sensor], change.is_out))

    def through(self, blocks: Iterable[Array]) -> Iterator[Array]:
        """The rows of a whole record, in pieces of bounded size."""
        for block in blocks:
            for start in range(0, len(block), _PIECE):
                rows = self.push(block[start : start + _PIECE])
                if len(rows):
                    yield rows
        rows = self.finish()
        if len(rows):
            yield rows

    def finish(self) -> Array:
        return self._complete(self._waiting, len(self._waiting), self.estimator.finish()._table)

    def skip(self, block: Array, flags: Array | None = None) -> Array:
        """Pass samples by without estimating them, and start afresh after them."""
        rows, _ = self._queue(block, flags)
        rows[:, len(self.inputs) : -1] = np.nan
        self._waiting, self._reset_at = rows[:0], self._pushed
        self.estimator.reset()
        for derived in self._derived:
            derived.reset()
        _fill_rows(np.full((len(rows), 1), float(Status.SKIPPED)), self._routes[:0], rows, self._flags)
        return rows

    def errors(self) -> dict[str, dict[str, float]]:
        """For each channel with a load cell or a temporary sensor, how far the estimate has been from it."""
        figures = {name: self._errors.figures(index) for index, name in enumerate(self.measured_columns)}
        known = [force.name for force in self.rig.forces if force.known]  # these only repeat their readings
        return {name: found for name, found in figures.items() if found and name not in known}

    def _queue(self, block: Array, flags: Array | None) -> tuple[Array, Array]:
        """The rows that wait, with one more for each sample; and a copy of the sensors' readings.

        The next call may overwrite that copy.
        """
        count = len(block)
        if len(self._readings) != count:
            self._allocate(count)
        rows = np.empty((len(self._waiting) + count, self.width))
        _start_rows(
            self._waiting,
            np.ascontiguousarray(block),
            _NO_FLAGS if flags is None else flags,
            self._kept,
            rows,
            self._readings,
        )
        self._pushed += count
        return rows, self._readings

    def _complete(self, rows: Array, count: int, table: Array) -> Array:
        """Fill the first `count` rows from the last `count` of a result's table."""
        if count < 0:
            count = 0
        done, self._waiting = rows[:count], rows[count:]
        if self._is_aligning:
            status = table[:, STATUS_COLUMN].astype(np.uint16)
            misfit = status & int(Status.MISFIT)
            table[:, STATUS_COLUMN] = np.where(misfit, status - misfit | int(Status.SETTLING), status)
        _fill_rows(table, self._routes, done, self._flags)
        if self._derived:
            forces = done[:, list(self._forces.values())]
            others = np.hstack([derived.derive(forces, done[:, -1]) for derived in self._derived])
            done[:, [column.index for column in self.columns if not column.origin]] = others
        if self.measured_columns:
            self._errors.add_columns(done, self._compared)
        return done
