"""Reports the sensor faults and set-up errors that the calibration of a physical model would otherwise hide."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np

from edgeforce.analysis.calibration.records import CalibrationRecord
from edgeforce.analysis.identification.hypotheses import Diagnosis, diagnose
from edgeforce.analysis.identification.response import response_of
from edgeforce.analysis.identification.sensor_faults import LEAST_LOG_GAIN_FAULT
from edgeforce.analysis.identification.spectra import bands_of
from edgeforce.errors import InputError
from edgeforce.rig.rewrite import with_changes
from edgeforce.rig.schema import Rig

log = logging.getLogger(__name__)

_CORRECTED_BY_SCALE = ("reversed", "unit", "factor")
_SHARED_FACTOR = 2.0  # wrong masses or supports move the scales of all the sensors of a kind


def report_sensor_faults(
    rig: Rig, changes: dict[str, Any], records: Sequence[CalibrationRecord], refuses: bool
) -> None:
    """`changes` are the calibration's. With `refuses`, a fault that no scale corrects raises; others only warn."""
    structure, scales = ({key: changes[key]} for key in ("structure", "sensor"))
    suspects: set[str] = set()
    # The fitted scales blur a swap, but without them a reversed sensor could hide one.
    for known in () if rig.structure.is_nonlinear else (structure, structure | scales):
        diagnosis = _diagnosis(with_changes(rig, known), records)
        if diagnosis.faults and diagnosis.faults[0].kind not in _CORRECTED_BY_SCALE:
            if refuses:
                raise InputError(diagnosis.text)
            log.warning("%s", diagnosis.text)
            return
        suspects |= {name for fault in diagnosis.faults for name in fault.sensors}
    factors = np.array(
        [new["scale"] / old.scale for new, old in zip(changes["sensor"], rig.sensors, strict=True)]
    )
    sizes = np.log(np.abs(factors))
    kinds = np.array([sensor.kind for sensor in rig.sensors])
    for sensor, factor, size in zip(rig.sensors, factors, sizes, strict=True):
        alike = sizes[kinds == sensor.kind]
        usual = np.median(np.append(alike, np.median(sizes)))
        stands_out = abs(size - usual) > LEAST_LOG_GAIN_FAULT and (sensor.name in suspects or not suspects)
        if stands_out or abs(size) > np.log(_SHARED_FACTOR):
            log.warning(
                "sensor %r reads %.3g times the value that the load cell and the model predict; its new scale corrects "
                "this, but check its unit, mounting and position, and the masses in the model",
                *(sensor.name, 1 / factor),
            )
        elif factor < 0:
            log.warning("sensor %r is reversed; its new scale corrects this", sensor.name)


def _diagnosis(rig: Rig, records: Sequence[CalibrationRecord]) -> Diagnosis:
    gap = np.full((8, len(rig.sensors)), np.nan)
    tables = [record.centred(rig.sample_rate)[:, : len(rig.sensors)] for record in records]
    responses = np.concatenate([part for table in tables for part in (table, gap)])
    nominal = response_of(rig)
    bands = bands_of(nominal, responses * np.array([sensor.recorded_to_si for sensor in rig.sensors]))
    return diagnose(nominal, bands) if bands else Diagnosis()
