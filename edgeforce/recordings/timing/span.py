"""The part of a recording between two times. Of a log folder, only the files that hold it are opened."""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from numbers import Real
from pathlib import Path

from edgeforce.errors import InputError, suggest
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.formats.log import LogRecording
from edgeforce.recordings.headings import matches
from edgeforce.recordings.opening import open_selection
from edgeforce.recordings.recording import Recording
from edgeforce.recordings.stored.dating import EARLIEST_DATE
from edgeforce.recordings.stored.log_file import open_log_file
from edgeforce.recordings.stored.log_format import CLOCK_STEP, LOG_NAME
from edgeforce.recordings.stored.summary_file import DamagedSummaryError, open_summary

log = logging.getLogger(__name__)

Moment = datetime | float | str | None
"""A date, which is UTC unless it says otherwise; seconds from the start; or either as text."""


def utc_seconds(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _parsed(given: Moment, flag: str) -> datetime | float | None:
    if given is None or isinstance(given, datetime):
        return given
    for parse in (float, datetime.fromisoformat) if isinstance(given, str | Real) else ():
        try:
            value = parse(str(given).strip())
        except ValueError:
            continue
        if isinstance(value, datetime) or (isinstance(value, float) and 0 <= value < 1e11):
            return value
    raise InputError(
        f"{flag} {given} is not a time; give seconds from the start, or a date such as 2026-03-17T06:00:00Z"
    )


@dataclass(frozen=True)
class Span:
    """From `start` up to, but without, `end`."""

    start: datetime | float | None = None
    end: datetime | float | None = None
    flags: tuple[str, str] = ("--from", "--to")
    """What a message calls its ends."""

    @classmethod
    def of(cls, start: Moment, end: Moment) -> "Span":
        return cls(_parsed(start, "--from"), _parsed(end, "--to"))

    @classmethod
    def excluded(cls, pairs: Iterable[tuple[Moment, Moment]] | None) -> list["Span"]:
        spans = []
        for pair in pairs if isinstance(pairs, Iterable) else [] if pairs is None else [pairs]:
            ends = list(pair) if isinstance(pair, Iterable) and not isinstance(pair, str) else []
            if len(ends) != 2 or any(end is None for end in ends):
                raise InputError(
                    f"exclude takes pairs of times, such as [(60, 90)], and {pair!r} is not a pair"
                )
            start, end = (_parsed(end, "--exclude") for end in ends)
            spans.append(cls(start, end, ("--exclude's FROM", "its TO")))
        return spans

    def __bool__(self) -> bool:
        return self.start is not None or self.end is not None

    def seconds(self, origin: float | None, path: Path) -> tuple[float, float]:
        """From the start, which was at `origin` seconds since 1970."""
        ends = []
        for moment, default in ((self.start, -math.inf), (self.end, math.inf)):
            if not isinstance(moment, datetime):
                ends.append(default if moment is None else moment)
            elif origin is None:
                raise InputError(
                    f"{path} has no dates; give {' and '.join(self.flags)} in seconds from its start"
                )
            else:
                ends.append(utc_seconds(moment) - origin)
        if ends[0] >= ends[1]:
            raise InputError(f"{self.flags[0]} is not before {self.flags[1]}; swap them")
        return ends[0], ends[1]


@contextmanager
def quiet_readers() -> Iterator[None]:
    """For a further look at a file, whose warnings the main pass through it gives."""
    readers = logging.getLogger("edgeforce.recordings")
    level = readers.level
    readers.setLevel(logging.ERROR)
    try:
        yield
    finally:
        readers.setLevel(level)


def timed_blocks(recording: Recording, columns: Sequence[int]) -> Iterator[tuple[float, Array]]:
    """Blocks that hold no jump, each with the seconds from the first sample to its own; by the wall clock, in a log."""
    if isinstance(recording, LogRecording | Excerpt):
        yield from recording.timed_blocks(columns)
        return
    rate, streamed, passed, left_out = recording.rate or 1.0, 0, 0, 0.0
    for block in recording.blocks(columns):
        while len(block):
            jumps = recording.jumps
            while passed < len(jumps) and jumps[passed][0] * rate < streamed:
                left_out, passed = left_out + jumps[passed][1], passed + 1
            count = math.floor(jumps[passed][0] * rate) + 1 - streamed if passed < len(jumps) else len(block)
            part, block = block[:count], block[count:]
            yield streamed / rate + left_out, part
            streamed += len(part)


class Excerpt(Recording):
    def __init__(self, source: Recording, since: float, until: float) -> None:
        """`since` and `until` are seconds from the source's first sample."""
        if source.rate is None:
            raise InputError(f"{source.path} gives no times; --from and --to need them, or --rate HZ")
        self._source, self._rate, self._ends = source, source.rate, (since, until)
        self.path, self.channels, self.rate, self.cut_off = (
            source.path,
            source.channels,
            source.rate,
            source.cut_off,
        )
        self.rate_tolerance, self.log_properties = source.rate_tolerance, source.log_properties
        self.format = source.format
        self.jumps = self._jumps = list[tuple[float, float]]()
        self._offset = 0.0
        with quiet_readers():
            first = next(self.timed_blocks([0]), None)
        if first is None:
            raise no_samples(source.path)
        self._offset = self.passed_over = first[0]
        """Seconds from the start to its first sample."""
        self.first_time = source.first_time + self._offset
        self.start_time = source.start_time and source.start_time + timedelta(seconds=self._offset)

    def at_another_rate(self, names: Sequence[str]) -> Recording | None:
        other = self._source.at_another_rate(names)
        return other and Excerpt(
            other, *(end + self._source.first_time - other.first_time for end in self._ends)
        )

    def timed_blocks(self, columns: Sequence[int]) -> Iterator[tuple[float, Array]]:
        for time, block in timed_blocks(self._source, columns):
            # A log's times are good to a microsecond.
            first, stop = (min(max((end - time - 1e-6) * self._rate, 0), len(block)) for end in self._ends)
            first, stop = math.ceil(first), math.ceil(stop)
            self.progress = self._source.progress
            if stop > first:
                yield time + first / self._rate - self._offset, block[first:stop]
            if stop < len(block) and self.log_properties is None:  # a log's clock may yet step back
                break
        self.progress = 1.0

    def blocks(self, columns: Sequence[int]) -> Iterator[Array]:
        self._jumps.clear()
        streamed, left_out = 0, 0.0
        least = 0.5 / self._rate if self.log_properties is None else CLOCK_STEP
        for time, block in self.timed_blocks(columns):
            jump = time - streamed / self._rate - left_out
            if jump > least:
                self._jumps.append(((streamed - 0.5) / self._rate, jump))
                left_out += jump
            streamed += len(block)
            yield block


def no_samples(path: Path) -> InputError:
    return InputError(f"{path} has no samples between --from and --to; dates are UTC unless they give a zone")


def named_logs(folder: Path) -> list[tuple[Path, float]]:
    """The live logs in order, each with the second in which its name says that it starts."""
    matches = [(match, path) for path in folder.iterdir() if (match := LOG_NAME.fullmatch(path.name))]
    return [
        (path, datetime.fromisoformat(path.stem.rpartition("-")[2]).timestamp())
        for _, path in sorted(matches, key=lambda pair: int(pair[0][1]))
    ]


def folder_start(folder: Path, logs: Sequence[tuple[Path, float]]) -> tuple[float, float] | None:
    """The first sample that the folder knows of, though the cap may have deleted it: UTC, and on its time axis."""
    try:
        with open_summary(folder) as summary:
            start = summary.start if summary and summary.has_statistics else None
    except DamagedSummaryError:
        log.warning("the summary of %s cannot be read, so seconds count from its oldest log", folder)
        start = None
    if start is not None and start >= EARLIEST_DATE:
        logs = [(path, second) for path, second in logs if second >= EARLIEST_DATE]
    if start is not None and (not logs or logs[0][1] + 1 > start):
        return start, 0.0
    for path, _ in logs:
        file = open_log_file(path)
        if file and file.start_time:
            return file.start_time.timestamp(), file.properties["first_sample"] / file.properties[
                "sample_rate"
            ]
    return None


def logs_between(logs: Sequence[tuple[Path, float]], since: float, until: float) -> list[Path]:
    """A file ends where the next begins, unless the clock went back."""
    ends = [
        later + 1 + CLOCK_STEP if later >= start else math.inf for (_, start), (_, later) in pairwise(logs)
    ]
    return [
        path
        for (path, start), end in zip(logs, [*ends, math.inf], strict=False)
        if start < until and end > since
    ]


def open_span(
    path: Path, names: Sequence[str], rate: float | None, span: Span
) -> tuple[Recording, list[int]]:
    """As `open_selection`, of the samples in `span`."""
    logs = named_logs(path) if span and path.is_dir() else []
    if not logs or (start := folder_start(path, logs)) is None:
        source, columns = open_selection(path, names, rate)
        return excerpt_of(source, span), columns
    since, until = (start[0] + end for end in span.seconds(start[0], path))
    files = logs_between(logs, since, until)
    if not files:
        raise no_samples(path)
    source = LogRecording(path, files)
    assert source.start_time
    opened = source.start_time.timestamp()
    assert source.rate
    on_axis = start[1] + opened - start[0]
    nearest = round(on_axis * source.rate) / source.rate  # the same, but for the rounding of dates
    source.first_time = nearest if abs(nearest - on_axis) < 2e-6 else round(on_axis, 6)
    columns = [column for name in names for column in _columns_called(name, source)]
    excerpt = Excerpt(source, since - opened, until - opened)
    excerpt.passed_over += opened - start[0]
    return excerpt, columns or list(range(len(source.channels)))


def _columns_called(name: str, source: Recording) -> list[int]:
    found = list(matches(source.channels, name))
    if found:
        return found
    raise InputError(
        f"{source.path} has no channel {name!r} then; {suggest(name, (c.name for c in source.channels))}"
    )


def excerpt_of(source: Recording, span: Span) -> Recording:
    origin = utc_seconds(source.start_time) if source.start_time else None
    return Excerpt(source, *span.seconds(origin, source.path)) if span else source


def clock_of(source: Recording) -> tuple[float, float]:
    """The times of the start and of the first sample: seconds since 1970 if it has dates, else from the start."""
    passed_over = source.passed_over if isinstance(source, Excerpt) else 0.0
    first = utc_seconds(source.start_time) if source.start_time else passed_over
    return first - passed_over, first
