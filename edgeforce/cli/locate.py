"""`edgeforce locate`: which candidate point carries the load."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edgeforce.cli.arguments import RigArgument, check_seconds

if TYPE_CHECKING:
    from edgeforce.analysis.locating import Location


def locate(
    rig: RigArgument,
    recording: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="A data file, a log, or a folder of logs.")
    ],
    seconds: Annotated[float | None, typer.Option(help="Use only this many seconds from the start.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the findings as JSON.")] = False,
) -> None:
    """Find where a single load acts.

    Each of the rig's forces is one candidate point.
    """
    check_seconds(seconds)

    from edgeforce.cli import screen
    from edgeforce.rig.loading import load_rig
    from edgeforce.workflows.locate import locate as locate_in

    with screen.progress_bar() as advance:
        location = locate_in(load_rig(rig), recording, seconds, advance)
    print(_as_json(location) if as_json else _as_text(location))


def _as_json(location: "Location") -> str:
    candidates = [
        vars(candidate) | {"behind": candidate.behind if math.isfinite(candidate.behind) else None}
        for candidate in location.candidates
    ]
    found = location.likely[0] if location.verdict == "found" else None
    return json.dumps(
        {"format": 1, "verdict": location.verdict, "force": found, "candidates": candidates}, indent=2
    )


def _as_text(location: "Location") -> str:
    width = max(len("candidate"), *(len(candidate.name) for candidate in location.candidates))
    lines = [f"{'candidate':<{width}}  {'behind':>10}  {'misfit':>10}  {'rms [N]':>10}"]
    lines += [
        f"{c.name:<{width}}  {c.behind:10.3g}  {c.misfit:10.3g}  {c.rms:10.3g}" for c in location.candidates
    ]
    lines += [
        "behind: how much lower the log-likelihood is than the best candidate's.",
        "misfit: about 1 or less if the candidate explains the sensors.",
    ]
    likely = " or ".join(map(repr, location.likely))
    conclusions = {
        "found": f"The load is at {likely}.",
        "ambiguous": f"The load is at {likely}: these sensors cannot tell which. Add a sensor between them.",
        "poor fit": f"No single candidate explains the recording; the best is {likely}. "
        "The load may act elsewhere, or at several points. Or the model or the sensors' noise may be wrong.",
        "no load": "No load stands out from the noise.",
    }
    return "\n".join([*lines, conclusions[location.verdict]])
