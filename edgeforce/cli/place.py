"""`edgeforce place`: where the sensors should go."""

from pathlib import Path
from typing import Annotated

import typer

from edgeforce.cli.arguments import RigArgument
from edgeforce.files import check_writable

_REGIONS = (
    "FROM:TO on a beam, X0:X1,Y0:Y1,Z0:Z1 in space, or else places; NAME= or KIND= before it says whose"
)


def place(
    rig: RigArgument,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="NEW_RIG", help="The rig file to write.")],
    sensors: Annotated[int | None, typer.Option(help="How many there are to be; by default as now.")] = None,
    within: Annotated[
        list[str] | None, typer.Option(metavar="REGION", help=f"Only here; may be repeated. {_REGIONS}.")
    ] = None,
    avoid: Annotated[
        list[str] | None, typer.Option(metavar="REGION", help="Not here; may be repeated.")
    ] = None,
    keep: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="This sensor stays where it is.")
    ] = None,
    spacing: Annotated[
        float | None,
        typer.Option(metavar="METRES", help="Between like sensors; by default 2 % of the structure."),
    ] = None,
) -> None:
    """Move the sensors to where the forces and virtual channels come out best, even if one sensor fails."""
    from edgeforce.rig.loading import load_rig

    settings = load_rig(rig)
    check_writable(output)

    from edgeforce.analysis.placement.candidates import SIDE_KEYS, Limits
    from edgeforce.rig.rewrite import rewrite_rig
    from edgeforce.workflows.place import placement_of

    found = placement_of(settings, Limits(within or (), avoid or (), keep or (), spacing), sensors)
    new = rewrite_rig(rig, output, found.apply)
    print(f"Of {found.candidates} possible places:")
    for sensor in new.sensors:
        way = "".join(f", {key} {value}" for key in SIDE_KEYS if (value := getattr(sensor, key)) is not None)
        print(f"  {sensor.name}: {'at' if found.moves[sensor.name] else 'stays at'} {sensor.at}{way}")
    for sensor in settings.sensors:
        if sensor.name not in found.moves:
            print(f"  {sensor.name}: removed")
    print(f"\nPredicted error in % of rms, with model_error and a delay of {settings.estimator.delay:g} s:")
    print("  sensors  all working  the worst one lost")
    rows = [
        (count, errors, "the new rig" * (count == len(new.sensors)))
        for count, errors in found.by_count.items()
    ]
    for count, (whole, lost), note in [*rows, (len(settings.sensors), found.before, "as it was")]:
        print(f"  {count:7}  {whole:11.2f}  {lost:18.2f}  {note}".rstrip())
    print(f"\n{output}: written; `edgeforce check` gives each result's error and the best delay")
