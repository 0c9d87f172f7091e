"""The derivatives of a frequency response, kept as factors so that their normal equations are quick to form.

Nearly every entry of a correction changes the response by a matrix of rank one in each frequency bin `k`:

    J[k, row, column, entry (i, j)] = coefficient[i, j] left[k, row, i] right[k, column, j]

For example, the shape of mode `j` at sensor `i` changes only that sensor's row, in proportion to that mode's motion.
So the product of two entries, summed over the bins, rows and columns, needs only two small Gram matrices for each bin:

    (J' J)[(i, j), (p, q)] = conj(coefficient[i, j]) coefficient[p, q] sum over k of L[k, i, p] R[k, j, q]

with `L = left' left` and `R = right' right`. That saves a factor of about rows times columns over forming `J`.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from edgeforce.numerics.arrays import Array, Complex

_LARGEST_DENSE = 2e8
"""Multiply-adds in `J' J`; below this, the many small products of the factors take longer."""


@dataclass(frozen=True)
class RankOneSlopes:
    """One term of the derivatives for one group of entries."""

    entries: slice
    left: Complex
    """(bins, rows, i)."""
    right: Complex
    """(bins, columns, j)."""
    coefficients: Array | Complex | None = None
    """(i, j), if there is an entry for every pair. If None, there is one only for each `i = j`."""

    def dense(self) -> Complex:
        """(bins, rows, columns, entries)."""
        if self.coefficients is None:
            return self.left[:, :, None] * self.right[:, None]
        products = self.left[:, :, None, :, None] * (self.right[:, None, :, None] * self.coefficients)
        return products.reshape(*products.shape[:3], -1)

    def against(self, values: Complex) -> Array:
        """`Re(values' J)` `(sets, entries)`, for `values` `(bins, rows, columns, sets)`."""
        by_column = values.conj().transpose(3, 0, 2, 1) @ self.left
        if self.coefficients is None:
            return np.einsum("nkci,kci->ni", by_column, self.right).real
        pairs = np.tensordot(by_column, self.right, ((1, 2), (0, 1))) * self.coefficients
        return pairs.real.reshape(len(pairs), -1)

    def products(self, other: "RankOneSlopes") -> Array:
        """`Re(J' J)` `(entries, the other's entries)`."""
        lefts = self.left.conj().swapaxes(1, 2) @ other.left
        rights = self.right.conj().swapaxes(1, 2) @ other.right
        mine = "i" if self.coefficients is None else "ij"
        theirs = "p" if other.coefficients is None else "pq"
        sums = np.einsum(f"kip,k{mine[-1]}{theirs[-1]}->{mine}{theirs}", lefts, rights, optimize=True)
        sums = sums.reshape(self.entries.stop - self.entries.start, other.entries.stop - other.entries.start)
        if self.coefficients is not None:
            sums = sums * self.coefficients.conj().reshape(-1, 1)
        if other.coefficients is not None:
            sums = sums * other.coefficients.ravel()
        return np.asarray(sums.real)


@dataclass(frozen=True)
class Slopes:
    """`J`, for all the entries that affect the sensors."""

    leading: Complex
    """(bins, rows, columns, entries): for the first few entries, which move all modes and have no factors."""
    terms: Sequence[RankOneSlopes]
    """For the other entries. Terms for the same entries add up."""

    @property
    def size(self) -> int:
        """The number of entries."""
        return max(term.entries.stop for term in self.terms)

    def dense(self) -> Complex:
        """(bins, rows, columns, entries)."""
        slopes = np.zeros((*self.leading.shape[:3], self.size), complex)
        slopes[..., : self.leading.shape[3]] = self.leading
        for term in self.terms:
            slopes[..., term.entries] += term.dense()
        return slopes

    def normal_equations(self, residual: Complex) -> tuple[Array, Array]:
        """`Re(J' residual)` and `Re(J' J)`, for `residual` `(bins, rows, columns)`."""
        if residual.size * self.size**2 < _LARGEST_DENSE:
            jacobian = self.dense().reshape(residual.size, -1)
            rows = np.concatenate([jacobian.real, jacobian.imag])
            return np.append(residual.real, residual.imag) @ rows, rows.T @ rows
        return self.factored_normal_equations(residual)

    def factored_normal_equations(self, residual: Complex) -> tuple[Array, Array]:
        """The same, without forming `J`."""
        count = self.leading.shape[3]
        unfactored = np.concatenate([self.leading, residual[..., None]], axis=3)
        against = np.zeros((count + 1, self.size))
        against[:, :count] = np.tensordot(unfactored.conj(), self.leading, ((0, 1, 2), (0, 1, 2))).real
        for term in self.terms:
            against[:, term.entries] += term.against(unfactored)
        information = np.zeros((self.size, self.size))
        information[:count] = against[:count]
        information[:, :count] = against[:count].T
        for first, second in itertools.combinations_with_replacement(self.terms, 2):
            block = first.products(second)
            information[first.entries, second.entries] += block
            if first is not second:
                information[second.entries, first.entries] += block.T
        return against[count], information
