"""Known loads, as further sensors.

A load with `known = true` keeps its place in the state, and its load cell becomes a sensor that reads the load itself.
So every method takes it, with its noise and its AC coupling. While the reading is missing, the load is estimated from
the responses like any other, and the rows are flagged.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import AT_THE_LOAD, Force
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.rig.schema import Rig

_USUAL_NOISE = 1e-3
"""A fraction of the load's rms: the noise of a load cell whose range suits the load."""
_SENSOR_KINDS = {"force": "force", "moment": "torque", "acceleration": "acceleration"}


def with_load_readings(rig: Rig, assumes_noise: bool = True) -> Rig:
    """`rig` with one more sensor for each known load, after the real sensors.

    If a load gives no `noise`, `assumes_noise` gives its sensor the usual noise. Otherwise that is left to be fitted.
    """
    known = [rig.forces[index] for index in rig.known_loads]
    if not known:
        return rig
    document = rig_document(rig)
    document["sensor"] += [_reading(rig, force, assumes_noise) for force in known]
    names = [force.measured for force in known]
    document["load_cell"] = [cell for cell in document.get("load_cell", []) if cell["name"] not in names]
    if model := document["structure"].get("model"):
        model["sensors"] += names
        model["feedthrough"] += [[float(name == force.name) for name in model["forces"]] for force in known]
        for mode in model["modes"]:
            mode["shape"] += [[0.0, 0.0]] * len(known)
    return parse_rig(document)


def _reading(rig: Rig, force: Force, assumes_noise: bool) -> dict[str, Any]:
    table: dict[str, Any] = {"highpass": 0.0, "source": rig.sources[0].name if rig.sources else None}
    for cell in rig.load_cells:
        if cell.name == force.measured and (source := rig.source_of(cell)):
            table = cell.model_dump(exclude_unset=True) | {"highpass": source.highpass(cell)}
    usual = _USUAL_NOISE * force.rms if force.rms and assumes_noise else None
    return table | {
        "name": force.measured,
        "kind": _SENSOR_KINDS[force.quantity],
        "at": AT_THE_LOAD,
        "unit": force.unit,
        "noise": force.noise or usual,
        "offset": 0.0,
    }


def with_reading_columns(rig: Rig, block: Array) -> Array:
    """Turn a block of inputs for `rig` into one for `with_load_readings(rig)`, by copying the known loads' columns."""
    sensors = len(rig.sensors)
    known = block[:, [sensors + index for index in rig.known_loads]]
    return np.hstack([block[:, :sensors], known, block[:, sensors:]])


def changes_to_own_tables(rig: Rig, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Turn changes to `with_load_readings(rig)` into changes to `rig`. An added sensor's noise goes to its force."""
    sensors, forces = len(rig.sensors), list(changes["force"])
    for index, keys in zip(rig.known_loads, changes["sensor"][sensors:], strict=True):
        if "noise" in keys:
            forces[index] = forces[index] | {"noise": keys["noise"]}
    return {**changes, "force": forces, "sensor": changes["sensor"][:sensors]}
