"""Statistics, fatigue and events of a recording: from its summary where it has one, else from its samples."""

import json
import logging
import math
import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.files import check_writable, replacing
from edgeforce.monitoring.channels import monitored_channels
from edgeforce.monitoring.digest import Digest
from edgeforce.monitoring.monitor import Monitor
from edgeforce.monitoring.replay import replay
from edgeforce.outputs.report.findings import Findings, Overview
from edgeforce.recordings.formats.log import is_log
from edgeforce.recordings.log_format import CLOCK_STEP, SENSORS
from edgeforce.recordings.opening import open_recording
from edgeforce.recordings.recording import Channel, with_jumps
from edgeforce.recordings.span import (
    Moment,
    Span,
    clock_of,
    folder_start,
    named_logs,
    no_samples,
    open_span,
    timed_blocks,
)
from edgeforce.recordings.summary_file import Summary, open_summary, summary_path
from edgeforce.rig.loading import rig_document
from edgeforce.rig.monitoring import MonitoringTables
from edgeforce.rig.schema import Rig
from edgeforce.workflows.preparing import announce_compiling
from edgeforce.workflows.read import Data, FileSignals, require_rig

log = logging.getLogger(__name__)

_TABLES = ("statistics", "fatigue", "event")
_EXACT_SAMPLES = 5_000_000
"""A span of up to so many is counted from the logs, to the sample, though the summary has its intervals."""


def report(
    data: Data,
    rig: Rig | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    start: Moment = None,
    end: Moment = None,
) -> dict[str, Any]:
    """What `edgeforce report` writes as JSON; `out` names a .html or .json file to write as well.

    `data` is a log, a log folder or a .tdms result, which carry their rig; or anything that `estimate` takes,
    with a `rig`. `start` and `end` are dates or seconds from the start.
    """
    if rig is not None:
        require_rig(rig)
    span, output = Span.of(start, end), None if out is None else Path(out)
    path = (
        data.recording.path
        if isinstance(data, FileSignals)
        else Path(data)
        if isinstance(data, str | os.PathLike)
        else None
    )
    if output:
        if output.suffix.lower() not in (".html", ".htm", ".json"):
            raise InputError(f"cannot tell the format of the report {output}; end its name in .html or .json")
        check_writable(output, [path] if path else [])
    announce_compiling()
    findings = (path and _of_logs(path, rig, span)) or _of_other_data(data, rig, span)
    for caution in findings.figures["cautions"]:
        log.warning("%s", caution)
    if output:
        with replacing(output) as draft:
            draft.write_text(_text(findings, output.suffix.lower()), encoding="utf-8")
    return findings.figures


def _text(findings: Findings, suffix: str) -> str:
    if suffix == ".json":
        return json.dumps(findings.figures, allow_nan=False) + "\n"
    from edgeforce.outputs.report.page import page

    return page(findings)


def _tables_of(document: Mapping[str, Any]) -> MonitoringTables:
    try:
        return MonitoringTables.model_validate({key: document[key] for key in _TABLES if key in document})
    except ValueError as error:
        raise InputError(
            "the log's rig has tables that this release does not know; upgrade, or give --rig"
        ) from error


def _of_logs(path: Path, rig: Rig | None, span: Span) -> Findings | None:
    with open_summary(path) as summary:
        if summary and summary.has_statistics and summary.start is not None:
            document = tomllib.loads(summary.rig_text)
            logs = named_logs(path) if path.is_dir() else []
            origin = (folder_start(path, logs) or (summary.start,))[0]
            since, until = (origin + end for end in span.seconds(origin, path))
            logs_reach_back = bool(logs) and logs[0][1] <= max(since, summary.start)
            is_short = (until - max(since, origin)) * document["sample_rate"] <= _EXACT_SAMPLES
            if rig and _tables_of(rig_document(rig)) != _tables_of(document):
                if not logs:
                    raise InputError(f"{path} holds no samples to count by another rig; leave out --rig")
                if not logs_reach_back:
                    log.warning(
                        "the oldest logs of %s are gone; only without --rig is that time reported", path
                    )
            elif not (logs_reach_back and is_short and document["log"]["keep"] == "all"):
                last = logs[-1][1] if logs else -math.inf
                if max(since, origin) < summary.start or summary.end + CLOCK_STEP < last < until:
                    log.warning(
                        "%s has logs that its summary does not cover; to count them, report on a copy without it",
                        path,
                    )
                return _of_summary(path, summary, document, origin, (since, until))
    if summary_path(path) and not is_log(path):
        raise InputError(f"{path} holds no statistics yet; let the run go on, or give another folder")
    return _of_samples(path, rig, span) if is_log(path) else None


def _of_summary(
    path: Path, summary: Summary, document: Mapping[str, Any], origin: float, ends: tuple[float, float]
) -> Findings:
    digest = Digest(origin, is_utc=True)
    for record in summary.records("statistics", *ends):
        digest.add(record)
    for record in summary.records("event", *ends):
        digest.add(record)
    if not digest.intervals:
        raise no_samples(path)
    return Findings.of(digest, path.resolve().name, "summary", document, summary.waveform)


def _of_samples(path: Path, rig: Rig | None, span: Span) -> Findings:
    source, columns = open_span(path, (), None, span)
    assert source.rate and source.log_properties is not None
    document = rig_document(rig) if rig else tomllib.loads(str(source.log_properties["rig"]))
    inputs = [at for at in columns if source.channels[at].aliases[0].startswith(f"{SENSORS}/")]
    estimates = [at for at in columns[:-1] if at not in inputs]
    groups = (
        [Channel(source.channels[at].aliases[0].partition("/")[2], source.channels[at].unit) for at in group]
        for group in (inputs, estimates)
    )
    monitor = Monitor(_tables_of(document), monitored_channels(document, *groups), source.rate)
    folder = folder_start(path, named_logs(path)) if path.is_dir() else None
    origin, clock = clock_of(source)
    blocks = (
        (clock + time, block) for time, block in timed_blocks(source, [*inputs, *estimates, columns[-1]])
    )
    return _counted(
        monitor,
        blocks,
        Digest(folder[0] if folder else origin, bool(source.start_time)),
        path.resolve().name,
        document,
    )


def _of_other_data(data: Data, rig: Rig | None, span: Span) -> Findings:
    from edgeforce.workflows.estimate import Estimation

    if rig is None:
        if isinstance(data, str | os.PathLike):
            open_recording(Path(data))  # says so if it cannot be read at all
        raise InputError(
            "this is no log or .tdms result of edgeforce, so it holds no rig; give one with --rig"
        )
    job = Estimation(rig, data, span)
    source, monitor = job.feed.recording, job.stream.monitor()
    origin, clock = clock_of(source)

    def blocks() -> Iterator[tuple[float, np.ndarray]]:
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
    return _counted(monitor, blocks(), digest, source.path.name, rig_document(rig))


def _counted(
    monitor: Monitor,
    blocks: Iterator[tuple[float, np.ndarray]],
    digest: Digest,
    title: str,
    document: Mapping[str, Any],
) -> Findings:
    overview = Overview(monitor, digest)
    for record in replay(monitor, blocks):
        digest.add(record)
    if not digest.intervals:
        raise no_samples(Path(title))
    return Findings.of(digest, title, "samples", document, lambda record: record.waveform, overview)
