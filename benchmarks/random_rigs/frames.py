"""Frames in space, and the real ones that differ from them."""

import numpy as np

from benchmarks.random_rigs.built import Built
from benchmarks.support import frames

AXES = np.eye(3).tolist()


def real_frame(random, table, stiffness):
    """For a table of boxes. Each member is a little off, the feet give, and the joints have mass."""
    nodes, bars = np.array(table["nodes"], float), []
    for number, (first, last) in enumerate(np.array(table["members"]) - 1, 1):
        own = next((each for each in table.get("member", ()) if number in each["numbers"]), table)["section"]
        up = AXES[0] if np.allclose(nodes[first, :2], nodes[last, :2]) else AXES[2]
        section = frames.box(own["height"], own["width"], own["wall"])
        material = 210e9 * stiffness * random.normal(1, 0.015), 7850 * random.normal(1, 0.01)
        bars.append((first, last, section, up, *material))
    height, (area, second_moment, *_) = nodes[:, 2].max(), bars[0][2]
    springs = 210e9 * second_moment / height * np.exp(random.uniform(np.log(100), np.log(600), len(nodes)))
    real = frames.SpaceFrame(nodes, bars, {node - 1: springs[node - 1] for node in table["clamped"]})
    for node in nodes:
        real.add_mass(node, random.uniform(0, 0.02) * 7850 * area * height)
    for point in table.get("mass", ()):
        real.add_mass(np.array(point["at"]), point["mass"] * random.normal(1, 0.03))
    return real


def frame(random):
    """A table of three or four legs, which may lean. A place is the keys of its rig table."""
    legs, height = int(random.integers(3, 5)), float(np.exp(random.uniform(np.log(0.6), np.log(6))))
    corners = np.array([[1, 1], [-1, 1], [-1, -1], [1, -1]])[:legs] * height * random.uniform(0.35, 0.8, 2)
    feet = corners * random.choice([1.0, 1.25])
    nodes = np.vstack([np.c_[feet, np.zeros(legs)], np.c_[corners, np.full(legs, height)]]).round(3)
    members = [[leg + 1, leg + legs + 1] for leg in range(legs)]
    members += [[leg + legs + 1, (leg + 1) % legs + legs + 1] for leg in range(legs)]
    depth = round(height / random.uniform(18, 35), 4)
    section = {
        "shape": "box",
        "height": depth,
        "width": depth * float(random.choice([1.0, 0.7])),
        "wall": depth / 16,
    }
    table = {"kind": "frame", "nodes": nodes.tolist(), "members": members, "section": section}
    table |= {"youngs_modulus": 210e9, "density": 7850.0, "clamped": list(range(1, legs + 1))}
    real = real_frame(random, table, 1 + random.uniform(-0.06, 0.06))

    # Two forces along one beam would be one force to any sensor, so each direction is oblique.
    moving = [
        {"at": node, "direction": [np.cos(angle).item(), np.sin(angle).item(), 0.0]}
        for node in nodes[legs:].tolist()
        for angle in random.uniform(0.3, 1.2) + np.array([0, np.pi / 2])
    ]
    straining = []
    for foot, top in zip(nodes[:legs], nodes[legs:], strict=True):
        sideways = np.cross(top - foot, AXES[0] if np.allclose(foot[:2], top[:2]) else AXES[2])
        for face in (sideways, np.cross(sideways, top - foot)):
            points = (foot + share * (top - foot) for share in (0.08, 0.2, 0.85))
            straining += [{"at": point.tolist(), "face": face.tolist()} for point in points]
    return Built(table, real.mass, real.stiffness, lambda kind, at: real.row(**at), moving, straining)
