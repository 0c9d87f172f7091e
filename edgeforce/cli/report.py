"""`edgeforce report`: statistics, fatigue and events, as a page or as JSON."""

from pathlib import Path
from typing import Annotated

import typer

from edgeforce.cli.arguments import FromOption, ToOption


def report(
    recording: Annotated[
        Path,
        typer.Argument(
            metavar="RECORDING", help="A log folder, a log or a .tdms result; with --rig, any recording."
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The .html or .json file to write.")],
    rig: Annotated[
        Path | None, typer.Option(help="Count by this rig's tables, not by the recording's own.")
    ] = None,
    start: FromOption = None,
    end: ToOption = None,
) -> None:
    """Report trends, the largest events, fatigue damage, uptime and the sensors' health."""
    from edgeforce.rig.loading import load_rig

    settings = load_rig(rig) if rig else None

    from edgeforce.cli.screen import monitoring_lines
    from edgeforce.workflows.report import report as make_report

    figures = make_report(recording, settings, out=output, start=start, end=end)
    period = " to ".join(figures.get(f"{key}_utc", f"{figures[key]:g} s") for key in ("from", "to"))
    print("\n".join([f"{output}: {period}", *monitoring_lines(figures["event_counts"], figures["fatigue"])]))
