"""`edgeforce inspect`: a first look at any recording."""

from pathlib import Path
from typing import Annotated

import typer

from edgeforce.cli.arguments import FromOption, ToOption
from edgeforce.cli.columns import aligned
from edgeforce.cli.export import ChannelOption, RateOption, RecordingArgument
from edgeforce.cli.messages import printable


def inspect(
    recording: RecordingArgument,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="A .html page with pictures, or a .json file.")
    ] = None,
    channel: ChannelOption = None,
    rate: RateOption = None,
    start: FromOption = None,
    end: ToOption = None,
) -> None:
    """Show each channel's range, noise and faults, and the structure's modes. It needs no rig."""
    from edgeforce.outputs.first_look import wording
    from edgeforce.workflows.inspect import inspect as look_at

    figures = look_at(recording, channels=channel or (), rate=rate, start=start, end=end, out=output)
    lines = [
        f"{figures['recording']}: {wording.summary(figures)}",
        "",
        *aligned(wording.channel_table(figures)),
    ]
    lines += ["", *(figures["problems"] or [wording.NO_PROBLEMS]), ""]
    lines += aligned(wording.mode_table(figures)) if figures["modes"] else []
    lines += [*wording.remarks_on_modes(figures), *([f"{output}: written"] if output else [])]
    print(*map(printable, lines), sep="\n")
