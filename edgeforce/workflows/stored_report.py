"""The report on a log folder. Its summary is authoritative. Its logs refine that only where they are complete."""

import contextlib
import math
import time
import tomllib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from edgeforce.errors import InputError
from edgeforce.monitoring.counts import carried_on, definition_of, fatigue_figures, worst_of_sections
from edgeforce.monitoring.digest import Digest
from edgeforce.monitoring.records import utc_text
from edgeforce.monitoring.wording import duration_text
from edgeforce.outputs.report.findings import FEW_INTERVALS, Findings, Overview
from edgeforce.outputs.totals import Totals, difference, matched, read_copy, recover
from edgeforce.recordings.formats.log import is_log
from edgeforce.recordings.stored.log_format import CLOCK_STEP
from edgeforce.recordings.stored.summary_file import (
    SUMMARY_NAME,
    DamagedSummaryError,
    Record,
    Summary,
    open_summary,
    summary_path,
)
from edgeforce.recordings.timing.span import Span, folder_start, named_logs, no_samples, quiet_readers
from edgeforce.workflows.recount import TIME_ROUNDING, Period, Recount, Request, count_alike, excluded_figures

_EXACT_SAMPLES = 5_000_000
"""A span of up to so many is counted from the logs, to the sample, though the summary has its intervals."""
_SAME_SECONDS = 0.15  # the logs' times follow the summary's to about 0.1 s
_LAST_SECOND = 1.0  # that a kill may take from the logs; a picture can do without it
_ROUNDING = 1e-9  # relative: a smaller difference between two totals is rounding error


def of_logs(path: Path, request: Request, is_drawn: bool) -> Findings | None:
    """None if `path` is no log, log folder or summary. A page that `is_drawn` gets a short period's samples."""
    # Before the summary, so that a run that is writing both is never ahead in the copy.
    copy = (
        read_copy(path if path.is_dir() else path.parent)
        if path.is_dir() or path.name == SUMMARY_NAME
        else None
    )
    problem = f"{path} holds no statistics yet; let the run continue, or give another folder"
    cautions = []
    try:
        with open_summary(path) as summary:
            if summary and summary.has_statistics and summary.last_interval and summary.start is not None:
                totals = recover(summary.state, copy, summary.last_interval, time.time())
                return _Folder(path, summary, totals, request).findings(is_drawn)
    except DamagedSummaryError as error:
        problem = str(error)
        cautions.append("The summary cannot be read, so this report is from the logs that are left.")
    totals = recover(None, copy, None, time.time())
    has_totals = any(count["total"]["seconds"] for count in totals.counts)
    if is_log(path):
        if has_totals and not cautions:
            cautions.append("The summary is empty or gone, so this report is from the logs that are left.")
        return _of_logs_alone(path, request, totals if has_totals else None, cautions)
    if has_totals:
        kept = ", ".join(f"{c['definition']['name']!r} {c['total']['damage']:.4g}" for c in totals.counts)
        raise InputError(
            f"the summary in {path} is damaged, empty or gone. The second copy of its totals gives a damage of "
            f"{kept}; the next run continues from that value, and a report is then possible"
        )
    if summary_path(path):
        raise InputError(problem)
    return None


def _of_logs_alone(path: Path, request: Request, totals: Totals | None, cautions: list[str]) -> Findings:
    recount = Recount.of_logs(path, request).counted()
    if totals is None:
        return recount.findings(cautions)
    if not (request.span or request.rig or request.excluded):
        recorded = recount.digest.counts()
        further = [
            count
            for count, index in zip(totals.counts, matched(totals.counts, recorded), strict=True)
            if index is not None and count["total"]["seconds"] > recorded[index]["total"]["seconds"]
        ]
        cautions += _take_stored_totals(recount.digest, recorded, further)
    elif not request.excluded:
        for count in totals.counts:
            recount.digest.note_whole_damage(count["definition"], count["total"]["damage"])
    return recount.findings([*cautions, *totals.ledger.cautions()], _stored_figures(totals, 0))


def _stored_figures(totals: Totals, deleted_records: int) -> dict[str, Any]:
    counts = worst_of_sections(
        fatigue_figures(count["definition"], count["total"]) for count in totals.counts
    )
    losses = {"lost_records": totals.ledger.lost_records, "deleted_records": deleted_records}
    return {"stored": {"fatigue": counts, **losses}}


def _take_stored_totals(
    digest: Digest, recorded: list[dict[str, Any]], stored: list[dict[str, Any]]
) -> Iterator[str]:
    """Give `digest` what the `stored` counts hold beyond the `recorded` ones, and say so."""
    for count, index in zip(stored, matched(stored, recorded), strict=True):
        total = count["total"]
        rest = difference(total, {} if index is None else recorded[index]["total"])
        if all(abs(rest[key]) <= _ROUNDING * abs(total[key]) for key in ("damage", "seconds")):
            continue
        digest.add_unrecorded(count["definition"], rest)
        yield (
            f"Fatigue {count['definition']['name']!r}: the damage is the stored total, of "
            f"{duration_text(total['seconds'])}. The trends and the histogram are from the records that are left, "
            f"which add up to {total['damage'] - rest['damage']:.3g} of its {total['damage']:.3g}."
        )


def _document_of(summary: Summary) -> dict[str, Any]:
    """Its rig. The figures do not need it, so a damaged one is left out."""
    with contextlib.suppress(tomllib.TOMLDecodeError, KeyError, TypeError):
        document = tomllib.loads(summary.rig_text)
        if all(
            table["name"]
            for table in (*document["sensor"], *document.get("force", ()), *document.get("virtual", ()))
        ):
            return document
    return {"sensor": []}


def _overlap(one: Period, other: Period) -> float:
    (since, until), (other_since, other_until) = one, other
    return max(0.0, min(until, other_until) - max(since, other_since))


@dataclass
class _Coverage:
    """What some of the summary's intervals hold, which a count from the logs must match."""

    seconds: float = 0.0
    definitions: list[list[dict[str, Any]]] = field(default_factory=list)
    """Of each rig that was in force."""

    def add(self, interval: Record, period: Period, excluded: Sequence[Period]) -> None:
        inside = max(interval.span[0], period[0]), min(interval.span[1], period[1])
        kept = _overlap(interval.span, period) - sum(_overlap(inside, left_out) for left_out in excluded)
        self.seconds += min(kept, interval.body["seconds"])
        definitions = [definition_of(entry) for entry in interval.body["fatigue"]]
        if definitions not in self.definitions:
            self.definitions.append(definitions)

    def is_counted_as(self, recount: Recount) -> bool:
        return all(
            len(definitions) == len(recount.definitions)
            and None not in carried_on(definitions, recount.definitions)
            for definitions in self.definitions
        )


class _Folder:
    def __init__(self, path: Path, summary: Summary, totals: Totals, request: Request) -> None:
        self._path, self._summary, self._totals, self._request = path, summary, totals, request
        self._document = _document_of(summary)
        self._logs = named_logs(path) if path.is_dir() else []
        assert summary.start is not None
        self._start = summary.start
        self._origin = origin = (folder_start(path, self._logs) or (summary.start,))[0]
        since, until = request.span.seconds(origin, path)
        self._period = origin + since, origin + until
        self._excluded = request.excluded_periods(origin, path)
        self._left_out = list(self._excluded)
        """The periods that were really excluded: wider than asked where an interval could not be divided."""
        self._digest, self._coverage = Digest(origin, is_utc=True), _Coverage()
        self._everything = Digest(origin, is_utc=True) if self._excluded else self._digest
        self._whole_records = self._damaged_records = 0
        self._first, self._end = math.inf, -math.inf
        """Of all the intervals that are left."""

    def findings(self, is_drawn: bool) -> Findings:
        self._read_records()
        request, cautions = self._request, list(self._cautions())
        more = _stored_figures(self._totals, self._deleted)
        if request.rig and not count_alike(request.document_for(self._document), self._document):
            return self._by_another_rig(cautions, more)
        since, until = self._period
        is_short = self._is_short(
            until - max(since, self._origin) if request.span else self._end - self._first
        )
        if is_short and (request.span or (self._excluded and not self._absent_records)):
            recount = self._recount(request, self._coverage, _SAME_SECONDS)
            if recount:
                self._note_other_periods(recount.digest)
                return recount.findings(cautions, more)
            if self._logs and request.span:
                cautions.append(
                    "The logs of this period are incomplete, or from more than one rig, "
                    "so it is counted from the summary, in whole intervals."
                )
        return self._from_the_summary(cautions, more, is_drawn)

    def _note_other_periods(self, digest: Digest) -> None:
        """In a report on one period, the remaining life still uses all the folder's damage that is not excluded."""
        if not self._request.span:
            return
        stored = self._totals.counts
        damage = np.array([count["total"]["damage"] for count in stored])
        for sign, counts in ((-1, self._everything.counts()), (1, self._digest.counts())):
            damage += [
                0.0 if at is None else sign * counts[at]["total"]["damage"] for at in matched(stored, counts)
            ]
        for count, whole in zip(stored, damage.tolist(), strict=True):
            digest.note_whole_damage(count["definition"], whole)

    def _is_short(self, seconds: float) -> bool:
        return bool(seconds * self._document.get("sample_rate", math.inf) <= _EXACT_SAMPLES)

    def _read_records(self) -> None:
        since, until = self._period
        for record in self._summary.dated_records():
            if record is None:
                self._damaged_records += 1
                continue
            self._whole_records += 1
            first, last = record.span
            if record.kind == "event":
                if since <= first < until and not any(a <= first < b for a, b in self._excluded):
                    self._digest.add(record)
                continue
            self._first, self._end = min(self._first, first), max(self._end, last)
            if last >= since + TIME_ROUNDING and first < until:
                self._coverage.add(record, self._period, self._excluded)
                self._add_interval(record)

    def _add_interval(self, record: Record) -> None:
        if self._everything is not self._digest:
            self._everything.add(record)
        left_out = sum(_overlap(record.span, period) for period in self._excluded)
        if left_out <= TIME_ROUNDING:
            self._digest.add(record)
        elif left_out < record.span[1] - record.span[0] - TIME_ROUNDING:
            for part in self._what_is_left_of(record):
                self._digest.add(part)

    def _what_is_left_of(self, interval: Record) -> list[Record]:
        """An interval that is partly excluded is counted again from the logs, or else excluded completely."""
        coverage = _Coverage()
        coverage.add(interval, interval.span, self._excluded)
        if self._logs and self._is_short(interval.body["seconds"]):
            with contextlib.suppress(InputError), quiet_readers():
                recount = Recount.of_logs(self._path, self._request_for(interval.span))
                parts = [record for record in recount.records() if record.kind == "statistics"]
                seconds = sum(part.body["seconds"] for part in parts)
                if coverage.is_counted_as(recount) and seconds >= coverage.seconds - _SAME_SECONDS:
                    return parts
        self._left_out.append(interval.span)
        return []

    def _request_for(self, period: Period) -> Request:
        span = Span(period[0] - self._origin, period[1] - self._origin)
        return replace(self._request, span=span, rig=None)

    def _recount(self, request: Request, coverage: _Coverage, slack: float) -> Recount | None:
        """None unless the logs hold all the time that the summary does, and count it by the same tables."""
        if self._logs:
            with contextlib.suppress(InputError), quiet_readers():
                recount = Recount.of_logs(self._path, request)
                if coverage.is_counted_as(recount) and recount.counted().seconds >= coverage.seconds - slack:
                    return recount
        return None

    def _by_another_rig(self, cautions: list[str], more: dict[str, Any]) -> Findings:
        if not self._logs:
            raise InputError(f"{self._path} holds no samples to count with another rig; leave out --rig")
        recount = Recount.of_logs(self._path, self._request).counted()
        if recount.definitions and not self._coverage.is_counted_as(recount):
            cautions.append(
                "The damage is counted again from the logs, with the given rig. It is not the stored damage."
            )
        missing = self._coverage.seconds - recount.seconds
        if missing > _LAST_SECOND:
            cautions.append(
                f"The logs of {duration_text(missing)} are gone, so the damage and the events of that time are "
                "missing. To include that time, leave out --rig."
            )
        self._note_other_periods(recount.digest)
        return recount.findings(cautions, more)

    def _from_the_summary(self, cautions: list[str], more: dict[str, Any], is_drawn: bool) -> Findings:
        digest = self._digest
        if not digest.intervals:
            if self._coverage.definitions:
                raise InputError(
                    f"--exclude leaves no whole interval of {self._path}, "
                    "and there are no logs to count a part of one; exclude less"
                )
            raise no_samples(self._path)
        if not self._request.span:
            cautions += _take_stored_totals(digest, self._everything.counts(), self._totals.counts)
        self._note_other_periods(digest)
        since, until = self._period
        last_log = self._logs[-1][1] if self._logs else -math.inf
        if max(since, self._origin) < self._start or self._end + CLOCK_STEP < last_log < until:
            cautions.append(
                "The folder has logs that its summary does not cover. To count them, report on a copy of them."
            )
        excluded, said = excluded_figures(self._left_out, digest)
        if len(self._left_out) > len(self._excluded):
            said.append(
                "Without complete logs, only whole intervals can be left out, "
                "so more is excluded than was asked for."
            )
        title = self._path.resolve().name
        return Findings.of(
            digest,
            title,
            "summary",
            self._document,
            self._summary.waveform,
            self._overview() if is_drawn else None,
            cautions=cautions + said,
            more=more | excluded,
        )

    def _overview(self) -> Overview | None:
        """Of the samples, where they are all there and the intervals are too few to draw."""
        intervals = self._digest.intervals
        period = min(each["first"] for each in intervals), max(each["end"] for each in intervals)
        seconds = sum(each["seconds"] for each in intervals)
        if len(intervals) >= FEW_INTERVALS or not self._is_short(seconds):
            return None
        recount = self._recount(
            self._request_for(period), replace(self._coverage, seconds=seconds), _LAST_SECOND
        )
        return recount.overview if recount else None

    @property
    def _deleted(self) -> int:
        state = self._summary.state.values
        if "deleted" in state:
            return int(state["deleted"]["records"])
        written = sum(state.get("sequences", {}).values()) + len(state.get("unfinished", ()))
        return max(0, written - self._whole_records - self._damaged_records)

    @property
    def _absent_records(self) -> int:
        return self._deleted + self._totals.ledger.lost_records

    def _cautions(self) -> Iterator[str]:
        ledger, dating = self._totals.ledger, self._summary.dating
        ledger.lost_records = max(
            self._damaged_records, (ledger.made or 0) - self._deleted - self._whole_records
        )
        yield from ledger.cautions()
        if self._deleted and self._period[0] < self._first:
            yield (
                f"[log] summary_megabytes has deleted the {self._deleted} oldest records, from before "
                f"{utc_text(self._first)[:19]}Z. That time is only in the stored total, and cannot be excluded from it."
            )
        steps = max(dating.steps_back, ledger.clock_steps)
        if dating.moved_seconds:
            yield (
                f"{duration_text(dating.moved_seconds)} were recorded while the computer's clock was very wrong. "
                "They are counted, and are shown beside the records that were written next to them."
            )
        elif steps:
            yield (
                f"The computer's clock has jumped {'once' if steps == 1 else f'{steps} times'}, so some dates and "
                "the uptime are wrong. The damage of the whole folder is not affected."
            )
