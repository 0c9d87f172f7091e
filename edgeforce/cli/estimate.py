"""`edgeforce estimate`: forces from a recording."""

from pathlib import Path
from typing import Annotated

import typer

from edgeforce.cli.arguments import FromOption, RigArgument, ToOption
from edgeforce.errors import InputError
from edgeforce.files import replacing


def estimate(
    rig: RigArgument,
    recording: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="A data file, a log, or a folder of logs.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The .csv or .tdms file to write.")],
    method: Annotated[str | None, typer.Option(help="Use this method instead of the rig's.")] = None,
    delay: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Use this look-ahead instead of the rig's delay.")
    ] = None,
    status: Annotated[bool, typer.Option("--status", help="Add a column of status flags to a CSV.")] = False,
    start: FromOption = None,
    end: ToOption = None,
) -> None:
    """Estimate the forces in a recording.

    Uses the same estimator as a live run.
    """
    if output.suffix.lower() not in (".csv", ".tdms"):
        raise InputError(f"cannot tell the format of the output {output}; end its name in .csv or .tdms")

    from edgeforce.rig.loading import load_rig, with_estimator

    settings = with_estimator(load_rig(rig), method=method, delay=delay)
    with replacing(output, [rig, recording]) as draft:
        from edgeforce.cli import screen
        from edgeforce.recordings.timing.span import Span
        from edgeforce.workflows.estimate import Estimation

        job = Estimation(settings, recording, Span.of(start, end))
        for line in screen.change_lines(settings, job.fitted) if job.fitted else []:
            print(f"fitted {line}")
        if job.fitted.get("correction"):
            print(*screen.correction_lines(job.stream.rig), sep="\n")
        with screen.progress_bar() as advance:
            job.write(draft, status, advance)
    print(f"{output}: {job.samples} samples at {settings.sample_rate:.10g} Hz")
    for line in screen.error_lines(job.stream.errors()):
        print(line)
