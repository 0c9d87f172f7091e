"""Finds the most probable parameters under a data term and the prior, and their posterior covariance.

Laplace's approximation treats the posterior as a Gaussian at its peak. With the posterior's precision `A` and the
prior's precision `P`, both taken at the peak:

    covariance = A^-1
    -log(evidence) = data cost + prior cost + (log det A - log det P) / 2

The last term is the complexity penalty. It grows with the share of the prior that the data have ruled out.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
import scipy.linalg

from edgeforce.analysis.identification.descent import descend, solved
from edgeforce.analysis.identification.parameters import Parameters
from edgeforce.analysis.identification.priors import FREQUENCY_STD
from edgeforce.analysis.identification.response import Response
from edgeforce.numerics.arrays import Array
from edgeforce.structures.correction import Factors

WIDEST_SHIFT = 4 * FREQUENCY_STD
"""The logarithm of the largest factor on all frequencies that is searched."""
_SCAN_STEP = 0.01  # of the frequency: about half the width of a resonance
_MOST_RELINEARISATIONS = 2  # times that large physical changes are recomputed exactly
_STEPS = 25  # the most in one descent; it limits the work
_PRIOR_WIDTHS = (1.0, 0.4, 0.1)  # factors on a prior's standard deviation, each as likely as the others


class DataTerm(Protocol):
    """Minus the log-likelihood of some data."""

    def cost(self, factors: Factors) -> float: ...

    def linearised(self, parameters: Parameters, factors: Factors) -> tuple[Array, Array]:
        """The gradient and the information over the entries that affect the sensors.

        It may first refit its own noise levels, which changes `cost`.
        """


@dataclass(frozen=True)
class Posterior:
    parameters: Parameters
    mean: Array
    covariance: Array
    cost: float
    """Minus the log-evidence, apart from a constant."""
    complexity_penalty: float = 0.0
    """The part of `cost` that the covariance gives."""
    rivals: tuple[tuple[float, "Posterior"], ...] = ()
    """Other peaks of the posterior, each after its probability."""
    likely_covariance: Array | None = None
    """A narrower one, where the data show the structure to be nearer to its model than the prior assumed."""

    @classmethod
    def before_data(cls, parameters: Parameters) -> "Posterior":
        return cls(parameters, np.zeros(len(parameters)), np.eye(len(parameters)), 0.0)

    @property
    def factors(self) -> Factors:
        return self.parameters.factors(self.mean)

    @property
    def variance_reduction(self) -> Array:
        """(parameters,): the share of each one's prior variance that the data have removed."""
        return 1 - np.diag(self.covariance) * self.parameters.prior(self.mean)[1]

    def draws(self, count: int, likely: bool = False) -> list[Factors]:
        """Random structures from the posterior, with a fixed seed. The rivals get their shares.

        With `likely`, all are from `likely_covariance`.
        """
        covariance = self.covariance
        if likely and self.likely_covariance is not None:
            covariance = self.likely_covariance
        random = np.random.default_rng(0)
        steps = random.standard_normal((count, len(self.mean))) @ np.linalg.cholesky(covariance).T
        structures = []
        for step in steps:
            deviates = random.standard_normal(len(self.parameters.changes))
            hidden = self.parameters.unlocated_effects(self.mean, deviates)
            structures.append(self.parameters.factors(self.mean + step, hidden))
        taken = 0
        for probability, rival in () if likely else self.rivals:
            share = round(probability * count)
            structures[taken : taken + share] = rival.draws(share)
            taken += share
        return structures


def narrowed(posterior: Posterior) -> Posterior:
    """The posterior with its mean averaged over narrower priors, each weighted by its evidence.

    Some structures are much nearer to their models than others, in damping or in everything else. If the data show
    that, fitting their random features would only add error. `covariance` stays, so the error band is not narrowed.

    With the posterior's precision `A` and mean `m`, a change of the prior's precision from `P` to `Q` gives

        A_Q = A + Q - P        m_Q = A_Q^-1 A m        log(evidence) = (m' A m_Q + log det Q - log det A_Q) / 2
    """
    parameters = posterior.parameters
    weights = parameters.prior(posterior.mean)[1]
    precision = np.linalg.inv(posterior.covariance)
    weighted_mean = precision @ posterior.mean
    is_damping = np.zeros(len(parameters), bool)
    is_damping[parameters.groups["mode_damping"]] = True
    is_other = np.ones(len(parameters), bool)
    shared_gains = slice(len(parameters.directions), len(parameters) - len(parameters.changes))
    is_other[shared_gains] = False
    for name in ("frequency", "damping", "mode_damping", "gains"):
        is_other[parameters.groups[name]] = False

    means, covariances, log_evidence = [], [], []
    for damping_width, other_width in itertools.product(_PRIOR_WIDTHS, repeat=2):
        narrow = weights / np.select([is_damping, is_other], [damping_width, other_width], 1.0) ** 2
        factor = scipy.linalg.cho_factor(precision + np.diag(narrow - weights))
        covariances.append(scipy.linalg.cho_solve(factor, np.eye(len(parameters))))
        means.append(covariances[-1] @ weighted_mean)
        half_log_det = np.log(np.diag(factor[0])).sum()
        log_evidence.append((weighted_mean @ means[-1] + np.log(narrow).sum()) / 2 - half_log_det)
    odds = np.exp(log_evidence - np.max(log_evidence))
    return replace(
        posterior,
        mean=np.average(means, axis=0, weights=odds),
        likely_covariance=np.average(covariances, axis=0, weights=odds),
    )


def scan_frequency_shift(response: Response, data: DataTerm) -> float:
    """The logarithm of the likeliest factor on all frequencies, which a descent alone might not reach."""

    def total(shift: float) -> float:
        return data.cost(response.unchanged(math.exp(shift))) + (shift / FREQUENCY_STD) ** 2 / 2

    coarse = min(np.arange(-WIDEST_SHIFT, WIDEST_SHIFT + 1e-9, _SCAN_STEP).tolist(), key=total)
    return min((coarse + _SCAN_STEP * np.arange(-2, 3) / 3).tolist(), key=total)


def solve(parameters: Parameters, data: DataTerm, start: Array, steps: int = _STEPS) -> Posterior:
    """The likeliest parameters near `start`, and their covariance.

    A heavy-tailed prior has two kinds of optimum: many small changes, or a few large ones. Both are sought.
    """
    near = descended_from(start, parameters, data, steps)
    if not parameters.changes or parameters.prior(near.mean)[0] < near.variance_reduction.sum() / 2:
        return near
    loose = descended_from(start, parameters.with_wide_change_priors(), data, steps // 2)
    return likeliest(data, [near, descended_from(loose.mean, parameters, data, steps)])


def likeliest(data: DataTerm, fits: Sequence[Posterior]) -> Posterior:
    """Each descent may refit the data's noise levels, so all are compared under the last one's."""
    return min(fits, key=lambda fit: total_cost(fit.parameters, data, fit.mean))


def total_cost(parameters: Parameters, data: DataTerm, values: Array) -> float:
    prior_cost = parameters.prior(values)[0] + parameters.negative_mass_cost(values)[0]
    return data.cost(parameters.factors(values)) + prior_cost


def descended_from(start: Array, parameters: Parameters, data: DataTerm, steps: int = _STEPS) -> Posterior:
    """The peak that is nearest to `start`. Large physical changes are recomputed exactly on the way."""
    posterior = _descended(parameters.linearised_about(start) or parameters, data, start, steps)
    for _ in range(_MOST_RELINEARISATIONS):
        exact = parameters.linearised_about(posterior.mean)
        if exact is None:
            break
        posterior = _descended(exact, data, posterior.mean, steps)
    return posterior


def _descended(parameters: Parameters, data: DataTerm, start: Array, steps: int) -> Posterior:
    """With the directions `D`, the data's gradient `g` and information `I`, and the prior's precision `P`, the
    gradient is `D' g + P x`, and the posterior's precision is `D' I D + P`."""
    directions = parameters.directions[: parameters.sensor_entries]

    def linearised(values: Array) -> tuple[Array, Array, Array]:
        gradient, information = data.linearised(parameters, parameters.factors(values))
        weights = parameters.prior(values)[1] + parameters.negative_mass_cost(values)[1]
        precision = parameters.onto_parameters(information) + np.diag(weights)
        return gradient @ directions + weights * values, precision, weights

    values, cost, precision, last_weights = descend(
        partial(total_cost, parameters, data), linearised, start, steps
    )
    # A mass that comes out negative may well be positive, so the cost on that side must not narrow the covariance.
    weights = parameters.prior(values)[1]
    precision = precision + np.diag(weights - last_weights)
    covariance = solved(precision, np.eye(len(values)))
    complexity_penalty = (np.linalg.slogdet(precision)[1] - np.log(weights).sum()) / 2
    return Posterior(
        parameters, values, (covariance + covariance.T) / 2, cost + complexity_penalty, complexity_penalty
    )
