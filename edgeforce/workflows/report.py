"""Statistics, fatigue and events of a recording: from its summary where it has one, else from its samples."""

import json
import logging
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from edgeforce.errors import InputError
from edgeforce.files import check_writable, replacing
from edgeforce.outputs.report.findings import Findings
from edgeforce.recordings.opening import open_recording
from edgeforce.recordings.timing.span import Moment, Span
from edgeforce.rig.schema import Rig
from edgeforce.rig.tables_alone import TablesAlone, load_rig_or_tables
from edgeforce.workflows.read import Data, FileSignals, require_rig
from edgeforce.workflows.recount import Recount, Request
from edgeforce.workflows.stored_report import of_logs

log = logging.getLogger(__name__)


def report(
    data: Data,
    rig: Rig | str | os.PathLike[str] | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    start: Moment = None,
    end: Moment = None,
    exclude: Iterable[tuple[Moment, Moment]] = (),
) -> dict[str, Any]:
    """Compute the statistics, fatigue damage and events of a recording.

    Parameters
    ----------
    data : path, Signals, DataFrame, dict or array
        A log, a folder of logs or a .tdms result; these contain their rig. With `rig`, anything that
        `estimate` takes.
    rig : Rig or path, optional
        Use this rig's `[statistics]`, `[[fatigue]]` and `[[event]]` tables. A rig file with only such tables
        counts the channels of `data` directly, with no estimate.
    out : path, optional
        Also write the report to this file: .html for a page with plots, or .json.
    start, end : float, datetime or str, optional
        Use only this part of the data, without the sample at `end`. Give seconds from the first sample, or a
        date such as "2026-03-17T06:00Z". A date with no time zone is UTC.
    exclude : list of pairs, optional
        Periods `(start, end)` to leave out. The report lists them.

    Returns
    -------
    dict
        The content of the JSON file. Times are in s from the start. The main keys are:

        - `cautions`: sentences to read before you trust the figures;
        - `from`, `to`, `samples`, `uptime` and `excluded`: the period, and how much of it was recorded;
        - `channels`: by name, the `min`, `max`, `mean` and `rms` in the channel's `unit`;
        - `statistics`: the same for each interval;
        - `fatigue`: for each table, the `damage` (Miner's sum), its 95 % interval from `damage_low` to
          `damage_high`, the `cycles` and the `remaining_years`;
        - `event_counts` and `events`: how many events there were of each name, and each one's `time` and `peak`;
        - `flags` and `sensors`: the samples with each status flag, and the fraction of the samples in which
          each sensor was `available`;
        - `vehicles`: only if vehicles were weighed, their numbers and weights (N).

    Raises
    ------
    InputError
        If the data cannot be read, if they contain no rig and none is given, if the period has no samples, or
        if `out` cannot be written.

    Examples
    --------
    `edgeforce init` and `edgeforce run rig.toml --seconds 2` write the files of this example.

    >>> import edgeforce
    >>> figures = edgeforce.report("logs")
    >>> tip = figures["channels"]["tip"]
    >>> print(f"peak {tip['max']:.0f} {tip['unit']} in {figures['uptime']['seconds']:.0f} s")
    peak 6 N in 2 s
    """
    if rig is not None and not isinstance(rig, str | os.PathLike):
        require_rig(rig)
    settings = load_rig_or_tables(Path(rig)) if isinstance(rig, str | os.PathLike) else rig
    request = Request(settings, Span.of(start, end), Span.excluded(exclude))
    output = None if out is None else Path(out)
    path = _path_of(data)
    if output:
        if output.suffix.lower() not in (".html", ".htm", ".json"):
            raise InputError(f"cannot tell the format of the report {output}; end its name in .html or .json")
        check_writable(output, [path] if path else [])
    is_drawn = output is not None and output.suffix.lower() != ".json"
    findings = (path and of_logs(path, request, is_drawn)) or _of_other_data(data, request)
    for caution in findings.figures["cautions"]:
        log.warning("%s", caution)
    if output:
        with replacing(output) as draft:
            draft.write_text(_text(findings, output.suffix.lower()), encoding="utf-8")
    return findings.figures


def _path_of(data: Data) -> Path | None:
    if isinstance(data, FileSignals):
        return data.recording.path
    return Path(data) if isinstance(data, str | os.PathLike) else None


def _text(findings: Findings, suffix: str) -> str:
    if suffix == ".json":
        return json.dumps(findings.figures, allow_nan=False) + "\n"
    from edgeforce.outputs.report.page import page

    return page(findings)


def _of_other_data(data: Data, request: Request) -> Findings:
    if request.rig is None:
        if isinstance(data, str | os.PathLike):
            open_recording(Path(data))  # says so if it cannot be read at all
        raise InputError(
            "this is not a log or a .tdms result of edgeforce, so it holds no rig; give one with --rig"
        )
    if isinstance(request.rig, TablesAlone):
        return Recount.of_own_channels(data, request.rig, request).counted().findings()
    return Recount.of_estimates(data, request.rig, request).counted().findings()
