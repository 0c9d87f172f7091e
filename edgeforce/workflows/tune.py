"""Fitting a rig to a recording of its responses."""

import logging

from edgeforce.analysis.inspection.tally import faults_in
from edgeforce.analysis.inspection.unzeroed import SteadyReadings
from edgeforce.analysis.tuning.tuner import Tuning, tune_rig
from edgeforce.recordings.timing.span import quiet_readers
from edgeforce.rig.rewrite import with_changes
from edgeforce.rig.schema import Rig
from edgeforce.workflows.read import Data, feed_of, require_rig
from edgeforce.workflows.teach import teaching_of

log = logging.getLogger(__name__)


def tune(rig: Rig, data: Data, *, levels_only: bool = False) -> Rig:
    """Correct the model, and fit the sensors' noise and the force priors, from the responses alone.

    No measured force is needed. Warnings go to the logger "edgeforce".

    Parameters
    ----------
    rig : Rig
        The rig, from `load_rig`.
    data : path, Signals, DataFrame, dict or array
        A recording made while the forces act, in any form that `estimate` takes.
    levels_only : bool, optional
        If true, keep the model unchanged. A sensor that disagrees with the others is then only noted in the
        rig's `fit`, and raises no error.

    Returns
    -------
    Rig
        A new rig. Each force has a fitted `rms` and `bandwidth`, and each sensor a fitted `noise`. `correction`
        holds the changes to the model, and `fit` says how good the fit is. `save_rig` writes it to a file.

    Raises
    ------
    InputError
        If the data cannot be read or are too short, or if a sensor disagrees with the others. The message then
        gives the line of the rig file that would correct the sensor.

    Examples
    --------
    `edgeforce init` and `edgeforce run rig.toml --seconds 2` write the files of this example.

    >>> import edgeforce
    >>> rig = edgeforce.load_rig("rig.toml")
    >>> tuned = edgeforce.tune(rig, "logs", levels_only=True)
    >>> print(f"rms {tuned.forces[0].rms:.1f} N")
    rms 0.8 N
    """
    tuning = tuning_of(rig, data, levels_only)
    for note in tuning.notes:
        log.warning("%s", note)
    return with_changes(rig, tuning.changes)


def tuning_of(rig: Rig, data: Data, levels_only: bool) -> Tuning:
    require_rig(rig)
    blocks = feed_of(rig, data).blocks()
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
