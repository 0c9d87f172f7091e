"""A chain whose links have cubic springs and dampers."""

import numpy as np

from edgeforce.numerics.arrays import Array
from edgeforce.numerics.compiled import inner, lean_kernel
from edgeforce.rig.schema import Rig
from edgeforce.rig.structures import Chain
from edgeforce.simulation.implicit import integrate
from edgeforce.simulation.nonlinear import NonlinearPlant
from edgeforce.structures.chain import ChainAssembly


@inner
def _restoring(links: Array, u: Array, v: Array, du: float, dv: float, residual: Array, band: Array) -> None:
    for link in range(links.shape[0]):
        stretch = rate = 0.0
        if link < u.size:
            stretch, rate = u[link], v[link]
        if link:
            stretch, rate = stretch - u[link - 1], rate - v[link - 1]
        spring, damper = links[link, 0] * stretch * stretch, links[link, 1] * rate * rate
        tension, tangent = spring * stretch + damper * rate, 3.0 * (du * spring + dv * damper)
        if link < u.size:
            residual[link] -= tension
            band[link, 0] += tangent
        if link:
            residual[link - 1] += tension
            band[link - 1, 0] += tangent
            if link < u.size:
                band[link - 1, 1] -= tangent


@lean_kernel
def _advance(
    links: Array, bands: Array, far_damping: Array, work: Array, loads: Array, step: float, history: Array
) -> bool:
    return integrate(_restoring, links, bands, far_damping, work, loads, step, history)


def cubic_chain_plant(
    rig: Rig, chain: Chain, interval: float, substeps: int, ac_coupled: bool
) -> NonlinearPlant:
    links = np.zeros((len(chain.springs), 2))
    links[:, 0] = np.multiply(chain.cubic_springs or 0.0, rig.simulation.stiffness_factor)
    links[:, 1] = chain.cubic_dampers or 0.0
    return NonlinearPlant(rig, ChainAssembly(chain), _advance, links, 2, interval, substeps, ac_coupled)
