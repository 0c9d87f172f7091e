"""Notices a load far above the level at which a model was measured.

A measured model is the best linear one at the level of its test. Joints, friction and actuators change with the level.
Without a redundant sensor no flag can show that, so the user is told.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.rig.imported import Measured
from edgeforce.rig.schema import Rig

_LARGEST_RATIO = 2.0  # of the rms: a cubic term's share of the response is then four times that in the test


class LoadLevel:
    def __init__(self, rig: Rig, columns: Sequence[str]) -> None:
        """`columns` names those of the rows. The rms of hits is that in contact, which a record's rms does not show."""
        is_measured = isinstance(rig.structure, Measured)
        self._forces = [f for f in rig.forces if is_measured and f.kind != "impact" and f.name in columns]
        self._columns = [columns.index(force.name) for force in self._forces]
        self._squares = np.zeros(len(self._forces))
        self._rows = 0

    def add(self, rows: Array) -> None:
        """The last column is the status. A flagged row is not counted, since the user is warned of it already."""
        if self._forces:
            forces = rows[:, self._columns][rows[:, -1] == 0]
            self._squares += np.sum(forces**2, axis=0)
            self._rows += len(forces)

    def warnings(self) -> Iterator[str]:
        """At most one, for the force that is furthest above its level."""
        ratios = np.sqrt(self._squares / max(self._rows, 1)) / [force.rms for force in self._forces]
        if np.any(ratios > _LARGEST_RATIO):
            yield (
                f"force {self._forces[int(ratios.argmax())].name!r} is {ratios.max():.1f} times its `rms` in the rig, "
                "which is normally the level of the calibration. If the structure is not linear, the error can be "
                "larger than the error band shows; calibrate at the level that you measure"
            )
