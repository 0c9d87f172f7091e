"""What an estimator returns."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array

NIS_COLUMN = -2
STATUS_COLUMN = -1


@dataclass(frozen=True)
class Layout:
    """A result's table holds the values (forces, virtual channels, parameters), their standard deviations
    in the same order, the normalised innovation and the status."""

    forces: int
    virtuals: int
    parameters: int = 0

    @property
    def values(self) -> int:
        return self.forces + self.virtuals + self.parameters

    @property
    def width(self) -> int:
        return 2 * self.values + 2


@dataclass(frozen=True)
class Result:
    """The estimates from one block. Row k describes the instant `estimator.delay` samples before sample k.

    Examples
    --------
    `edgeforce init` writes the rig.toml of this example: one force and three sensors.

    >>> import numpy as np
    >>> import edgeforce
    >>> estimator = edgeforce.make_estimator(edgeforce.load_rig("rig.toml"))
    >>> result = estimator.process(np.zeros((100, 3)))
    >>> good = result.status == 0
    >>> upper = result.forces[good] + 2 * result.force_std[good]
    >>> len(result), result.forces.shape
    (100, (100, 1))
    """

    _table: Array
    _layout: Layout

    def __len__(self) -> int:
        return len(self._table)

    def _columns(self, first: int, count: int) -> Array:
        return self._table[:, first : first + count]

    @property
    def forces(self) -> Array:
        """(samples, forces), N."""
        return self._columns(0, self._layout.forces)

    @property
    def force_std(self) -> Array:
        """(samples, forces), N: the standard deviation of each force's error."""
        return self._columns(self._layout.values, self._layout.forces)

    @property
    def virtuals(self) -> Array:
        """(samples, virtual channels), each in its own unit."""
        return self._columns(self._layout.forces, self._layout.virtuals)

    @property
    def virtual_std(self) -> Array:
        """(samples, virtual channels): the standard deviation of each one's error, in its own unit."""
        return self._columns(self._layout.values + self._layout.forces, self._layout.virtuals)

    @property
    def parameters(self) -> Array:
        """(samples, parameters): the tracked parameters of the structure, in SI units."""
        return self._columns(self._layout.forces + self._layout.virtuals, self._layout.parameters)

    @property
    def parameter_std(self) -> Array:
        """(samples, parameters): the standard deviation of each one's error, in SI units."""
        return self._columns(2 * self._layout.values - self._layout.parameters, self._layout.parameters)

    @property
    def nis(self) -> Array:
        """(samples,): normalised innovation squared per sensor, not delayed. Its mean is 1 where all fits."""
        return self._table[:, NIS_COLUMN]

    @property
    def status(self) -> NDArray[np.uint16]:
        """(samples,): `Status` flags, 0 where all is well."""
        return self._table[:, STATUS_COLUMN].astype(np.uint16)
