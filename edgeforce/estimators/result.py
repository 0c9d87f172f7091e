"""What an estimator returns."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array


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
    """A row for each sample given. Row k describes the instant `estimator.delay` samples before sample k."""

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
        return self._columns(self._layout.values + self._layout.forces, self._layout.virtuals)

    @property
    def parameters(self) -> Array:
        """(samples, parameters), SI."""
        return self._columns(self._layout.forces + self._layout.virtuals, self._layout.parameters)

    @property
    def parameter_std(self) -> Array:
        return self._columns(2 * self._layout.values - self._layout.parameters, self._layout.parameters)

    @property
    def nis(self) -> Array:
        """(samples,): normalised innovation squared per sensor, not delayed. Its mean is 1 where all fits."""
        return self._table[:, -2]

    @property
    def status(self) -> NDArray[np.uint16]:
        """(samples,): `Status` flags, 0 where all is well."""
        return self._table[:, -1].astype(np.uint16)
