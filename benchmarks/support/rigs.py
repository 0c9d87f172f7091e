"""Rigs and runs that tests and benchmarks share."""

import numpy as np

import edgeforce
from edgeforce.analysis.error import relative_error
from edgeforce.rig.loading import parse_rig, rig_document
from edgeforce.simulation.simulator import Simulator, Truth
from edgeforce.structures.building import modal_model

UNITS = {"acceleration": "m/s^2", "velocity": "m/s", "displacement": "m", "strain": "microstrain"}
BEAM = {
    "kind": "beam",
    "length": 0.48,
    "width": 0.03,
    "thickness": 0.003,
    "youngs_modulus": 6.89e10,
    "density": 2690.0,
    "elements": 12,
    "supports": ["clamped", "free"],
    "damping": {"ratio": 0.01},
}


def sensors(*places, noise=1.0):
    """Sensor tables named s1, s2, ... from (kind, at) pairs."""
    return [
        {"name": f"s{number}", "kind": kind, "at": at, "unit": UNITS[kind], "noise": noise}
        for number, (kind, at) in enumerate(places, 1)
    ]


def changed(rig, **tables):
    """`rig` with tables replaced; a dict is merged into the table, or into each of an array of tables."""
    document = rig_document(rig)
    for key, value in tables.items():
        old = document.get(key, {})
        if isinstance(value, dict):
            value = [item | value for item in old] if isinstance(old, list) else old | value
        document[key] = value
    return parse_rig(document)


def with_noise(rig, share, samples=8000):
    """`rig` with each sensor's noise set to a share of its own signal."""
    signal = Simulator(rig, as_recorded=False).take(samples).readings.std(axis=0)
    tables = rig_document(rig)["sensor"]
    return changed(
        rig, sensor=[table | {"noise": share * float(rms)} for table, rms in zip(tables, signal, strict=True)]
    )


def cantilever(seed=0, places=(0.2, 0.03, 0.15), **estimator):
    """A 150 Hz random tip force; one accelerometer and two gauges on the inner half, at 1 % noise.

    The truth has a finer mesh.
    """
    document = {
        "sample_rate": 2000.0,
        "structure": BEAM,
        "force": [{"name": "tip", "at": 0.48, "rms": 1.0, "bandwidth": 150.0}],
        "sensor": sensors(*zip(("acceleration", "strain", "strain"), places, strict=True)),
        "estimator": {"delay": 0.016} | estimator,
        "simulation": {"seed": seed, "mesh_factor": 3},
    }
    return with_noise(parse_rig(document), 0.01)


def chain(seed=0, **estimator):
    """Four masses with dampers that couple the modes, a random force, mixed sensors and a virtual channel."""
    document = {
        "sample_rate": 200.0,
        "structure": {
            "kind": "chain",
            "masses": [1.0, 1.2, 0.9, 1.1],
            "springs": [1000.0, 900.0, 1100.0, 800.0],
            "dampers": [2.0, 0.5, 1.0, 0.5],
        },
        "force": [{"name": "push", "at": 2, "rms": 5.0, "bandwidth": 5.0}],
        "sensor": sensors(("acceleration", 2), ("acceleration", 4), ("displacement", 1)),
        "virtual": [{"name": "top", "kind": "displacement", "at": 4, "unit": "mm"}],
        "estimator": estimator,
        "simulation": {"seed": seed},
    }
    return with_noise(parse_rig(document), 0.01)


def truss(seed, forces, places, loads=(), samples=8000):
    """A Pratt truss of 18 nodes and 34 members with Khodabandelloo, Melvin and Jo's sections, at 2 % noise.

    The bays, 2 m square, are ours. The model is 5 % stiffer than the truth. `forces` are vertical, at these nodes.
    """
    bottom, top, diagonal = 15e-4, 9.75e-4, 4.75e-4
    members = [(1, 2, bottom), (1, 3, top), (2, 3, top)]
    for low in range(2, 16, 2):
        falling, rising = (low + 1, low + 2, diagonal), (low, low + 3, diagonal)
        members += [(low + 1, low + 3, top), falling if low <= 8 else rising, (low, low + 2, bottom)]
        members += [rising] * (low == 8) + [(low + 2, low + 3, top)]
    members += [(17, 18, top), (16, 18, bottom)]
    document = {
        "sample_rate": 4096.0,
        "structure": {
            "kind": "truss",
            "nodes": [[0, 0], *([2 * (n // 2), 2 * (n % 2)] for n in range(2, 19))],
            "members": [[first, second] for first, second, _ in members],
            "areas": [area for _, _, area in members],
            "youngs_modulus": 1.05 * 200e9,
            "density": 7800.0,
            "fixed": ["1x", "1y", "18y"],
            "damping": {"ratio": 0.007},
        },
        "force": [
            {"name": f"f{node}", "at": f"{node}y", "rms": 100.0, "bandwidth": 200.0} for node in forces
        ],
        "sensor": sensors(*places),
        "estimator": {"delay": 32 / 4096},
        "simulation": {"seed": seed, "stiffness_factor": 1 / 1.05, "load": list(loads)},
    }
    return with_noise(parse_rig(document), 0.02, samples)


def three_force_truss(seed=0):
    """Random forces; three accelerometers, of which one is away from them, and seven gauges."""
    places = [("acceleration", at) for at in ("4y", "8y", "14y")]
    return truss(seed, (4, 8, 12), places + [("strain", member) for member in (4, 5, 9, 13, 16, 22, 26)])


def smooth_truth(rig, samples, substeps=8):
    """The response to one force that follows the "smooth" prior exactly, integrated by SciPy on a finer step."""
    import scipy.signal

    random, (force,) = np.random.default_rng(rig.simulation.seed), rig.forces
    step = 1 / (rig.sample_rate * substeps)
    pole = np.exp(-2 * np.pi * force.bandwidth * step)
    gain = force.rms * np.sqrt((1 - pole**2) ** 3 / (1 + pole**2))
    fine = scipy.signal.lfilter([gain], [1, -2 * pole, pole**2], random.standard_normal(samples * substeps))
    outputs = scipy.signal.lsim(modal_model(rig).state_space(), fine, step * np.arange(len(fine)))[1]
    responses, virtuals = np.hsplit(outputs[::substeps], [len(rig.sensors)])
    readings = random.normal(responses / [s.to_si for s in rig.sensors], [s.noise for s in rig.sensors])
    return Truth(readings, fine[::substeps, None], virtuals / [virtual.to_si for virtual in rig.virtuals])


def tuned(rig, readings):
    """`rig` as `edgeforce tune` would write it."""
    return edgeforce.tune(rig, readings)


def textbook(rig, **force):
    """`rig` with the textbook augmented filter: a random walk, held between samples, and no look-ahead."""
    settings = {"method": "akf", "delay": 0.0, "model_error": 0.0}
    return changed(rig, force={"prior": "random-walk", "hold": "zero"} | force, estimator=settings)


def estimate(rig, readings, estimator=None):
    """A result with one row for each sample, the delay taken out."""
    estimator = estimator or edgeforce.make_estimator(rig)
    body, tail = estimator.process(readings), estimator.finish()
    return type(body)(np.vstack([body._table, tail._table])[estimator.delay :], body._layout)


def has_recovered(rig, truth, result, by=2000):
    """Whether, from sample `by` on, `result` is about as good as if nothing had disturbed the readings."""
    disturbed, calm = (
        relative_error(run.forces[by:], truth.forces[by:]) for run in (result, estimate(rig, truth.readings))
    )
    return bool(np.all(disturbed < 1.1 * calm))


def struck_cantilever(rate=5000.0, root_gauge=0.01, **force):
    """Hit anywhere from 40 mm out, with two accelerometers and two gauges."""
    where = force or {"between": [0.04, 0.48]}
    document = {
        "sample_rate": rate,
        "structure": {key: value for key, value in BEAM.items() if key != "elements"},
        "force": [{"name": "hit", "kind": "impact", "rms": 5.0, "bandwidth": 250.0} | where],
        "sensor": sensors(
            ("acceleration", 0.2), ("acceleration", 0.41), ("strain", root_gauge), ("strain", 0.15)
        ),
    }
    for table in document["sensor"][:2]:
        table["noise"] = 0.3
    return parse_rig(document)


def hits_in(estimator, readings, rate):
    """A row for each hit: its time, place, peak, the place's standard deviation, and its flags."""
    result = estimator.process(readings)
    edges = np.flatnonzero(np.diff(np.isfinite(result.parameters[:, 0]), prepend=False, append=False))
    peaks = [
        first + int(np.abs(result.forces[first:last, 0]).argmax()) for first, last in edges.reshape(-1, 2)
    ]
    columns = result.parameters[:, 0], result.forces[:, 0], result.parameter_std[:, 0], result.status
    return np.column_stack(
        [(np.array(peaks) - estimator.delay) / rate, *(column[peaks] for column in columns)]
    )
