"""Nominal models, and real structures that differ from them as real ones do."""

import numpy as np

from benchmarks.random_rigs.built import Built
from benchmarks.random_rigs.frames import frame

_ELEMENTS = 120
_SUPPORTS = (["clamped", "free"], ["pinned", "pinned"], ["clamped", "clamped"], ["clamped", "pinned"])
_BENDING = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
_INERTIA = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 420


def _overall(random):
    """The real stiffness divided by the nominal one."""
    return 1 + random.uniform(-0.06, 0.06)


def beam(random, bearing=0.0, soft_stretch=0.0):
    """Its stiffness varies along the span, its clamps give, its pins resist, and places are slightly off.

    `bearing` adds so many EI / L against turning at the left end. `soft_stretch` is the share of its stiffness
    that a twelfth of the span has lost.
    """
    length = round(float(np.exp(random.uniform(np.log(0.4), np.log(20)))), 3)
    thickness = float(f"{length / random.uniform(25, 120):.3g}")
    width = float(f"{thickness * random.uniform(1, 6):.3g}")
    modulus, density = ((210e9, 7850.0), (69e9, 2700.0))[random.integers(2)]
    supports = _SUPPORTS[random.integers(4)]
    supports = _SUPPORTS[1] if bearing else supports
    table = {"kind": "beam", "length": length, "width": width, "thickness": thickness, "supports": supports}
    table |= {"youngs_modulus": modulus, "density": density}

    step, size = length / _ELEMENTS, 2 * _ELEMENTS + 2
    nominal = modulus * width * thickness**3 / 12
    middles = (np.arange(_ELEMENTS) + 0.5) / _ELEMENTS
    waves = np.cos(np.pi * np.outer(middles, np.arange(1, 7))) @ random.standard_normal(6)
    rigidity = nominal * _overall(random) * (1 + 0.015 * waves / waves.std())
    rigidity[np.abs(middles - random.uniform(0.2, 0.8)) < 1 / 24] *= 1 - soft_stretch
    stiffness, mass = np.zeros((2, size, size))
    for element, at in enumerate(range(0, size - 2, 2)):
        stiffness[at : at + 4, at : at + 4] += _BENDING * rigidity[element] / step**3
        mass[at : at + 4, at : at + 4] += _INERTIA * density * width * thickness * step
    held = []
    for end, support in zip((0, size - 2), supports, strict=True):
        turning = {
            "clamped": np.exp(random.uniform(np.log(60), np.log(600))),
            "pinned": random.uniform(0, 0.15),
        }
        held += [end] * (support != "free")
        stiffness[end + 1, end + 1] += (
            (turning.get(support, 0) + bearing * (end == 0)) * nominal / length / step**2
        )
    free = np.setdiff1d(range(size), held)
    slips = {}

    def row(kind, at):
        real = np.clip(
            at + slips.setdefault((kind == "strain", at), random.normal(0, 1e-3)) * length, 0, length
        )
        element = min(int(real / step), _ELEMENTS - 1)
        s, weights = real / step - element, np.zeros(size)
        if kind == "strain":
            own = np.array([12 * s - 6, 6 * s - 4, 6 - 12 * s, 6 * s - 2]) * -thickness / 2 / step**2
        else:
            own = [1 - 3 * s**2 + 2 * s**3, s * (1 - s) ** 2, 3 * s**2 - 2 * s**3, s**2 * (s - 1)]
        weights[2 * element : 2 * element + 4] = own
        return weights[free]

    def places(low, high):
        return [round(share * length, 4) for share in np.arange(low, high + 1e-9, 0.04).tolist()]

    is_cantilever = "free" in supports
    moving = places(0.32, 1.0) if is_cantilever else places(0.14, 0.86)
    straining = places(0.05, 0.69 if is_cantilever else 0.95)
    return Built(table, mass[np.ix_(free, free)], stiffness[np.ix_(free, free)], row, moving, straining)


def chain(random):
    """Each spring and each mass is a little off."""
    count, unit = int(random.integers(4, 11)), 10 ** random.uniform(0, 4)
    masses = np.round(unit * random.uniform(0.6, 1.5, count), 3)
    springs = np.round(unit * 10 ** random.uniform(3, 5) * random.uniform(0.6, 1.5, count))
    extension = np.eye(count) - np.eye(count, k=-1)
    real = springs * _overall(random) * random.normal(1, 0.02, count)
    numbers = list(range(1, count + 1))
    return Built(
        {"kind": "chain", "masses": masses.tolist(), "springs": springs.tolist()},
        np.diag(masses * random.normal(1, 0.01, count)),
        extension.T * real @ extension,
        lambda kind, at: (extension if kind == "strain" else np.eye(count))[at - 1],
        numbers,
        numbers,
    )


def truss(random):
    """A Warren girder. Each member is a little off, its joints have mass, and the roller's friction holds a little."""
    bays, bay = int(random.integers(4, 8)), round(random.uniform(1, 4), 2)
    height, area = round(bay * random.uniform(0.6, 1.0), 2), float(f"{bay * random.uniform(3e-4, 1e-3):.3g}")
    nodes = np.array([[number * bay / 2, number % 2 * height] for number in range(2 * bays + 1)])
    members = [(n, n + reach) for reach in (1, 2) for n in range(len(nodes) - reach)]
    strain, mass = np.zeros((len(members), nodes.size)), np.zeros((nodes.size, nodes.size))
    volumes = np.zeros(len(members))
    for member, (first, second) in enumerate(members):
        span, ends = nodes[second] - nodes[first], [2 * first, 2 * first + 1, 2 * second, 2 * second + 1]
        strain[member, ends] = np.concatenate([-span, span]) / (span @ span)
        volumes[member] = area * np.linalg.norm(span)
        mass[np.ix_(ends, ends)] += 7850 * volumes[member] * np.kron([[2, 1], [1, 2]], np.eye(2)) / 6
    mass += np.diag(np.repeat(7850 * area * bay * random.uniform(0, 0.04, len(nodes)), 2))
    stiffness = (
        strain.T * (210e9 * _overall(random) * volumes * random.normal(1, 0.02, len(members))) @ strain
    )
    stiffness[-2, -2] += random.uniform(0, 0.02) * 210e9 * area / (bays * bay)
    free = np.arange(2, nodes.size - 1)

    def row(kind, at):
        return (strain[at - 1] if kind == "strain" else np.eye(nodes.size)[2 * int(at[:-1]) - 1])[free]

    table = {
        "kind": "truss",
        "nodes": nodes.tolist(),
        "members": (np.array(members) + 1).tolist(),
        "areas": area,
    }
    table |= {"youngs_modulus": 210e9, "density": 7850.0, "fixed": ["1x", "1y", f"{len(nodes)}y"]}
    moving = [f"{number}y" for number in range(2, len(nodes))]
    kept = np.ix_(free, free)
    return Built(table, mass[kept], stiffness[kept], row, moving, list(range(1, len(members) + 1)))


def _membrane(columns, rows, side, moduli):
    """Square plane-stress elements of unit thickness and density, held along the left edge.

    Returns the mass, the stiffness, and each element's lengthwise strain at its middle.
    """
    corners = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    elastic = np.array([[1, 0.3, 0], [0.3, 1, 0], [0, 0, 0.35]]) / 0.91

    def strains(point):
        along, across = (corners * (1 + corners[:, ::-1] * point[::-1])).T / (2 * side)
        pairs = [[along, 0 * along], [0 * along, across], [across, along]]
        return np.array([np.column_stack(pair).ravel() for pair in pairs])

    own = sum(strains(point).T @ elastic @ strains(point) for point in corners / 3**0.5) * side**2 / 4
    size = 2 * (columns + 1) * (rows + 1)
    mass, stiffness, gauges = np.zeros(size), np.zeros((size, size)), np.zeros((columns * rows, size))
    for element, (column, row) in enumerate(np.ndindex(columns, rows)):
        nodes = (column + (corners[:, 0] > 0)) * (rows + 1) + row + (corners[:, 1] > 0)
        ends = np.column_stack([2 * nodes, 2 * nodes + 1]).ravel()
        stiffness[np.ix_(ends, ends)] += moduli[element] * own
        mass[ends] += side**2 / 4
        gauges[element, ends] = strains(np.zeros(2))[0]
    free = slice(2 * (rows + 1), None)
    return np.diag(mass[free]), stiffness[free, free], gauges[:, free]


def mesh(random):
    """A wall of plane-stress elements, imported as matrices. Each element is a little off, and its root is soft."""
    columns, rows, side = int(random.integers(10, 15)), 3, round(random.uniform(0.05, 0.5), 3)
    nominal = np.full(columns * rows, 70e9)
    real = nominal * _overall(random) * random.normal(1, 0.02, len(nominal))
    real[:rows] *= random.uniform(0.85, 1.0)
    (mass, stiffness, gauges), built = (_membrane(columns, rows, side, moduli) for moduli in (nominal, real))
    thickness = side / 10
    table = {"kind": "matrices", "mass": (2700 * thickness * mass).tolist(), "strain": gauges.tolist()}
    table["stiffness"] = (thickness * stiffness).tolist()
    return Built(
        table,
        2700 * thickness * mass,
        thickness * built[1],
        lambda kind, at: (gauges if kind == "strain" else np.eye(len(mass)))[at - 1],
        [2 * (rows + 1) * column for column in range(4, columns + 1)],
        [rows * column + 1 + (rows - 1) * (column % 2) for column in range(1, columns - 2)],
    )


STRUCTURES = {"beam": beam, "chain": chain, "truss": truss, "mesh": mesh, "frame": frame}
