"""Channels that lie on a node of a mode, such as a sensor in the middle of a symmetric span.

A correction is a factor on each shape, and no factor can move a shape that is zero. But the real node is never exactly
where the model has it. So the real sensor sees a little of that mode, and a fit that cannot allow for this moves the
mode's frequency instead. There the correction is therefore a multiple of another channel's shape: the mode's reference.
That multiple does not depend on the sign that an eigensolver happens to give the mode.

Here the channels are the outputs, and then the forces.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from edgeforce.numerics.arrays import Array

ON_NODE = 1e-3
"""Of the mode's typical size. A smaller shape would need a factor of ten or more to reach a usual error."""
_LEAST_REFERENCE = 0.05  # of the typical size: a smaller shape is itself too uncertain to refer to


@dataclass(frozen=True)
class Nodes:
    references: NDArray[np.intp]
    """(modes,): each mode's reference channel."""
    multiples: Array
    """(channels, modes): on a node, the multiple of the reference's shape that has the typical size. Elsewhere 0."""

    @classmethod
    def find(cls, shapes: Array, typical: Array, may_refer: NDArray[np.bool_]) -> "Nodes":
        """`shapes` and their `typical` sizes are `(channels, modes)`. A channel with no typical size is on no node."""
        relative = np.divide(np.abs(shapes), typical, out=np.zeros(typical.shape), where=typical > 0)
        candidates = relative * may_refer[:, None]
        references = candidates.argmax(axis=0)
        is_on_node = (relative < ON_NODE) & (typical > 0) & (candidates.max(axis=0) > _LEAST_REFERENCE)
        sizes = np.abs(shapes[references, np.arange(shapes.shape[1])])
        return cls(references, np.divide(typical, sizes, out=np.zeros(typical.shape), where=is_on_node))

    def units(self, shapes: Array) -> Array:
        """`(channels, modes)`: what an entry of 1 adds to each shape. Off a node, that is the shape itself."""
        referred = self.multiples * shapes[self.references, np.arange(shapes.shape[1])]
        return np.where(self.multiples > 0, referred, shapes)
