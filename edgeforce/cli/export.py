"""`edgeforce export`: any recording as a plain CSV file."""

from pathlib import Path
from typing import Annotated

import typer

from edgeforce.errors import InputError
from edgeforce.files import replacing

RecordingArgument = Annotated[
    Path, typer.Argument(metavar="RECORDING", help="A log, a folder of logs, or any data file that is read.")
]
ChannelOption = Annotated[
    list[str] | None,
    typer.Option(
        "--channel", metavar="NAME", help="Only this channel; may be repeated. Also picks the rate."
    ),
]
RateOption = Annotated[
    float | None, typer.Option(metavar="HZ", help="The rate of a file that gives no times.")
]


def export(
    recording: RecordingArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The CSV file to write.")],
    channel: ChannelOption = None,
    rate: RateOption = None,
) -> None:
    """Write a recording as CSV: one header row with units, then one row a sample."""
    from edgeforce.recordings.csv_writer import CsvWriter
    from edgeforce.recordings.opening import open_selection

    if output.suffix.lower() != ".csv":
        raise InputError(f"export writes CSV, but the output is {output}; give a name that ends in .csv")
    source, columns = open_selection(recording, channel or (), rate)
    if source.rate is None:
        raise InputError(f"{recording} gives no times and no rate; state the rate with --rate HZ")
    channels = [source.channels[column] for column in columns]
    with (
        replacing(output, [recording]) as draft,
        CsvWriter(draft, channels, source.rate, source.first_time, source.jumps) as writer,
    ):
        for block in source.blocks(columns):
            writer.write(block)
    start = f", from {source.start_time.isoformat(' ')}" if source.start_time else ""
    print(f"{output}: {writer.rows} rows of {len(channels)} channels at {source.rate:.10g} Hz{start}")
