"""`edgeforce run`: acquire, estimate, log and publish."""

import json
from pathlib import Path
from typing import Annotated

import typer

from edgeforce.cli.arguments import RigArgument, ViewOption, check_seconds
from edgeforce.errors import RunError
from edgeforce.files import check_writable, replacing


def run(
    rig: RigArgument,
    seconds: Annotated[
        float | None, typer.Option(help="Stop after this many seconds. By default, run until Ctrl-C.")
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the logs here instead of the rig's [log] directory."),
    ] = None,
    summary: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="Write a summary at the end.")
    ] = None,
    view: ViewOption = None,
) -> None:
    """Estimate the forces live.

    Reads the rig's sources, writes the log, and sends the results to the rig's outputs.
    """
    check_seconds(seconds)

    from edgeforce.rig.loading import load_rig

    settings = load_rig(rig)

    from edgeforce.cli.live import attend
    from edgeforce.cli.screen import summary_lines
    from edgeforce.workflows.run import LiveRun

    live = LiveRun(settings, out or Path(settings.log.directory), view)
    inputs = [rig, *(Path(source.file) for source in settings.sources if source.kind == "replay")]
    if summary:
        check_writable(summary, inputs)
    try:
        attend(live, seconds)
    finally:
        health = live.pipeline.health()
        if health["samples"]:
            if summary:
                with replacing(summary, inputs) as draft:
                    draft.write_text(json.dumps(health, indent=2) + "\n", encoding="utf-8")
            print("\n".join(summary_lines(health)))
    loss = live.summary.loss_at_stop
    if loss:
        raise RunError(f"{loss} Make room on the disk, or repair it, before the next run.")
