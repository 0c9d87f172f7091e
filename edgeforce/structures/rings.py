"""Rings of gauges round a beam. Axial force and uniform heat strain a whole ring alike, which bending cannot."""

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.beam import Beam, beam_angle, beam_place
from edgeforce.rig.schema import Rig

_DISTINCT = 0.1
"""The least rms fraction of a common strain that bending cannot explain. With less, the two cannot be told apart."""


def rings_of(rig: Rig, usable: np.ndarray | None = None) -> tuple[Array, Array]:
    """The rings, among the `usable` sensors, that can tell their common strain from bending.

    The first result is `(sensors, rings)`, with 1 for each ring's gauges. The second is `(rings, sensors)`: the
    weights that give the common strain from readings in SI units.

    Bending gives the strains F k, where F holds the gauges' positions in the section and k the two curvatures.
    So the weights are the part of a vector of ones that is orthogonal to F, scaled to add up to 1.
    """
    beam, count = rig.structure, len(rig.sensors)
    if not (isinstance(beam, Beam) and beam.planes == 2):
        return np.zeros((count, 0)), np.zeros((0, count))
    sections: dict[float, list[int]] = {}
    for index, sensor in enumerate(rig.sensors):
        if sensor.kind == "strain" and (usable is None or usable[index]):
            sections.setdefault(min(beam_place(sensor.place)[0], beam.length), []).append(index)
    members, weights = [], []
    for metres, gauges in sections.items():
        fibres = np.array([beam.fibre_at(metres, beam_angle(rig.sensors[at].place)) for at in gauges])
        beyond_bending = 1 - fibres @ np.linalg.pinv(fibres, 1e-9).sum(axis=1)
        if np.sqrt(np.mean(beyond_bending**2)) > _DISTINCT:
            members.append(np.eye(count)[gauges].sum(axis=0))
            weights.append(beyond_bending / beyond_bending.sum() @ np.eye(count)[gauges])
    return np.reshape(members, (-1, count)).T, np.reshape(weights, (-1, count))
