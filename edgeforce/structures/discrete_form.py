"""The form in discrete time that physical and measured structures share."""

from dataclasses import dataclass

from edgeforce.numerics.arrays import Array


@dataclass(frozen=True)
class DiscreteModel:
    """`x[k+1] = a x[k] + b f[k]`, `y[k] = c x[k] + d f[k]`, in SI units at the rig's sample rate.

    The outputs are the sensors and then the virtual channels. The number of states is even, and `a` has
    2 by 2 blocks on its diagonal wherever that is possible, which makes a step cheap.
    """

    a: Array
    b: Array
    c: Array
    d: Array
    disturbance: Array
    """(states, r): each column is the change of state in one step that an independent disturbance causes."""
    disturbance_omega: Array
    """(r,), rad/s: the frequency at which each disturbance takes the forces' spectral density."""
    disturbance_reach: Array
    """(r, inputs): a disturbance's variance is that density, times this weight, times `model_error` squared."""
    owners: tuple[int, ...] = ()
    links: int = 0
    """So many of the last disturbances are instead a step of 1 N in each link's force, for `link_error`."""
    coasting: Array | None = None
    """(states, motions), of a free structure: see `ModalModel.coasting`."""
    lowest_elastic: float = 0.0
    """rad/s: the lowest elastic frequency of a free structure."""

    @property
    def input_owners(self) -> tuple[int, ...]:
        """For each column of `b`, the force whose prior it has: see `ModalModel.input_owners`."""
        return self.owners or tuple(range(self.b.shape[1]))
