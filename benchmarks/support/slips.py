"""Slips of wiring and typing, planted in a sound record. Each gives the spoilt record and the sensors at fault."""

from dataclasses import replace

import numpy as np

from benchmarks.support import rigs
from edgeforce.rig.loading import rig_document


def _with_keys(record, index, **keys):
    tables = rig_document(record.drawing)["sensor"]
    tables[index] |= keys
    return replace(record, drawing=rigs.changed(record.drawing, sensor=tables))


def _with_column(record, index, column):
    readings = record.readings.copy()
    readings[:, index] = column
    return replace(record, readings=readings)


def _of_kind(record, *kinds):
    return [index for index, sensor in enumerate(record.drawing.sensors) if sensor.kind in kinds]


def planted(record, slip, seed):
    random, rig, readings = np.random.default_rng(seed), record.drawing, record.readings
    gauge, other = random.permutation(_of_kind(record, "strain", "displacement"))[:2].tolist()
    accelerometer = int(random.choice(_of_kind(record, "acceleration")))
    if slip == "swapped":
        return _with_column(_with_column(record, gauge, readings[:, other]), other, readings[:, gauge]), {
            gauge,
            other,
        }
    if slip == "unit":
        noise = rig.sensors[accelerometer].noise / 9.80665
        return _with_keys(record, accelerometer, unit="g", noise=noise), {accelerometer}
    if slip == "misplaced":
        at, is_beam = rig.sensors[gauge].at, rig.structure.kind == "beam"
        return _with_keys(
            record, gauge, at=round(at + 0.1 * rig.structure.length, 3) if is_beam else at + 1
        ), {gauge}
    columns = {
        "reversed": -readings[:, gauge],
        "factor": 0.6 * readings[:, gauge],
        "late": np.roll(readings[:, gauge], 3),
        "drifting": readings[:, gauge] + np.linspace(0, 2, len(readings)) * readings[:, gauge].std(),
    }
    return _with_column(record, gauge, columns[slip]), {gauge}


SLIPS = ("reversed", "swapped", "unit", "factor", "late", "misplaced", "drifting")
