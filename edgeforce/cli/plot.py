"""`edgeforce plot`: a picture of any recording."""

from pathlib import Path
from typing import Annotated

import typer

from edgeforce.cli.arguments import FromOption, ToOption
from edgeforce.cli.export import ChannelOption, RateOption, RecordingArgument


def plot(
    recording: RecordingArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The picture to write: .png, .svg or .pdf.")],
    channel: ChannelOption = None,
    rate: RateOption = None,
    start: FromOption = None,
    end: ToOption = None,
) -> None:
    """Draw a recording: forces with their error band and the measured force, then the other channels."""
    from edgeforce.recordings.pictures.plotting import plot_recording
    from edgeforce.recordings.timing.span import Span

    plot_recording(recording, output, channel or (), rate, Span.of(start, end))
    print(output)
