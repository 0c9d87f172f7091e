"""Fitting a rig to a recording of its responses."""

from typing import Any

from edgeforce.analysis.tuning.tuner import tune_rig
from edgeforce.rig.rewrite import with_changes
from edgeforce.rig.schema import Rig
from edgeforce.workflows.read import Data, feed_of, require_rig


def tune(rig: Rig, data: Data) -> Rig:
    """`rig` with each force's rms and bandwidth, the model error and any missing noise fitted to `data`."""
    return with_changes(rig, tuning_of(rig, data))


def tuning_of(rig: Rig, data: Data) -> dict[str, Any]:
    require_rig(rig)
    return tune_rig(rig, feed_of(rig, data).blocks(), refit=True)
