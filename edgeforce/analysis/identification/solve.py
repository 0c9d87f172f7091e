"""The likeliest parameters under a data term plus the prior, and Laplace's posterior about them."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy.linalg

from edgeforce.analysis.identification.descent import descend, solved
from edgeforce.analysis.identification.parameters import FREQUENCY_STD, Parameters
from edgeforce.analysis.identification.response import Response
from edgeforce.numerics.arrays import Array
from edgeforce.structures.correction import Factors

WIDEST_SHIFT = 4 * FREQUENCY_STD
"""The logarithm of the furthest factor on all frequencies that is searched."""
_SCAN_STEP = 0.01  # about a resonance's half width
_RELINEARISED = 2  # times that large physical changes are made exactly
_NARROWER = (1.0, 0.4, 0.1)  # factors on a prior's standard deviation, each as likely as the others


class DataTerm(Protocol):
    """Minus the log-likelihood of some data."""

    def cost(self, factors: Factors) -> float: ...

    def linearised(self, parameters: Parameters, factors: Factors) -> tuple[Array, Array]:
        """The gradient and the information over the seen entries. It may first refit its own noise levels."""


@dataclass(frozen=True)
class Posterior:
    parameters: Parameters
    mean: Array
    covariance: Array
    cost: float
    """Minus the log-evidence, less a constant: the data, the prior, and the volume that the data rule out."""
    likely_covariance: Array | None = None
    """A narrower one, where the data show the structure to be nearer to its model than the prior feared."""

    @classmethod
    def before_data(cls, parameters: Parameters) -> "Posterior":
        return cls(parameters, np.zeros(len(parameters)), np.eye(len(parameters)), 0.0)

    @property
    def factors(self) -> Factors:
        return self.parameters.factors(self.mean)

    @property
    def learnt(self) -> Array:
        """(parameters,): the share of each one's prior variance that the data have removed."""
        return 1 - np.diag(self.covariance) * self.parameters.prior(self.mean)[1]

    def draws(self, count: int, likely: bool = False) -> list[Factors]:
        """Structures that the data cannot rule out. They are always the same ones."""
        is_narrow = likely and self.likely_covariance is not None
        root = np.linalg.cholesky(self.likely_covariance if is_narrow else self.covariance)  # type: ignore[arg-type]
        random, parameters = np.random.default_rng(0), self.parameters
        return [
            parameters.factors(
                self.mean + step,
                parameters.unlocated(self.mean, random.standard_normal(len(parameters.changes))),
            )
            for step in random.standard_normal((count, len(self.mean))) @ root.T
        ]


def narrowed(posterior: Posterior) -> Posterior:
    """With its mean averaged over narrower priors, each weighted by its evidence.

    Some structures are much nearer to their models than others, in damping or in all else. Where the data say so,
    following their every chance feature would only add error. The covariance stays, so the band does not rely on it.
    """
    parameters, weights = posterior.parameters, posterior.parameters.prior(posterior.mean)[1]
    precision = np.linalg.inv(posterior.covariance)
    pull, means, covariances, evidence = precision @ posterior.mean, [], [], []
    is_damping, is_other = np.zeros(len(parameters), bool), np.ones(len(parameters), bool)
    is_damping[parameters.groups["mode_damping"]] = True
    is_other[len(parameters.directions) : len(parameters) - len(parameters.changes)] = (
        False  # the shared gains
    )
    for name in ("frequency", "damping", "mode_damping", "gains"):
        is_other[parameters.groups[name]] = False
    for damping, other in itertools.product(_NARROWER, repeat=2):
        narrow = weights / np.select([is_damping, is_other], [damping, other], 1.0) ** 2
        factor = scipy.linalg.cho_factor(precision + np.diag(narrow - weights))
        covariances.append(scipy.linalg.cho_solve(factor, np.eye(len(pull))))
        means.append(covariances[-1] @ pull)
        evidence.append((pull @ means[-1] + np.log(narrow).sum()) / 2 - np.log(np.diag(factor[0])).sum())
    chances = np.exp(evidence - np.max(evidence))
    mean, likely = (np.average(each, axis=0, weights=chances) for each in (means, covariances))
    return replace(posterior, mean=mean, likely_covariance=likely)


def scan_frequency_shift(response: Response, data: DataTerm) -> float:
    """The logarithm of the likeliest factor on all frequencies, which a descent alone might not reach."""

    def total(shift: float) -> float:
        return data.cost(response.unchanged(math.exp(shift))) + (shift / FREQUENCY_STD) ** 2 / 2

    coarse = min(np.arange(-WIDEST_SHIFT, WIDEST_SHIFT + 1e-9, _SCAN_STEP).tolist(), key=total)
    return min((coarse + _SCAN_STEP * np.arange(-2, 3) / 3).tolist(), key=total)


def solve(parameters: Parameters, data: DataTerm, start: Array, steps: int = 25) -> Posterior:
    """The likeliest parameters near `start`, and their covariance.

    A heavy-tailed prior has two kinds of optimum: many small changes, or a few large ones. Both are sought.
    """
    near = _relinearised(parameters, data, start, steps)
    if not parameters.changes or parameters.prior(near.mean)[0] < near.learnt.sum() / 2:
        return near
    loose = _relinearised(parameters.loosened(), data, start, steps // 2)
    return likeliest(data, [near, _relinearised(parameters, data, loose.mean, steps)])


def likeliest(data: DataTerm, fits: Sequence[Posterior]) -> Posterior:
    """Each descent may refit the data's noise levels, so all are compared under the last one's."""
    return min(fits, key=lambda fit: data.cost(fit.factors) + fit.parameters.prior(fit.mean)[0])


def _relinearised(parameters: Parameters, data: DataTerm, start: Array, steps: int) -> Posterior:
    posterior = _descended(parameters.about(start) or parameters, data, start, steps)
    for _ in range(_RELINEARISED):
        if (exact := parameters.about(posterior.mean)) is None:
            break
        posterior = _descended(exact, data, posterior.mean, steps)
    return posterior


def _descended(parameters: Parameters, data: DataTerm, start: Array, steps: int) -> Posterior:
    """With the directions `D`, the data's gradient `g` and information `I`, and the prior's precision `P`, the
    gradient is `D' g + P x`, and the posterior's precision is `D' I D + P`."""
    directions = parameters.directions[: parameters.seen]

    def total(values: Array) -> float:
        return data.cost(parameters.factors(values)) + parameters.prior(values)[0]

    def linearised(values: Array) -> tuple[Array, Array, Array]:
        gradient, information = data.linearised(parameters, parameters.factors(values))
        weights = parameters.prior(values)[1]
        precision = directions.T @ information @ directions + np.diag(weights)
        return gradient @ directions + weights * values, precision, weights

    values, cost, precision, weights = descend(total, linearised, start, steps)
    covariance = solved(precision, np.eye(len(values)))
    volume = (np.linalg.slogdet(precision)[1] - np.log(weights).sum()) / 2
    return Posterior(parameters, values, (covariance + covariance.T) / 2, cost + volume)
