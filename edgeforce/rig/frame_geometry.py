"""Where a frame's members lie, how they are joined, and whether its supports hold it."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from edgeforce.numerics.arrays import Array

_SAME_NODE = 1e-4
"""A fraction of the frame's size. A shorter member is so stiff that the others' stiffness is rounded away."""
_ON_AXIS = 2e-3
"""A fraction of a member's length. Coordinates with three digits come this near to a sloping member's axis."""
_AT_AN_END = 1e-6
"""A fraction of a span's length. A place this near to a node is at the node; only rounding parts them."""
_LEAST_LEVER = 1e-4
"""A fraction of the frame's size. Supports that are this near to one line do not stop a rotation about it."""


class Hold(NamedTuple):
    """A support or a spring, and the axes along which and about which it resists."""

    point: Array
    along: np.ndarray
    about: np.ndarray


def point_text(point: Array) -> str:
    return "[" + ", ".join(f"{part:.6g}" for part in point.round(9) + 0.0) + "]"


class Geometry:
    """A node on a member's axis is joined to the member, and cuts it into spans. Everything counts from 0."""

    def __init__(self, nodes: Sequence[Sequence[float]], members: Sequence[Sequence[int]]) -> None:
        self.nodes = np.array(nodes, float)
        self.size = float(np.linalg.norm(np.ptp(self.nodes, axis=0)))
        spans: dict[tuple[int, int], int] = {}
        for member, ends in enumerate(members):
            for span in pairwise(self._nodes_on(member + 1, ends)):
                other = spans.get(span, spans.get(span[::-1]))
                if other is not None:
                    raise ValueError(
                        f"members {other + 1} and {member + 1} lie in each other, on the same line; remove one"
                    )
                spans[span] = member
        self.spans = np.array(list(spans))
        """(spans, 2): the nodes at the ends of each span."""
        self.owners = np.array(list(spans.values()))
        """(spans,): the member that each span is a part of."""
        for node in np.setdiff1d(range(len(self.nodes)), self.spans):
            raise ValueError(f"node {node + 1} belongs to no member; join it or remove it")
        for node, point in enumerate(self.nodes):
            for twin in np.flatnonzero(
                np.abs(self.nodes[:node] - point).max(axis=1) < _SAME_NODE * self.size
            ):
                raise ValueError(f"nodes {twin + 1} and {node + 1} are at the same point; use one for both")
        self._starts = self.nodes[self.spans[:, 0]]
        self.vectors = self.nodes[self.spans[:, 1]] - self._starts
        self.lengths = np.linalg.norm(self.vectors, axis=1)
        whole = np.diff(self.nodes[np.array(members) - 1], axis=1)[:, 0]
        self.member_lengths = np.linalg.norm(whole, axis=1)
        self.directions = whole / self.member_lengths[:, None]
        """(members, 3): unit vectors, from each member's first node to its second."""

    def __eq__(self, other: object) -> bool:
        """Two rigs are compared by all that they hold, and so by this too."""
        same_nodes = isinstance(other, Geometry) and np.array_equal(self.nodes, other.nodes)
        return same_nodes and np.array_equal(self.spans, getattr(other, "spans", ()))

    def _nodes_on(self, number: int, ends: Sequence[int]) -> list[int]:
        """The nodes on a member's axis, in order from its first end to its second."""
        if not all(1 <= end <= len(self.nodes) for end in ends):
            raise ValueError(
                f"member {number} = {ends} is off the frame; nodes run from 1 to {len(self.nodes)}"
            )
        first, last = ends[0] - 1, ends[1] - 1
        offsets = self.nodes - self.nodes[first]
        length, least = float(np.linalg.norm(offsets[last])), _SAME_NODE * self.size
        if length <= least:
            raise ValueError(f"member {number} = {ends} has no length; join two different points")
        along = offsets @ offsets[last] / length
        beside = np.linalg.norm(offsets - np.outer(along, offsets[last] / length), axis=1)
        inner = np.flatnonzero((beside < _ON_AXIS * length) & (along > least) & (along < length - least))
        return [first, *inner[np.argsort(along[inner])].tolist(), last]

    def point(self, span: int, share: float) -> Array:
        return self._starts[span] + share * self.vectors[span]

    def _nearest(self, point: Array) -> tuple[Array, Array]:
        """For each span: the share of its length that is nearest to the point, and the distance."""
        shares = np.clip(np.sum((point - self._starts) * self.vectors, axis=1) / self.lengths**2, 0, 1)
        return shares, np.linalg.norm(self._starts + shares[:, None] * self.vectors - point, axis=1)

    def crossing(self, span: int, share: float) -> list[int]:
        """The members that pass through this point of a span, and are not joined to it."""
        shares, distances = self._nearest(self.point(span, share))
        passes = (distances < _ON_AXIS * self.lengths) & (shares > 0) & (shares < 1)
        return self.owners[passes & ~np.isin(self.spans, self.spans[span]).any(axis=1)].tolist()

    def check_on_one_member(self, span: int, share: float) -> None:
        for other in self.crossing(span, share):
            raise ValueError(
                f"at = {point_text(self.point(span, share))} is where members {self.owners[span] + 1} and "
                f"{other + 1} cross with no joint; move it a little along the one that is meant, "
                "or add a node there to join them"
            )

    def locate(self, point: Array) -> list[tuple[int, float]]:
        """The nearest span and the share of its length; at a node, every span that ends there."""
        shares, distances = self._nearest(point)
        span = int(np.argmin(distances))
        share, member = float(shares[span]), self.owners[span]
        if distances[span] > _ON_AXIS * self.member_lengths[member]:
            raise ValueError(
                f"at = {point_text(point)} is on no member's axis; the nearest point is "
                f"{point_text(self.point(span, share))}, on member {member + 1}, {distances[span]:.3g} m away"
            )
        if _AT_AN_END < share < 1 - _AT_AN_END:
            return [(span, share)]
        return [
            (int(at), float(end)) for at, end in np.argwhere(self.spans == self.spans[span, round(share)])
        ]

    def check_held(self, holds: Sequence[Hold], is_free: bool) -> int:
        """How many ways the frame can move without bending. Raises `ValueError` if any is not meant.

        The joints are rigid, so each connected part can only move as one body.
        """
        parts = np.arange(len(self.nodes))
        for first, second in self.spans:
            parts[parts == parts[second]] = parts[first]
        holders = [parts[self.spans[self.locate(hold.point)[0][0], 0]] for hold in holds]
        is_whole, loose = len(set(parts.tolist())) == 1, 0
        for part in dict.fromkeys(parts.tolist()):
            its_holds = [hold for hold, holder in zip(holds, holders, strict=True) if holder == part]
            motions = self._free_motions(its_holds)
            loose += len(motions)
            if len(motions) and not (is_free and is_whole):
                member = self.owners[parts[self.spans[:, 0]] == part][0] + 1
                what = (
                    "it" if is_whole else f"the part with member {member}, which is not joined to the rest,"
                )
                remedy = ", or set free = true if it is meant to move as a whole" if is_whole else ""
                raise ValueError(
                    f"the frame is a mechanism: {what} {_motion_text(motions, its_holds)}; "
                    f"clamp a node, or add a support, a spring or a member{remedy}"
                )
        return loose

    def _free_motions(self, holds: Sequence[Hold]) -> Array:
        """(motions, 6): the rigid-body motions that no hold resists, each as a translation t and a rotation r.

        A hold at the lever p moves by t + r x p, and turns by r. Each axis that it holds gives one such equation,
        and the free motions are the null space of all these equations.
        """
        rows = [np.zeros((6, 6))]
        for point, along, about in holds:
            lever = (point - holds[0].point) / self.size
            rows += [np.hstack([np.eye(3), np.cross(lever, np.eye(3))])[along], np.eye(6)[3:][about]]
        _, sizes, motions = np.linalg.svd(np.vstack(rows), full_matrices=False)
        return motions[sizes < _LEAST_LEVER]


def _motion_text(motions: Array, holds: Sequence[Hold]) -> str:
    if not holds:
        return "has no support"
    # Of the free motions, the nearest to one along or about an axis.
    nearest = motions.T @ motions[:, np.argmax(np.linalg.norm(motions, axis=0).round(6))]
    turns = np.linalg.norm(nearest[3:]) > 1e-6
    way = nearest[3:] if turns else nearest[:3]
    return (
        f"can {'turn about' if turns else 'slide along'} {point_text((way / np.linalg.norm(way)).round(2))}"
    )
