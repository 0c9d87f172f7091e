"""The basis of a rational fit, and its weighted products in a time that is linear in the number of poles.

A complex pole stands for a conjugate pair, and has two real basis functions. A real pole has one, and a constant comes
last.
On the unit circle, with `e_p = 1 / (z - p)`,

    conj(e_p) e_q = (1 + conj(p e_p) + q e_q) / (1 - conj(p) q)

So the weighted sum of each product follows from the weighted sums of the single functions.
"""

import numpy as np

from edgeforce.numerics.arrays import Array, Complex


def owners(poles: Complex) -> np.ndarray:
    """The pole of each basis function but the constant."""
    return np.repeat(np.arange(len(poles)), 1 + (poles.imag > 0))


def basis(poles: Complex, z: Complex) -> Complex:
    """(basis functions, bins)."""
    functions = np.empty((len(owners(poles)) + 1, len(z)), complex)
    row = 0
    for pole in poles.tolist():
        offset = z - pole.real
        if pole.imag > 0:
            product = offset * offset + pole.imag**2
            shared = product.conj() * (2 / (product.real**2 + product.imag**2))
            np.multiply(offset, shared, out=functions[row])
            np.multiply(shared, -pole.imag, out=functions[row + 1])
        else:
            np.divide(1, offset, out=functions[row])
        row += 1 + (pole.imag > 0)
    functions[-1] = 1
    return functions


class Basis:
    def __init__(self, poles: Complex, z: Complex) -> None:
        """`z` lies on the unit circle, and the poles inside it."""
        self.functions = basis(poles, z)
        self._poles = poles
        self._real = self.functions.real.copy()
        self._imaginary = self.functions.imag.copy()
        is_pair = poles.imag > 0
        first = np.searchsorted(owners(poles), np.arange(len(poles)))
        self._first = first
        self._second = first + is_pair
        self._parts = np.where(is_pair, 0.5, 1.0), -0.5j * is_pair
        self._kept = np.flatnonzero(np.column_stack([np.ones_like(is_pair), is_pair]))
        halves = np.where(is_pair, 1.0, 0.5)  # a real pole is its own conjugate
        twice = 2 * np.outer(halves, halves)
        self._kernels = twice / (1 - np.outer(poles.conj(), poles)), twice / (1 - np.outer(poles, poles))

    def __len__(self) -> int:
        return len(self.functions)

    def products(self, weights: np.ndarray) -> Array:
        """`Re(conj(functions) diag(w) functions')` for each `w` of `(sets, bins)`."""
        even = np.ascontiguousarray(weights.real) @ self._real.T
        odd = np.ascontiguousarray(weights.imag) @ self._imaginary.T
        left, right = even + odd, even - odd
        before, after = (
            self._poles * (sums[:, self._first] * self._parts[0] + sums[:, self._second] * self._parts[1])
            for sums in (left, right)
        )
        after = (after + even[:, -1:])[:, None]
        direct = (before.conj()[:, :, None] + after) * self._kernels[0]
        mirrored = (before[:, :, None] + after) * self._kernels[1]
        sets, poles = before.shape
        pairs = np.empty((sets, poles, 2, poles), complex)  # the real and imaginary parts are two columns
        pairs[:, :, 0] = (direct + mirrored).conj()
        pairs[:, :, 1] = 1j * (direct - mirrored).conj()
        products = np.empty((sets, len(self), len(self)))
        all_parts = pairs.view(float).reshape(sets, 2 * poles, -1)
        products[:, :-1, :-1] = all_parts[:, self._kept][:, :, self._kept]
        products[:, :, -1], products[:, -1] = left, right
        return products
