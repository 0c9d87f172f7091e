"""The last step of `tune` and `calibrate`: temporary sensors teach their virtual channels."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from threadpoolctl import threadpool_limits

from edgeforce.analysis.tuning.teaching import Teaching, teach
from edgeforce.recordings.timing.span import quiet_readers
from edgeforce.rig.imported import Measured
from edgeforce.rig.known_loads import with_load_readings, with_reading_columns
from edgeforce.rig.rewrite import with_changes
from edgeforce.rig.schema import Rig
from edgeforce.workflows.read import Data, feed_of


def teaching_of(rig: Rig, changes: Mapping[str, Any], records: Sequence[Data]) -> Teaching:
    """`changes` are what the fit has found so far. A measured structure has such channels in its own model."""
    is_able = not isinstance(rig.structure, Measured) and not rig.forces[0].is_roving
    if not (is_able and any(virtual.measured for virtual in rig.virtuals)):
        return Teaching()
    fitted = with_changes(rig, changes)
    with threadpool_limits(1), quiet_readers():
        feeds = [feed_of(fitted, data) for data in records]
        blocks = [map(partial(with_reading_columns, fitted), feed.blocks()) for feed in feeds]
        return teach(with_load_readings(fitted), blocks)
