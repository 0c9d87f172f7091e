"""`edgeforce zero`: each sensor's offset and noise."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edgeforce.cli.arguments import FromOption, RigArgument, ToOption, check_seconds
from edgeforce.cli.columns import aligned
from edgeforce.files import check_writable

if TYPE_CHECKING:
    from edgeforce.analysis.inspection.zeros import Zero


def zero(
    rig: RigArgument,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="NEW_RIG", help="The rig file to write.")],
    recording: Annotated[
        Path | None,
        typer.Argument(
            metavar="[RECORDING]", help="A recording with no load. By default the rig's sources are read."
        ),
    ] = None,
    seconds: Annotated[
        float | None,
        typer.Option(help="How many seconds to average. By default 5 s, or the whole recording."),
    ] = None,
    start: FromOption = None,
    end: ToOption = None,
) -> None:
    """Measure each sensor's offset and noise, with no load."""
    check_seconds(seconds)

    from edgeforce.rig.loading import load_rig

    settings, inputs = load_rig(rig), [recording] if recording else []
    check_writable(output, inputs)

    from edgeforce.recordings.timing.span import Span
    from edgeforce.rig.rewrite import merge, rewrite_rig
    from edgeforce.workflows.zero import changes_of, zeros_of

    zeros = zeros_of(settings, recording, Span.of(start, end), seconds)
    rewrite_rig(rig, output, lambda document: merge(document, changes_of(zeros)), inputs)
    print(*aligned(list(_rows(zeros))), f"{output}: written", sep="\n")


def _rows(zeros: Sequence["Zero"]) -> Iterator[list[str]]:
    yield ["sensor", "offset", "was", "noise", "unit", ""]
    for each in zeros:
        offset, noise = (f"{each.keys[key]:.7g}" if key in each.keys else "-" for key in ("offset", "noise"))
        state = f"moved by {each.motion:.3g} rms; the offset is uncertain by about {each.uncertainty:.2g}"
        still = "at rest" if "noise" in each.keys else "no signal"
        sensor = each.sensor
        yield [
            sensor.name,
            offset,
            f"{sensor.offset:.7g}",
            noise,
            sensor.unit,
            state if each.motion else still,
        ]
