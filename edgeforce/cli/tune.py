"""`edgeforce tune`: priors and noise levels from a recording of responses."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from edgeforce.cli.arguments import RigArgument
from edgeforce.files import check_writable


def tune(
    rig: RigArgument,
    recording: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="A data file or a log, with the forces acting.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="NEW_RIG", help="The rig file to write.")],
) -> None:
    """Fit each force's rms and bandwidth, the model error and any missing noise, from responses alone."""
    from edgeforce.rig.loading import load_rig

    settings = load_rig(rig)
    check_writable(output, [recording])

    from edgeforce.analysis.tuning.tuner import apply_choices, tune_rig
    from edgeforce.cli.preparing import choice_lines
    from edgeforce.recordings.feed import RigFeed
    from edgeforce.rig.rewrite import rewrite_rig

    choices = tune_rig(settings, RigFeed(settings, recording).blocks(), refit=True)
    rewrite_rig(rig, output, partial(apply_choices, choices), [recording])
    print("\n".join(choice_lines(settings, choices)))
    print(f"{output}: written; `edgeforce check` gives its expected error and the best delay")
