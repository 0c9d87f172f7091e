"""Other structures that explain the data about as well as a fit does.

A heavy-tailed prior gives the posterior several peaks. One added mass, or many small changes, may both explain the
sensors and yet need different forces. A descent finds only one peak, and Laplace's covariance describes only that one.
"""

from dataclasses import replace

import numpy as np

from edgeforce.analysis.identification.solve import DataTerm, Posterior, descended_from, total_cost
from edgeforce.numerics.arrays import Array

_MOST_STARTS = 2  # each needs a whole descent; the next ones are mostly neighbours of these


def with_rivals(fit: Posterior, data: DataTerm) -> Posterior:
    """The likeliest of `fit` and the peaks with one large change. The others become its `rivals`."""
    fits = [fit, *(descended_from(start, fit.parameters, data) for start in _single_changes(fit))]
    # Each descent may refit the data's noise levels, so all are compared under the last one's.
    costs = np.array(
        [total_cost(each.parameters, data, each.mean) + each.complexity_penalty for each in fits]
    )
    odds = np.exp(costs.min() - costs)
    best = int(costs.argmin())
    rivals = [(float(odds[at] / odds.sum()), each) for at, each in enumerate(fits) if at != best]
    return replace(fits[best], rivals=tuple(rivals))


def _single_changes(fit: Posterior) -> list[Array]:
    """Starts in which one large physical change explains what `fit` spreads over many parameters.

    Take the data as Gaussian, with the information `I` and the gradient `b` at zero. With the prior's precision `P` at
    zero, the mean is `m = S b`, where `S = (I + P)^-1`. If parameter `j` is freed from its prior, then

        r = 1 - P_j S_jj        the mean moves by S_j P_j m_j / r        the cost falls by P_j m_j^2 / (2 r)

    A start is worth trying if that fall exceeds what the heavy-tailed prior charges for so large a change.
    """
    parameters = fit.parameters
    precision = np.linalg.inv(fit.covariance)
    weights = parameters.prior(np.zeros(len(parameters)))[1]
    covariance = np.linalg.inv(precision + np.diag(weights - parameters.prior(fit.mean)[1]))
    mean = covariance @ precision @ fit.mean
    found = []
    for at in range(len(parameters) - len(parameters.changes), len(parameters)):
        determined = max(1 - weights[at] * covariance[at, at], 1e-9)
        start = mean + covariance[at] * weights[at] * mean[at] / determined
        alone = np.where(np.arange(len(start)) == at, start, 0.0)
        charge = parameters.prior(alone)[0] + parameters.negative_mass_cost(alone)[0]
        gain = weights[at] * mean[at] ** 2 / (2 * determined) - charge
        if gain > 0:
            found.append((gain, start))
    found.sort(key=lambda pair: -pair[0])
    return [start for _, start in found[:_MOST_STARTS]]
