"""Forces from a recording, through the same code as a live run."""

import logging
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from edgeforce.analysis.accelerometer_bias import AccelerometerBias
from edgeforce.analysis.inspection.unzeroed import SteadyReadings
from edgeforce.analysis.levels import lacks_levels
from edgeforce.analysis.load_level import LoadLevel
from edgeforce.errors import InputError
from edgeforce.estimators.heat import lacks_heat_terms
from edgeforce.estimators.status import Status, status_words
from edgeforce.numerics.arrays import Array
from edgeforce.outputs.result_file import result_file
from edgeforce.recordings.feeding.feed import RigFeed
from edgeforce.recordings.recording import with_jumps
from edgeforce.recordings.stored.log_format import STATUS
from edgeforce.recordings.timing.span import Moment, Span, quiet_readers
from edgeforce.rig.loading import with_estimator
from edgeforce.rig.rewrite import with_changes
from edgeforce.rig.schema import Rig
from edgeforce.runtime.health import MEANINGS
from edgeforce.runtime.stream import EstimateStream
from edgeforce.workflows.preparing import prepare
from edgeforce.workflows.read import Data, feed_of_span, require_rig
from edgeforce.workflows.signals import Signals, gathered

log = logging.getLogger(__name__)

# Of the rows; finding the cause of a misfit is slow, so a short misfit is only reported.
_WORTH_EXPLAINING = 0.3


def estimate(
    rig: Rig,
    data: Data,
    method: str | None = None,
    *,
    delay: float | None = None,
    start: Moment = None,
    end: Moment = None,
) -> Signals:
    """Estimate the forces and virtual channels in a recording.

    If the rig leaves out a force's `rms` or `bandwidth`, or a sensor's `noise`, these are first fitted to the data.
    Warnings, such as one about flagged samples, go to the logger "edgeforce".

    Parameters
    ----------
    rig : Rig
        The rig, from `load_rig`.
    data : path, Signals, DataFrame, dict or array
        The sensors' readings. NaN is a missing value. Give one of:

        - the path of a data file, a log or a folder of logs, or what `read` returns;
        - a DataFrame or a dict, with a column `(samples,)` under each sensor's name;
        - an array `(samples, sensors)`, with the sensors in the rig's order.

        A column is in its sensor's `unit`, unless it states another, as in "root [mm]". Data with no times
        must be at the rig's `sample_rate`. Data with times at another rate are resampled.
    method : str, optional
        Replaces the `method` in the rig's `[estimator]` table. The default there is "akf".
    delay : float, optional
        Replaces the rig's look-ahead, in s. More look-ahead gives a better estimate, but a later one.
    start, end : float, datetime or str, optional
        Use only this part of the data, without the sample at `end`. Give seconds from the first sample, or a
        date such as "2026-03-17T06:00Z". A date with no time zone is UTC.

    Returns
    -------
    Signals
        One row for each sample at the rig's `sample_rate`. All channels in a row belong to the same instant.
        The channels are the sensors, each force (N, or N m for a moment), each virtual channel (in its `unit`),
        and "status". The standard deviation of an estimate NAME is the channel NAME_std, in the same unit.

    Raises
    ------
    InputError
        If the data cannot be read or lack a sensor, if the sensors cannot observe the forces, or if the result
        would need more than 2 GB of memory. The command `edgeforce estimate` has no limit on the length.

    Examples
    --------
    `edgeforce init` and `edgeforce run rig.toml --seconds 2` write the files of this example.

    >>> import edgeforce
    >>> rig = edgeforce.load_rig("rig.toml")
    >>> result = edgeforce.estimate(rig, "logs")
    >>> result["tip"].shape, result.units["tip"]
    ((4000,), 'N')
    >>> print(f"peak {result['tip'].max():.0f} N")
    peak 6 N
    """
    require_rig(rig)
    job = Estimation(with_estimator(rig, method=method, delay=delay), data, Span.of(start, end))
    header, source = job.stream.header, job.feed.recording
    table = gathered(job.rows(), job.stream.width, "`edgeforce estimate` writes a file of any length")
    time = source.first_time + with_jumps(np.arange(len(table)) / header.rate, source.jumps)
    return Signals([*header.inputs, *header.estimates, STATUS], table, time, header.rate, source.start_time)


class Estimation:
    """Constructing it makes every check, and fits what the rig leaves out."""

    def __init__(self, rig: Rig, data: Data, span: Span | None = None) -> None:
        self.feed = feed_of_span(rig, data, span or Span())
        self._steady = SteadyReadings(rig)  # by the rig as given: a fitted prior would explain any offset
        self.fitted = _fit_missing(rig, self.feed) if lacks_levels(rig) or lacks_heat_terms(rig) else {}
        """The keys that were fitted."""
        rig = _as_logged(with_changes(rig, self.fitted) if self.fitted else rig, self.feed)
        self.stream = EstimateStream(rig, prepare(rig), self.feed.has_measured)
        self.stream.monitor()  # refuses a table that a report of the result would
        self._flagged = FlaggedSpans(rig.sample_rate, self.feed.recording.first_time)

    @property
    def samples(self) -> int:
        return self._flagged.samples

    def rows(self) -> Iterator[Array]:
        """The stream's rows, once. Warnings about them follow the last."""
        bias = AccelerometerBias(self.stream.rig)
        header = self.stream.header
        level = LoadLevel(self.stream.rig, [channel.name for channel in (*header.inputs, *header.estimates)])
        for rows in self.stream.through(self.feed.blocks()):
            self._flagged.add(rows[:, -1])
            bias.add(rows)
            level.add(rows)
            self._steady.add(rows)
            yield rows
        if not self.samples:
            raise InputError(f"{self.feed.recording.path} holds no samples; give a recording with data")
        self._flagged.warn(self.stream.flag_counts)
        for warning in (*self._steady.warnings(), *level.warnings()):
            log.warning("%s", warning)
        _warn_of_bias(bias.offsets())
        self._warn_of_disagreement()

    def _warn_of_disagreement(self) -> None:
        rig, counts = self.stream.rig, self.stream.flag_counts
        for change in self.stream.estimator.isolations:
            what_happened = "disagreed with the others, and was left out" if change.is_out else "agreed again"
            log.warning(
                "sensor %r %s at %.3f s",
                self.stream.reading_names[change.sensor],
                what_happened,
                change.sample / rig.sample_rate,
            )
        is_known = rig.fit and rig.fit.verdict == "poor"
        disagreeing = counts[Status.MISFIT] + counts[Status.ISOLATED]
        if disagreeing > _WORTH_EXPLAINING * self.samples and not is_known:
            _explain_misfit(rig, self.feed, is_named=counts[Status.ISOLATED] > counts[Status.MISFIT])

    def write(self, path: Path, status: bool, progress: Callable[[float], None]) -> None:
        """To a CSV or TDMS file, in fixed memory. `progress` is given the share done."""
        with result_file(path, self.stream.header, self.feed.recording, status) as write:
            for rows in self.rows():
                write(rows)
                progress(self.feed.recording.progress)


def _fit_missing(rig: Rig, feed: RigFeed) -> dict[str, Any]:
    from edgeforce.analysis.tuning.tuner import tune_rig  # most runs need no optimiser

    log.info("Fitting what the rig leaves out; `edgeforce tune` saves the result for later runs.")
    with quiet_readers():
        return tune_rig(rig, feed.blocks(), refit=False, corrects=not rig.correction).changes


def _explain_misfit(rig: Rig, feed: RigFeed, is_named: bool) -> None:
    from edgeforce.analysis.tuning.tuner import diagnosis_of

    with quiet_readers(), suppress(InputError):  # the estimate stands, whether or not the cause can be found
        remedy = "no single sensor is the cause; `edgeforce tune` corrects the model, the noise and the force priors"
        if is_named:
            remedy = "check the sensor that was left out, its bond and its cable, before you tune again"
        log.warning("%s", diagnosis_of(rig, feed.blocks()) or remedy)


def _as_logged(rig: Rig, feed: RigFeed) -> Rig:
    """A log's estimates began from the frequencies that the run before it had reached."""
    text = (feed.recording.log_properties or {}).get("first_rig")
    if rig.tracking and rig.tracking.initial is None and isinstance(text, str):
        with suppress(tomllib.TOMLDecodeError, KeyError):
            return with_changes(rig, {"tracking": {"initial": tomllib.loads(text)["tracking"]["initial"]}})
    return rig


class FlaggedSpans:
    """When each status flag was first and last raised in a record."""

    def __init__(self, rate: float, first_time: float) -> None:
        self._rate, self._first_time = rate, first_time
        self._spans: dict[Status, tuple[int, int]] = {}
        self.samples = 0

    def add(self, status: Array) -> None:
        flags = status.astype(np.uint16)
        for flag in Status(int(np.bitwise_or.reduce(flags))):
            first, last = self.samples + np.flatnonzero(flags & int(flag))[[0, -1]]
            self._spans[flag] = self._spans.get(flag, (first,))[0], last
        self.samples += len(status)

    def warn(self, counts: Mapping[Status, int]) -> None:
        for flag, span in sorted(self._spans.items()):
            if flag == Status.MISSING and counts[flag] == counts[Status.BLIND]:
                continue
            first, last = (self._first_time + index / self._rate for index in span)
            when = (
                f"1 sample at {first:.3f} s"
                if counts[flag] == 1
                else f"{counts[flag]} samples between {first:.3f} and {last:.3f} s"
            )
            log.warning("%s, %s: %s", status_words(flag)[0], when, MEANINGS[flag])


def _warn_of_bias(offsets: Mapping[str, float]) -> None:
    for name, mean in offsets.items():
        log.warning(
            "sensor %r reads a steady value that no motion explains, which can pass for a large slow force; "
            "give it offset = %.5g, or set find_zeros = true in [estimator]",
            *(name, mean),
        )
