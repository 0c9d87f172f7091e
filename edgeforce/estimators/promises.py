"""What a rig's `[fit]` says of each channel's error, for the channels as they are now."""

from edgeforce.rig.fitted import Fit, Promise
from edgeforce.rig.schema import Rig
from edgeforce.structures.correction import place_text


def promises_of(rig: Rig) -> dict[str, Promise]:
    """For each force, and then each virtual channel in its own unit. One that was moved or added since has none."""
    stated, promises = (rig.fit or Fit()).channels, {}
    for force in rig.forces:
        promises[force.name] = stated.get(force.name, Promise())
    for virtual in rig.virtuals:
        own, per_si = stated.get(virtual.name, Promise()), 1 / virtual.to_si
        if own.place not in (None, place_text(virtual)):
            own = Promise()
        filters = {name: [[*row[:3], row[3] * per_si] for row in rows] for name, rows in own.filters.items()}
        sizes = {"filter_std": own.filter_std * per_si, "quiet_std": own.quiet_std * per_si}
        promises[virtual.name] = own.model_copy(update=sizes | {"filters": filters})
    return promises
