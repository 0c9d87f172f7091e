"""`edgeforce tune`: corrects the model and fits the noise and force priors, from a recording of responses."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from edgeforce.cli.arguments import RigArgument, fit_picture
from edgeforce.files import check_writable, replacing
from edgeforce.numerics.rounding import significant

if TYPE_CHECKING:
    from edgeforce.rig.schema import Rig


def tune(
    rig: RigArgument,
    recording: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="A data file or a log, recorded while the forces act.")
    ],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="NEW_RIG", help="The rig file to write.")],
    levels_only: Annotated[
        bool,
        typer.Option(
            "--levels-only", help="Do not change the model. Fit only the noise and the force priors."
        ),
    ] = False,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Where to save the picture of the spectra. By default OUTPUT-fit.png."
        ),
    ] = None,
) -> None:
    """Fit the model to a recording with no measured force.

    Also fits the noise and bias of each sensor, and the rms and bandwidth of each force.
    """
    from edgeforce.rig.loading import load_rig

    settings = load_rig(rig)
    check_writable(output, [recording])
    plot = fit_picture(plot, output, [rig, recording])

    from edgeforce.cli.screen import change_lines, correction_lines
    from edgeforce.rig.rewrite import merge, rewrite_rig
    from edgeforce.workflows.tune import tuning_of

    tuning = tuning_of(settings, recording, levels_only)
    new = rewrite_rig(rig, output, lambda document: merge(document, tuning.changes), [recording])
    lines = correction_lines(new) if "correction" in tuning.changes and tuning.fit else []
    print(*lines, *change_lines(settings, tuning.changes), *tuning.notes, *_outlook(new), sep="\n")
    if tuning.fit:
        from edgeforce.analysis.tuning.picture import draw

        with replacing(plot, [rig, recording]) as draft:
            draw(tuning.fit, draft)
        print(f"{plot}: the spectra, before and after")
    print(f"{output}: written; `edgeforce check` gives the expected error and the best delay")


def _outlook(rig: "Rig") -> Iterator[str]:
    from edgeforce.analysis.identification.parameters import load_holds_scale
    from edgeforce.rig.known_loads import with_load_readings

    if rig.fit:
        allowed = f"The error band includes {100 * rig.fit.scale_doubt:.1f} % for this"
        if rig.fit.verdict == "good" and load_holds_scale(with_load_readings(rig)):
            yield f"The forces' overall scale comes from the known load. {allowed}."
        else:
            yield "Responses cannot give the forces' overall scale."
            yield f"The scale depends on the mass in the rig and on the sensors' sensitivities. {allowed}."
            yield "To measure the scale, add a known force and a redundant sensor."
        for name, channel in rig.fit.channels.items():
            if channel.expected and rig.fit.verdict != "poor":
                percent = significant(100 * channel.expected, 2)
                yield f"{name}: expect an error of about {percent:g} % under a load like this one."
        yield f"Fit: {rig.fit.verdict}."
