"""Any recording as a plain CSV file."""

import csv
import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from edgeforce.errors import InputError
from edgeforce.files import replacing
from edgeforce.recordings.csv_writer import FORMULA_MARKS, CsvWriter
from edgeforce.recordings.recording import Recording
from edgeforce.recordings.timing.span import Span, open_span, timed_blocks, utc_seconds

log = logging.getLogger(__name__)


def export(
    recording: Path,
    output: Path,
    names: Sequence[str],
    rate: float | None,
    span: Span | None = None,
    utc: bool = False,
) -> tuple[Recording, int, int]:
    """Write the channels of these `names`, or all. Returns the recording, and the channels and rows written."""
    if output.suffix.lower() != ".csv":
        raise InputError(f"export writes CSV, but the output is {output}; give a name that ends in .csv")
    source, columns = open_span(recording, names, rate, span or Span())
    if source.rate is None:
        raise InputError(f"{recording} gives no times and no rate; state the rate with --rate HZ")
    channels = [source.channels[column] for column in columns]
    if utc:
        with replacing(output, [recording]) as draft:
            return source, len(channels), _write_with_dates(draft, source, columns)
    with (
        replacing(output, [recording]) as draft,
        CsvWriter(draft, channels, source.rate, source.first_time, source.jumps) as writer,
    ):
        for block in source.blocks(columns):
            writer.write(block)
    return source, len(channels), writer.rows


def _write_with_dates(path: Path, source: Recording, columns: Sequence[int]) -> int:
    if source.start_time is None or source.rate is None:
        raise InputError(f"{source.path} has no dates; leave out --utc")
    if source.start_time.tzinfo is None:
        log.warning("%s names no time zone; its dates are taken to be UTC", source.path)
    start, rows = np.datetime64(round(1e6 * utc_seconds(source.start_time)), "us"), 0
    headings = [source.channels[column].heading for column in columns]
    with path.open("w", encoding="utf-8", newline="") as file:
        writer, line = csv.writer(file, lineterminator="\n"), "%sZ" + ",%.10g" * len(columns) + "\n"
        writer.writerow(["time", *("'" * text.startswith(FORMULA_MARKS) + text for text in headings)])
        for time, block in timed_blocks(source, columns):
            microseconds = np.rint(1e6 * (time + np.arange(len(block)) / source.rate)).astype(
                "timedelta64[us]"
            )
            dates = np.datetime_as_string(start + microseconds)
            file.writelines(line % (date, *row.tolist()) for date, row in zip(dates, block, strict=True))
            rows += len(block)
    return rows
