"""`edgeforce demo`: the live pipeline on a simulated cantilever."""

import logging
import tomllib
from pathlib import Path
from typing import Annotated

import typer

from edgeforce.cli.arguments import ViewOption, check_seconds
from edgeforce.examples import example_texts


def demo(
    seconds: Annotated[float, typer.Option(help="How long to run, in seconds.")] = 5.0,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for the log and the picture.")] = Path(
        "edgeforce-demo"
    ),
    view: ViewOption = None,
) -> None:
    """Run a simulated rig. No hardware is needed.

    At the end, shows the error of the force and the timing, and saves a plot.
    """
    check_seconds(seconds)

    from edgeforce.cli.live import attend
    from edgeforce.cli.screen import summary_lines
    from edgeforce.recordings.pictures.plotting import plot_recording
    from edgeforce.rig.loading import parse_rig
    from edgeforce.workflows.run import LiveRun

    logging.getLogger(__name__).info(
        "A simulated cantilever: estimating the force on its tip from one accelerometer and two strain gauges."
    )
    live = LiveRun(parse_rig(tomllib.loads(example_texts()["beam"])), out, view)
    attend(live, seconds)
    print("\n".join(summary_lines(live.pipeline.health())))
    if live.log.latest:
        picture = live.log.latest.with_suffix(".png")
        plot_recording(live.log.latest, picture)
        print(f"picture: {picture}")
    print("Next: `edgeforce init` writes this rig as a file that you can change.")
