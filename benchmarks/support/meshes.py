"""Meshes of bricks for CalculiX, and running it."""

import itertools
import subprocess
from pathlib import Path

import numpy as np

_CORNERS = [(0, 0, 0), (2, 0, 0), (2, 2, 0), (0, 2, 0), (0, 0, 2), (2, 0, 2), (2, 2, 2), (0, 2, 2)]
_EDGES = [(0, 1), (1, 2), (2, 3), (3, 0), (4, 5), (5, 6), (6, 7), (7, 4), (0, 4), (1, 5), (2, 6), (3, 7)]
_NODES = _CORNERS + [tuple(np.add(_CORNERS[a], _CORNERS[b]) // 2) for a, b in _EDGES]
BRACKET_TOP = (0.115, 0.02, 0.07)


class Bricks:
    """Twenty-node bricks of one `size`, in metres, at these cells. The face x = 0 is clamped."""

    def __init__(self, cells, size):
        numbers = {}
        self.elements = [
            [numbers.setdefault(tuple(2 * np.array(cell) + node), len(numbers) + 1) for node in _NODES]
            for cell in cells
        ]
        self.points = np.array(list(numbers)) * size / 2

    def node(self, point):
        return int(np.argmin(np.linalg.norm(self.points - point, axis=1))) + 1

    def deck(
        self, modes, loads=(), modulus=210e9, density=7850.0, millimetres=False, clamped=True, keep=False
    ):
        """Each of `loads` is a static step's (node, axis from 1, N). With `keep`, earlier loads stay on."""
        metre = 1000.0 if millimetres else 1.0
        lines = ["*NODE, NSET=ALL"]
        lines += [f"{n}, {x:.8g}, {y:.8g}, {z:.8g}" for n, (x, y, z) in enumerate(self.points * metre, 1)]
        lines.append("*ELEMENT, TYPE=C3D20R, ELSET=PART")
        for number, nodes in enumerate(self.elements, 1):
            lines += [", ".join(map(str, [number, *nodes[:15]])) + ",", ", ".join(map(str, nodes[15:]))]
        lines += ["*MATERIAL, NAME=STEEL", "*ELASTIC", f"{modulus / metre**2:.6g}, 0.3", "*DENSITY"]
        lines += [f"{density / metre**4:.6g}", "*SOLID SECTION, ELSET=PART, MATERIAL=STEEL"]
        if clamped:
            lines += ["*BOUNDARY", *(f"{n + 1}, 1, 3" for n in np.flatnonzero(self.points[:, 0] == 0))]
        output = ["*NODE FILE", "U", "*EL FILE", "E, S, NOE", "*END STEP"]
        lines += ["*STEP", "*FREQUENCY", str(modes), *output]
        for load in loads:
            lines += ["*STEP", "*STATIC", "*CLOAD" if keep else "*CLOAD, OP=NEW"]
            lines += [*(f"{node}, {axis}, {size:.8g}" for node, axis, size in load), *output]
        return "\n".join(lines) + "\n"


def bar():
    """500 by 10 by 5 mm: narrow, since a clamp stiffens a wide one beyond beam theory."""
    return Bricks(itertools.product(range(50), range(2), [0]), np.array([0.01, 0.005, 0.005]))


def bracket(finer=1):
    """An L of 10 mm plate, 40 mm wide: 120 mm along x from the clamp, then up to z = 70 mm."""
    cells = itertools.product(range(12 * finer), range(4 * finer), range(7 * finer))
    return Bricks([c for c in cells if c[2] < finer or c[0] >= 11 * finer], np.full(3, 0.01 / finer))


def bracket_loads(mesh):
    """1 N along each axis at the top, and 1 N m about z as a couple across it."""
    top, (left, right) = mesh.node(BRACKET_TOP), (mesh.node((0.115, y, 0.07)) for y in (0.01, 0.03))
    return [*([(top, axis, 1.0)] for axis in (1, 2, 3)), [(left, 1, 50.0), (right, 1, -50.0)]]


def solve(deck: str, folder: Path, name: str) -> Path:
    (folder / f"{name}.inp").write_text(deck)
    subprocess.run(["ccx", name], cwd=folder, check=True, capture_output=True)
    return folder / f"{name}.frd"
