"""The filter's matrices at a few shifts of the frequencies, the nodes. The tracker interpolates between them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from edgeforce.errors import InputError
from edgeforce.estimators.linear.akf import covariance_model, steady_model
from edgeforce.estimators.linear.akf_kernels import SteadyModel
from edgeforce.estimators.linear.gains import Gains, gains_at
from edgeforce.estimators.linear.tracking_state import MIDDLE_NODE, NODE_SPACING, Filter
from edgeforce.estimators.problem import Problem
from edgeforce.estimators.shifting import ShiftedProblems
from edgeforce.numerics.arrays import Array
from edgeforce.numerics.riccati import steady_covariance
from edgeforce.numerics.simd import padded, padded_zeros
from edgeforce.rig.schema import Rig

NODES = 2 * MIDDLE_NODE + 1
_MOST_VALUES = 12_000_000  # in one table of nodes: about 100 MB
_MOST_TABLES = 3  # each is for one set of present sensors; this bounds the memory


class Matrices(NamedTuple):
    """What a node holds, in this order. Each user needs only the first so many."""

    # For the side filters.
    constants: Array
    observe: Array
    drive: Array
    force_gain: Array
    # For the estimator on constant gains.
    taps: Array
    # For its covariance recursion.
    recursion_observe: Array
    recursion_rows: Array
    recursion_coupling: Array

    def size_through(self, name: str) -> int:
        """The number of values up to the end of this matrix."""
        return sum(matrix.size for matrix in self[: self._fields.index(name) + 1])

    def views_of(self, flat: Array) -> "Matrices":
        """`flat`, cut into matrices of the same shapes as these."""
        pieces = np.split(flat, np.cumsum([matrix.size for matrix in self])[:-1])
        return Matrices(*(piece.reshape(matrix.shape) for piece, matrix in zip(pieces, self, strict=True)))


@dataclass(frozen=True)
class NodeTable:
    """The matrices at each node, for one set of present sensors. See `Tracker`."""

    present: Array
    nodes: Array
    is_ready: Array
    gains: Gains
    """The steady gains at zero shift."""


class NodeTables:
    """Makes and keeps the tables for one problem."""

    def __init__(self, rig: Rig, problem: Problem, steady_gains: Gains, coupled: NDArray[np.intp]) -> None:
        """`steady_gains` are those with every sensor. `coupled` is as in `covariance_model`."""
        self._shifted = ShiftedProblems(rig, problem)
        self._forces, self._delay, self._coupled = len(rig.forces), rig.delay_samples, coupled
        self.nominal = self._matrices(problem, steady_gains)
        """At zero shift. Every node has matrices of these shapes."""
        self._node_size = sum(matrix.size for matrix in self.nominal)
        if NODES * self._node_size > _MOST_VALUES:
            raise InputError(
                "[tracking]: this model is too large to track; shorten delay, or keep fewer modes"
            )
        self._tables: dict[bytes, NodeTable] = {}

    def table_for(self, present: Array) -> NodeTable:
        """A new table is empty: each node is computed when it is first needed."""
        key = present.tobytes()
        if key not in self._tables:
            if len(self._tables) >= _MOST_TABLES:
                del self._tables[list(self._tables)[1]]  # the first, with every sensor, stays
            gains = self._gains(self._shifted.unshifted, present)
            self._tables[key] = NodeTable(
                present, padded_zeros(NODES, self._node_size), np.zeros(NODES), gains
            )
        return self._tables[key]

    def compute_node(self, table: NodeTable, node: int) -> None:
        problem = self._shifted.at((node - MIDDLE_NODE) * NODE_SPACING)
        matrices = self._matrices(problem, self._gains(problem, table.present))
        table.nodes[node] = np.concatenate([matrix.ravel() for matrix in matrices])
        table.is_ready[node] = 1.0

    def new_filter(self) -> Filter:
        """Zeros, into which the kernels interpolate."""
        flat = padded_zeros(1, self._node_size)[0]
        views = self.nominal.views_of(flat)
        return Filter(
            flat, SteadyModel(views.observe, views.drive, views.taps, views.constants), views.force_gain
        )

    def _gains(self, problem: Problem, present: Array) -> Gains:
        covariance = steady_covariance(
            problem.transition, problem.observation * present[:, None], problem.noise
        )
        return gains_at(problem, covariance, present, self._delay)

    def _matrices(self, problem: Problem, gains: Gains) -> Matrices:
        pending = (self._delay + 1) * len(problem.outputs)
        recursion = covariance_model(problem, pending, self._coupled)
        steady = steady_model(recursion, gains)
        return Matrices(
            constants=steady.constants,
            observe=steady.observe,
            drive=steady.drive,
            force_gain=padded(gains.taps[0, : self._forces]),
            taps=steady.taps,
            recursion_observe=recursion.observe,
            recursion_rows=recursion.rows,
            recursion_coupling=recursion.coupling,
        )
