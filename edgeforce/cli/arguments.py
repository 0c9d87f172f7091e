"""Arguments that several commands share."""

import math
from pathlib import Path
from typing import Annotated

import typer

from edgeforce.errors import InputError
from edgeforce.files import check_writable

RigArgument = Annotated[
    Path, typer.Argument(metavar="RIG", help="The rig file (.toml): structure, sensors and forces.")
]
ViewOption = Annotated[
    str | None,
    typer.Option(
        metavar="PORT", help="Show live plots in a browser at localhost:PORT. Or give ADDRESS:PORT."
    ),
]
FromOption = Annotated[
    str | None,
    typer.Option(
        "--from",
        metavar="TIME",
        help="Begin here: seconds from the start, or a date such as 2026-03-17T06:00Z.",
    ),
]
ToOption = Annotated[str | None, typer.Option("--to", metavar="TIME", help="End just before this time.")]


def check_seconds(seconds: float | None) -> None:
    if seconds is not None and not (math.isfinite(seconds) and 0 < seconds < 1e12):
        raise InputError(f"--seconds {seconds:g} is not a duration; give a number above 0")


def fit_picture(plot: Path | None, output: Path, inputs: list[Path]) -> Path:
    """The path for the picture of a fit. Raises now if the picture could not be written later."""
    from edgeforce.recordings.pictures.plotting import check_picture_name

    plot = plot or output.with_name(f"{output.stem}-fit.png")
    check_picture_name(plot)
    if plot.resolve() == output.resolve():
        raise InputError(f"the picture and the rig are both {plot}; give --plot another name")
    check_writable(plot, inputs)
    return plot
