"""Writes a recording's estimates as CSV, or as TDMS in the format of a live log."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.recordings.csv_writer import CsvWriter
from edgeforce.recordings.recording import Recording
from edgeforce.recordings.stored.log_format import STATUS, LogEncoder, LogHeader


@contextmanager
def result_file(
    path: Path, header: LogHeader, source: Recording, status: bool
) -> Iterator[Callable[[Array], None]]:
    """Yield a function that appends rows of an `EstimateStream`. TDMS always holds the sensors and the status."""
    if path.suffix.lower() == ".csv":
        channels = [*header.estimates, STATUS] if status else header.estimates
        columns = slice(len(header.inputs), len(header.inputs) + len(channels))
        with CsvWriter(path, channels, header.rate, source.first_time, source.jumps) as writer:
            yield lambda rows: writer.write(rows[:, columns])
        return
    with path.open("wb") as file:
        encoder = LogEncoder(file, header, source.start_time, {"first_time": float(source.first_time)})

        def append(rows: Array) -> None:
            if source.jumps:
                raise InputError(
                    f"{source.path} has a gap too long for a TDMS file's even time axis; write .csv"
                )
            encoder.append(rows)

        yield append
