"""`edgeforce export`: any recording as a plain CSV file."""

from pathlib import Path
from typing import Annotated

import typer

from edgeforce.cli.arguments import FromOption, ToOption

RecordingArgument = Annotated[
    Path, typer.Argument(metavar="RECORDING", help="A log, a folder of logs, or a data file.")
]
ChannelOption = Annotated[
    list[str] | None,
    typer.Option(
        "--channel",
        metavar="NAME",
        help="Use only this channel. May be repeated. In a file with several rates, this chooses the rate.",
    ),
]
RateOption = Annotated[
    float | None, typer.Option(metavar="HZ", help="The sample rate, for a file that has no times.")
]


def export(
    recording: RecordingArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The CSV file to write.")],
    channel: ChannelOption = None,
    rate: RateOption = None,
    utc: Annotated[
        bool, typer.Option("--utc", help="Write each row's date and time (UTC) instead of seconds.")
    ] = False,
    start: FromOption = None,
    end: ToOption = None,
) -> None:
    """Convert a recording to CSV.

    The first row has the names and units. Each further row is one sample.
    """
    from edgeforce.recordings.timing.span import Span
    from edgeforce.workflows.export import export as export_csv

    source, channels, rows = export_csv(recording, output, channel or (), rate, Span.of(start, end), utc)
    since = f", from {source.start_time.isoformat(' ')}" if source.start_time else ""
    print(f"{output}: {rows} rows of {channels} channels at {source.rate:.10g} Hz{since}")
