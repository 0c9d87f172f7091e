"""Which rigs can be estimated as a long chain."""

import math

import numpy as np

from edgeforce.rig.schema import Rig
from edgeforce.rig.structures import Chain

_FEWEST_MASSES = 24  # for a shorter chain, the general filter is quick enough
_MOST_MASSES = 300  # the time for a sample still grows with the cube of their number
_HIGHEST_MODE = 1.25  # times the Nyquist frequency; a stiffer chain needs too many substeps


def is_long_chain(rig: Rig) -> bool:
    """Whether the rig has nothing that would couple distant masses, and is long enough to gain."""
    chain = rig.structure
    return (
        isinstance(chain, Chain)
        and chain.is_nonlinear
        and _FEWEST_MASSES <= len(chain.masses) <= _MOST_MASSES
        and not (chain.modes or (chain.damping and chain.damping.ratio) or rig.parameters)
        and rig.correction is None
        and not rig.estimator.dummy_displacements
        and not any(map(rig.highpass_of, rig.sensors))
        and highest_omega(chain) < _HIGHEST_MODE * math.pi * rig.sample_rate
    )


def highest_omega(chain: Chain) -> float:
    """An upper bound on the natural frequencies, in rad/s, from Gershgorin's theorem."""
    springs = np.pad(chain.springs, (0, 1))[: len(chain.masses) + 1]
    return float(np.sqrt(2 * (springs[:-1] + springs[1:]) / chain.masses).max())
