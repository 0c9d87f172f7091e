"""Fitting a rig to a recording of its responses."""

import logging

from edgeforce.analysis.inspection.tally import faults_in
from edgeforce.analysis.inspection.unzeroed import SteadyReadings
from edgeforce.analysis.tuning.tuner import Tuning, tune_rig
from edgeforce.recordings.timing.span import quiet_readers
from edgeforce.rig.rewrite import with_changes
from edgeforce.rig.schema import Rig
from edgeforce.workflows.preparing import announce_compiling
from edgeforce.workflows.read import Data, feed_of, require_rig
from edgeforce.workflows.teach import teaching_of

log = logging.getLogger(__name__)


def tune(rig: Rig, data: Data, *, levels_only: bool = False) -> Rig:
    """`rig` with its model corrected, and its biases and levels fitted, from the responses in `data`.

    A sensor that disagrees with the others is refused, with the line that would mend it. With `levels_only` the model
    is left alone, and such a fault is only noted in the rig's `fit`.
    """
    tuning = tuning_of(rig, data, levels_only)
    for note in tuning.notes:
        log.warning("%s", note)
    return with_changes(rig, tuning.changes)


def tuning_of(rig: Rig, data: Data, levels_only: bool) -> Tuning:
    require_rig(rig)
    blocks = feed_of(rig, data).blocks()
    announce_compiling()
    _warn_of_sensors(rig, data)
    tuning = tune_rig(rig, blocks, refit=True, corrects=not levels_only, refuses=not levels_only)
    teaching = teaching_of(rig, tuning.changes, [data])
    tuning.changes |= teaching.changes
    tuning.notes += teaching.notes
    return tuning


def _warn_of_sensors(rig: Rig, data: Data) -> None:
    """From the samples as recorded, before any fit."""
    steady = SteadyReadings(rig)
    with quiet_readers():
        feed = feed_of(rig, data, own_rate=True)
        faults = faults_in(map(steady.add, feed.blocks()), [sensor.name for sensor in rig.sensors], feed.rate)
    for warning in (*(f"sensor {fault}" for fault in faults), *steady.warnings()):
        log.warning("%s", warning)
