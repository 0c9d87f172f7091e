"""Which of a rig's forces, taken as candidate points, carries the one load in a recording."""

import logging
import math
from collections.abc import Callable, Iterator

from edgeforce.analysis.levels import lacks_levels
from edgeforce.analysis.locating import Location, aligned, candidate_rigs, locate_load
from edgeforce.errors import InputError
from edgeforce.estimators.heat import lacks_heat_terms
from edgeforce.numerics.arrays import Array
from edgeforce.rig.rewrite import with_changes
from edgeforce.rig.schema import Rig
from edgeforce.workflows.read import Data, feed_of

log = logging.getLogger(__name__)


def locate(rig: Rig, data: Data, seconds: float | None, progress: Callable[[float], None]) -> Location:
    """From the first `seconds`, or all. `progress` is given the share done."""
    candidates, feed = candidate_rigs(rig), feed_of(rig, data)

    def blocks() -> Iterator[Array]:
        left = math.ceil((seconds or 1e12) * rig.sample_rate)
        for block in feed.blocks():
            yield block[:left]
            progress(feed.recording.progress)
            left -= len(block)
            if left <= 0:
                return

    if lacks_heat_terms(rig):
        raise InputError(
            "locating needs each heated sensor's per_kelvin and offset; `edgeforce tune` fits them"
        )
    candidates, explaining = aligned(candidates, blocks())
    if lacks_levels(rig):
        from edgeforce.analysis.tuning.tuner import levels_for  # most rigs need no optimiser

        log.info("Fitting what the rig leaves out, for each candidate.")
        candidates = [with_changes(own, levels_for(own, feed.blocks())) for own in candidates]

    return locate_load(candidates, blocks(), explaining)
