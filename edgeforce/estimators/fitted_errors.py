"""What a rig's `[fit]` says of each channel's error, for the channels as they are now."""

from edgeforce.rig.fitted import ChannelError, Fit
from edgeforce.rig.schema import Rig
from edgeforce.structures.correction import place_text


def fitted_errors(rig: Rig) -> dict[str, ChannelError]:
    """For each force, and then each virtual channel in its own unit. One that was moved or added since has none."""
    stated = (rig.fit or Fit()).channels
    errors = {force.name: stated.get(force.name, ChannelError()) for force in rig.forces}
    for virtual in rig.virtuals:
        error = stated.get(virtual.name, ChannelError())
        if error.place not in (None, place_text(virtual)):
            error = ChannelError()
        per_si = 1 / virtual.to_si
        filters = {
            force: [[hertz, damping, order, gain * per_si] for hertz, damping, order, gain in rows]
            for force, rows in error.filters.items()
        }
        in_own_unit = {"filter_std": error.filter_std * per_si, "quiet_std": error.quiet_std * per_si}
        errors[virtual.name] = error.model_copy(update=in_own_unit | {"filters": filters})
    return errors
