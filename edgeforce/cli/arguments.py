"""Arguments that several commands share."""

import math
from pathlib import Path
from typing import Annotated

import typer

from edgeforce.errors import InputError

RigArgument = Annotated[Path, typer.Argument(metavar="RIG", help="The rig file.")]
ViewOption = Annotated[
    str | None,
    typer.Option(metavar="PORT", help="Serve a live view on this computer's PORT, or on ADDRESS:PORT."),
]
FromOption = Annotated[
    str | None,
    typer.Option("--from", metavar="TIME", help="Seconds from the start, or a date: 2026-03-17T06:00Z."),
]
ToOption = Annotated[str | None, typer.Option("--to", metavar="TIME", help="Up to, but without, this time.")]


def check_seconds(seconds: float | None) -> None:
    if seconds is not None and not (math.isfinite(seconds) and 0 < seconds < 1e12):
        raise InputError(f"--seconds {seconds:g} is not a duration; give a number above 0")
