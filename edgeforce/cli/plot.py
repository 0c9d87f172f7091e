"""`edgeforce plot`: a picture of any recording."""

from pathlib import Path
from typing import Annotated

import typer

from edgeforce.cli.arguments import FromOption, ToOption
from edgeforce.cli.export import ChannelOption, RateOption, RecordingArgument
from edgeforce.errors import InputError


def plot(
    recording: RecordingArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The picture to write: .png, .svg or .pdf.")],
    channel: ChannelOption = None,
    rate: RateOption = None,
    start: FromOption = None,
    end: ToOption = None,
    paths: Annotated[
        Path | None,
        typer.Option(
            metavar="RIG",
            help="Plot the contribution of each estimated force to this rig's virtual channels.",
        ),
    ] = None,
) -> None:
    """Plot a recording, a log or a result.

    Each force is shown with its error band, and with the measured force if there is one.
    """
    from edgeforce.recordings.pictures.plotting import plot_recording
    from edgeforce.recordings.timing.span import Span

    if paths:
        if channel or rate or start or end:
            raise InputError(
                "--paths cannot be used with --channel, --rate, --from or --to; remove the other options"
            )
        return _plot_paths(paths, recording, output)
    plot_recording(recording, output, channel or (), rate, Span.of(start, end))
    print(output)


def _plot_paths(rig_file: Path, estimates: Path, output: Path) -> None:
    from edgeforce.rig.loading import load_rig
    from edgeforce.workflows.paths import plot_paths

    rig = load_rig(rig_file)
    for virtual, shares in zip(rig.virtuals, plot_paths(rig, estimates, output), strict=True):
        each = ", ".join(
            f"{force.name} {100 * share:.0f} %" for force, share in zip(rig.forces, shares, strict=True)
        )
        print(f"{virtual.name}: {each}")
    print(output)
