"""`edgeforce place`: where the sensors should go."""

from pathlib import Path
from typing import Annotated

import typer

from edgeforce.cli.arguments import RigArgument
from edgeforce.files import check_writable

_REGIONS = (
    "Write FROM:TO on a beam, X0:X1,Y0:Y1,Z0:Z1 on a mesh, or a list of places such as 3y,4y. "
    "Begin with NAME= or KIND= to apply the region only to that sensor or kind of sensor"
)


def place(
    rig: RigArgument,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="NEW_RIG", help="The rig file to write.")],
    sensors: Annotated[
        int | None, typer.Option(help="The number of sensors. By default as many as now.")
    ] = None,
    within: Annotated[
        list[str] | None,
        typer.Option(metavar="REGION", help=f"Put sensors only here. May be repeated. {_REGIONS}."),
    ] = None,
    avoid: Annotated[
        list[str] | None, typer.Option(metavar="REGION", help="Put no sensor here. May be repeated.")
    ] = None,
    keep: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Do not move this sensor. May be repeated.")
    ] = None,
    spacing: Annotated[
        float | None,
        typer.Option(
            metavar="METRES",
            help="The smallest distance between similar sensors. By default 2 % of the structure's size.",
        ),
    ] = None,
) -> None:
    """Find good positions for the sensors.

    Minimises the predicted error of the forces and virtual channels, also for the case that one sensor fails.
    """
    from edgeforce.rig.loading import load_rig

    settings = load_rig(rig)
    check_writable(output)

    from edgeforce.analysis.placement.candidates import SIDE_KEYS, PlacementLimits
    from edgeforce.rig.rewrite import rewrite_rig
    from edgeforce.workflows.place import placement_of

    found = placement_of(settings, PlacementLimits(within or (), avoid or (), keep or (), spacing), sensors)
    new = rewrite_rig(rig, output, found.apply)
    print(f"Of {found.candidates} possible places:")
    for sensor in new.sensors:
        sides = {key: getattr(sensor, key) for key in SIDE_KEYS}
        way = "".join(f", {key} {value}" for key, value in sides.items() if value is not None)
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
