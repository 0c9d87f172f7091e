"""A structure given by its matrices: small ones as they are, large sparse ones by their lowest modes."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import scipy.sparse

from edgeforce.errors import InputError
from edgeforce.numerics.arrays import Array
from edgeforce.rig.channels import Force
from edgeforce.rig.imported import Matrices, MatrixSource, Variable
from edgeforce.rig.structures import MAX_DENSE_DOF, Place, check_number
from edgeforce.structures.assembly import DERIVATIVE_ORDER, Assembly, Points, unit_row

log = logging.getLogger(__name__)
Sparse: TypeAlias = scipy.sparse.csr_array

_MOST_MODES = 300
"""The estimators' limit, `discrete.MAX_MODES`."""
_FIRST_MODES = 24
"""Without `modes`, this many are found first. The number is doubled until the modes reach high enough."""
_MOST_DEFAULT_MODES = 96
"""The doubling stops here, which bounds the time at each start."""
_QUICKER_SPARSE_FROM = 500
"""Rows. Above this, the sparse solver is used if at most a tenth of the modes are wanted."""
_SHIFT = 1e-10
"""A fraction of the mean stiffness divided by the mean mass. It makes a free structure's stiffness invertible."""


class MatrixAssembly(Assembly):
    """With `modes`, a large model's coordinates are its lowest modes; the rest act statically."""

    def __init__(self, matrices: Matrices, highest_omega: float = np.inf) -> None:
        """Where `modes` is not given, those of a large model are sought up to `highest_omega`."""
        mass = _square("mass", matrices.mass) * matrices.mass_scale
        self._size = size = mass.shape[0]
        stiffness = _square("stiffness", matrices.stiffness, size) * matrices.stiffness_scale
        self._strain = Sparse((0, size)) if matrices.strain is None else _read("strain", matrices.strain)
        if self._strain.shape[1] != size:
            raise InputError(
                f"[structure]: strain has {self._strain.shape[1]} columns; give {size}, as in mass"
            )
        self._shapes: Array | None = None
        self._full_mass = mass
        self._left_out: dict[tuple[str, Place], Array] = {}
        if size > MAX_DENSE_DOF or size > max(_QUICKER_SPARSE_FROM, 10 * (matrices.modes or size)):
            # Adding mass to the stiffness leaves the shapes as they are, and lets a free structure be solved.
            shift = _SHIFT * stiffness.diagonal().sum() / mass.diagonal().sum() if matrices.free else 0.0
            stiffness = Sparse(stiffness + shift * mass)
            self._solve = _factorise(stiffness)
            self._omega, self._shapes = _lowest_modes(
                mass, stiffness, self._solve, matrices.modes, highest_omega
            )
            squares = self._omega**2 - shift
            self.mass, self.stiffness = np.eye(len(squares)), np.diag(squares * (squares > 1e-3 * shift))
        else:
            self.mass, self.stiffness = mass.toarray(), stiffness.toarray()
        if matrices.damping_matrix is not None:
            damping = _square("damping", matrices.damping_matrix, size) * matrices.damping_scale
            self.damping = (
                damping.toarray() if self._shapes is None else self._shapes.T @ (damping @ self._shapes)
            )

    def _full_row(self, quantity: str, at: Place) -> Array:
        try:
            if quantity == "strain":
                return self._strain[[check_number(at, self._strain.shape[0], "strain row") - 1]].toarray()[0]
            return unit_row(self._size, check_number(at, self._size, "row"))
        except ValueError as error:
            raise InputError(str(error)) from None

    def _reduced(self, row: Array) -> Array:
        return row if self._shapes is None else row @ self._shapes

    def motion(self, at: Place) -> Array:
        return self._reduced(self._full_row("displacement", at))

    def strain(self, at: Place) -> Array:
        return self._reduced(self._full_row("strain", at))

    def local_response(self, quantity: str, at: Place, force_at: Place) -> float:
        if self._shapes is None or quantity not in ("displacement", "strain"):
            return 0.0
        return float(self._beyond_modes(quantity, at) @ self._full_row("displacement", force_at))

    def left_out(self, outputs: Sequence[tuple[str, Place]], force: Force, points: Points) -> Array:
        if force.kind != "base" or self._shapes is None:
            return super().left_out(outputs, force, points)
        load = -self._full_mass @ self._with_ground(force)
        return np.array(
            [0.0 if DERIVATIVE_ORDER[q] else self._beyond_modes(q, at) @ load for q, at in outputs]
        )

    def _beyond_modes(self, quantity: str, at: Place) -> Array:
        """The static response here, less the kept modes' part, to a unit load on each row: by reciprocity."""
        assert self._shapes is not None
        if (quantity, at) not in self._left_out:
            row = self._full_row(quantity, at)
            self._left_out[quantity, at] = self._solve(row) - self._shapes @ (
                row @ self._shapes / self._omega**2
            )
        return self._left_out[quantity, at]

    def places(self, quantity: str) -> list[Place]:
        return list(range(1, (self._strain.shape[0] if quantity == "strain" else self._size) + 1))

    def _with_ground(self, force: Force) -> Array:
        if force.direction is not None and len(force.direction) != self._size:
            raise InputError(
                f"[[force]] {force.name!r}: direction has {len(force.direction)} values; give {self._size}, "
                "one for each row: 1 where it moves with the ground, and 0 where it does not"
            )
        return np.array(force.direction or np.ones(self._size))

    def ground_load(self, force: Force) -> Array:
        return self._reduced(-self._full_mass @ self._with_ground(force))

    def ground_share(self, at: Place, force: Force) -> float:
        return float(self._full_row("displacement", at) @ self._with_ground(force))


def _read(role: str, source: MatrixSource) -> Sparse:
    if isinstance(source, list):
        return Sparse(np.array(source, float))
    from edgeforce.structures.matrix_files import read_matrix  # most rigs need no file readers

    file, variable = (source.file, source.variable) if isinstance(source, Variable) else (source, None)
    return read_matrix(Path(file), role, variable)


def _square(role: str, source: MatrixSource, size: int | None = None) -> Sparse:
    matrix = _read(role, source)
    rows, columns = matrix.shape
    if (rows, columns) != (size or rows,) * 2:
        wanted = f"{size} by {size}, as mass is" if size else "a square matrix"
        raise InputError(f"[structure]: {role} is {rows} by {columns}; give {wanted}")
    halves = [scipy.sparse.triu(side, 1).count_nonzero() for side in (matrix, matrix.T)]
    if not isinstance(source, list) and min(halves) == 0 < max(halves):
        # Finite-element programs often export one triangle.
        return Sparse(matrix + matrix.T - scipy.sparse.diags_array(matrix.diagonal()))
    if abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max():
        raise InputError(f"[structure]: {role} is not symmetric; give both triangles, with equal values")
    return Sparse((matrix + matrix.T) / 2)


def _mechanism() -> InputError:
    return InputError(
        "[structure] is a mechanism: its stiffness matrix is singular or not positive; export it with the "
        "supported rows removed, or set free = true for a freely hung structure"
    )


def _factorise(stiffness: Sparse) -> Callable[[Array], Array]:
    from scipy.sparse.linalg import splu

    if stiffness.diagonal().min() <= 0:
        raise _mechanism()
    try:
        # A positive matrix needs no pivoting, which would spoil the fill-reducing order.
        options = {"SymmetricMode": True}
        return splu(stiffness.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).solve
    except RuntimeError as error:
        raise _mechanism() from error


def _lowest_modes(
    mass: Sparse, stiffness: Sparse, solve: Callable[[Array], Array], count: int | None, highest_omega: float
) -> tuple[Array, Array]:
    """Lanczos iteration on the inverse problem, M shape = K shape / omega^2, which allows coordinates without mass."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh

    with_mass = int(np.sum(mass.diagonal() > 0))
    if mass.diagonal().min() < 0 or not with_mass:
        raise InputError("[structure]: the mass matrix is not positive; check its signs")
    most = min(_MOST_MODES, with_mass)
    if (count or 0) > most:
        raise InputError(f"[structure]: modes = {count}, and the limit for this model is {most}; lower it")
    inverse = LinearOperator(stiffness.shape, solve, dtype=float)
    # A fixed seed gives the same modes in every run.
    start = solve(mass @ np.random.default_rng(0).standard_normal(mass.shape[0]))
    if not start @ (stiffness @ start) > 1e-13 * (start**2 @ stiffness.diagonal()):
        raise _mechanism()
    wanted = count or _FIRST_MODES
    while True:
        try:
            flexibility, shapes = eigsh(
                mass, min(wanted, with_mass), stiffness, Minv=inverse, v0=start, tol=1e-10
            )
        except ArpackError as error:
            raise _mechanism() from error
        if not flexibility[0] > 0:
            raise InputError(
                "[structure]: its mass or stiffness is not positive; check the signs, or lower modes"
            )
        omega = flexibility[::-1] ** -0.5
        if count or omega[-1] > highest_omega or wanted >= min(with_mass, _MOST_DEFAULT_MODES):
            break
        wanted *= 2
    if not count and wanted < with_mass and omega[-1] < highest_omega < np.inf:
        log.warning(
            "[structure]: %d modes are kept, up to %.4g Hz; if the forces reach higher, raise `modes`",
            *(len(omega), omega[-1] / (2 * np.pi)),
        )
    return omega, shapes[:, ::-1] * omega
