"""From a seed to a rig, and two records of the real structure: one to fit and one to score."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np

from benchmarks.random_rigs.loads import LOADS
from benchmarks.random_rigs.structures import STRUCTURES
from benchmarks.support import imperfect, rigs
from edgeforce.rig.loading import parse_rig

ROWS = 24_000
LOOK_AHEAD = 48
NOISE = 0.005
_LAYOUTS = 50


@dataclass(frozen=True)
class Case:
    load: str
    fitted: imperfect.Record
    scored: imperfect.Record
    strain: np.ndarray
    """The truth of the virtual channel "spot" in the scored record."""
    modes: imperfect.Modes
    """The real structure's."""


def _picked(random, places, count):
    return [places[at] for at in random.permutation(len(places))[:count]]


def _keys(at):
    """On a frame, a place is several keys."""
    return at if isinstance(at, dict) else {"at": at}


def _tell_steady_loads(built, gauges, loaded):
    """Whether the gauges see each steady force and can tell them apart, as any engineer's layout would."""
    moved = np.linalg.solve(built.stiffness, np.transpose([built.row("displacement", at) for at in loaded]))
    own, anywhere = (
        np.array([built.row("strain", at) for at in places]) @ moved for places in (gauges, built.straining)
    )
    return np.linalg.svd(own, compute_uv=False)[-1] > 0.1 * np.abs(anywhere).max()


def draw(structure, seed, forces=1, load=None, mass=0.0, rows=ROWS, **damage):
    """The seed chooses the kind of load in turn, unless `load` names it.

    `mass` is a point mass at a loaded or a random place, as a share of a beam's own.
    """
    build = np.random.default_rng([seed, list(STRUCTURES).index(structure), forces])
    built = STRUCTURES[structure](build, **damage)
    load = load or list(LOADS)[seed % len(LOADS)]
    apart = max(1, len(built.moving) // (2 * forces)) if forces > 1 else 1
    loaded = _picked(build, built.moving[::-apart], forces)
    forces = len(loaded)
    for _ in range(_LAYOUTS):
        spot, *gauges = _picked(build, built.straining, forces + int(build.integers(2, 5)))
        if _tell_steady_loads(built, gauges, loaded):
            break
    shaken = _picked(build, built.moving, forces + int(build.integers(0, 3)))
    places = [*(("strain", at) for at in gauges), *(("acceleration", at) for at in shaken)]
    if mass:
        own_mass = np.prod([built.table[key] for key in ("length", "width", "thickness", "density")])
        built.add_mass(loaded[0] if seed % 2 else _picked(build, built.moving, 1)[0], mass * own_mass)

    omega, shapes = built.modes()
    rate = float(f"{omega[2] / (2 * np.pi) * build.uniform(6, 14):.3g}")
    edge, ratio = (
        build.uniform(0.03, 0.09),
        round(float(np.exp(build.uniform(np.log(0.005), np.log(0.025)))), 4),
    )
    outputs = [*places, ("strain", spot)]
    gains = np.append(build.normal(1, 0.01, len(places)), 1.0)
    modes = imperfect.Modes(
        omega,
        ratio * np.exp(build.normal(0, 0.35, len(omega))),
        gains[:, None] * np.array([built.row(*output) for output in outputs]) @ shapes,
        np.array([built.row("displacement", at) for at in loaded]) @ shapes,
    )
    channels = [SimpleNamespace(kind=kind, to_si=1e-6 if kind == "strain" else 1.0) for kind, _ in outputs]
    bench = SimpleNamespace(sample_rate=rate, sensors=channels)
    # Each force alone would give a static strain of some 30 microstrain at the most strained gauge.
    static = modes.at_sensors[: len(gauges)] / omega**2 @ modes.at_forces.T
    sizes = 30e-6 / (np.abs(static).max() + 1e-30) * build.uniform(0.5, 1.5, forces)
    time = np.arange(rows * imperfect.FINER) / imperfect.FINER
    makers = [LOADS[load](build, time, edge) for _ in loaded]

    parts = []
    for part in (0, 1):
        random = np.random.default_rng([seed, 100 + part])
        pushes = np.column_stack([make(random) for make in makers])
        pushes *= sizes / np.sqrt(np.mean(pushes**2, axis=0))
        parts.append((imperfect.respond(bench, modes, pushes), pushes[:: imperfect.FINER], random))
    noise = NOISE * parts[0][0][:, :-1].std(axis=0)
    sensors = [
        table | {"noise": size} | _keys(table["at"])
        for table, size in zip(rigs.sensors(*places), noise.tolist(), strict=True)
    ]
    drawing = parse_rig(
        {
            "sample_rate": rate,
            "structure": built.table | {"damping": {"ratio": ratio}},
            "force": [{"name": f"f{number}"} | _keys(at) for number, at in enumerate(loaded, 1)],
            "sensor": sensors,
            "virtual": [{"name": "spot", "kind": "strain", "unit": "microstrain"} | _keys(spot)],
            "estimator": {"delay": LOOK_AHEAD / rate},
        }
    )
    fitted, scored = (
        imperfect.Record(drawing, random.normal(clean[:, :-1], noise), pushes, edge * rate)
        for clean, pushes, random in parts
    )
    return Case(load, fitted, scored, parts[1][0][:, -1], modes)
