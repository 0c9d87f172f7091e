"""`edgeforce inspect`: a first look at any recording."""

from pathlib import Path
from typing import Annotated

import typer

from edgeforce.cli.arguments import FromOption, ToOption
from edgeforce.cli.columns import aligned
from edgeforce.cli.export import ChannelOption, RateOption, RecordingArgument
from edgeforce.cli.messages import printable

_MOST_PROBLEMS = 20  # about one screen


def inspect(
    recording: RecordingArgument,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="Also write a .html page with plots, or a .json file."),
    ] = None,
    channel: ChannelOption = None,
    rate: RateOption = None,
    start: FromOption = None,
    end: ToOption = None,
) -> None:
    """Take a first look at a recording. No rig is needed.

    Shows each channel's range, noise and faults, and the structure's modes.
    """
    from edgeforce.outputs.first_look import wording
    from edgeforce.workflows.inspect import inspect as look_at

    figures = look_at(recording, channels=channel or (), rate=rate, start=start, end=end, out=output)
    lines = [
        f"{figures['recording']}: {wording.summary(figures)}",
        "",
        *aligned(wording.channel_table(figures)),
    ]
    problems = figures["problems"] or [wording.NO_PROBLEMS]
    if len(problems) > _MOST_PROBLEMS + 1:
        problems = [
            *problems[:_MOST_PROBLEMS],
            f"There are {len(problems) - _MOST_PROBLEMS} more. Use -o to write them all to a file.",
        ]
    lines += ["", *problems, ""]
    lines += aligned(wording.mode_table(figures)) if figures["modes"] else []
    lines += [*wording.remarks_on_modes(figures), *([f"{output}: written"] if output else [])]
    print(*map(printable, lines), sep="\n")
