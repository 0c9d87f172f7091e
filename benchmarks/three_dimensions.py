"""Frames, and towers that bend both ways: `python -m benchmarks.three_dimensions [gantry|tower|size]`.

`turbine FOLDER` needs other people's data: see benchmarks/support/outside.py.
Each is tuned on one record and judged on another. Errors are rms over the true rms, in percent.
"""

import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import rainflow

import edgeforce
from benchmarks.random_rigs.frames import real_frame
from benchmarks.support import frames, outside, truths
from edgeforce.examples import example_texts
from edgeforce.rig.loading import parse_rig, rig_document

SEEDS = range(2, 6)
ANGLES = np.arange(0.0, 180.0, 30.0)
FINER = 8


def stiffness_of(random):
    """4 to 6 % off, either way."""
    return 1 + random.choice([-1, 1]) * random.uniform(0.04, 0.06)


def respond(real, rig, loads, forces, ratios):
    """The sensors, with no noise, and the virtual channels, under forces at `FINER` times the rate.

    `loads` is `(coordinates, forces)`. Modes above twice the sample rate follow the forces statically.
    """
    omega, shapes = real.modes()
    rows = []
    for channel in rig.outputs:
        at, way = channel.at, channel.face or channel.direction
        if channel.angle is not None:
            at, way = [0, 0, at], [np.cos(np.radians(channel.angle)), np.sin(np.radians(channel.angle)), 0]
        row = real.row(np.array(at), **{"direction" if channel.kind == "acceleration" else "face": way})
        rows.append(row * (210e9 if channel.kind == "stress" else 1.0) / channel.to_si)
    seen, reach, kept = (
        np.array(rows) @ shapes,
        shapes.T @ loads,
        int(np.sum(omega < 4 * np.pi * rig.sample_rate)),
    )
    step = 1 / (FINER * rig.sample_rate)
    moved, accelerated = truths.ring(omega[:kept], ratios[:kept], forces @ reach[:kept].T, step)
    static = forces[::FINER] @ (seen[:, kept:] / omega[kept:] ** 2 @ reach[kept:]).T
    is_accelerometer = [channel.kind == "acceleration" for channel in rig.outputs]
    return np.where(
        is_accelerometer, accelerated[::FINER] @ seen[:, :kept].T, moved[::FINER] @ seen[:, :kept].T + static
    )


def recorded(random, rig, clean, gains):
    return random.normal(clean[:, : len(gains)] * gains, [sensor.noise for sensor in rig.sensors])


def gantry_records(seed, seconds=12):
    """The `frame` example with no levels; and twice its readings, and its true forces and stress."""
    document, random = tomllib.loads(example_texts()["frame"]), np.random.default_rng(seed)
    for force in document["force"]:
        del force["rms"], force["bandwidth"]
    rig = parse_rig({key: table for key, table in document.items() if key not in ("source", "log")})
    real = real_frame(random, document["structure"], stiffness_of(random))
    ratios, gains = 0.01 * np.exp(random.normal(0, 0.3, len(real.mass))), random.uniform(0.99, 1.01, 6)
    loads = np.transpose([real.row(np.array(force.at), force.direction) for force in rig.forces])
    records, rate = [], FINER * rig.sample_rate
    for _ in range(2):
        forces = np.transpose(
            [size * truths.shaking(random, int(seconds * rate), 60, rate) for size in (200, 120)]
        )
        clean = respond(real, rig, loads, forces, ratios)
        records.append((recorded(random, rig, clean, gains), np.c_[forces[::FINER], clean[:, -1]]))
    return rig, *records


def tower_rig(angles=(0.0, 120.0, 240.0)):
    gauges = [
        {
            "name": f"g{at:g}_{angle:g}",
            "kind": "strain",
            "at": at,
            "angle": angle,
            "unit": "microstrain",
            "noise": 0.5,
        }
        for at in (3.0, 12.0)
        for angle in angles
    ]
    accelerometers = [
        {
            "name": f"a{angle:g}",
            "kind": "acceleration",
            "at": 30.0,
            "angle": angle,
            "unit": "m/s^2",
            "noise": 0.005,
        }
        for angle in (0.0, 90.0)
    ]
    structure = {"kind": "beam", "length": 30.0, "section": {"shape": "tube", "diameter": 1.0, "wall": 0.012}}
    structure |= {"youngs_modulus": 210e9, "density": 7850.0, "supports": ["clamped", "free"]}
    return parse_rig(
        {
            "sample_rate": 50.0,
            "structure": structure | {"damping": {"ratio": 0.01}, "mass": [{"at": 30.0, "mass": 500.0}]},
            "force": [{"name": "wind", "kind": "ambient"}],
            "sensor": gauges + accelerometers,
            "virtual": [
                {"name": f"foot{angle:g}", "kind": "stress", "at": 0.0, "angle": angle, "unit": "MPa"}
                for angle in ANGLES.tolist()
            ],
            "estimator": {"delay": 0.4},
        }
    )


def veering_wind(random, heights, seconds, rate):
    """`(steps, 2 heights)` in N. Its gusts are partly shared between heights, and it turns through 120 degrees."""
    count = int(seconds * rate)
    time = np.arange(count)[:, None] / rate

    def gusts():
        shared = sum(
            size * truths.shaking(random, count, edge, rate) for size, edge in ((1, 0.1), (0.5, 0.5))
        )
        own = np.transpose([truths.shaking(random, count, 2.0, rate) for _ in heights])
        return 0.25 * shared[:, None] + 0.15 * own

    turn = np.exp(1j * (random.uniform(0, 2 * np.pi) + np.radians(120) * time / seconds))
    drag = 1200 * (heights / 30) ** 0.3 * np.minimum(time / 10, 1) * (1 + gusts() + 0.5j * gusts()) * turn
    return np.hstack([drag.real, drag.imag])


def tower_records(rig, seed, seconds=300, common=1.0):
    """Twice its readings, and the true bending stress at its foot.

    Its foot gives, and its planes differ by 3 % about axes that the rig does not know. All its gauges also read
    `common` times: a dead weight, a warming by 3 K, and an axial force that varies.
    """
    random, (area, second_moment, _, *more) = np.random.default_rng(seed), frames.tube(1.0, 0.012)
    factor, skew = stiffness_of(random), random.uniform(0, np.pi)
    section = area, 1.015 * second_moment, 0.985 * second_moment, *more
    bar = 0, 1, section, [np.cos(skew), np.sin(skew), 0], 210e9 * factor, 7850
    real = frames.SpaceFrame([[0, 0, 0], [0, 0, 30]], [bar], {0: 300 * 210e9 * second_moment / 30}, 30)
    real.add_mass(np.array([0, 0, 30]), 500 * random.normal(1, 0.03))
    ratios, gains = random.uniform(0.008, 0.014, len(real.mass)), random.uniform(0.99, 1.01, len(rig.sensors))
    heights, records = np.arange(1.5, 30, 3), []
    loads = np.transpose(
        [real.row(np.array([0, 0, at]), way) for way in ([1, 0, 0], [0, 1, 0]) for at in heights]
    )
    for _ in range(2):
        clean = respond(
            real, rig, loads, veering_wind(random, heights, seconds, FINER * rig.sample_rate), ratios
        )
        alike = (
            -15 + np.linspace(0, 36, len(clean)) + truths.shaking(random, len(clean), 0.3, rig.sample_rate)
        )
        readings = recorded(random, rig, clean, gains)
        readings += common * np.outer(alike, [sensor.kind == "strain" for sensor in rig.sensors])
        records.append((readings, clean[:, len(gains) :]))
    return records


def judged(rig, readings, names, true):
    """For each channel: its error, the rows in its band, and the band over the error; and the rows flagged."""
    result, settled = edgeforce.estimate(rig, readings), slice(len(true) // 20, None)
    found, std = (np.column_stack([result[name + end] for name in names]) for end in ("", "_std"))
    error, std = (found - true)[settled], std[settled]
    size = np.linalg.norm(error, axis=0)
    figures = {
        "error": 100 * size / np.linalg.norm(true[settled], axis=0),
        "in band": 100 * np.mean(np.abs(error) <= 2 * std, axis=0),
        "width": np.linalg.norm(std, axis=0) / size,
        "flagged": 100 * np.mean(result.status[settled] != 0),
    }
    return figures, found[settled], true[settled]


def damage_ratios(found, true):
    """On slope 3, by a count that is not the product's."""
    sums = [
        [sum(n * size**3 for size, n in rainflow.count_cycles(own)) for own in each.T]
        for each in (found, true)
    ]
    return np.divide(*sums)


def show(title, figures):
    print(
        f"{title}: " + "; ".join(f"{key} {np.round(value, 2)}" for key, value in figures.items()), flush=True
    )


def gantry(seeds=SEEDS):
    for seed in seeds:
        rig, first, second = gantry_records(seed)
        tuned = edgeforce.tune(rig, first[0])
        show(
            f"Gantry {seed}, {tuned.fit.verdict}", judged(tuned, second[0], ["fx", "fy", "leg"], second[1])[0]
        )


def tower(seeds=SEEDS, rig=None, **keys):
    rig = rig or tower_rig()
    for seed in seeds:
        first, second = tower_records(rig, seed, **keys)
        tuned = edgeforce.tune(rig, first[0])
        figures, *stresses = judged(tuned, second[0], [own.name for own in rig.virtuals], second[1])
        show(f"Tower {seed}, {tuned.fit.verdict}", figures | {"damage": damage_ratios(*stresses)})


def turbine_rig(planes):
    """With "x", "y" or both. Its foot is wanted, from gauges at 33, 50 and 77 m."""
    documents = [rig_document(outside.turbine(plane, (33, 50, 77), 0)) for plane in planes]
    sensors, virtuals = [], []
    for plane, document in zip(planes, documents, strict=True):
        angle = {"angle": 90.0 * (plane == "y")} if len(planes) == 2 else {}
        sensors += [table | angle for table in document["sensor"]]
        virtuals.append(document["virtual"][0] | {"name": f"g{plane}0"} | angle)
    return parse_rig(documents[0] | {"sensor": sensors, "virtual": virtuals})


def turbine(folder):
    """Tuned on the first half of the record, and judged on the second."""
    first, second = outside.halves(outside.columns_of(folder / "turbine", "wind7"))
    for planes in ("x", "y", "xy"):
        tuned = edgeforce.tune(turbine_rig(planes), first)
        names = [virtual.name for virtual in tuned.virtuals]
        figures, *strains = judged(tuned, second, names, np.column_stack([second[name] for name in names]))
        show(f"Turbine {planes}, {tuned.fit.verdict}", figures | {"damage": damage_ratios(*strains)})


def lattice(storeys):
    """The `frame` example's channels on a mast of eight members a storey."""
    document = tomllib.loads(example_texts()["frame"])
    table, below = document["structure"], np.array(document["structure"]["members"])
    table["nodes"] = [[x, y, 1.2 * level] for level in range(storeys + 1) for x, y, _ in table["nodes"][:4]]
    table["members"] = np.vstack([below + 4 * level for level in range(storeys)]).tolist()
    return parse_rig(document)


def size():
    for storeys in (1, 25, 62):
        began = time.process_time()
        report = edgeforce.check(rig := lattice(storeys))
        seconds = time.process_time() - began
        print(
            f"{len(rig.structure.members)} members: check takes {seconds:.1f} s of CPU; ok is {report['ok']}"
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["turbine"]:
        turbine(Path(sys.argv[2]))
    for case in (gantry, tower, size):
        if case.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            case()
