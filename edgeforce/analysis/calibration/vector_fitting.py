"""Vector fitting (Gustavsen and Semlyen, 1999) in discrete time, straight on the spectra.

All responses share their poles, and so do the transients that stand for leakage (Pintelon and Schoukens,
1997), so no window is needed. Given the poles everything else is linear. With the basis functions `b_j(z)` of
`partial_fractions`, a piece of a record with the forces `u_f` gives, at each sensor,

    y(z) = sum over f and j of c[f, j] b_j(z) u_f(z) + sum over j of t[j] b_j(z) + error

`t` is the transient of an open piece. To move the poles, `y` is multiplied by `sigma(z) = 1 + sum of s[j] b_j(z)`,
and `s` is fitted together with `c` and `t`. The zeros of `sigma` are the new poles.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from edgeforce.analysis.calibration.partial_fractions import Basis, basis, owners
from edgeforce.analysis.calibration.spectra import Spectra
from edgeforce.numerics.arrays import Array, Complex

_RIDGE = 1e-10  # of the diagonal: the first that is tried on a normal matrix
_FORCE_FLOOR = 1e-7  # of the power in the band: where there is no force, the response is drawn to zero
_SMALLEST_POLE = 1e-3  # in radius: a pole at zero has no frequency or damping


@dataclass(frozen=True)
class RationalFit:
    poles: Complex
    coefficients: Array
    """(sensors, forces, basis functions)."""
    errors: Complex
    """(pieces, bins, sensors)."""
    cost: float
    """The weighted sum of squared errors."""
    cost_rise: Array
    """(poles,): by how much the cost would rise without each pole."""


def response(fit: RationalFit, z: Complex) -> Complex:
    """(bins, sensors, forces)."""
    return np.moveaxis(fit.coefficients @ basis(fit.poles, z), 2, 0)


class _CholeskyFactor:
    """The Cholesky factor `L` of one sensor's normal matrix. Its unknowns are a set of coefficients for each open
    piece's transient, and then one for each force. The transients do not meet, and all have the same block."""

    def __init__(self, transient: Array, mixed: Array, forces: Array) -> None:
        """`mixed` is `(open pieces, basis functions, forces times basis functions)`."""
        self._transient = _inverse_root(transient, np.diag(transient))
        self._coupling = (self._transient @ mixed).reshape(-1, len(forces))
        self._forces = _inverse_root(forces - self._coupling.T @ self._coupling, np.diag(forces))
        self._opened, self._size = mixed.shape[:2]

    def forward(self, right: Array) -> Array:
        """`inverse(L) @ right`, for `(sets, basis functions, columns)`."""
        columns = right.shape[2]
        first = (self._transient @ right[: self._opened]).reshape(-1, columns)
        second = right[self._opened :].reshape(-1, columns) - self._coupling.T @ first
        return np.vstack([first, self._forces @ second])

    def solve(self, right: Array) -> Array:
        """The unknowns `(sets, basis functions)` for such a right-hand side."""
        first, second = np.split(self.forward(right[..., None])[:, 0], [len(self._coupling)])
        forces = second @ self._forces
        transients = (first - self._coupling @ forces).reshape(-1, self._size) @ self._transient
        return np.vstack([transients, forces.reshape(-1, self._size)])

    def covariance(self, functions: np.ndarray, columns: Array) -> Array:
        """Of these basis functions' coefficients in every set. `columns` are from `force_columns`."""
        rows = columns[:, functions].reshape(-1, columns.shape[2])
        covariance = rows @ rows.T
        transient = self._transient[:, functions]
        count = self._opened * len(functions)
        covariance[:count, :count] += np.kron(np.eye(self._opened), transient.T @ transient)
        return covariance

    def force_columns(self) -> Array:
        """The forces' columns of `inverse(L')`, as `(sets, basis functions, columns)`."""
        columns = len(self._forces)
        coupled = (self._coupling @ self._forces.T).reshape(-1, self._size, columns)
        return np.concatenate([-self._transient.T @ coupled, self._forces.T.reshape(-1, self._size, columns)])


def _inverse_root(normal: Array, sizes: Array) -> Array:
    """The inverse of the Cholesky factor, with the least ridge that round-off allows. `sizes` scale the unknowns."""
    scale, ridge = (np.abs(sizes) + 1e-300) ** -0.5, _RIDGE
    while True:
        scaled = normal * np.outer(scale, scale)
        scaled.flat[:: len(scale) + 1] += ridge
        lower, failed = scipy.linalg.lapack.dpotrf(scaled.T, lower=1, overwrite_a=1)
        if not failed or ridge > 1:
            return scipy.linalg.lapack.dtrtri(lower, lower=1, overwrite_c=1)[0] * scale
        ridge *= 100


class _NormalEquations:
    """The normal equations for fixed poles."""

    def __init__(self, spectra: Spectra, poles: Complex) -> None:
        self.spectra = spectra
        self.poles = poles
        self._basis = Basis(poles, spectra.z)
        self._opened = np.flatnonzero(spectra.open)
        bins, forces = spectra.forces.shape[1:]
        products = spectra.force_products
        products = products + _FORCE_FLOOR * np.eye(forces) * products[spectra.in_band].real.mean(axis=0)
        self._pairs = np.tril_indices(forces)
        with_transients = spectra.forces[self._opened].swapaxes(1, 2).reshape(-1, bins)
        drives = np.vstack([np.ones(bins), products[:, *self._pairs].T, with_transients])
        self._weights = np.ascontiguousarray(spectra.weights.T)
        self._factors = [self._factor(drives * weights) for weights in self._weights]

    def _factor(self, drives: Complex) -> _CholeskyFactor:
        size, forces = len(self._basis), self.spectra.forces.shape[2]
        (transient,), pairs, mixed = np.split(self._basis.products(drives), [1, 1 + len(self._pairs[0])])
        normal = np.empty((forces, size, forces, size))
        for first, second, block in zip(*self._pairs, pairs, strict=True):
            normal[second, :, first], normal[first, :, second] = block.T, block
        mixed = mixed.reshape(-1, forces, size, size).swapaxes(1, 2).reshape(-1, size, forces * size)
        return _CholeskyFactor(transient, mixed, normal.reshape(forces * size, -1))

    def _against_drives(self, signal: Complex, sensor: int) -> Complex:
        """A weighted signal `(pieces, bins)`, correlated with each open piece's unit drive and then each force."""
        with_forces = np.einsum("ipk,pk->ik", self.spectra.conjugate_forces, signal)
        return np.ascontiguousarray(np.vstack([signal[self._opened], with_forces]) * self._weights[sensor])

    def solve(self) -> RationalFit:
        """Its `cost_rise` is left empty."""
        spectra = self.spectra
        opened = len(self._opened)
        functions = self._basis.functions.view(float)
        errors = np.moveaxis(spectra.responses, 2, 0).copy()
        self._solutions = []
        for sensor, (factor, residual) in enumerate(zip(self._factors, errors, strict=True)):
            solution = factor.solve(self._against_drives(residual, sensor).view(float) @ functions.T)
            curves = (solution @ functions).view(complex)
            residual -= np.einsum("ipk,ik->pk", spectra.conjugate_forces, curves[opened:].conj()).conj()
            residual[self._opened] -= curves[:opened]
            self._solutions.append(solution)
        cost = float(np.sum((errors.real**2 + errors.imag**2) * self._weights[:, None]))
        coefficients = np.array(self._solutions)[:, opened:]
        return RationalFit(self.poles, coefficients, np.moveaxis(errors, 0, 2), cost, np.empty(0))

    def with_cost_rise(self, fit: RationalFit) -> RationalFit:
        """By Wald's statistic, `c' covariance^-1 c` for each pole's coefficients `c`. `fit` is what `solve` gave."""
        cost_rise = np.zeros(len(self.poles))
        owner = owners(self.poles)
        for factor, solution in zip(self._factors, self._solutions, strict=True):
            force_columns = factor.force_columns()
            for pole in range(len(self.poles)):
                of_pole = np.flatnonzero(owner == pole)
                values = solution[:, of_pole].ravel()
                cost_rise[pole] += values @ np.linalg.solve(factor.covariance(of_pole, force_columns), values)
        return replace(fit, cost_rise=cost_rise)

    def pole_equations(self, fit: RationalFit, signal: Complex) -> tuple[Array, Array]:
        """Normal equations for the weighting function sigma in `signal sigma = numerator`, with the
        numerators eliminated. With the responses as `signal` this is vector fitting's step, which leaps far;
        with the fitted responses it is Gauss-Newton's, which ends at the least cost."""
        weights = self.spectra.weights
        normal = self._basis.products(np.sum(np.abs(signal) ** 2 * weights, axis=(0, 2))[None])[0]
        for sensor, factor in enumerate(self._factors):
            drives = self._against_drives(np.ascontiguousarray(signal[..., sensor]), sensor)
            shared = factor.forward(self._basis.products(drives))
            normal -= shared.T @ shared
        right_side = np.sum(signal.conj() * fit.errors * weights, axis=(0, 2))
        return normal[:-1, :-1], -self._basis.functions[:-1].view(float) @ right_side.view(float)


def stable(poles: Complex, bins: int) -> Complex:
    """Poles reflected into the unit circle, and kept from ringing for more than about 30 records."""
    radius = np.maximum(np.abs(poles), 1e-300)
    wanted = np.clip(np.minimum(radius, 1 / radius), _SMALLEST_POLE, 1 - 1 / (60 * bins))
    poles = np.where(radius > 1e-300, poles / radius, 1.0) * wanted
    return poles[np.argsort(np.abs(np.angle(poles)))]


def _zeros_of_sigma(poles: Complex, coefficients: Array) -> Complex:
    blocks = [[[p.real, p.imag], [-p.imag, p.real]] if p.imag > 0 else [[p.real]] for p in poles]
    inputs = np.concatenate([[2.0, 0.0] if pole.imag > 0 else [1.0] for pole in poles])
    zeros = np.linalg.eigvals(scipy.linalg.block_diag(*blocks) - np.outer(inputs, coefficients))
    return zeros[zeros.imag >= 0].astype(complex)


def fit_residues(spectra: Spectra, poles: Complex) -> RationalFit:
    equations = _NormalEquations(spectra, poles)
    return equations.with_cost_rise(equations.solve())


def fit_poles(spectra: Spectra, poles: Complex, leaps: int, steps: int) -> RationalFit:
    """Move the poles by `leaps` of vector fitting, then up to `steps` of Levenberg-Marquardt."""

    def moved(
        start: Complex, system: tuple[Array, Array], damping: float
    ) -> tuple[_NormalEquations, RationalFit]:
        normal, right_side = system
        scale = (np.abs(np.diag(normal)) + 1e-300) ** -0.5
        scaled = normal * np.outer(scale, scale) + damping * np.eye(len(right_side))
        sigma = scale * np.linalg.lstsq(scaled, scale * right_side)[0]
        equations = _NormalEquations(spectra, stable(_zeros_of_sigma(start, sigma), len(spectra.z)))
        return equations, equations.solve()

    equations = _NormalEquations(spectra, poles)
    best = latest = equations, equations.solve()
    for _ in range(leaps):
        latest = moved(latest[1].poles, latest[0].pole_equations(latest[1], spectra.responses), 1e-9)
        best = min(best, latest, key=lambda pair: pair[1].cost)
    damping, system = 1e-4, None
    for _ in range(steps):
        equations, fit = best
        system = system or equations.pole_equations(fit, spectra.responses - fit.errors)
        latest = moved(fit.poles, system, damping)
        if latest[1].cost >= fit.cost:
            damping *= 30
            continue
        best, damping, system = latest, damping / 10, None
        if latest[1].cost > 0.999 * fit.cost:
            break
    return best[0].with_cost_rise(best[1])
