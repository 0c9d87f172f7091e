"""Estimates the share of each shape in an ambient load, from the sensors' cross spectra.

In each band the readings have the covariance

    S = level * sum over shapes k of v_k G_k + D

`G_k` is the cross spectrum that a unit of shape k gives. `D` is diagonal: the noise, and the share of each sensor's
power that no model explains. Every band has its own `level`, so only the ratios between sensors count, and a machine's
tone is one band like any other. With the measured cross spectrum `C`, Whittle's likelihood gives

    cost = sum over bands of a (log det S + trace(S^-1 C)) + sum over shapes of (v_k - evenness log v_k)

The second sum makes the shares `v_k / sum of v` follow Dirichlet's distribution.
Where the data say nothing of a shape, the least cost lies at the prior's mean. So a shape that the sensors cannot rule
out keeps a share.
"""

from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.special

from edgeforce.analysis.identification.parity import ERROR_BANDWIDTH
from edgeforce.analysis.identification.spectra import Bands
from edgeforce.numerics.arrays import Array, Complex

_EVENNESS = 0.25  # of Dirichlet's prior: a load is mostly three or four of its fifteen shapes
MODEL_ERROR = 0.03
"""Of a sensor's amplitude: its factor, its place and the mode shapes together."""
_BOUNDS = -25.0, 5.0  # of a variance's logarithm; the prior has next to nothing beyond
_LEVEL_STEPS = 4  # grids for a band's level, each six times finer: the last has steps of 1 %
_STEADY_OBSERVATIONS = 4.0  # observations: the steady load is only one, but it is there all the time


@dataclass(frozen=True)
class ScaledSpectra:
    """Cross spectra, divided by the square roots of `D` on both sides."""

    cross: Complex
    """(bands, sensors, sensors)."""
    shapes: Complex
    """(shapes, bands, sensors, sensors): `G`."""
    observations: Array
    """(bands,): `a`, the number of independent observations in each."""


def scaled_spectra(bands: Bands, shapes: Complex, steady: Array, steady_shapes: Array) -> ScaledSpectra:
    """`steady` is each sensor's mean in SI units, or 0 where that says nothing. It counts as one more band."""
    is_read = steady != 0
    cross = np.concatenate([bands.cross, np.outer(steady, steady)[None]])
    shapes = np.concatenate([shapes, (steady_shapes * np.outer(is_read, is_read))[:, None]], axis=1)
    noise = np.vstack([bands.noise, bands.noise.min(axis=0)])
    std = np.sqrt(noise + MODEL_ERROR**2 * np.einsum("kss->ks", cross).real)
    scale = std[:, :, None] * std[:, None]
    observations = np.append(np.minimum(bands.width / ERROR_BANDWIDTH, bands.count), _STEADY_OBSERVATIONS / 2)
    kept = slice(None if is_read.sum() > 1 else -1)
    return ScaledSpectra((cross / scale)[kept], (shapes / scale)[:, kept], observations[kept])


def _at_best_levels(data: ScaledSpectra, variances: Array) -> tuple[Array, Array, Complex]:
    """Each band's cost and level, and `S^-1`. In the eigenvectors of the shapes' sum, `S` is diagonal."""
    eigenvalues, vectors = np.linalg.eigh(np.tensordot(variances, data.shapes, 1))
    eigenvalues = eigenvalues.clip(0) + 1e-300
    powers = np.einsum("ksi,ksi->ki", vectors.conj(), data.cross @ vectors).real
    logs = np.log(np.maximum(powers[:, -1], 1.0) / eigenvalues[:, -1])
    step = 4.0

    def costs(logs: Array) -> Array:
        expected = 1 + np.exp(logs)[..., None] * eigenvalues
        return np.sum(np.log(expected) + powers / expected, axis=-1)

    for _ in range(_LEVEL_STEPS):  # a grid, since the cost may have two minima
        tried = logs + step * np.linspace(-3, 3, 13)[:, None]
        logs = np.take_along_axis(tried, costs(tried).argmin(axis=0)[None], 0)[0]
        step = step / 6
    levels = np.exp(logs)
    inverse = (vectors / (1 + levels[:, None] * eigenvalues)[:, None]) @ vectors.conj().swapaxes(1, 2)
    return costs(logs), levels, inverse


def cost_and_gradient(logs: Array, data: ScaledSpectra) -> tuple[float, Array]:
    """For the logarithms of `v`. With each band's level at its optimum, that level adds nothing to the gradient:

    d cost / d v_k = sum over bands of a level trace((S^-1 - S^-1 C S^-1) G_k) + 1 - evenness / v_k
    """
    variances = np.exp(logs)
    costs, levels, inverse = _at_best_levels(data, variances)
    by_covariance = (inverse - inverse @ data.cross @ inverse) * (data.observations * levels)[:, None, None]
    gradient = variances * np.tensordot(data.shapes, by_covariance.conj(), 3).real
    prior = np.sum(variances - _EVENNESS * logs)
    return float(data.observations @ costs + prior), gradient + variances - _EVENNESS


def log_likelihood_ratio(data: ScaledSpectra, shares: Array, rival: Array) -> float:
    """The log-likelihood ratio of one typical observation."""
    costs = _at_best_levels(data, shares)[0]
    rival_costs = _at_best_levels(data, rival)[0]
    return float(np.average(rival_costs - costs, weights=data.observations))


def shares_of(data: ScaledSpectra) -> Array:
    """(shapes,), adding up to one."""
    logs = scipy.optimize.minimize(
        cost_and_gradient,
        np.zeros(len(data.shapes)),
        args=(data,),
        jac=True,
        method="L-BFGS-B",
        bounds=[_BOUNDS] * len(data.shapes),
        options={"maxfun": 150, "ftol": 1e-7},
    ).x
    return np.asarray(scipy.special.softmax(logs))
