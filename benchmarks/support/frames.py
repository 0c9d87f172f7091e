"""True frames and towers, from textbook element matrices or from CalculiX's solids. Nothing here uses the product."""

import numpy as np
import scipy.linalg

_BENDING = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
_INERTIA = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 420


def box(height, width, wall):
    """Its area, its second moments against bending up and sideways, Bredt's torsion constant, and its half sizes."""
    high, wide = height - 2 * wall, width - 2 * wall
    return (
        height * width - high * wide,
        (width * height**3 - wide * high**3) / 12,
        (height * width**3 - high * wide**3) / 12,
        2 * wall * ((height - wall) * (width - wall)) ** 2 / (height + width - 2 * wall),
        height / 2,
        width / 2,
    )


def tube(diameter, wall):
    second_moment = np.pi * (diameter**4 - (diameter - 2 * wall) ** 4) / 64
    area = np.pi * wall * (diameter - wall)
    return area, second_moment, second_moment, 2 * second_moment, diameter / 2, diameter / 2


class SpaceFrame:
    """Przemieniecki's elements, `pieces` to a member, with a member's local z up its section.

    `bars` are `(first node, second node, section, up, modulus, density)`, with nodes from 0. Each of `feet` is held in
    place, and turns against its spring in N m/rad.
    """

    def __init__(self, nodes, bars, feet, pieces=8):
        self._nodes, self._bars, self._pieces = np.array(nodes, float), bars, pieces
        size = 6 * (len(nodes) + len(bars) * (pieces - 1))
        stiffness, mass = np.zeros((2, size, size))
        for bar, (_, _, (area, about_y, about_z, torsion, *_), _, modulus, density) in enumerate(bars):
            step = self._element(bar, 0)[2]
            own_stiffness, own_mass = np.zeros((2, 12, 12))
            for at, rigidity, inertia in ((0, area, area), (3, torsion / 2.6, about_y + about_z)):
                ends = np.ix_([at, at + 6], [at, at + 6])
                own_stiffness[ends] = modulus * rigidity / step * np.array([[1, -1], [-1, 1]])
                own_mass[ends] = density * inertia * step / 6 * np.array([[2, 1], [1, 2]])
            for at, second_moment, sign in (([1, 5, 7, 11], about_z, 1), ([2, 4, 8, 10], about_y, -1)):
                levers = np.outer(*[[1, sign * step] * 2] * 2)
                own_stiffness[np.ix_(at, at)] = modulus * second_moment / step**3 * _BENDING * levers
                own_mass[np.ix_(at, at)] = density * area * step * _INERTIA * levers
            for piece in range(pieces):
                at, axes, _ = self._element(bar, piece)
                turn = np.kron(np.eye(4), axes)
                stiffness[np.ix_(at, at)] += turn.T @ own_stiffness @ turn
                mass[np.ix_(at, at)] += turn.T @ own_mass @ turn
        held = []
        for node, spring in feet.items():
            turns = np.arange(3, 6) + 6 * node
            held += range(6 * node, 6 * node + (6 if spring == np.inf else 3))
            stiffness[turns, turns] += spring if spring < np.inf else 0.0
        self._size, self._free = size, np.setdiff1d(range(size), held)
        self.mass, self.stiffness = (matrix[np.ix_(self._free, self._free)] for matrix in (mass, stiffness))

    def _element(self, bar, piece):
        """Its coordinates, its axes as rows, and its length."""
        first, last, _, up, *_ = self._bars[bar]
        inner = len(self._nodes) + bar * (self._pieces - 1)
        chain = [first, *range(inner, inner + self._pieces - 1), last]
        span = self._nodes[last] - self._nodes[first]
        x, y = (way / np.linalg.norm(way) for way in (span, np.cross(up, span)))
        at = np.concatenate([6 * node + np.arange(6) for node in chain[piece : piece + 2]])
        return at, np.array([x, y, np.cross(x, y)]), np.linalg.norm(span) / self._pieces

    def row(self, at, direction=None, face=None):
        """The motion along `direction`; or the strain at the middle of a side, or anywhere round a tube."""
        starts, ends = (self._nodes[[bar[end] for bar in self._bars]] for end in (0, 1))
        shares = (np.sum((at - starts) * (ends - starts), 1) / np.sum((ends - starts) ** 2, 1)).clip(0, 1)
        bar = np.argmin(np.linalg.norm(starts + shares[:, None] * (ends - starts) - at, axis=1))
        piece = min(int(shares[bar] * self._pieces), self._pieces - 1)
        s, (columns, axes, step) = shares[bar] * self._pieces - piece, self._element(bar, piece)
        x, y, z = axes @ (direction if face is None else face) / np.linalg.norm(direction or face)
        if face is None:
            along = x * np.array([1 - s, s])
            across = np.array(
                [1 - 3 * s**2 + 2 * s**3, s * (1 - s) ** 2, 3 * s**2 - 2 * s**3, s**2 * (s - 1)]
            )
        else:
            half_height, half_width = self._bars[bar][2][4:]
            y, z = -np.array([y * half_width, z * half_height]) / np.hypot(y, z)
            along = np.array([-1, 1]) / step
            across = np.array([12 * s - 6, 6 * s - 4, 6 - 12 * s, 6 * s - 2]) / step**2
        own, weights = np.zeros(12), np.zeros(self._size)
        own[[0, 6]] = along
        own[[1, 5, 7, 11]], own[[2, 4, 8, 10]] = (
            y * across * [1, step, 1, step],
            z * across * [1, -step, 1, -step],
        )
        weights[columns] = own @ np.kron(np.eye(4), axes)
        return weights[self._free]

    def add_mass(self, at, kilograms):
        rows = np.array([self.row(at, way) for way in np.eye(3).tolist()])
        self.mass = self.mass + kilograms * rows.T @ rows

    def modes(self):
        """Angular frequencies, and mass-normalised shapes."""
        flexibility, shapes = scipy.linalg.eigh(self.mass, self.stiffness)
        omega = flexibility[::-1] ** -0.5
        return omega, shapes[:, ::-1] * omega
