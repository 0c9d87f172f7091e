"""`edgeforce estimate`: forces from a recording."""

from pathlib import Path
from typing import Annotated

import typer

from edgeforce.cli.arguments import RigArgument
from edgeforce.errors import InputError
from edgeforce.files import replacing


def estimate(
    rig: RigArgument,
    recording: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="A data file, a log, or a folder of logs.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The .csv or .tdms file to write.")],
    method: Annotated[str | None, typer.Option(help="Overrides the rig's method.")] = None,
    delay: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Overrides the rig's look-ahead.")
    ] = None,
    status: Annotated[bool, typer.Option("--status", help="Add a column of status flags to a CSV.")] = False,
) -> None:
    """Estimate the forces in a recording, through the same code as a live run."""
    if output.suffix.lower() not in (".csv", ".tdms"):
        raise InputError(f"cannot tell the format of the output {output}; end its name in .csv or .tdms")

    from edgeforce.recordings.feed import RigFeed
    from edgeforce.rig.loading import load_rig, with_estimator

    settings = with_estimator(load_rig(rig), method=method, delay=delay)
    with replacing(output, [rig, recording]) as draft:
        feed = RigFeed(settings, recording)

        from edgeforce.analysis.steady_readings import SteadyReadings
        from edgeforce.cli import report
        from edgeforce.cli.preparing import prepare
        from edgeforce.outputs.result_file import result_file
        from edgeforce.runtime.stream import EstimateStream

        stream = EstimateStream(*prepare(settings, recording), feed.has_measured)
        steady = SteadyReadings(stream.rig)
        flagged = report.FlaggedSpans(settings.sample_rate, feed.recording.first_time)
        with (
            result_file(draft, stream.header, feed.recording, status) as write,
            report.progress_bar() as advance,
        ):
            for rows in stream.through(feed.blocks()):
                write(rows)
                flagged.add(rows[:, -1])
                steady.add(rows)
                advance(feed.recording.progress)
        if not flagged.samples:
            raise InputError(f"{recording} holds no samples; give a recording with data")
    flagged.warn(stream.flag_counts)
    report.warn_of_offsets(steady.offsets())
    print(f"{output}: {flagged.samples} samples at {settings.sample_rate:.10g} Hz")
    for line in report.error_lines(stream.errors()):
        print(line)
