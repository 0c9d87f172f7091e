"""`edgeforce report`: statistics, fatigue and events, as a page or as JSON."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from edgeforce.cli.arguments import FromOption, ToOption
from edgeforce.errors import InputError


class Command(TyperCommand):
    """Typer has no option that both repeats and takes two values, so each value is given the option's name."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = [
            part
            for word in args
            for part in (word.split("=", 1) if word.startswith("--exclude=") else [word])
        ]
        for at in reversed([at for at, word in enumerate(words) if word == "--exclude"]):
            if sum(not word.startswith("-") for word in words[at + 1 : at + 3]) < 2:
                raise InputError("--exclude needs two times; write --exclude FROM TO")
            words.insert(at + 2, "--exclude")
        return super().parse_args(ctx, words)


def report(
    recording: Annotated[
        Path,
        typer.Argument(
            metavar="RECORDING", help="A folder of logs, a log or a .tdms result. With --rig, any recording."
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The .html or .json file to write.")],
    rig: Annotated[
        Path | None,
        typer.Option(help="Use this rig's fatigue and event tables instead of those in the recording."),
    ] = None,
    start: FromOption = None,
    end: ToOption = None,
    exclude: Annotated[
        list[str] | None, typer.Option(metavar="FROM TO", help="Leave this period out. May be repeated.")
    ] = None,
) -> None:
    """Write a monitoring report.

    Shows trends, the largest events, fatigue damage, uptime and the state of the sensors.
    """
    from edgeforce.cli.screen import monitoring_lines
    from edgeforce.workflows.report import report as make_report

    periods = list(zip(exclude[::2], exclude[1::2], strict=True)) if exclude else []
    figures = make_report(recording, rig, out=output, start=start, end=end, exclude=periods)
    period = " to ".join(figures.get(f"{key}_utc", f"{figures[key]:g} s") for key in ("from", "to"))
    print("\n".join([f"{output}: {period}", *monitoring_lines(figures["event_counts"], figures["fatigue"])]))
