"""Counts statistics, fatigue and events from samples: those of logs, or those that a rig estimates."""

import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from edgeforce.errors import InputError
from edgeforce.monitoring.channels import monitored_channels
from edgeforce.monitoring.digest import Digest
from edgeforce.monitoring.monitor import Monitor
from edgeforce.monitoring.replay import replay
from edgeforce.monitoring.weighing.scale import Scale
from edgeforce.numerics.arrays import Array
from edgeforce.outputs.report.findings import Findings, Overview
from edgeforce.recordings.recording import Channel, with_jumps
from edgeforce.recordings.stored.dating import EARLIEST_DATE
from edgeforce.recordings.stored.log_format import SENSORS
from edgeforce.recordings.stored.summary_file import Record
from edgeforce.recordings.timing.span import (
    Span,
    clock_of,
    folder_start,
    named_logs,
    no_samples,
    open_span,
    timed_blocks,
)
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.rig.monitoring import MonitoringTables
from edgeforce.rig.schema import Rig
from edgeforce.rig.tables_alone import TablesAlone
from edgeforce.workflows.own_channels import OwnChannels
from edgeforce.workflows.read import Data

_TABLES = ("statistics", "fatigue", "event")
TIME_ROUNDING = 1e-6  # s: a log's times are rounded to a microsecond
Period = tuple[float, float]
"""From the first time up to, but without, the second."""


@dataclass(frozen=True)
class Request:
    """What a report is asked for."""

    rig: Rig | TablesAlone | None
    span: Span
    excluded: Sequence[Span]

    def document_for(self, own: Mapping[str, Any]) -> Mapping[str, Any]:
        """The rig's tables by which to count a log whose `own` are these."""
        if isinstance(self.rig, TablesAlone):
            tables = self.rig.model_dump(by_alias=True, exclude_unset=True)
            return {key: own[key] for key in own if key not in _TABLES} | {
                key: tables[key] for key in _TABLES if key in tables
            }
        return rig_document(self.rig) if self.rig else own

    def excluded_periods(self, origin: float, path: Path, has_dates: bool = True) -> list[Period]:
        """On the clock on which the start is at `origin`."""
        ends = (span.seconds(origin if has_dates else None, path) for span in self.excluded)
        return _joined((origin + since, origin + until) for since, until in ends)


def _joined(periods: Iterable[Period]) -> list[Period]:
    joined: list[Period] = []
    for since, until in sorted(periods):
        if joined and since <= joined[-1][1] + TIME_ROUNDING:
            joined[-1] = joined[-1][0], max(until, joined[-1][1])
        else:
            joined.append((since, until))
    return joined


def excluded_figures(periods: Iterable[Period], digest: Digest) -> tuple[dict[str, Any], list[str]]:
    """The report's `excluded`, and a caution for each period."""
    excluded = [digest.when(since, "from") | digest.when(until, "to") for since, until in _joined(periods)]

    def moment(period: Mapping[str, Any], key: str) -> str:
        return f"{period[key]:.12g} s" + (
            f" ({period[f'{key}_utc'][:19]}Z)" if f"{key}_utc" in period else ""
        )

    return {"excluded": excluded}, [
        f"The period from {moment(period, 'from')} to {moment(period, 'to')} is excluded: "
        "its damage, statistics and events are not in this report."
        for period in excluded
    ]


def tables_of(document: Mapping[str, Any]) -> MonitoringTables:
    try:
        return MonitoringTables.model_validate({key: document[key] for key in _TABLES if key in document})
    except ValueError as error:
        raise InputError(
            "the log's rig has tables that this release does not know; upgrade, or give --rig"
        ) from error


def scale_in(document: Mapping[str, Any]) -> Scale | None:
    is_moving = any(force.get("kind") == "moving" for force in document.get("force", ()))
    return Scale(parse_rig(document)) if is_moving else None


def count_alike(one: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Whether two rigs make the same records of the same rows."""
    first, second = (scale and scale.definition for scale in map(scale_in, (one, other)))
    return tables_of(one) == tables_of(other) and first == second


class Recount:
    def __init__(
        self,
        monitor: Monitor,
        blocks: Iterable[tuple[float, Array]],
        digest: Digest,
        path: Path,
        document: Mapping[str, Any],
        request: Request,
    ) -> None:
        """Each block is `(samples, channels + 1)`, and comes with the time of its first row."""
        self._monitor, self._blocks, self._path, self._document = monitor, blocks, path, document
        self._excluded = request.excluded_periods(digest.origin, path, digest.is_utc)
        self._cautions: list[str] = []
        self.digest, self.overview = digest, Overview(monitor, digest)
        self.definitions = [count["definition"] for count in monitor.save()]

    @classmethod
    def of_logs(cls, path: Path, request: Request) -> Self:
        source, columns = open_span(path, (), None, request.span)
        assert source.rate and source.log_properties is not None
        inputs = [at for at in columns if source.channels[at].aliases[0].startswith(f"{SENSORS}/")]
        estimates = [at for at in columns[:-1] if at not in inputs]
        groups = [
            [
                Channel(source.channels[at].aliases[0].partition("/")[2], source.channels[at].unit)
                for at in group
            ]
            for group in (inputs, estimates)
        ]
        first, latest = (tomllib.loads(str(source.log_properties[key])) for key in ("first_rig", "rig"))
        document = request.document_for(latest)
        monitor = Monitor(
            tables_of(document), monitored_channels(document, *groups), source.rate, scale_in(document)
        )
        folder = folder_start(path, named_logs(path)) if path.is_dir() else None
        origin, clock = clock_of(source)
        order = [*inputs, *estimates, columns[-1]]
        blocks = ((clock + time, block) for time, block in timed_blocks(source, order))
        digest = Digest(folder[0] if folder else origin, bool(source.start_time))
        recount = cls(monitor, blocks, digest, path, document, request)

        def counting_of(rig: Mapping[str, Any]) -> list[Any]:
            places = {channel.name: channel.place for channel in monitored_channels(rig, *groups)}
            return [
                (places.get(table.channel), table.channel, table.curve, table.factor, table.gate)
                for table in tables_of(rig).fatigue
            ]

        if first != latest and not request.rig and counting_of(first) != counting_of(latest):
            recount._cautions.append(
                "The rig's fatigue tables or their channels changed within these logs. "
                "All the logs are counted together, with the latest tables."
            )
        return recount

    @classmethod
    def of_estimates(cls, data: Data, rig: Rig, request: Request) -> Self:
        from edgeforce.workflows.estimate import Estimation

        job = Estimation(rig, data, request.span)
        source, monitor = job.feed.recording, job.stream.monitor()
        origin, clock = clock_of(source)

        def blocks() -> Iterator[tuple[float, Array]]:
            count = 0
            for rows in job.rows():
                monitor.note_isolations(
                    job.stream.isolations.popleft() for _ in range(len(job.stream.isolations))
                )
                times = with_jumps((count + np.arange(len(rows))) / rig.sample_rate, source.jumps)
                cuts = np.flatnonzero(np.diff(times) > 1.5 / rig.sample_rate) + 1
                yield from zip(clock + times[[0, *cuts]], np.split(rows, cuts), strict=True)
                count += len(rows)

        digest = Digest(origin, bool(source.start_time))
        return cls(monitor, blocks(), digest, source.path, rig_document(rig), request)

    @classmethod
    def of_own_channels(cls, data: Data, tables: TablesAlone, request: Request) -> Self:
        own = OwnChannels(data, tables, request.span)
        origin, clock = clock_of(own.source)
        monitor = Monitor(tables, monitored_channels(own.document, own.channels, []), own.rate)
        blocks = ((clock + time, rows) for time, rows in own.timed_rows())
        digest = Digest(origin, bool(own.source.start_time))
        return cls(monitor, blocks, digest, own.source.path, own.document, request)

    def _kept_blocks(self) -> Iterator[tuple[float, Array]]:
        """An excluded row loses its status, which makes it a gap."""
        for time, block in self._blocks:
            kept = block.copy() if self._excluded else block
            for period in self._excluded:
                ends = np.ceil((np.array(period) - time - TIME_ROUNDING) * self._monitor.rate)
                kept[slice(*np.clip(ends, 0, len(block)).astype(int)), -1] = np.nan
            yield time, kept

    def records(self) -> Iterator[Record]:
        """Either this or `counted`, once."""
        return replay(self._monitor, self._kept_blocks())

    def counted(self) -> Self:
        for record in self.records():
            self.digest.add(record)
        if self._excluded and not self.digest.intervals:
            raise InputError(f"--exclude leaves no samples of {self._path}; exclude less")
        if not self.digest.intervals:
            raise no_samples(self._path)
        return self

    @property
    def seconds(self) -> float:
        return float(sum(interval["seconds"] for interval in self.digest.intervals))

    def findings(self, cautions: Iterable[str] = (), more: Mapping[str, Any] | None = None) -> Findings:
        excluded, said = excluded_figures(self._excluded, self.digest)
        firsts = [interval["first"] for interval in self.digest.intervals]
        if self.digest.is_utc and min(firsts) < EARLIEST_DATE <= max(firsts):
            said.append(
                "The computer's clock showed a date before 2000 for part of the time, "
                "so the period and the uptime are wrong."
            )
        return Findings.of(
            self.digest,
            self._path.resolve().name,
            "samples",
            self._document,
            lambda record: record.waveform,
            self.overview,
            cautions=[*cautions, *self._cautions, *said],
            more={**(more or {}), **excluded},
        )
