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
from edgeforce.workflows.preparing import announce_compiling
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
    """What `edgeforce report` writes as JSON; `out` names a .html or .json file to write as well.

    `data` is a log, a log folder or a .tdms result, which carry their rig; or anything that `estimate` takes,
    with a `rig`. `start` and `end` are dates or seconds from the start. `exclude` holds pairs of such times:
    those periods are struck out, and the report says so.

    `rig` may be the path of a rig file. One with only monitoring tables counts the channels of `data` itself.
    """
    if rig is not None and not isinstance(rig, str | os.PathLike):
        require_rig(rig)
    settings = load_rig_or_tables(Path(rig)) if isinstance(rig, str | os.PathLike) else rig
    request = Request(settings, Span.of(start, end), Span.excluded(exclude))
    output = None if out is None else Path(out)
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
    is_drawn = output is not None and output.suffix.lower() != ".json"
    findings = (path and of_logs(path, request, is_drawn)) or _of_other_data(data, request)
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


def _of_other_data(data: Data, request: Request) -> Findings:
    if request.rig is None:
        if isinstance(data, str | os.PathLike):
            open_recording(Path(data))  # says so if it cannot be read at all
        raise InputError(
            "this is no log or .tdms result of edgeforce, so it holds no rig; give one with --rig"
        )
    if isinstance(request.rig, TablesAlone):
        return Recount.of_own_channels(data, request.rig, request).counted().findings()
    return Recount.of_estimates(data, request.rig, request).counted().findings()
