"""`edgeforce export`: any recording as a plain CSV file."""

from pathlib import Path
from typing import Annotated

import typer

from edgeforce.cli.arguments import FromOption, ToOption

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
    utc: Annotated[bool, typer.Option("--utc", help="Give each row's date and time, not seconds.")] = False,
    start: FromOption = None,
    end: ToOption = None,
) -> None:
    """Write a recording as CSV: one header row with units, then one row a sample."""
    from edgeforce.recordings.timing.span import Span
    from edgeforce.workflows.export import export as export_csv

    source, channels, rows = export_csv(recording, output, channel or (), rate, Span.of(start, end), utc)
    since = f", from {source.start_time.isoformat(' ')}" if source.start_time else ""
    print(f"{output}: {rows} rows of {channels} channels at {source.rate:.10g} Hz{since}")
