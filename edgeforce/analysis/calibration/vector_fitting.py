"""Vector fitting (Gustavsen and Semlyen, 1999) in discrete time, straight on the spectra.

All responses share their poles, and so do the transients that stand for leakage (Pintelon and Schoukens,
1997), so no window is needed. Given the poles everything else is linear. A complex pole stands for a
conjugate pair, and has two real basis functions; a real pole has one; a constant comes last.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from edgeforce.analysis.calibration.spectra import Spectra
from edgeforce.numerics.arrays import Array, Complex

_RIDGE = 1e-10
_FORCE_FLOOR = 1e-7  # of the power in the band: where there is no force, the response is drawn to zero
_SMALLEST_POLE = 1e-3


@dataclass(frozen=True)
class Fit:
    poles: Complex
    coefficients: Array
    """(sensors, forces, basis functions)."""
    errors: Complex
    """(pieces, bins, sensors)."""
    cost: float
    """The weighted sum of squared errors."""
    worth: Array
    """(poles,): by how much the cost would rise without each pole."""


def owners(poles: Complex) -> np.ndarray:
    """The pole of each basis function but the constant."""
    return np.repeat(np.arange(len(poles)), 1 + (poles.imag > 0))


def basis(poles: Complex, z: Complex) -> Complex:
    """(basis functions, bins)."""
    rows = []
    for pole in poles:
        upper, lower = 1 / (z - pole), 1 / (z - pole.conjugate())
        rows += [upper + lower, 1j * (upper - lower)] if pole.imag > 0 else [upper]
    return np.array([*rows, np.ones_like(z)])


def response(fit: Fit, z: Complex) -> Complex:
    """(bins, sensors, forces)."""
    return np.moveaxis(fit.coefficients @ basis(fit.poles, z), 2, 0)


class _Equations:
    """The normal equations for fixed poles. A sensor's unknowns are a set of coefficients for each force,
    then one for each open piece."""

    def __init__(self, spectra: Spectra, poles: Complex) -> None:
        self.spectra, self.poles = spectra, poles
        self.functions = basis(poles, spectra.z)
        self._opened = np.flatnonzero(spectra.open)
        self._factors = [self._factor(weights) for weights in spectra.weights.T]

    def _product(self, weights: np.ndarray) -> Array:
        """Re(conj(functions) diag(weights) functions'), as one real product."""
        if not np.iscomplexobj(weights):  # these are never negative, and a symmetric product is half the work
            scaled = (self.functions * np.sqrt(weights)).view(float)
            return scaled @ scaled.T
        return self.functions.view(float) @ (self.functions * weights).view(float).T

    def _factor(self, weights: Array) -> tuple[Array, Array]:
        """The inverse Cholesky factor of the normal matrix, so that solving is two products."""
        spectra, size = self.spectra, len(self.functions)
        forces = spectra.forces.shape[2]
        products = spectra.force_products
        products = products + _FORCE_FLOOR * np.eye(forces) * products[spectra.in_band].real.mean(axis=0)
        normal = np.zeros((forces + len(self._opened), size) * 2)
        for first in range(forces):
            normal[first, :, first] = self._product(weights * products[:, first, first].real)
            for second in range(first):
                normal[first, :, second] = self._product(weights * products[:, first, second])
            for place, piece in enumerate(self._opened, forces):
                normal[place, :, first] = self._product(weights * spectra.forces[piece, :, first])
        if len(self._opened):
            places = np.arange(forces, len(normal))
            normal[places, :, places] = self._product(weights)
        normal = normal.reshape(len(normal) * size, -1)
        scale = (np.diag(normal) + 1e-300) ** -0.5
        lower = np.linalg.cholesky(normal * np.outer(scale, scale) + _RIDGE * np.eye(len(scale)))
        return scipy.linalg.lapack.dtrtri(lower, lower=1)[0] * scale, weights

    def _against_drives(self, signal: Complex) -> Complex:
        """A signal (pieces, bins) correlated with each force, then with each open piece's unit drive."""
        with_forces = np.einsum("pki,pk->ik", self.spectra.forces.conj(), signal)
        return np.ascontiguousarray(np.vstack([with_forces, signal[self._opened]]))

    def _project(self, sensor: int, signal: Complex) -> Array:
        inverse, weights = self._factors[sensor]
        return (
            inverse
            @ ((self._against_drives(signal) * weights).view(float) @ self.functions.view(float).T).ravel()
        )

    def solve(self) -> Fit:
        spectra, forces = self.spectra, self.spectra.forces.shape[2]
        errors, coefficients, worth = spectra.responses.copy(), [], np.zeros(len(self.poles))
        owner = np.append(owners(self.poles), -1)
        for sensor, (inverse, _) in enumerate(self._factors):
            solution = inverse.T @ self._project(sensor, np.ascontiguousarray(errors[..., sensor]))
            curves = (solution.reshape(-1, len(self.functions)) @ self.functions.view(float)).view(complex)
            errors[..., sensor] -= np.einsum("pki,ik->pk", spectra.forces, curves[:forces])
            errors[self._opened, :, sensor] -= curves[forces:]
            coefficients.append(solution.reshape(-1, len(self.functions))[:forces])
            for pole in range(len(self.poles)):  # Wald's statistic
                own = np.flatnonzero(np.tile(owner == pole, len(curves)))
                covariance = inverse[:, own].T @ inverse[:, own]
                worth[pole] += solution[own] @ np.linalg.solve(covariance, solution[own])
        cost = float(np.sum(np.abs(errors) ** 2 * spectra.weights))
        return Fit(self.poles, np.array(coefficients), errors, cost, worth)

    def pole_equations(self, fit: Fit, signal: Complex) -> tuple[Array, Array]:
        """Normal equations for the weighting function sigma in `signal sigma = numerator`, with the
        numerators eliminated. With the responses as `signal` this is vector fitting's step, which leaps far;
        with the fitted responses it is Gauss-Newton's, which ends at the least cost."""
        weights = self.spectra.weights
        normal = self._product(np.sum(np.abs(signal) ** 2 * weights, axis=(0, 2)))
        for sensor, (inverse, own_weights) in enumerate(self._factors):
            drives = self._against_drives(signal[..., sensor]) * own_weights
            shared = inverse @ np.vstack([self._product(drive) for drive in drives])
            normal -= shared.T @ shared
        pull = np.sum(signal.conj() * fit.errors * weights, axis=(0, 2))
        return normal[:-1, :-1], -self.functions[:-1].view(float) @ pull.view(float)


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


def fit_residues(spectra: Spectra, poles: Complex) -> Fit:
    return _Equations(spectra, poles).solve()


def fit_poles(spectra: Spectra, poles: Complex, leaps: int, steps: int) -> Fit:
    """Move the poles by `leaps` of vector fitting, then up to `steps` of Levenberg-Marquardt."""

    def moved(start: Complex, system: tuple[Array, Array], damping: float) -> tuple[_Equations, Fit]:
        normal, pull = system
        scale = (np.abs(np.diag(normal)) + 1e-300) ** -0.5
        scaled = normal * np.outer(scale, scale) + damping * np.eye(len(pull))
        sigma = scale * np.linalg.lstsq(scaled, scale * pull)[0]
        equations = _Equations(spectra, stable(_zeros_of_sigma(start, sigma), len(spectra.z)))
        return equations, equations.solve()

    equations = _Equations(spectra, poles)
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
    return best[1]
