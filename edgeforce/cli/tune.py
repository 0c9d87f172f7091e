"""`edgeforce tune`: priors and noise levels from a recording of responses."""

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

    from edgeforce.cli.screen import change_lines
    from edgeforce.rig.rewrite import merge, rewrite_rig
    from edgeforce.workflows.tune import tuning_of

    changes = tuning_of(settings, recording)
    rewrite_rig(rig, output, lambda document: merge(document, changes), [recording])
    print("\n".join(change_lines(settings, changes)))
    print(f"{output}: written; `edgeforce check` gives its expected error and the best delay")
