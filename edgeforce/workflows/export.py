"""Any recording as a plain CSV file."""

from collections.abc import Sequence
from pathlib import Path

from edgeforce.errors import InputError
from edgeforce.files import replacing
from edgeforce.recordings.csv_writer import CsvWriter
from edgeforce.recordings.opening import open_selection
from edgeforce.recordings.recording import Recording


def export(
    recording: Path, output: Path, names: Sequence[str], rate: float | None
) -> tuple[Recording, int, int]:
    """Write the channels of these `names`, or all. Returns the recording, and the channels and rows written."""
    if output.suffix.lower() != ".csv":
        raise InputError(f"export writes CSV, but the output is {output}; give a name that ends in .csv")
    source, columns = open_selection(recording, names, rate)
    if source.rate is None:
        raise InputError(f"{recording} gives no times and no rate; state the rate with --rate HZ")
    channels = [source.channels[column] for column in columns]
    with (
        replacing(output, [recording]) as draft,
        CsvWriter(draft, channels, source.rate, source.first_time, source.jumps) as writer,
    ):
        for block in source.blocks(columns):
            writer.write(block)
    return source, len(channels), writer.rows
